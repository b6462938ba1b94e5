"""The covariance of a grid's maps, as a mixture of Gaussian kernels that follows their variogram.

No family is assumed: a product is smoother over a few cells than any family that suits it over a region.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import nnls
from scipy.spatial.distance import cdist, pdist

from bayes_misalign.core.arrays import chunks, sum_by
from bayes_misalign.data.periods import FEWEST_PERIODS
from bayes_misalign.field.covariance import Persistence

_BINS = 24
# A kernel is the sum, over a lattice, of products of bells. At this spacing that is off by under 1%.
_SPACING = 1.2
_NODES_A_SIDE = 5


def _semivariances(maps: np.ndarray) -> np.ndarray:
    """For each pair of rows, half the mean square of their difference."""
    return pdist(maps, "sqeuclidean") / (2 * maps.shape[1])


def _mixture(distances: np.ndarray, halves: np.ndarray, widths: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The kernels' sills. Each class of distance counts by its relative error, against its mean `size`."""
    apart = distances > 0
    logs = np.log(distances[apart])
    group = ((logs - logs.min()) * (_BINS - 1) / max(np.ptp(logs), 1e-9)).round().astype(int)
    counts = np.bincount(group)
    weights = counts**0.25 / np.maximum(np.bincount(group, size[apart]), 1e-6 * counts * size.mean() + 1e-300)
    shapes = [np.bincount(group, -np.expm1(-((distances[apart] / (2 * width)) ** 2))) for width in widths]
    used = counts > 0
    design = (np.transpose(shapes) * weights[:, None])[used] * size.mean()
    target = (np.bincount(group, halves[apart]) * weights)[used]
    return nnls(design, target, maxiter=100 * len(widths))[0] * size.mean()


def _bells(points: np.ndarray, width: float) -> sparse.csr_array:
    """B, (nodes, points), such that B'B is exp(-d^2 / (4 width^2))."""
    spread = points[:, np.ptp(points, axis=0) > 0.05 * width] / width
    if not spread.shape[1]:
        return sparse.csr_array(np.ones((1, len(points))))
    offsets = np.array(list(itertools.product(range(_NODES_A_SIDE), repeat=spread.shape[1])))
    corner = (spread / _SPACING).round().astype(np.int64) - _NODES_A_SIDE // 2
    heights = np.exp(-cdist(spread - _SPACING * corner, _SPACING * offsets, "sqeuclidean") / 2)
    heights /= np.linalg.norm(heights, axis=1, keepdims=True)
    strides = np.cumprod([1, *np.ptp(corner, axis=0)[:-1] + _NODES_A_SIDE])
    node = pd.factorize(np.add.outer(corner @ strides, offsets @ strides).ravel())[0]
    starts = len(offsets) * np.arange(len(points) + 1)
    return sparse.csr_array((heights.ravel(), node, starts)).T.tocsr()


def relative_spreads(place: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each place's spread in time, against the others': a desert's rain varies less than a coast's."""
    variances, counts = pd.Series(values).groupby(place).agg(["var", "count"]).fillna(0).to_numpy().T
    if not (known := (counts >= FEWEST_PERIODS) & (variances > 0)).any():
        return np.ones(len(counts))
    logs = np.log(variances[known])
    squares = np.ones(len(counts))
    squares[known] = np.exp((logs - logs.mean()) * (1 - 2 / counts[known]))
    return np.sqrt(squares / squares.mean())


@dataclass(frozen=True, eq=False)
class Pattern:
    """Sills by kernel, for each period's anomalies and for what all share; and the maps' means' variance."""

    widths: np.ndarray
    anomalies: np.ndarray
    lasting: np.ndarray
    level: float

    @classmethod
    def of(cls, points: np.ndarray, maps: np.ndarray, cell_size: float) -> "Pattern":
        """From whole maps, (points, periods)."""
        periods = maps.shape[1]
        level = float(maps.mean(axis=0).var(ddof=1)) if periods > 1 else 0.0
        distances = pdist(points)
        if not distances.any():
            return cls(np.zeros(0), np.zeros(0), np.zeros(0), level)
        doublings = np.log2(max(distances.max() / cell_size, 1.0))
        widths = cell_size / 4 * 2.0 ** np.arange(int(doublings) + 4)
        whole = _semivariances(maps)
        if periods == 1:
            return cls(widths, _mixture(distances, whole, widths, whole), 0 * widths, level)
        usual = _semivariances(maps.mean(axis=1, keepdims=True))
        anomalies = (whole - usual) * periods / (periods - 1)
        return cls(
            widths,
            _mixture(distances, anomalies, widths, anomalies),
            _mixture(distances, whole - anomalies, widths, usual),
            level,
        )

    def sum_covariances(
        self,
        points: np.ndarray,
        spreads: np.ndarray,
        place: np.ndarray,
        period: np.ndarray,
        loads: np.ndarray,
        of_means: Persistence,
        of_rest: Persistence,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of weighted sums over sites, each a `place` among `points` in a `period`: anomalies and lasting."""
        count = loads.shape[1]
        table = sum_by(period * len(points) + place, loads, (period.max() + 1) * len(points))
        table = table.reshape(-1, len(points), count)
        overall = table.sum(axis=0)
        overall -= overall.mean(axis=0)
        table *= spreads[:, None]
        totals = table.sum(axis=1)
        # The variogram says nothing of a map's own mean, whose variance is the level's.
        table -= totals[:, None] / len(points)
        centred = points - points.mean(axis=0)
        along_axes = centred @ np.linalg.eigh(centred.T @ centred)[1]
        lasting = np.zeros((count, count))
        by_place = np.swapaxes(table, 0, 1).reshape(len(points), -1)
        felt = np.zeros_like(by_place)
        for width, of_anomalies, of_lasting in zip(self.widths, self.anomalies, self.lasting, strict=True):
            if of_anomalies + of_lasting:
                bells = _bells(along_axes, width)
                lasting += of_lasting * (bells @ overall).T @ (bells @ overall)
                for some in chunks(by_place.shape[1], max(bells.shape)):
                    felt[:, some] += of_anomalies * (bells.T @ (bells @ by_place[:, some]))
        felt = np.swapaxes(felt.reshape(len(points), -1, count), 0, 1)
        return self.level * of_means.gram(totals) + of_rest.gram(table, felt), lasting
