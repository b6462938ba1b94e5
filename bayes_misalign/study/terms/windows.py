"""A window is one function of a field, summed over lags. So it is evaluated once, and then summed."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bayes_misalign.data.formula.bases import BASES
from bayes_misalign.data.formula.expressions import Evaluator, function_of, literal, names_in, operands, walk
from bayes_misalign.data.formula.trees import substitute
from bayes_misalign.field.protocol import Prediction
from bayes_misalign.study.features.expectation import expect_through
from bayes_misalign.study.features.features import FieldLag, is_affine, lags_in
from bayes_misalign.study.rows.timeline import Timeline


def _summands(tree: ast.expr) -> list[ast.expr]:
    adds = isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add) and len(names_in(tree)) > 1
    return [*_summands(tree.left), *_summands(tree.right)] if isinstance(tree, ast.BinOp) and adds else [tree]


def _shape(tree: ast.expr) -> str:
    """A tree, whatever it reads."""
    return ast.dump(substitute(tree, lambda node: ast.Constant(None) if isinstance(node, ast.Name) else None))


def _reads_outside(tree: ast.expr, part: str) -> bool:
    return ast.dump(tree) != part and (
        isinstance(tree, ast.Name) or any(_reads_outside(own, part) for own in operands(tree))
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
    """The weighted sum of `inner`, which reads the first of `field_lags`, at each of them.

    `outer` is a function of that sum, as in ``I(window(rain, 0, 30) < 1)``, with the sum's own node.
    """

    inner: ast.expr
    field_lags: list[FieldLag]
    weights: np.ndarray
    outer: tuple[ast.expr, ast.expr] | None = None

    @classmethod
    def of(cls, tree: ast.expr) -> "Window | None":
        """Recognise one, or a curved function of a window of the field itself."""
        if (window := cls._of_sum(tree)) is not None or is_affine(tree):
            return window
        for node in walk(tree):
            if (window := cls._of_sum(node)) and isinstance(window.inner, ast.Name):
                return None if _reads_outside(tree, ast.dump(node)) else replace(window, outer=(tree, node))
        return None

    @classmethod
    def _of_sum(cls, tree: ast.expr) -> "Window | None":
        if (found := _weighted(tree)) is None:
            return None
        parts, weights = found
        field_lags = [field_lag for part in parts for field_lag in lags_in(part)]
        alike = len(set(map(_shape, parts))) == len({field_lag.field for field_lag in field_lags}) == 1
        return (
            cls(parts[0], field_lags, np.array(weights, dtype=float))
            if alike and 1 < len(parts) == len(field_lags)
            else None
        )

    @property
    def field(self) -> int:
        """The field that it reads."""
        return self.field_lags[0].field

    def matrix(self, timeline: Timeline) -> sparse.csr_array:
        """How each period of the timeline sums those of the field's blocks that the timeline reads."""
        blocks = timeline.blocks_of(self.field)
        read = np.array([timeline.reads[field_lag] for field_lag in self.field_lags]).T
        starts = np.r_[0, np.cumsum((read >= 0).sum(axis=1))]
        weights = np.broadcast_to(self.weights, read.shape)[read >= 0]
        layout = weights, np.searchsorted(blocks, read[read >= 0]), starts
        return sparse.csr_array(layout, shape=(len(timeline), len(blocks)))

    def from_levels(self, timeline: Timeline, evaluator: Evaluator) -> np.ndarray:
        """By period, what those of its lags add in which every gauge read the same."""
        levels = np.array([timeline.levels[field_lag] for field_lag in self.field_lags])
        lag, period = np.nonzero(np.isfinite(levels))
        known = levels[lag, period]
        values = evaluator.numbers(self.inner, lambda _: known) + 0 * known
        return np.bincount(period, values * self.weights[lag], len(timeline))

    def apply(self, table: np.ndarray, timeline: Timeline, evaluator: Evaluator) -> np.ndarray:
        """From `inner` by block and place to the window by period and place. A NaN spoils its windows."""
        return self.matrix(timeline) @ table + self.from_levels(timeline, evaluator)[:, None]

    def law(
        self, tables: Prediction, timeline: Timeline, evaluator: Evaluator
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the field's law by block and place to the sum's mean and spread by period and place."""
        matrix = self.matrix(timeline)
        variance = (
            matrix.power(2) @ (tables.variance - tables.common) + (matrix @ np.sqrt(tables.common)) ** 2
        )
        return self.apply(tables.mean, timeline, evaluator), np.sqrt(np.maximum(variance, 0.0))

    def outer_at(self, mean: np.ndarray, sd: np.ndarray, evaluator: Evaluator) -> np.ndarray:
        """The expectation of `outer`, where the sum has this law."""
        assert self.outer is not None
        return expect_through(*self.outer, mean, sd, evaluator)


def once_for_each_inner(work: Callable[[Window], np.ndarray]) -> Callable[[Window], np.ndarray]:
    """Reuse the last result for a window of the same function, as a cross-basis has several."""
    last: dict[str, np.ndarray] = {}

    def result(window: Window) -> np.ndarray:
        if (key := ast.dump(window.inner)) not in last:
            last.clear()
            last[key] = work(window)
        return last[key]

    return result
