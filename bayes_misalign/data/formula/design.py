"""From terms and a table to a design matrix, by an encoding that is fitted once and then kept."""

import ast
import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.core.arrays import label_of
from bayes_misalign.core.errors import IdentificationError, InputError, check_size, first_few
from bayes_misalign.core.options import check_choice
from bayes_misalign.data.formula.bases import BASES
from bayes_misalign.data.formula.expressions import (
    CONTRASTS,
    Evaluator,
    constant,
    function_of,
    literal,
    names_in,
    operands,
    walk,
)
from bayes_misalign.data.formula.parser import Factor, Term, factors_of
from bayes_misalign.data.table import Table

Given = Mapping[str, np.ndarray]


def _label_columns(tree: ast.expr) -> set[str]:
    """The columns that stand alone in C(...), or are compared with text."""
    found = set()
    for node in walk(tree):
        sides = operands(node)
        if function_of(node) == "C":
            sides = sides[:1]
        elif not (
            isinstance(node, ast.Compare) and any(isinstance(getattr(s, "value", 0), str) for s in sides)
        ):
            continue
        found |= {side.id for side in sides if isinstance(side, ast.Name)}
    return found


def add_variables(table: Table, factors: Sequence[Factor], skip: Collection[str] = ()) -> None:
    """Take the columns that factors read, other than `skip`, each as the kind that its place asks for."""
    for factor in factors:
        labels = _label_columns(factor.tree)
        for name in (name for name in factor.variables if name not in skip):
            table.add_labels(name, named=True) if name in labels else table.add_variable(name)


def check_not_labels(factors: Sequence[Factor], grids: Collection[str]) -> None:
    """Refuse to read a grid as categories, which a mean over cells or steps would blur."""
    for factor in factors:
        if named := _label_columns(factor.tree) & set(grids):
            name = min(named)
            raise InputError(
                f"{factor.expr} needs labels, and the grid {name} holds numbers. Give a grid of 0 and 1 for "
                f"each class, or cut it with bins({name}, [...])."
            )


def check_finite(table: Table, name: str, values: np.ndarray) -> np.ndarray:
    """Give one finite number for each row, or name the rows that have none."""
    values = np.broadcast_to(values, len(table))
    if (bad := ~np.isfinite(values)).any():
        cause = (
            "a log needs values above zero. Use log1p or sqrt, or remove those rows"
            if "log" in name
            else "correct or remove those rows"
        )
        raise InputError(f"{name} is not finite in rows {table.rows(bad)} of {table.name}: {cause}.")
    return values


def response(table: Table, factor: Factor, evaluator: Evaluator | None = None) -> np.ndarray:
    """Evaluate a left-hand side or an offset, which must be one column of numbers."""
    values = (evaluator or Evaluator()).numbers(factor.tree, lambda name: table.frame[name].to_numpy())
    return check_finite(table, factor.expr, values).copy()


@dataclass(frozen=True)
class Column:
    """One column of a design: its name, the part of each factor that it multiplies, and its term."""

    name: str
    parts: tuple[tuple[Factor, str], ...]
    term: Term


@dataclass(frozen=True)
class Parts:
    """A factor's columns by name. Where they add up to one, `reference` is the one that may be left out."""

    names: list[str]
    reference: str | None = None
    categorical: bool = False

    @classmethod
    def of(cls, value: Any) -> "Parts":
        """Describe what an `Evaluator` gave for a numeric factor."""
        if not isinstance(value, dict):
            return cls([""])
        names = list(value)
        total = np.asarray(sum(value.values()))
        return cls(names, names[-1] if len(names) > 1 and np.allclose(total[np.isfinite(total)], 1) else None)


def _codings(term: Term, parts: Mapping[Factor, Parts], spanned: set) -> list[dict[Factor, bool]]:
    """Code a term so that it adds what earlier terms lack, and no more; True marks a reduced factor."""
    numeric = frozenset(factor for factor in term if parts[factor].reference is None)
    groups = [factor for factor in term if factor not in numeric]
    if len(groups) > 8:
        raise InputError("A term may cross at most eight columns of labels. Use fixed effects after the bar.")
    pieces: list[dict[Factor, bool]] = []
    for size in range(len(groups) + 1):
        for chosen in itertools.combinations(groups, size):
            if (key := (numeric, frozenset(chosen))) not in spanned:
                spanned.add(key)
                pieces.append(dict.fromkeys(chosen, True))
    # A piece, and the same piece times a reduced factor, are together that piece times the whole factor.
    merged = True
    while merged:
        merged = False
        for short, long in itertools.combinations(pieces, 2):
            extra = [factor for factor in long if factor not in short]
            if len(extra) == 1 and short.items() <= long.items():
                long[extra[0]] = False
                merged = True
                pieces.remove(short)
                break
    return [{f: piece.get(f, False) for f in term if f in numeric or f in piece} for piece in pieces]


