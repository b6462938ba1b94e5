"""The options of ``crossbasis(x, lags=3, ...)``: a basis in the field, times one in the lag."""

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_misalign.core.errors import InputError
from bayes_misalign.core.options import check_choice
from bayes_misalign.data.formula.bases import BASES
from bayes_misalign.data.formula.expressions import literal
from bayes_misalign.data.formula.trees import constant

MOST_LAGS = 400
_OF_FIELD = {"ns": ("df", "knots", "boundary"), "bs": ("df", "knots", "boundary", "degree"), "lin": ()}
_OF_LAG = {"ns": ("lag_df", "lag_knots"), "strata": ("lag_knots",), "integer": ()}
_USUAL_DF = 3


def _lags(given: Any) -> range:
    ends = given if isinstance(given, list) else [0, given]
    if len(ends) != 2 or not all(type(end) is int for end in ends) or not 0 <= ends[1] - ends[0] < MOST_LAGS:
        raise ValueError(
            "give the last lag, as in lags=3, or the first and last, as in lags=[1, 3], for at most "
            f"{MOST_LAGS}."
        )
    return range(ends[0], ends[1] + 1)


def _lag_basis(lags: range, fun: str, df: Any, knots: Any) -> tuple[np.ndarray, list[float]]:
    """Its columns, (lags, columns), which span a constant; and its knots."""
    steps = np.array(lags, dtype=float)
    if fun == "integer" or (len(lags) == 1 and knots is None and df in (None, 1)):
        return np.eye(len(lags)), []
    if fun == "strata" or df == 1:
        breaks = sorted(map(float, np.ravel([] if knots is None else knots)))
        stratum = np.searchsorted(breaks, steps, side="right")[:, None]
        # As in dlnm: a constant, and then each later stratum.
        return np.column_stack([np.ones(len(lags)), stratum == 1 + np.arange(len(breaks))]), breaks
    df = min(_USUAL_DF, len(lags)) if df is None and knots is None else df
    basis = BASES["ns"](steps, df=df, knots=knots, intercept=True)
    return np.column_stack(list(basis.function(steps).values())), basis.options["knots"]


@dataclass(frozen=True, eq=False)
class CrossBasis:
    """The lags; the basis in the field, by name and options; and that in the lag, (lags, columns)."""

    lags: range
    fun: str
    options: dict[str, Any]
    mix: np.ndarray
    lag_knots: list[float]

    @classmethod
    def of(cls, call: ast.Call) -> "CrossBasis":
        """Read a call's options, which follow the field."""
        try:
            return cls._from({str(keyword.arg): literal(keyword.value) for keyword in call.keywords})
        except (ValueError, TypeError) as error:
            raise InputError(f"Could not build {ast.unparse(call)}: {error}") from error

    @classmethod
    def _from(cls, given: dict[str, Any]) -> "CrossBasis":
        fun = given.pop("fun", "ns")
        lag_fun = given.pop("lag_fun", "ns")
        check_choice("fun", fun, _OF_FIELD)
        check_choice("lag_fun", lag_fun, _OF_LAG)
        for name in given:
            check_choice("option", name, ["lags", "fun", "lag_fun", *_OF_FIELD[fun], *_OF_LAG[lag_fun]])
        lags = _lags(given.pop("lags", None))
        mix, lag_knots = _lag_basis(lags, lag_fun, given.pop("lag_df", None), given.pop("lag_knots", None))
        if np.linalg.matrix_rank(mix) < mix.shape[1]:
            raise ValueError(f"its {len(lags)} lags cannot carry {mix.shape[1]} columns with those knots.")
        if fun != "lin" and not {"df", "knots"} & set(given):
            given["df"] = _USUAL_DF
        if fun == "bs" and "boundary" in given:
            given["lower_bound"], given["upper_bound"] = given.pop("boundary")
        return cls(lags, fun, given, mix, lag_knots)

    def in_field(self, value: ast.expr) -> ast.expr:
        """The basis in the field, at one lag."""
        options = [ast.keyword(name, constant(own)) for name, own in self.options.items()]
        return value if self.fun == "lin" else ast.Call(ast.Name(self.fun, ast.Load()), [value], options)
