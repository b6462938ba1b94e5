"""The errors' variances and correlation, and least squares under them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.distance import cdist, pdist

from bayes_misalign.core.arrays import distinct_rows, sum_by
from bayes_misalign.core.errors import FitError
from bayes_misalign.core.projection import Effect, Projection
from bayes_misalign.data.places import diameter
from bayes_misalign.study.imputation import Imputation

# Where and when a regression's rows lie.


@dataclass(frozen=True, eq=False)
class Layout:
    """Rows in cells, a cell being one place in one period.

    Attributes
    ----------
    points : (places, dimensions)
    place, period : (cells,)
        Sorted by period. Periods count from zero, without gaps.
    cell_of : (rows,)
    """

    points: np.ndarray
    place: np.ndarray
    period: np.ndarray
    cell_of: np.ndarray

    @classmethod
    def of_rows(cls, points: np.ndarray, place: np.ndarray, period: np.ndarray) -> "Layout":
        """From each row's place among `points`, and its period."""
        first, cell_of = distinct_rows(np.column_stack([period, place]))
        return cls(points, place[first], np.unique(period[first], return_inverse=True)[1], cell_of)

    @classmethod
    def of(cls, imputation: Imputation) -> "Layout":
        """A study's rows. An area lies at its centre."""
        return cls.of_rows(
            imputation.points, imputation.support.of_row, imputation.cells.period[imputation.of_row]
        )

    @property
    def periods(self) -> int:
        """How many there are."""
        return int(self.period[-1]) + 1

    @cached_property
    def rows(self) -> np.ndarray:
        """How many each cell has."""
        return np.bincount(self.cell_of)

    def by_period(self) -> list[np.ndarray]:
        """Each period's cells."""
        return np.split(np.arange(len(self.period)), np.flatnonzero(np.diff(self.period)) + 1)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Each cell's mean of its rows' values."""
        return np.bincount(self.cell_of, values) / self.rows


# A row's error variance, as its period's times its place's.

ROUNDS = 3
# A place's variance is shrunk as if by this many average periods, and a period's by as many places.
_PRIOR_CELLS = 6
# A period's errors are correlated, so however many places it has, it is shrunk this far more.
_PRIOR_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Variances:
    """By cell, the variance of its period and that of its place, relative to their mean.

    Each is learnt from the other cells alone. A rare event has a large error by chance, and if that cost
    it its weight, the slope would shrink.
    """

    layout: Layout
    of_period: np.ndarray
    of_place: np.ndarray

    @classmethod
    def equal(cls, layout: Layout) -> "Variances":
        """The same everywhere."""
        return cls(layout, *np.ones((2, len(layout.place))))

    @classmethod
    def of(cls, errors: np.ndarray, layout: Layout, rounds: int = ROUNDS) -> "Variances":
        """From the rows' errors, taken as known."""
        variances = cls.equal(layout)
        for _ in range(rounds):
            variances = variances.updated(errors, errors**2, np.ones(layout.periods, dtype=bool))
        return variances

    @cached_property
    def row_sd(self) -> np.ndarray:
        """Each row's standard deviation."""
        return np.sqrt(self.of_period * self.of_place)[self.layout.cell_of]

    def updated(self, errors: np.ndarray, squares: np.ndarray, periods: np.ndarray) -> "Variances":
        """One round of estimates from the rows' errors and their squares, in the periods that are marked."""
        layout = self.layout
        counted = periods[layout.period]
        means = layout.means(errors)
        squares = layout.means(squares)

        def of_others(group: np.ndarray, scale: np.ndarray) -> np.ndarray:
            own = np.array([counted, counted * means / np.sqrt(scale), counted * squares / scale])
            whole = np.array([np.bincount(group, part)[group] for part in own])
            count, total, square = whole - own
            # A fixed effect passes a cell's error on to the others' mean, so the whole group's stands in.
            square += count * (whole[1] / whole[0].clip(1)) ** 2 - total**2 / count.clip(1)
            usual = max(own[2].sum() / counted.sum(), 1e-300)
            # Squares of heavy-tailed errors say less.
            prior = _PRIOR_CELLS * max(own[2, counted].var() / usual**2 / 2, 1.0)
            return (square.clip(0) / usual + prior) / (count + prior)

        of_period = _PRIOR_SHARE + (1 - _PRIOR_SHARE) * of_others(layout.period, self.of_place)
        return Variances(layout, of_period, of_others(layout.place, of_period))