class Design:
    """The columns that terms stand for, with the levels, knots and centres of the fitted table.

    `outside` describes factors that are not in the table; in `matrix` they count as one.
    """

    def __init__(
        self,
        table: Table,
        terms: Sequence[Term],
        given: Given | None = None,
        outside: Mapping[Factor, Parts] | None = None,
        most_columns: float = math.inf,
    ) -> None:
        self.evaluator = Evaluator()
        parts = dict(outside or {})
        self.factors = [factor for factor in factors_of(terms) if factor not in parts]
        self.as_labels = {
            factor: _label_columns(factor.tree) | {n for n in factor.variables if table.holds_labels(n)}
            for factor in self.factors
        }
        for factor in self.factors:
            value = self._evaluate(factor, table, given or {})
            parts[factor] = _levels(factor, value) if isinstance(value, pd.Categorical) else Parts.of(value)
        for term in terms:
            if outer := [factor.expr for factor in term if factor.nests and not parts[factor].categorical]:
                inner = term[-1].expr
                raise InputError(
                    f"In a formula, {outer[0]} / {inner} is not a ratio. Write I({outer[0]} / {inner}) for "
                    f"that, or {outer[0]} + {outer[0]}:{inner} for an interaction."
                )
        self.parts = parts
        spanned: set = set()
        codings = [(term, coding) for term in terms for coding in _codings(term, parts, spanned)]
        width = sum(math.prod(len(parts[factor].names) for factor in coding) for _, coding in codings)
        if width > most_columns:
            raise IdentificationError(
                f"The formula has {width:,} columns, and {table.name} has too few stations for them."
            )
        advice = "Put variables with many levels after the bar, as fixed effects."
        check_size("A formula", "cells in the matrix of controls", width * max(len(table), 1000), advice)
        self.columns = [column for term, coding in codings for column in self._columns(term, coding)]
        self.names = [column.name for column in self.columns]

    def _columns(self, term: Term, coding: Mapping[Factor, bool]) -> list[Column]:
        choices = []
        for factor, reduced in coding.items():
            own = self.parts[factor]
            mark = "T." * (reduced and own.categorical)
            kept = [name for name in own.names if not (reduced and name == own.reference)]
            choices.append(
                [(factor, name, factor.expr + f"[{mark}{name}]" * (own.names != [""])) for name in kept]
            )
        # The first factor varies fastest, as in R.
        picks = (pick[::-1] for pick in itertools.product(*choices[::-1]))
        return [
            Column(":".join(item[2] for item in pick) or "Intercept", tuple(item[:2] for item in pick), term)
            for pick in picks
        ]

    def add_columns(self, table: Table, skip: Collection[str] = ()) -> None:
        """Take the columns from another table, each as the kind that it was fitted as."""
        for factor in self.factors:
            for name in (name for name in factor.variables if name not in skip):
                table.add_labels(name, named=True) if name in self.as_labels[factor] else table.add_numbers(
                    name
                )

    def _evaluate(self, factor: Factor, table: Table, given: Given) -> Any:
        def read(name: str) -> Any:
            if name in given:
                return given[name]
            return (
                table.groups[name].array if name in self.as_labels[factor] else table.frame[name].to_numpy()
            )

        tree = factor.tree
        asked = function_of(factor.tree) == "C" and bool(getattr(factor.tree, "args", 0))
        value = self.evaluator(operands(tree)[0] if asked else tree, read)
        if isinstance(value, np.ndarray):
            value = np.broadcast_to(value, len(table))
            if asked or value.dtype.kind != "f":
                numeric = value.dtype.kind == "f"
                levels = pd.Categorical(check_finite(table, factor.expr, value) if numeric else value)
                truth = isinstance(operands(tree)[0] if asked else tree, ast.Compare)
                return levels.rename_categories(lambda level: label_of(bool(level) if truth else level))
        elif asked and isinstance(value, dict):
            raise InputError(f"{factor.expr} needs one column inside C(...).")
        return value

    def matrix(
        self, table: Table, given: Given | None = None, without: Collection[Factor] = ()
    ) -> np.ndarray:
        """Evaluate the columns at a table's rows, `without` some factors; `given` supplies some variables."""
        values: dict[Factor, Callable[[str], np.ndarray]] = {
            factor: self._reader(factor, self._evaluate(factor, table, given or {}), table)
            for factor in self.factors
            if factor not in without
        }
        matrix = np.ones((len(table), len(self.columns)), order="F")
        for index, column in enumerate(self.columns):
            for factor, part in column.parts:
                if factor in values:
                    with np.errstate(all="ignore"):
                        matrix[:, index] *= values[factor](part)
            check_finite(table, column.name, matrix[:, index])
        return matrix

    def _reader(self, factor: Factor, value: Any, table: Table) -> Callable[[str], np.ndarray]:
        if not isinstance(value, pd.Categorical):
            return value.__getitem__ if isinstance(value, dict) else lambda _: value
        known = pd.Index(self.parts[factor].names)
        codes = known.get_indexer(value.categories)[value.codes]
        if (new := codes < 0).any():
            raise InputError(
                f"{factor.expr} is {first_few(map(repr, value[new].unique()))} in rows {table.rows(new)} of "
                f"{table.name}, but was fitted with {first_few(map(repr, known))} only. Recode or remove "
                "them."
            )
        return lambda level: codes == known.get_loc(level)


def _levels(factor: Factor, values: pd.Categorical) -> Parts:
    """The levels in use, and the reference, as C(x, Treatment("b"), levels=[...]) may choose them."""
    names = list(values.remove_unused_categories().categories)
    reference = None
    if isinstance(call := factor.tree, ast.Call) and function_of(call) == "C":
        options = dict(zip(["contrasts"], call.args[1:], strict=False)) | {
            k.arg: k.value for k in call.keywords
        }
        for option in options:
            check_choice("option of C", option, ["contrasts", "levels"])
        if "levels" in options:
            listed = [
                label_of(level) for level in np.ravel(np.array(literal(options["levels"]), dtype=object))
            ]
            names = [name for name in dict.fromkeys(listed) if name in names] or names
        if (contrasts := options.get("contrasts")) is not None:
            if function_of(contrasts) not in CONTRASTS or names_in(contrasts) or len(call.args) > 2:
                raise InputError(f'Choose the reference of {factor.expr} as in C(x, Treatment("level")).')
            for level in operands(contrasts)[:1]:
                check_choice(f"level of {factor.expr}", reference := label_of(literal(level)), names)
    return Parts(names, names[0] if reference is None else reference, categorical=True)


# The options of ``crossbasis(x, lags=3, ...)``: a basis in the field, times one in the lag.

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
