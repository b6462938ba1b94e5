"""The tables of `fit` that follow from its first result: curves, attributable numbers and a scenario."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import bayes_misalign as bm
from bayes_misalign.cli.analysis import Analysis
from bayes_misalign.cli.plan import parse_number
from bayes_misalign.core.errors import InputError


def pairs_of(flag: str, given: list[str] | None) -> dict[str, str]:
    """NAME=VALUE, any number of times."""
    found = {name.strip(): value for name, _, value in (item.partition("=") for item in given or ())}
    if not all(found.values()):
        raise InputError(f"{flag} takes NAME=VALUE.")
    if len(found) < len(given or ()):
        raise InputError(f"{flag} gives one name twice. Give each once.")
    return found


@dataclass(frozen=True)
class Impacts:
    """What the flags ask for."""

    references: dict[str, float]
    attributable: str | None
    changes: dict[str, str]
    by: str | None

    @classmethod
    def of(cls, flags: SimpleNamespace) -> "Impacts":
        """Read the flags, and refuse those that could not be served, before any fit."""
        given = pairs_of("--reference", flags.reference)
        references = {name: parse_number("--reference", value) for name, value in given.items()}
        if flags.attributable and flags.family not in ("poisson", "negative_binomial"):
            raise InputError("--attributable is for counts. Give --family poisson, or use --scenario.")
        if flags.by and not (flags.attributable or flags.scenario):
            raise InputError("--by goes with --attributable or --scenario.")
        return cls(references, flags.attributable, pairs_of("--scenario", flags.scenario), flags.by)

    @property
    def names(self) -> list[str]:
        """Of the tables."""
        wanted = {"response": self.references, "attributable": self.attributable, "scenario": self.changes}
        return [name for name, given in wanted.items() if given]

    def runs(self, analysis: Analysis) -> dict[str, Callable[[], Any]]:
        """What makes each table, and prints it."""
        import pandas as pd

        def make(name: str) -> Any:
            fit = next(iter(analysis.results.values()))
            scale: Any = "link" if fit.family in ("gaussian", "student_t") else "ratio"
            if name == "response":
                curves = {
                    field: fit.response(field, reference=value, lags="all", scale=scale, level=analysis.level)
                    for field, value in self.references.items()
                }
                return pd.concat(curves, names=["field", "at"]).assign(scale=scale)
            options: dict[str, Any] = {"by": self.by, "level": analysis.level}
            if name == "scenario":
                table = bm.scenario(fit, analysis.study, self.changes, scale=scale, **options)
            else:
                field = str(self.attributable)
                table = bm.attributable(
                    fit, analysis.study, field, reference=self.references.get(field), **options
                )
            print(
                f"\n{self.caption(name, table, fit)}\n{table.to_string(float_format='{:.5g}'.format)}",
                flush=True,
            )
            return table

        return {name: partial(make, name) for name in self.names}

    def caption(self, name: str, table: Any, fit: Any) -> str:
        """What the table of attributable numbers, or of the scenario, holds."""
        if name == "attributable":
            reference = table.attrs["reference"]
            return f"The {fit.outcome} attributable to {self.attributable}, against {reference:.4g}."
        what = "mean change in" if fit.family in ("gaussian", "student_t") else "ratio of the rate or odds of"
        changes = ", ".join(f"{field} became {value}" for field, value in self.changes.items())
        return f"The {what} {fit.outcome}, if {changes}."
