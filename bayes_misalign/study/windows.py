"""One function of a field, summed over lags or between dates. It is evaluated once, and then summed."""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from bayes_misalign.data.formula.bases import BASES
from bayes_misalign.data.formula.expressions import (
    Between,
    Evaluator,
    Restored,
    filled,
    function_of,
    literal,
    names_in,
    operands,
    substitute,
    walk,
    written_out,
)
from bayes_misalign.field.domain import Prediction
from bayes_misalign.study.expectation import Predictions, at_values, expect
from bayes_misalign.study.features import FieldLag, Span, as_between, is_affine, lags_in, spans_in
from bayes_misalign.study.timeline import Timeline

T = TypeVar("T")
# From this lag on, a name stands for a window.
_STAND_IN = 10**7


def _summands(tree: ast.expr) -> list[ast.expr]:
    adds = isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add) and len(names_in(tree)) > 1
    return [*_summands(tree.left), *_summands(tree.right)] if isinstance(tree, ast.BinOp) and adds else [tree]


def _shape(tree: ast.expr) -> str:
    """A tree, at whatever lag."""
    return ast.dump(
        substitute(
            tree, lambda node: ast.Constant(node.id.split("@")[0]) if isinstance(node, ast.Name) else None
        )
    )


def _weighted(tree: ast.expr) -> tuple[list[ast.expr], list[float]] | None:
    """The summands and their weights, in a mean or in a cross-basis's ``+(a * f + b * g)``."""
    if isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.UAdd):
        products = _summands(tree.operand)
        if not all(isinstance(getattr(own, "op", None), ast.Mult) for own in products):
            return None
        weights, parts = zip(*map(operands, products), strict=True)
        return None if any(map(names_in, weights)) else (list(parts), list(map(literal, weights)))
    if not (isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Div)):
        return None
    terms = _summands(tree.left)
    # In a mean, a basis has its own knots at each lag.
    if getattr(tree.right, "value", None) != len(terms) or any(
        function_of(node) in BASES for node in walk(terms[0])
    ):
        return None
    return terms, [1 / len(terms)] * len(terms)


@dataclass(frozen=True, eq=False)
class Window:
    """A weighted sum of `inner`, which reads the first of `field_lags`: at each of them, or over a `span`."""

    inner: ast.expr
    field_lags: list[FieldLag]
    weights: np.ndarray
    span: Span | None = None

    @classmethod
    def of(cls, tree: ast.expr) -> "Window | None":
        """Recognise one."""
        if isinstance(tree := as_between(tree), Between):
            return cls(tree.inner, lags_in(tree), np.ones(1), Span.of(tree))
        if (found := _weighted(tree)) is None:
            return None
        parts, weights = found
        field_lags = [field_lag for part in parts for field_lag in lags_in(part)]
        alike = len(set(map(_shape, parts))) == len({field_lag.field for field_lag in field_lags}) == 1
        whole = alike and 1 < len(parts) == len(field_lags) and not spans_in(tree)
        return cls(parts[0], field_lags, np.array(weights, dtype=float)) if whole else None

    @property
    def field(self) -> int:
        """The field that it reads."""
        return self.field_lags[0].field

    @cached_property
    def key(self) -> str:
        """The same for windows of one function, as a cross-basis has several."""
        return ast.dump(self.inner)

    @property
    def positive(self) -> bool:
        """Whether it sums amounts whose field was fitted in logs or roots, and so is skewed."""
        return isinstance(self.inner, Restored) and bool(self.inner.pairs[1].min(initial=np.inf) >= 0)

    def matrix(self, timeline: Timeline) -> sparse.csr_array:
        """The weights on the field's `Timeline.sources`: by kind of row for a span, or else by period."""
        if self.span is not None:
            return timeline.on_sources(self.field, timeline.spans[self.span].weights)
        read = np.array([timeline.positions[field_lag] for field_lag in self.field_lags]).T
        weights = np.broadcast_to(self.weights, read.shape)[read >= 0]
        layout = weights, read[read >= 0], np.r_[0, np.cumsum((read >= 0).sum(axis=1))]
        shape = len(timeline), len(timeline.domains[self.field].calendar)
        return timeline.on_sources(self.field, sparse.csr_array(layout, shape=shape))


