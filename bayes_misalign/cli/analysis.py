"""Running a list of methods on a study, and writing what they give."""

import re
import sys
import tempfile
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import bayes_misalign as bm
from bayes_misalign.cli.wording import in_flags
from bayes_misalign.core.errors import InputError, MisalignError, StorageError
from bayes_misalign.validation.methods import METHODS

DEFAULT_METHODS = ("krige", "bootstrap", "min-distance", "abc")


def say(text: str) -> None:
    """Tell the user something that is not a result."""
    print(text, file=sys.stderr, flush=True)


def check_folder(out: Path) -> None:
    """Find out before the work, not after it, that the results cannot be written."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise InputError(f"--out {out} is not a folder that can be written: {error.strerror}.") from error


def outcome_folders(out: Path | None, outcomes: list[str]) -> list[Path | None]:
    """Several outcomes each get a folder of their own."""
    if out is None or len(outcomes) == 1:
        return [out] * len(outcomes)
    names = [re.sub(r"\W+", "_", outcome).strip("_") for outcome in outcomes]
    return [
        out / (name if name and [n.lower() for n in names].count(name.lower()) == 1 else f"{name}_{i + 1}")
        for i, name in enumerate(names)
    ]


@dataclass
class Analysis:
    """The results for one study so far, and the reasons for those that are missing."""

    study: Any
    out: Path | None
    level: float = 0.95
    results: dict[str, Any] = field(default_factory=dict)
    failures: dict[str, Exception] = field(default_factory=dict)

    def run(self, plan: Mapping[str, tuple[str, Mapping[str, Any]]]) -> None:
        """Run each named (method, options), saving as it goes; one failure does not stop the rest."""
        for name, (method, options) in plan.items():
            say(f"{self.study.outcome}: {name} ...")
            try:
                self.results[name] = METHODS[method].function(self.study, **options)
            except Exception as error:  # Even a bug in one method must not cost the others' results.
                reason = (
                    str(error) if isinstance(error, MisalignError) else f"{type(error).__name__}: {error}"
                )
                self.failures[name] = error
                say(f"error: {name}: {reason}")
            else:
                self._write(f"{name}.nc", self.results[name].save)
                self._write("estimates.csv", lambda path: bm.to_csv(self.table(), path))

    def check(self, name: str, run: Callable[[], Any]) -> Any:
        """Run a check of the results, and save its table. Its failure does not cost them their report."""
        if not self.results:
            return None
        try:
            table = run()
        except MisalignError as error:
            self.failures[name] = error
            say(f"error: {name}: {error}")
            return None
        self._write(f"{name}.csv", lambda path: bm.to_csv(table, path))
        return table

    def _write(self, name: str, write: Any) -> None:
        if self.out is not None:
            try:
                write(self.out / name)
            except StorageError as error:
                if f"Writing {name}" not in self.failures:
                    say(f"error: {error}")
                self.failures[f"Writing {name}"] = error

    def table(self) -> Any:
        """One row for each method and slope."""
        import pandas as pd

        tables = {name: result.summary(self.level, controls=False) for name, result in self.results.items()}
        return pd.concat(tables, names=["method"]).reset_index()

    def show(self, table: Any = None) -> None:
        """Print the table, and what each interval assumes."""
        if not self.results:
            return
        table = self.table() if table is None else table
        print(f"\n{self.study.formula}: {len(self.study):,} rows, {100 * self.level:g}% intervals\n")
        print(table.to_string(index=False, float_format="{:#.4g}".format), end="\n\n")
        for name, result in self.results.items():
            print(textwrap.fill(f"{name}: {result.label}. {result.assumption}", 100, subsequent_indent="  "))
        sys.stdout.flush()

    def finish(self, **report_options: Any) -> None:
        """Write the fields and the report, and point out files that are left from another run."""
        if self.out is None or not self.results:
            return
        for index, fitted in enumerate(self.study.fields):
            self._write(f"field-{index + 1}.nc" if index else "field.nc", fitted.save)
        for ending in ("md", "tex"):
            self._write(
                f"table.{ending}",
                lambda path: bm.paper_table(*self.results.values(), level=self.level, path=path),
            )
        failures = {name: str(error) for name, error in self.failures.items()}
        options = {
            "study": self.study,
            "level": self.level,
            "failures": failures,
            "rephrase": in_flags,
        } | report_options
        self._write("report.html", lambda path: bm.write_report(path, *self.results.values(), **options))
        if stale := [
            f"{name}.nc"
            for name in METHODS
            if name not in self.results and (self.out / f"{name}.nc").exists()
        ]:
            say(
                f"warning: {', '.join(stale)} in {self.out} are from an earlier run, "
                "and were left as they were."
            )
        if not any(isinstance(error, StorageError) for error in self.failures.values()):
            say(f"Wrote the results and report.html to {self.out}")

    @property
    def status(self) -> int:
        """The exit status: 2 if bad input left no result, 1 after any other failure."""
        if not self.results and all(isinstance(error, InputError) for error in self.failures.values()):
            return 2
        return int(bool(self.failures))
