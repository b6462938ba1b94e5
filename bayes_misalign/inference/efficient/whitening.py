"""Generalised least squares under errors that are correlated within periods."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from bayes_misalign.core.errors import FitError
from bayes_misalign.core.projection import Effect, Projection
from bayes_misalign.inference.efficient.correlation import Correlation
from bayes_misalign.inference.efficient.layout import Layout

# Summed over the periods that differ in their places: the cubes of their sizes, and the squares.
_MOST_WORK = 1e10
_MOST_ENTRIES = 3e7
_MOST_STEPS = 2_000


def _patterns(layout: Layout) -> list[np.ndarray]:
    """The cells, as (places, periods), of each set of periods that have the same places and counts."""
    alike: dict[bytes, list[np.ndarray]] = {}
    for cells in layout.by_period():
        alike.setdefault(layout.place[cells].tobytes() + layout.rows[cells].tobytes(), []).append(cells)
    return [np.column_stack(periods) for periods in alike.values()]


def can_whiten(layout: Layout) -> bool:
    """Whether the places are few enough."""
    sizes = np.array([len(cells) for cells in _patterns(layout)], dtype=float)
    return bool(np.sum(sizes**3) <= _MOST_WORK and np.sum(sizes**2) <= _MOST_ENTRIES)


class _Batch(NamedTuple):
    """Patterns of one shape: their cells, and their covariances' symmetric roots and inverse roots."""

    cells: np.ndarray
    root: np.ndarray
    inverse_root: np.ndarray

    @classmethod
    def of(cls, patterns: list[np.ndarray], layout: Layout, correlation: Correlation) -> "_Batch":
        cells = np.array(patterns)
        covariances = [
            correlation.of_means(layout.points[layout.place[own]], layout.rows[own]) for own in cells[..., 0]
        ]
        values, vectors = np.linalg.eigh(np.array(covariances))
        roots = np.sqrt(values)[:, None, :]
        transposed = np.swapaxes(vectors, 1, 2)
        return cls(cells, vectors * roots @ transposed, vectors / roots @ transposed)


class Roots:
    """The symmetric roots of the correlation in each period, which turn a cell into a local contrast."""

    def __init__(self, layout: Layout, correlation: Correlation) -> None:
        by_shape: dict[tuple[int, ...], list[np.ndarray]] = {}
        for cells in _patterns(layout):
            by_shape.setdefault(cells.shape, []).append(cells)
        self.batches = [_Batch.of(patterns, layout, correlation) for patterns in by_shape.values()]
        self.layout = layout
        self.row_sd = np.sqrt(correlation.row)

    def whitening(self, root_weights: np.ndarray) -> "Whitening":
        """For columns that are scaled by these root weights."""
        return Whitening(self, root_weights)


class Whitening:
    """The map A from weighted columns to weighted contrasts, whose errors are uncorrelated.

    Contrasts are taken first and weighted afterwards. The other way round, a place of little weight among
    places of more would count with the wrong sign.
    """

    def __init__(self, roots: Roots, root_weights: np.ndarray) -> None:
        layout = roots.layout
        weight = np.bincount(layout.cell_of, root_weights**2)
        entries = root_weights / np.sqrt(weight)[layout.cell_of]
        self._cells = sparse.csr_array((entries, layout.cell_of, np.arange(len(entries) + 1)))
        self._scale = np.sqrt(weight / layout.rows)[:, None]
        self._roots = roots

    def __call__(self, columns: np.ndarray, *, transposed: bool = False, inverse: bool = False) -> np.ndarray:
        """A, its transpose or their inverses, times (rows, columns)."""
        means = self._cells.T @ columns
        scale = 1 / self._scale if transposed else self._scale
        mixed = means / scale
        for cells, root, inverse_root in self._roots.batches:
            side_by_side = mixed[cells].reshape(*cells.shape[:2], -1)
            mixed[cells] = ((root if inverse else inverse_root) @ side_by_side).reshape(*cells.shape, -1)
        within = self._roots.row_sd if inverse else 1 / self._roots.row_sd
        return within * columns + self._cells @ (scale * mixed - within * means)


class WhitenedProjection(Projection):
    """Removes effects and controls in the metric of correlated errors, and gives whitened residuals."""

    def __init__(
        self, effects: Sequence[Effect], controls: np.ndarray, root_weights: np.ndarray, whitening: Whitening
    ) -> None:
        super().__init__(effects, controls, root_weights)
        self.whitening = whitening

    def _fitted(self, columns: np.ndarray) -> np.ndarray:
        return columns - super().__call__(columns)

    def _precision(self, columns: np.ndarray) -> np.ndarray:
        return self._fitted(self.whitening(self.whitening(columns), transposed=True))

    def _covariance(self, columns: np.ndarray) -> np.ndarray:
        half = self.whitening(columns, transposed=True, inverse=True)
        return self._fitted(self.whitening(half, inverse=True))

    def adjoint(self, projected: np.ndarray) -> np.ndarray:
        return self.whitening(projected, transposed=True)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Conjugate gradients find what the effects take beyond their ordinary fit."""
        plain = super().__call__(values.reshape(len(values), -1))
        size = np.maximum(np.linalg.norm(plain, axis=0), 1e-300)
        shape = (plain.size, plain.size)
        # On a balanced panel the covariance all but inverts the precision, also among the effects.
        system, preconditioner = (
            LinearOperator(shape, lambda flat, own=own: own(flat.reshape(plain.shape)).ravel(), dtype=float)
            for own in (self._precision, self._covariance)
        )
        right = self._precision(plain / size).ravel()
        beyond, failed = cg(system, right, rtol=0, atol=1e-7, maxiter=_MOST_STEPS, M=preconditioner)
        if failed:
            raise FitError(
                'The efficient weights are too uneven for these fixed effects. Use moments="conditional".'
            )
        return self.whitening(plain - size * beyond.reshape(plain.shape)).reshape(values.shape)


def projection_under(
    effects: Sequence[Effect], controls: np.ndarray, root_weights: np.ndarray, whitening: Whitening | None
) -> Projection:
    """Off effects and controls, in the metric of the weights and of any correlation."""
    if whitening is None:
        return Projection(effects, controls, root_weights)
    return WhitenedProjection(effects, controls, root_weights, whitening)
