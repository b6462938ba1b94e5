"""The command's entry point: every ending is an exit status and at most one message."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import typer

import bayes_misalign
from bayes_misalign.cli.aggregate import aggregate
from bayes_misalign.cli.analysis import LOCKS, in_flags
from bayes_misalign.cli.fit import fit
from bayes_misalign.cli.replicate import demo, replicate
from bayes_misalign.cli.validate import validate
from bayes_misalign.core.errors import InputError, MisalignError, MisalignWarning

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for command in (demo, aggregate, fit, validate, replicate):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(bayes_misalign.__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    """Regression when the covariate and the outcome are measured at different places.

    Exit status: 0 on success, 1 if a method or a write failed, 2 for bad input, 130 after Ctrl-C.
    """


def _with_splits(arguments: Sequence[str]) -> list[str]:
    """Typer has no flags whose value may be left out, so a bare --halves is given its default here."""
    following = [*arguments[1:], ""]
    return [
        "--halves=100" if word == "--halves" and not after.lstrip("-").isdecimal() else word
        for word, after in zip(arguments, following, strict=False)
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    shown: set[str] = set()
    show_others = warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any, **options: Any) -> None:
        if not issubclass(category, MisalignWarning):
            show_others(message, category, *where, **options)
        elif str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {in_flags(str(message))}", file=sys.stderr)

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # A console that lacks an accent must not end the run.
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), LOCKS:
        warnings.simplefilter("always", MisalignWarning)
        warnings.showwarning = show
        try:
            app(_with_splits(sys.argv[1:] if arguments is None else arguments), prog_name="bayes-misalign")
        except (MisalignError, MemoryError, OSError) as error:
            print(f"error: {str(error) or 'Out of memory.'}", file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError) else 1)
