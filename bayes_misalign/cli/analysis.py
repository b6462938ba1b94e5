"""Running a list of methods on a study, and writing what they give."""

import contextlib
import hashlib
import os
import re
import shutil
import sys
import tempfile
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

import bayes_misalign as bm
from bayes_misalign.core.errors import InputError, MisalignError, StorageError
from bayes_misalign.validation.methods import METHODS

# The one owner of what a command writes.

_EARLIER = "earlier-run"
# The folders that this command writes to, until it ends.
LOCKS = contextlib.ExitStack()


def is_same_file(first: Path, second: Path) -> bool:
    """By any link or spelling."""
    try:
        return os.path.samefile(first.expanduser(), second.expanduser())
    except OSError:
        return False


def paths_among(values: Iterable[Any]) -> Iterator[Path]:
    """The files that some flags name: as they are, in a folder or a pattern, or after NAME=."""
    from bayes_misalign.data.io.files import files_in

    for value in values:
        if isinstance(value, list | tuple):
            yield from paths_among(value)
        elif isinstance(value, Path) or (isinstance(value, str) and "." in value):
            with contextlib.suppress(InputError, OSError, ValueError, RuntimeError):
                yield from files_in(value if isinstance(value, Path) else value.rpartition("=")[2])


class Output:
    """A folder, and the files that this run will write there.

    With the first write, an earlier run's files of those names move to a folder below. So none stands beside
    new ones if the run is killed, and none is lost before its successor is whole.
    """

    def __init__(
        self, folder: Path, names: Iterable[str], inputs: Iterable[Path] = (), kept: Iterable[str] = ()
    ) -> None:
        """The files that are `kept` already hold what would be written."""
        self._kept = set(kept)
        self.folder = folder
        self._names = [name for name in names if name not in self._kept]
        self._begun = False
        for path in inputs:
            if any(
                is_same_file(path, own / name) for name in self._names for own in (folder, folder / _EARLIER)
            ):
                raise InputError(
                    f"{path} is an input, and the results would replace it. Choose another --out."
                )
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(
                f"--out {folder} is not a folder that can be written: {error.strerror}."
            ) from error
        key = hashlib.sha256(os.fsencode(folder.resolve())).hexdigest()[:16]
        try:
            LOCKS.enter_context(
                FileLock(
                    Path(tempfile.gettempdir(), f"bayes-misalign-{key}.lock"), timeout=0, is_singleton=True
                )
            )
        except Timeout:
            raise InputError(
                f"Another run is writing to {folder}. Wait for it, or choose another --out."
            ) from None

    def others(self, names: Iterable[str]) -> list[str]:
        """Which of these are in the folder, and are none of this run's."""
        return [
            name
            for name in names
            if name not in (*self._names, *self._kept) and (self.folder / name).exists()
        ]

    def _set_aside(self, name: str) -> None:
        path = self.folder / name
        if path.is_file():
            (self.folder / _EARLIER).mkdir(exist_ok=True)
            os.replace(path, self.folder / _EARLIER / name)

    def _succeed(self, earlier: Path, path: Path, write: Callable[[Path], Any]) -> None:
        """Write a file that takes over the mode of an earlier one, or goes through its link."""
        from bayes_misalign.core.storage import write_atomically

        with tempfile.TemporaryDirectory(prefix=".", dir=self.folder) as folder:
            write(scratch := Path(folder) / path.name)
            if earlier.is_symlink():
                os.replace(earlier, path)
                write_atomically(path, scratch.read_bytes())
            else:
                shutil.copymode(earlier, scratch)
                os.replace(scratch, path)

    def write(self, name: str, write: Callable[[Path], Any]) -> None:
        """Have `write` make one of the files."""
        if name in self._kept:
            return
        path = self.folder / name
        earlier = self.folder / _EARLIER / name
        try:
            for other in () if self._begun else self._names:
                self._set_aside(other)
            self._begun = True
            if os.path.lexists(earlier) and not os.path.lexists(path):
                self._succeed(earlier, path, write)
            else:
                write(path)
        except OSError as error:
            raise (
                error if isinstance(error, StorageError) else StorageError(f"Could not write {path}: {error}")
            ) from error
        with contextlib.suppress(OSError):
            earlier.unlink(missing_ok=True)
            earlier.parent.rmdir()


