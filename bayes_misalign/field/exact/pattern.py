"""The covariance of a grid's maps, as a mixture of Gaussian kernels that follows their variogram.

No family is assumed: a product is smoother over a few cells than any family that suits it over a region.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.spatial.distance import pdist

from bayes_misalign.core.labels import distinct_rows
from bayes_misalign.core.linalg import chunks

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
    nodes = (spread / _SPACING).round().astype(np.int64)[:, None] + offsets - _NODES_A_SIDE // 2
    heights = np.exp(-((_SPACING * nodes - spread[:, None]) ** 2).sum(axis=2) / 2)
    heights /= np.linalg.norm(heights, axis=1, keepdims=True)
    node = distinct_rows(nodes.reshape(-1, spread.shape[1]))[1]
    starts = len(offsets) * np.arange(len(points) + 1)
    return sparse.csr_array((heights.ravel(), node, starts)).T.tocsr()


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
        self, points: np.ndarray, place: np.ndarray, period: np.ndarray, loads: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of weighted sums over sites, each a `place` among `points` in a `period`: anomalies and lasting."""
        count = loads.shape[1]
        period = np.unique(period, return_inverse=True)[1]
        columns = period[:, None] * count + np.arange(count)
        table = sparse.csc_array((loads.ravel(), (np.repeat(place, count), columns.ravel())))
        totals = table.sum(axis=0).reshape(-1, count)
        anomalies = self.level * totals.T @ totals
        lasting = np.zeros((count, count))
        centred = points - points.mean(axis=0)
        along_axes = centred @ np.linalg.eigh(centred.T @ centred)[1]
        for width, of_anomalies, of_lasting in zip(self.widths, self.anomalies, self.lasting, strict=True):
            if not of_anomalies + of_lasting:
                continue
            bells = _bells(along_axes, width)
            # The variogram says nothing of a map's own mean, whose variance is the level's.
            usual = bells.mean(axis=1)
            overall = np.zeros((len(usual), count))
            for some in chunks(len(totals), count * max(bells.shape)):
                own = table[:, some.start * count : some.stop * count].toarray()
                sums = (bells @ own - np.outer(usual, totals[some])).reshape(len(usual), -1, count)
                anomalies += of_anomalies * sums.reshape(-1, count).T @ sums.reshape(-1, count)
                overall += sums.sum(axis=1)
            lasting += of_lasting * overall.T @ overall
        return anomalies, lasting