class Split(NamedTuple):
    """A tree as an `outer` function of field lags, some of which stand for `windows`."""

    outer: ast.expr
    windows: dict[FieldLag, Window]

    @classmethod
    def of(cls, tree: ast.expr, evaluator: Evaluator) -> "Split":
        """Windows that overlap other readings under a curve stay written out, to keep their covariance."""
        found = cls.taking(tree, lambda _: True)
        read = [own.field for own in lags_in(found.outer)]
        taken = len(set(read)) == len(read) or is_affine(found.outer)
        if isinstance(found.outer, ast.Name):
            return found
        if not (found.windows and (taken or spans_in(tree))):
            return cls(tree, {})
        found = cls.taking(written_out(tree, evaluator), lambda own: taken or own.span is not None)
        for part in (found.outer, *(own.inner for own in found.windows.values())):
            # Its bases are then known, with their breaks.
            at_values(part, lambda _: np.zeros(1), evaluator)
        return found

    @classmethod
    def taking(cls, tree: ast.expr, wanted: Callable[[Window], bool]) -> "Split":
        """With the `wanted` windows taken out."""
        windows: dict[FieldLag, Window] = {}
        names: dict[str, FieldLag] = {}

        def replace(node: ast.expr) -> ast.expr | None:
            if (window := Window.of(node)) is None or not wanted(window):
                return None
            name = names.setdefault(
                "" if node is tree else ast.dump(node), FieldLag(window.field, _STAND_IN + len(names))
            )
            windows[name] = window
            return ast.Name(name.name, ast.Load())

        return cls(substitute(tree, replace), windows)

    def in_logs(self, laws: Predictions, evaluator: Evaluator) -> tuple[ast.expr, Predictions]:
        """The outer function and its laws, with each skewed window as a lognormal of like moments."""
        skewed = [name for name, own in self.windows.items() if own.positive and not is_affine(self.outer)]
        if not skewed:
            return self.outer, laws

        def law(field_lag: FieldLag) -> Prediction:
            if field_lag not in skewed:
                return laws(field_lag)
            mean, variance, common = laws(field_lag)
            mean = mean.clip(1e-100)
            spread = np.log1p(variance / mean**2)
            return Prediction(np.log(mean) - spread / 2, spread, np.log1p(common / mean**2))

        names = [own.name for own in skewed]
        outer = substitute(
            self.outer, lambda node: filled("exp(x)", x=node) if getattr(node, "id", "") in names else None
        )
        at_values(outer, lambda _: np.zeros(1), evaluator)
        return outer, law

    def expected(self, laws: Predictions, evaluator: Evaluator) -> np.ndarray:
        """Its expectation, where `laws` gives the windows' too."""
        return expect(*self.in_logs(laws, evaluator), evaluator)


def law_of(inner: ast.expr, laws: Predictions, evaluator: Evaluator, spread: bool) -> Prediction:
    """The law of a function of one field lag; without `spread`, its mean alone."""
    mean = expect(inner, laws, evaluator)
    own = laws(lags_in(inner)[0])
    if not spread or not own.variance.any():
        return Prediction.certain(mean)
    variance = (
        (expect(filled("x ** 2", x=inner), laws, evaluator) - mean**2).clip(0)
        if names_in(inner) != [getattr(inner, "id", "")]
        else own.variance
    )
    return Prediction(mean, variance, variance * own.common / own.variance.clip(1e-300))


@dataclass(frozen=True, eq=False)
class Sums:
    """A window at some entries, from values by source.

    Attributes
    ----------
    matrix : sparse (units, sources)
    table : (sources, columns)
        Where each value is. The last, at -1, stands for those that are lacking.
    unit, column : (entries,)
    """

    matrix: sparse.csr_array
    table: np.ndarray
    unit: np.ndarray
    column: np.ndarray

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each entry, position and weight that meet."""
        own = self.matrix[self.unit]
        entry = np.repeat(np.arange(len(self.unit)), np.diff(own.indptr))
        return entry, self.table[own.indices, self.column[entry]], own.data

    @property
    def _few(self) -> bool:
        """Whether most units and columns never meet, as where each person has dates of their own."""
        return 20 * len(self.unit) < self.matrix.shape[0] * self.table.shape[1]

    def of(self, values: np.ndarray, power: int = 1) -> np.ndarray:
        """The sums, under a `power` of the weights."""
        if self._few:
            entry, position, weight = self.pairs
            return np.bincount(entry, weight**power * values[position], len(self.unit))
        return (self.matrix.power(power) @ values[self.table])[self.unit, self.column]

    def transposed(self, loads: np.ndarray, size: int) -> np.ndarray:
        """From loads on the sums to loads on the `size` values."""
        if self._few:
            entry, position, weight = self.pairs
            return np.bincount(position % size, weight * loads[entry], size)
        shape = self.matrix.shape[0], self.table.shape[1]
        table = np.bincount(self.unit * shape[1] + self.column, loads, shape[0] * shape[1]).reshape(shape)
        return np.bincount(self.table.ravel() % size, (self.matrix.T @ table).ravel(), size)

    def law(self, inner: Prediction) -> Prediction:
        """Periods are independent, but for what they have in common."""
        if not inner.variance.any():
            return Prediction.certain(self.of(inner.mean))
        common = self.of(np.sqrt(inner.common)) ** 2
        return Prediction(self.of(inner.mean), self.of(inner.variance - inner.common, 2) + common, common)


class Last(Generic[T]):
    """Reuses the last result for a window of the same function."""

    def __init__(self, work: Callable[[Window, bool], T]) -> None:
        self._work = work
        self._kept: dict[tuple[str, bool], T] = {}

    def __call__(self, window: Window, spread: bool) -> T:
        if (key := (window.key, spread)) not in self._kept:
            self._kept.clear()
            self._kept[key] = self._work(window, spread)
        return self._kept[key]


def with_levels(law: Prediction, levels: np.ndarray) -> Prediction:
    """A field's law, followed by the `levels` at which all gauges read the same, and by one unknown value."""
    known = Prediction.certain(np.append(levels, np.nan))
    return Prediction(*map(np.concatenate, zip(law, known, strict=True)))


def source_table(known: np.ndarray, positions: np.ndarray, size: int, levels: np.ndarray) -> np.ndarray:
    """The `Sums.table` for `size` values `with_levels`, whose `positions` fill the `known` cells."""
    table = np.full((len(known) + len(levels) + 1, known.shape[1]), -1, dtype=np.int32)
    table[: len(known)][known] = positions
    table[len(known) : -1] = size + np.arange(len(levels))[:, None]
    return table