# The library's advice, for someone who has flags and no Python.

_SAME = "se|family|lasting|calibrate|screen|frequency|resample|nugget|errors|moments|covariance"
_BARE = "places|on|level|encoding|lonlat|xy|period|missing|cluster|weights"
_TARGETS = {'target="model"': "--method posterior", 'target="aligned"': "--method aligned"}
_VALUES = {"True": "yes", "False": "no"}
_PHRASES = {
    "min_share": "--min-share",
    "place_weights": "--place-weights",
    " (rank_covariances)": " (--covariance)",
    "See plot_cross_covariance": "See the report's cross-covariance plot",
    "see rank_covariances and first_stage_sensitivity": "try another --covariance or --field-method",
    "See plot_periods": "See the report's plot of the periods",
    "see plot_periods": "see the report's plot of the periods",
    "Raise draws and tune": "Raise --draws",
    "Raise draws": "Raise --draws",
    "with table_field": "with --table-field",
    "use aggregate": "use the command aggregate",
}
_FUNCTIONS = {method.name: f"--method {name}" for name, method in METHODS.items() if not method.fixed}


def in_flags(text: str) -> str:
    """Spell options and functions as the command takes them."""
    # Some messages give both spellings already.
    text = re.sub(r"\b\w+=\S* \((--[^)]+)\)", r"\1", text)
    text = re.sub(
        rf'(?<![\w-])({_SAME})=(?:"([\w-]+)"|(True|False))',
        lambda found: f"--{found[1]} {found[2] or _VALUES[found[3]]}",
        text,
    )
    text = re.sub(rf"(?<![\w-])({_BARE})=(?=[\s.,]|$)", r"--\1", text)
    for old, new in (_PHRASES | _TARGETS | _FUNCTIONS).items():
        text = text.replace(old, new)
    return text


DEFAULT_METHODS = ("krige", "bootstrap", "min-distance", "abc", "aligned")
FURTHER_TABLES = ("response", "attributable", "scenario", "halves", "validation")
_MOST_FIELDS = 20


def say(text: str) -> None:
    """Tell the user something that is not a result."""
    print(text, file=sys.stderr, flush=True)


def outcome_folders(out: Path | None, outcomes: list[str]) -> list[Path | None]:
    """Several outcomes each get a folder of their own."""
    if out is None or len(outcomes) == 1:
        return [out] * len(outcomes)
    names = [re.sub(r"\W+", "_", outcome).strip("_") for outcome in outcomes]
    return [
        out / (name if name and [n.lower() for n in names].count(name.lower()) == 1 else f"{name}_{i + 1}")
        for i, name in enumerate(names)
    ]


def files_of(methods: Iterable[str], fields: int, checks: Iterable[str] = ()) -> list[str]:
    """What an analysis writes."""
    tables = [f"{name}.csv" for name in ("estimates", *checks)] + ["table.md", "table.tex"]
    return [*(f"{name}.nc" for name in methods), *map(field_file, range(fields)), *tables, "report.html"]


def field_file(index: int) -> str:
    """The name of a study's field."""
    return f"field-{index + 1}.nc" if index else "field.nc"


