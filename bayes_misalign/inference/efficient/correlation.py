"""The errors' correlation within a period: an exponential in distance, plus a nugget."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.spatial.distance import cdist, pdist

from bayes_misalign.core.linalg import sum_by
from bayes_misalign.data.geo.coordinates import diameter
from bayes_misalign.inference.efficient.layout import Layout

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
