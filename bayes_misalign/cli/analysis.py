"""Running a list of methods on a study, and writing what they give."""

import re
import sys
import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import bayes_misalign as bm
from bayes_misalign.cli.output import Output
from bayes_misalign.cli.wording import in_flags
from bayes_misalign.core.errors import InputError, MisalignError, StorageError
from bayes_misalign.validation.methods import METHODS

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
        from bayes_misalign.reporting.headlines import leader, repeats_of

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
        from bayes_misalign.reporting.headlines import leader
        from bayes_misalign.reporting.tables.term_labels import short_terms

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
