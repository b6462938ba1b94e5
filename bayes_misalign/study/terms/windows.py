"""A window is one function of a field, averaged over lags. So it is evaluated once, and then averaged."""

import ast
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayes_misalign.data.formula.bases import BASES
from bayes_misalign.data.formula.expressions import Evaluator, function_of, names_in, walk
from bayes_misalign.data.formula.trees import substitute
from bayes_misalign.study.features.features import FieldLag, lags_in
from bayes_misalign.study.rows.timeline import Timeline


def _summands(tree: ast.expr) -> list[ast.expr]:
    adds = isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add) and len(names_in(tree)) > 1
    return [*_summands(tree.left), *_summands(tree.right)] if isinstance(tree, ast.BinOp) and adds else [tree]


def _shape(tree: ast.expr) -> str:
    """A tree, whatever it reads."""
    return ast.dump(substitute(tree, lambda node: ast.Constant(None) if isinstance(node, ast.Name) else None))


@dataclass(frozen=True, eq=False)
class Window:
    """The mean of `inner`, which reads the first of `field_lags`, at each of them."""

    inner: ast.expr
    field_lags: list[FieldLag]

    @classmethod
    def of(cls, tree: ast.expr) -> "Window | None":
        """Recognise one. A basis has its own knots at each lag, so it makes none."""
        if not (isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Div)):
            return None
        parts = _summands(tree.left)
        if getattr(tree.right, "value", None) != len(parts) or len(set(map(_shape, parts))) > 1:
            return None
        field_lags = [field_lag for part in parts for field_lag in lags_in(part)]
        if not 1 < len(parts) == len(field_lags) or len({field_lag.field for field_lag in field_lags}) > 1:
            return None
        return (
            None if any(function_of(node) in BASES for node in walk(parts[0])) else cls(parts[0], field_lags)
        )

    @property
    def field(self) -> int:
        """The field that it reads."""
        return self.field_lags[0].field

    def weights(self, timeline: Timeline, blocks: int) -> sparse.csr_array:
        """How each period of the timeline averages the field's blocks."""
        read = np.array([timeline.reads[field_lag] for field_lag in self.field_lags]).T
        starts = np.r_[0, np.cumsum((read >= 0).sum(axis=1))]
        layout = np.full(starts[-1], 1 / len(self.field_lags)), read[read >= 0], starts
        return sparse.csr_array(layout, shape=(len(timeline), blocks))

    def from_levels(self, timeline: Timeline, evaluator: Evaluator) -> np.ndarray:
        """By period, what those of its lags add in which every gauge read the same."""
        levels = np.array([timeline.levels[field_lag] for field_lag in self.field_lags])
        period = np.nonzero(np.isfinite(levels))[1]
        known = levels[np.isfinite(levels)]
        values = evaluator.numbers(self.inner, lambda _: known) + 0 * known
        return np.bincount(period, values, len(timeline)) / len(self.field_lags)

    def mean(self, table: np.ndarray, timeline: Timeline, evaluator: Evaluator) -> np.ndarray:
        """From `inner` by block and place to the window by period and place. A NaN spoils its windows."""
        return self.weights(timeline, len(table)) @ table + self.from_levels(timeline, evaluator)[:, None]
