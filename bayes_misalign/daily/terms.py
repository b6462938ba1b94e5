"""What is summed over the days: expressions of a day's readings, in the formula's language."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_misalign.core.errors import InputError
from bayes_misalign.data.conventions import Conversion, conversion, is_water_rate, unit_in_name
from bayes_misalign.data.formula.bases import BASES
from bayes_misalign.data.formula.expressions import (
    Evaluator,
    function_of,
    literal,
    names_in,
    operands,
    substitute,
    walk,
)
from bayes_misalign.data.formula.parser import parse_expression

_SUMMARIES = ("sum", "mean")
_WITH_THRESHOLDS = ("degree_days", "bins", "maximum", "minimum")
_COLDEST_K = 150


def degrees_above(low: np.ndarray, high: np.ndarray, threshold: float) -> np.ndarray:
    """A day's mean excess over a threshold, if its temperature follows a sine from `low` to `high`."""
    gap = (low + high) / 2 - threshold
    amplitude = np.abs(high - low) / 2
    with np.errstate(all="ignore"):
        crossing = np.arccos(np.clip(-gap / np.maximum(amplitude, 1e-300), -1, 1))
    return (gap * crossing + amplitude * np.sin(crossing) * (np.abs(gap) < amplitude)) / np.pi


def _degree_days(call: ast.expr, values: Mapping[str, np.ndarray]) -> np.ndarray:
    parts = operands(call)
    bounds = [literal(part) for part in parts[2:]]
    if (
        len(bounds) not in (1, 2)
        or not all(isinstance(b, int | float) for b in bounds)
        or bounds != sorted(set(bounds))
    ):
        raise InputError(
            f"Could not read {ast.unparse(call)}. Write degree_days(tmin, tmax, 10, 29) for the degrees "
            "between two bounds, or degree_days(tmin, tmax, 29) for all above one."
        )
    low, high = (Evaluator().numbers(part, values.__getitem__) for part in parts[:2])
    return degrees_above(low, high, bounds[0]) - sum(degrees_above(low, high, bound) for bound in bounds[1:])


def _column_name(name: str, part: str) -> str:
    """days_20_25 for the bin from 20 to 25, with m for a minus and p for a point."""
    return f"{name}_" + re.sub(" (to )?", "_", part).replace("-", "m").replace(".", "p")


@dataclass(frozen=True)
class DailyTerm:
    """An expression of one day's readings, and whether its days are averaged in place of summed."""

    name: str
    tree: ast.expr
    averaged: bool

    @classmethod
    def parse(cls, name: str, text: str) -> "DailyTerm":
        """Read one entry of `aggregate`'s terms."""
        if not isinstance(name, str) or not isinstance(text, str):
            raise InputError('Terms are names with expressions, such as {"dry_days": "rain_mm < 1"}.')
        whole = parse_expression(text, (*_SUMMARIES, "degree_days"))
        outer = function_of(whole) in _SUMMARIES and len(operands(whole)) == 1
        tree = operands(whole)[0] if outer else whole
        for node in walk(tree):
            if function_of(node) in _SUMMARIES:
                raise InputError(f"In {text!r}, {function_of(node)}(...) must stand around the whole term.")
            raw_powers = function_of(node) == "poly" and "raw=True" in ast.unparse(node)
            if function_of(node) in set(BASES) - {"bins"} and not raw_powers:
                raise InputError(
                    f"{text!r} would learn from the readings. Use bins, or powers such as rain**2."
                )
        if not names_in(tree):
            raise InputError(f"{text!r} reads no column.")
        return cls(name, tree, outer and function_of(whole) == "mean")

    @property
    def variables(self) -> list[str]:
        """The columns that it reads."""
        return names_in(self.tree)

    @property
    def extremes(self) -> list[tuple[str, str]]:
        """The pairs of columns that it takes as a day's minimum and maximum."""
        pairs = (operands(node)[:2] for node in walk(self.tree) if function_of(node) == "degree_days")
        return [
            (pair[0].id, pair[1].id)
            for pair in pairs
            if len(pair) == 2 and isinstance(pair[0], ast.Name) and isinstance(pair[1], ast.Name)
        ]

    def __call__(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Its columns by name, with NaN wherever a reading is missing."""
        known = dict(values)

        def computed(node: ast.expr) -> ast.expr | None:
            if function_of(node) != "degree_days":
                return None
            known[ast.dump(node)] = _degree_days(node, values)
            return ast.Name(ast.dump(node), ast.Load())

        found = Evaluator()(substitute(self.tree, computed), known.__getitem__)
        columns = (
            {_column_name(self.name, part): own for part, own in found.items()}
            if isinstance(found, dict)
            else {self.name: found}
        )
        gaps = sum(0 * values[name] for name in self.variables)
        for name, column in columns.items():
            if column.dtype.kind != "f" or (~np.isfinite(column) & np.isfinite(gaps)).any():
                raise InputError(
                    f"{name} is no finite number for some readings. A log needs values above zero: use log1p."
                )
        return {name: column + gaps for name, column in columns.items()}


def variables_of(terms: Sequence[DailyTerm]) -> list[str]:
    """All that some terms read."""
    return list(dict.fromkeys(name for term in terms for name in term.variables))


def unit_for(
    name: str, declared: str | None, given: Mapping[str, str], terms: Sequence[DailyTerm]
) -> str | None:
    """The unit that the user asks for. A rate of water that is only summed is wanted in mm."""
    summed = all(
        isinstance(term.tree, ast.Name) and not term.averaged for term in terms if name in term.variables
    )
    return given.get(name, "mm" if summed and is_water_rate(declared) and not unit_in_name(name) else None)


def check_terms(name: str, unit: str | None, terms: Sequence[DailyTerm], daily: bool) -> None:
    """Refuse terms that a variable's unit, or the length of its steps, would make wrong."""
    for term in (term for term in terms if name in term.variables):
        nodes = list(walk(term.tree))
        if not daily and any(function_of(node) == "degree_days" for node in nodes):
            raise InputError(
                f"{term.name} needs each day's minimum and maximum, and {name} has longer steps."
            )
        numbers = [own for node in nodes if isinstance(own := getattr(node, "value", None), int | float)]
        compares = any(
            isinstance(node, ast.Compare) or function_of(node) in _WITH_THRESHOLDS for node in nodes
        )
        # A difference of two temperatures, or a number that turns kelvins into Celsius, is no slip.
        low = len(term.variables) <= 2 - (not term.extremes) and max(numbers, default=np.inf) < _COLDEST_K
        if unit and conversion(unit, "K") == Conversion() and compares and low:
            raise InputError(
                f"{name} is in kelvins, and its term has a threshold that is not. Give "
                f'units={{"{name}": "degC"}} (--units {name}=degC) to convert it.'
            )
