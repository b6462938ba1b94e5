"""Vecchia's approximation, for periods with too many stations to factorise."""

import functools
import weakref
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree

from bayes_misalign.core.linalg import chunks
from bayes_misalign.field.solvers.kriging import Kriger
from bayes_misalign.field.stations.blocks import Block

VECCHIA_FROM = 4_000
LIKELIHOOD_NEIGHBOURS = 25
KRIGING_NEIGHBOURS = 50
_MOST_KEPT = 100_000
_plans: "weakref.WeakKeyDictionary[Block, tuple[np.ndarray, np.ndarray]]" = weakref.WeakKeyDictionary()


class _Lags(NamedTuple):
    """Distances `among` each target's neighbours and, last, itself; and their `layout` as matrices."""

    among: np.ndarray
    layout: np.ndarray

    @classmethod
    def of(cls, targets: np.ndarray, near: np.ndarray, stations: np.ndarray) -> "_Lags":
        points = np.concatenate([stations[near], targets[:, None, :]], axis=1)
        first, second = np.triu_indices(points.shape[1], 1)
        squares = sum((axis[:, first] - axis[:, second]) ** 2 for axis in np.moveaxis(points, 2, 0))
        return cls(np.sqrt(squares).ravel(), _layout(*points.shape[:2]))


@functools.lru_cache(maxsize=8)
def _layout(count: int, size: int) -> np.ndarray:
    """Where each entry of `count` symmetric matrices sits in their upper triangles; -1 on the diagonal."""
    upper = np.triu_indices(size, 1)
    layout = np.full((count, size, size), -1)
    layout[:, *upper] = layout[:, *upper[::-1]] = np.arange(count * len(upper[0])).reshape(count, -1)
    return layout


_lags: "weakref.WeakKeyDictionary[Block, list[tuple[slice, _Lags]]]" = weakref.WeakKeyDictionary()