# The errors' correlation within a period: an exponential in distance, plus a nugget.

_BINS = 12
_MOST_PERIODS = 60
_MOST_PLACES = 1_000
_FEWEST_PAIRS = 30
# Without some nugget, all weight would go to the closest pairs.
_LEAST_NUGGET = 0.05


@dataclass(frozen=True)
class Correlation:
    """The shares of a row's variance that fade over `length`, that its cell has alone, and that it has."""

    spatial: float
    length: float
    cell: float
    row: float

    def of_means(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The covariance of cells' sums of `rows` errors, each over the root of its count."""
        shared = self.spatial * np.exp(-cdist(points, points) / self.length)
        return shared * np.sqrt(np.outer(rows, rows)) + np.diag(self.cell * rows + self.row)


def _semivariogram(layout: Layout, means: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Rows of pairs, distance and semivariance, with the cells' own `noise` taken out."""
    # The bins are narrowest at the short distances on which the weights lean.
    edges = diameter(layout.points) / 3 * (np.arange(1, _BINS + 1) / _BINS) ** 2
    sums = np.zeros((_BINS + 1, 3))
    for cells in layout.by_period()[:: layout.periods // _MOST_PERIODS + 1]:
        cells = cells[:: len(cells) // _MOST_PLACES + 1]
        if len(cells) < 2:
            continue
        first, second = (cells[side] for side in np.triu_indices(len(cells), 1))
        distance = pdist(layout.points[layout.place[cells]])
        halves = ((means[first] - means[second]) ** 2 - noise[first] - noise[second]) / 2
        columns = np.column_stack([np.ones(len(distance)), distance, halves])
        sums += sum_by(np.searchsorted(edges, distance), columns, len(sums))
    sums = sums[:-1][sums[:-1, 0] >= _FEWEST_PAIRS]
    return np.column_stack([sums[:, 0], sums[:, 1:] / sums[:, :1]])


def fit_correlation(layout: Layout, errors: np.ndarray) -> Correlation | None:
    """Fit the semivariogram of errors of one size, which no period's mean affects; None if pairs are few."""
    errors = errors / max(errors.std(), 1e-300)
    means = layout.means(errors)
    repeats = len(errors) - len(means)
    row = np.sum((errors - means[layout.cell_of]) ** 2) / repeats if repeats >= _FEWEST_PAIRS else 0.0
    pairs, distance, semivariance = _semivariogram(layout, means, row / layout.rows).T
    if len(pairs) < 3:
        return None
    # Short lags have few pairs, but those are nearly independent.
    root_weights = pairs**0.25 / np.maximum(semivariance + row, _LEAST_NUGGET)

    def fit_at(length: float) -> tuple[np.ndarray, float]:
        design = np.column_stack([np.ones(len(distance)), 1 - np.exp(-distance / length)])
        return nnls(design * root_weights[:, None], semivariance * root_weights)

    length = min(np.geomspace(distance[-1] / 50, 3 * distance[-1], 60), key=lambda own: fit_at(own)[1])
    cell, spatial = fit_at(length)[0]
    row = max(row, _LEAST_NUGGET)
    cell = cell if repeats >= _FEWEST_PAIRS else max(cell - row, 0.0)
    total = spatial + cell + row
    return Correlation(float(spatial / total), float(length), float(cell / total), float(row / total))


# Generalised least squares under errors that are correlated within periods.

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