@dataclass
class Analysis:
    """The results for one study so far, and the reasons for those that are missing."""

    study: Any
    out: Output | None
    level: float = 0.95
    results: dict[str, Any] = field(default_factory=dict)
    failures: dict[str, Exception] = field(default_factory=dict)

    def run(self, plan: Mapping[str, tuple[str, Mapping[str, Any]]]) -> None:
        """Run each named (method, options), saving as it goes; one failure does not stop the rest."""
        if self.out and (
            stale := self.out.others(
                [*files_of(METHODS, _MOST_FIELDS), *(f"{name}.csv" for name in FURTHER_TABLES)]
            )
        ):
            say(
                f"warning: {', '.join(stale)} in {self.out.folder} are from an earlier run, and were left as "
                "they were."
            )
        for name, (method, options) in plan.items():
            say(f"{self.study.outcome}: {name} ...")
            try:
                self.results[name] = METHODS[method].function(self.study, **options)
            except Exception as error:  # Even a bug in one method must not cost the others' results.
                self._failed(name, error)
            else:
                self._write(f"{name}.nc", self.results[name].save)
                self._write("estimates.csv", lambda path: bm.to_csv(self.table(), path))

    def _failed(self, name: str, error: Exception) -> None:
        self.failures[name] = error
        say(
            f"error: {name}: "
            + f"{type(error).__name__}: " * (not isinstance(error, MisalignError))
            + str(error)
        )

    def check(self, name: str, run: Callable[[], Any]) -> Any:
        """Run a check of the results, and save its table. Its failure does not cost them their report."""
        if not self.results:
            return None
        try:
            table = run()
        except Exception as error:
            self._failed(name, error)
            return None
        self._write(f"{name}.csv", lambda path: bm.to_csv(table, path))
        return table

    def _write(self, name: str, write: Any) -> None:
        if self.out is not None:
            try:
                self.out.write(name, write)
            except (StorageError, InputError) as error:
                if f"Writing {name}" not in self.failures:
                    say(f"error: {error}")
                self.failures[f"Writing {name}"] = error

    def table(self) -> Any:
        """One row for each method and slope."""
        import pandas as pd

        tables = {name: result.summary(self.level, controls=False) for name, result in self.results.items()}
        return pd.concat(tables, names=["method"]).reset_index()

    def _distinct(self) -> tuple[dict[str, Any], str | None]:
        """The results that repeat no other by construction, and a line on the rest."""
        from bayes_misalign.reporting.words import leader, repeats_of

        items = list(self.results.values())
        repeats = repeats_of(leader(items), items, self.level)
        distinct = {name: own for name, own in self.results.items() if own not in repeats}
        names = ", ".join(name for name in self.results if name not in distinct)
        return (
            distinct,
            f"{names}: the same interval as {leader(items).method}, by construction." if names else None,
        )

    def show(self, table: Any = None) -> None:
        """Print the table, and what each interval assumes."""
        if not self.results:
            return
        from bayes_misalign.reporting.tables import short_terms
        from bayes_misalign.reporting.words import leader

        distinct, repeats = self._distinct()
        if table is None:
            table = self.table()
            table = table[table["method"].isin(distinct)]
        else:
            distinct, repeats = self.results, None
        table = table.replace({"term": short_terms(list(table["term"].unique()))})
        print(f"\n{self.study.formula}: {len(self.study):,} rows, {100 * self.level:g}% intervals\n")
        print(table.to_string(index=False, float_format="{:#.4g}".format), end="\n\n")
        lines = [*leader(list(distinct.values())).remarks, *filter(None, [repeats])]
        for line in lines + [f"{name}: {own.label}. {own.assumption}" for name, own in distinct.items()]:
            print(textwrap.fill(line, 100, subsequent_indent="  "))
        sys.stdout.flush()

    def finish(self, table_options: Mapping[str, Any] | None = None, **report_options: Any) -> None:
        """Write the fields, the tables and the report."""
        if self.out is None or not self.results:
            return
        # An exact grid has its own file already.
        for own in self.study.covariates:
            self._write(field_file(own.index), own.field.save)
        distinct, repeats = self._distinct()
        for ending in ("md", "tex"):
            self._write(
                f"table.{ending}",
                lambda path: bm.paper_table(
                    *distinct.values(), level=self.level, note=repeats, path=path, **(table_options or {})
                ),
            )
        failures = {name: str(error) for name, error in self.failures.items()}
        options = {
            "study": self.study,
            "level": self.level,
            "failures": failures,
            "rephrase": in_flags,
        } | report_options
        self._write("report.html", lambda path: bm.write_report(path, *self.results.values(), **options))
        if not any(isinstance(error, StorageError) for error in self.failures.values()):
            say(f"Wrote the results and report.html to {self.out.folder}")

    @property
    def status(self) -> int:
        """The exit status: 2 if bad input left no result, 1 after any other failure."""
        if not self.results and all(isinstance(error, InputError) for error in self.failures.values()):
            return 2
        return int(bool(self.failures))