def _plan(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Order the stations and find each one's nearest predecessors, as positions in that order.

    A shuffled order gives early stations far neighbours, which carry the long-range information.
    """
    if block not in _plans:
        count = len(block)
        most = min(LIKELIHOOD_NEIGHBOURS, len(block) - 1)
        order = np.random.default_rng(0).permutation(count)
        points = block.points[order]
        neighbours = np.empty((count, most), dtype=int)
        start = most + 1
        while start < count:
            stop = min(count, start + max(1, start // 4))
            tree = KDTree(points[:stop])
            pending = np.arange(start, stop)
            wanted = 2 * most
            while pending.size:
                found = tree.query(points[pending], k=min(wanted, stop))[1]
                earlier = found < pending[:, None]
                done = earlier.sum(axis=1) >= most
                first = np.argsort(~earlier[done], axis=1, kind="stable")[:, :most]
                neighbours[pending[done]] = np.take_along_axis(found[done], first, axis=1)
                pending = pending[~done]
                wanted = 2 * wanted
            start = stop
        _plans[block] = order, neighbours
    return _plans[block]


class VecchiaKriger(Kriger):
    """Conditions each station on its nearest predecessors, and each site on its nearest stations."""

    _last: tuple[np.ndarray, list] | None = None

    def _regress(self, lags: _Lags) -> tuple[np.ndarray, np.ndarray]:
        """Weights of each target on its neighbours' readings, and the variance that they explain."""
        values = np.append(self.covariance.at(lags.among), self.covariance.sill + self.covariance.noise)
        # The factor's last row is L^-1 c. NumPy has no stacked triangular solve, and its LU is slower.
        roots = np.linalg.cholesky(values.take(lags.layout))
        weights = roots[:, -1, :-1].copy()
        explained = (weights**2).sum(axis=1)
        for k in reversed(range(weights.shape[1])):
            weights[:, k] /= roots[:, k, k]
            weights[:, :k] -= weights[:, k, None] * roots[:, k, :k]
        return weights, explained

    def _likelihood_lags(self, neighbours: np.ndarray) -> Iterator[tuple[slice, _Lags]]:
        """Each station's lags to its predecessors. An isotropic fit meets the same ones at every step."""
        most = neighbours.shape[1]
        points = self.covariance.stretch(self.block.points[self._order])
        targets = points[most + 1 :]
        near = neighbours[most + 1 :]
        parts = (
            (rows, _Lags.of(targets[rows], near[rows], points)) for rows in chunks(len(near), 8 * most**2)
        )
        if self.covariance.ratio != 1 or len(points) > _MOST_KEPT:
            return parts
        if self.block not in _lags:
            _lags[self.block] = list(parts)
        return iter(_lags[self.block])

    def _factorise(self) -> None:
        self._order, neighbours = _plan(self.block)
        count, most = neighbours.shape
        points = self.block.points[self._order]
        head = np.linalg.inv(np.linalg.cholesky(self.covariance.of_readings(points[: most + 1])))
        rest = np.arange(most + 1, count)
        entries = np.ones((len(rest), most + 1))
        for rows, lags in self._likelihood_lags(neighbours):
            weights, explained = self._regress(lags)
            entries[rows, :-1] = -weights
            left = np.maximum(self.covariance.sill - explained, 0.0) + self.covariance.noise
            entries[rows] /= np.sqrt(left)[:, None]
        columns = np.column_stack([neighbours[rest], rest])
        starts = np.arange(len(rest) + 1) * (most + 1)
        tail = sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=(len(rest), count))
        top = sparse.csr_array(np.tril(head))
        top.resize((most + 1, count))
        self._inverse_root = sparse.vstack([top, tail], "csr")
        self._position = np.argsort(self._order)
        diagonal = np.r_[head.diagonal(), entries[:, -1]]
        self.log_determinant = -2 * float(np.log(diagonal).sum())
        self.smallest_pivot = float(diagonal.max() ** -2)

    def whiten(self, values: np.ndarray) -> np.ndarray:
        return self._inverse_root @ values[self._order]

    def whiten_transposed(self, values: np.ndarray) -> np.ndarray:
        return (self._inverse_root.T @ values)[self._position]

    @cached_property
    def precision_diagonal(self) -> np.ndarray:
        return (self._inverse_root**2).sum(axis=0)[self._position]

    def _local(self, points: np.ndarray) -> Iterable[tuple[slice, sparse.csr_array, np.ndarray]]:
        """The weights, kept while they are no larger than a few factors: means and variances both ask."""
        if len(points) > 4 * len(self.block):
            return self._solve_local(points)
        if self._last is None or not np.array_equal(self._last[0], points):
            self._last = points.copy(), list(self._solve_local(points))
        return self._last[1]

    def _solve_local(self, points: np.ndarray) -> Iterator[tuple[slice, sparse.csr_array, np.ndarray]]:
        most = min(KRIGING_NEIGHBOURS, len(self.block))
        stations = self.covariance.stretch(self.block.points)
        for rows in chunks(len(points), 8 * most**2):
            near = self.block.tree.query(points[rows], k=most)[1]
            weights, explained = self._regress(
                _Lags.of(self.covariance.stretch(points[rows]), near, stations)
            )
            layout = (weights.ravel(), near.ravel(), np.arange(len(near) + 1) * most)
            yield rows, sparse.csr_array(layout, shape=(len(near), len(self.block))), explained

    def interpolate(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.concatenate([weights @ values for _, weights, _ in self._local(points)])

    def gather(self, points: np.ndarray, loads: np.ndarray) -> np.ndarray:
        weights = sparse.vstack([weights for _, weights, _ in self._local(points)], "csr")
        transposed = sparse.csr_matrix(self._inverse_root.T)
        return spsolve_triangular(transposed, (weights.T @ loads)[self._order], lower=False)

    def explained_variance(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([explained for _, _, explained in self._local(points)])
