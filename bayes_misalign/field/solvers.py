"""Kriging one period: exactly, or by Vecchia's approximation."""

import copy
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree

from bayes_misalign.core.arrays import cholesky, chunks, inverse_from, orthonormal, solve_lower
from bayes_misalign.field.blocks import Block
from bayes_misalign.field.covariance import Covariance

# Kriging one period: the algebra that all solvers share, and the exact solver.


class Kriger(ABC):
    """Universal Kriging from one period's stations, given some factorisation K = LL'."""

    log_determinant: float
    smallest_pivot: float

    def __init__(self, block: Block, covariance: Covariance) -> None:
        self.block = block
        self.covariance = covariance
        self._factorise()
        self.trend_basis, self.trend_root = orthonormal(self.whiten(block.trend))
        self._read()

    def _read(self) -> None:
        white = self.whiten(self.block.values)
        self.trend = solve_lower(self.trend_root.T, self.trend_basis.T @ white, transpose=True)
        self.white_residuals = self.contrast(white)

    def with_block(self, block: Block) -> Self:
        """The same factorisation, for other readings at the same stations."""
        other = copy.copy(self)
        other.block = block
        other._read()
        return other

    @abstractmethod
    def _factorise(self) -> None: ...

    @abstractmethod
    def whiten(self, values: np.ndarray) -> np.ndarray:
        """L^-1 values."""

    @abstractmethod
    def whiten_transposed(self, values: np.ndarray) -> np.ndarray:
        """L^-T values."""

    @cached_property
    @abstractmethod
    def precision_diagonal(self) -> np.ndarray:
        """The diagonal of K^-1."""

    @abstractmethod
    def interpolate(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """C K^-1 values."""

    @abstractmethod
    def gather(self, points: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """L^-1 C' loads."""

    @abstractmethod
    def explained_variance(self, points: np.ndarray) -> np.ndarray:
        """The diagonal of C K^-1 C'."""

    def determinant(self, restricted: bool) -> float:
        """log det K, and when `restricted` that of the trend's precision too."""
        return self.log_determinant + restricted * 2 * float(np.log(np.abs(self.trend_root.diagonal())).sum())

    def contrast(self, white: np.ndarray) -> np.ndarray:
        """Remove the trend from whitened values."""
        return white - self.trend_basis @ (self.trend_basis.T @ white)

    @cached_property
    def trend_spread(self) -> np.ndarray:
        """A square root of (S' K^-1 S)^-1, the covariance of the trend's coefficients."""
        return np.linalg.inv(self.trend_root)

    def split(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The trend's coefficients under other readings, in columns, and what that trend leaves of them."""
        coefficients = self.trend_spread @ (self.trend_basis.T @ self.whiten(columns))
        return coefficients, columns - self.block.trend @ coefficients

    def predict_from(self, columns: np.ndarray, points: np.ndarray, trend: np.ndarray) -> np.ndarray:
        """The Kriging mean under those readings."""
        coefficients, rest = self.split(columns)
        return trend @ coefficients + self.interpolate(points, rest)

    @property
    def residuals(self) -> np.ndarray:
        """Readings less their trend."""
        return self.block.values - self.block.trend @ self.trend

    def predict(self, points: np.ndarray, trend: np.ndarray) -> np.ndarray:
        """The Kriging mean."""
        return self.predict_from(self.block.values, points, trend)

    def variance(self, points: np.ndarray, trend: np.ndarray) -> np.ndarray:
        """The Kriging variance of the field, nugget excluded, with the trend's uncertainty."""
        leftover = (trend - self.interpolate(points, self.block.trend)) @ self.trend_spread
        simple = self.covariance.sill - self.explained_variance(points)
        return np.maximum(simple + (leftover**2).sum(axis=1), 0.0)

    def white_weights(self, points: np.ndarray, trend: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """L' W' loads, whose Gram matrix is the covariance of weighted sums of Kriged values."""
        through_trend = self.trend_basis @ (self.trend_spread.T @ (trend.T @ loads))
        return self.contrast(self.gather(points, loads)) + through_trend

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each reading less its prediction from the others, and that error's variance, in closed form."""
        diagonal = self.precision_diagonal - (self.whiten_transposed(self.trend_basis) ** 2).sum(axis=1)
        # A station that alone determines a trend coefficient cannot be predicted.
        diagonal = np.where(diagonal > 1e-10 / self.covariance.sill, diagonal, np.nan)
        return self.whiten_transposed(self.white_residuals) / diagonal, 1 / diagonal


class ExactKriger(Kriger):
    """Kriging by a dense Cholesky factor."""

    def _factorise(self) -> None:
        self._factor = cholesky(self.block.of_readings(self.covariance))
        self.log_determinant = 2 * float(np.log(self.root.diagonal()).sum())
        self.smallest_pivot = float(self.root.diagonal().min() ** 2)

    @property
    def root(self) -> np.ndarray:
        """L, as a square matrix."""
        packed = self._factor.ndim == 1
        return lapack.dtpttr(len(self.block), self._factor, uplo="L")[0] if packed else self._factor

    def pack(self) -> None:
        """Keep the factor's triangle alone: half the memory, for a little time at each use."""
        self._factor = lapack.dtrttp(self.root, uplo="L")[0]

    def whiten(self, values: np.ndarray) -> np.ndarray:
        return solve_lower(self.root, values)

    def whiten_transposed(self, values: np.ndarray) -> np.ndarray:
        return solve_lower(self.root, values, transpose=True)

    def precision(self, restricted: bool = False) -> np.ndarray:
        """K^-1, or when `restricted` the matrix P that also removes the trend."""
        full = inverse_from(self.root)
        if restricted:
            directions = self.whiten_transposed(self.trend_basis)
            full -= directions @ directions.T
        return full

    @cached_property
    def precision_diagonal(self) -> np.ndarray:
        return (lapack.dtrtri(self.root, lower=True)[0] ** 2).sum(axis=0)

    def _cross(self, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        for rows in chunks(len(points), len(self.block)):
            yield rows, self.block.towards(self.covariance, points[rows])

    def interpolate(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        solved = self.whiten_transposed(self.whiten(values))
        return np.concatenate([cross @ solved for _, cross in self._cross(points)])

    def gather(self, points: np.ndarray, loads: np.ndarray) -> np.ndarray:
        return self.whiten(np.asarray(sum(cross.T @ loads[rows] for rows, cross in self._cross(points))))

    def explained_variance(self, points: np.ndarray) -> np.ndarray:
        variances = np.empty(len(points))
        # Each solve reads the whole factor, so it pays to solve for many points at once.
        for rows in chunks(len(points), len(self.block), fewest=1_000):
            white = self.whiten(self.block.towards(self.covariance, points[rows]).T)
            variances[rows] = np.einsum("ij,ij->j", white, white)
        return variances

    def predict_with_variance(
        self, columns: np.ndarray, points: np.ndarray, trend: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`predict_from` and `variance`, from one pass."""
        white = self.whiten(self.block.towards(self.covariance, points).T)
        columns = self.whiten(columns)
        leftover = (trend @ self.trend_spread).T - self.trend_basis.T @ white
        variance = self.covariance.sill - np.einsum("ij,ij->j", white, white) + (leftover**2).sum(axis=0)
        means = np.vstack([white, leftover]).T @ np.vstack([columns, self.trend_basis.T @ columns])
        return means, np.maximum(variance, 0.0)

    def error_covariance(self, points: np.ndarray, trend: np.ndarray) -> np.ndarray:
        """The covariance of the Kriging errors at these points."""
        white = self.whiten(self.covariance.between(self.block.points, points))
        leftover = trend @ self.trend_spread - white.T @ self.trend_basis
        return self.covariance.between(points, points) - white.T @ white + leftover @ leftover.T


# Vecchia's approximation, for periods with too many stations to factorise.

VECCHIA_FROM = 4_000
LIKELIHOOD_NEIGHBOURS = 25
KRIGING_NEIGHBOURS = 50
_MOST_KEPT = 100_000
_STEP = 1e-7
_plans: "weakref.WeakKeyDictionary[Block, tuple[np.ndarray, np.ndarray]]" = weakref.WeakKeyDictionary()


_lags: "weakref.WeakKeyDictionary[Block, list[np.ndarray]]" = weakref.WeakKeyDictionary()
# Marks a neighbour that one of the first stations lacks, and its distance.
_NONE = -1
_NOWHERE = 1e100


def _lags_of(targets: np.ndarray, near: np.ndarray, stations: np.ndarray) -> np.ndarray:
    """Distances among each target's neighbours and, last, itself: (pairs, targets)."""
    points = np.concatenate([stations.T[:, near.T], targets.T[:, None]], axis=1)
    gaps = (points[:, k + 1 :] - points[:, k, None] for k in range(near.shape[1]))
    lags = np.sqrt(np.concatenate([np.einsum("aib,aib->ib", own, own) for own in gaps]))
    if (lacking := np.vstack([near.T == _NONE, np.zeros(len(near), dtype=bool)])).any():
        lags[lacking[np.array(np.triu_indices(len(lacking), 1))].any(axis=0)] = _NOWHERE
    return lags


def _factors(pairs: np.ndarray, diagonal: float, size: int) -> np.ndarray:
    """Cholesky factors, (size, size, targets), but for the last column. The last row is then L^-1 c.

    With the targets last, each step is a long vector operation, which beats LAPACK on such small matrices.
    """
    roots = np.empty((size, size, pairs.shape[1]))
    for k, column in enumerate(np.split(pairs, np.cumsum(np.arange(size - 1, 1, -1)))):
        explained = np.einsum("ijb,jb->ib", roots[k:, :k], roots[k, :k])
        if not (explained[0] < diagonal).all():
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        roots[k, k] = np.sqrt(diagonal - explained[0])
        roots[k + 1 :, k] = (column - explained[1:]) / roots[k, k]
    return roots


def _solved(roots: np.ndarray, values: np.ndarray, transpose: bool) -> np.ndarray:
    """With the neighbours' factors or their transposes, for values (..., neighbours, targets)."""
    solved = values.copy()
    count = len(roots) - 1
    for k in reversed(range(count)) if transpose else range(count):
        done = slice(k + 1, count) if transpose else slice(k)
        row = roots[done, k] if transpose else roots[k, done]
        solved[..., k, :] -= np.einsum("jb,...jb->...b", row, solved[..., done, :])
        solved[..., k, :] /= roots[k, k]
    return solved


def _plan(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Order the stations and find each one's nearest predecessors, as positions in that order.

    A shuffled order gives early stations far neighbours, which carry the long-range information.
    """
    if block not in _plans:
        count = len(block)
        most = min(LIKELIHOOD_NEIGHBOURS, len(block) - 1)
        order = np.random.default_rng(0).permutation(count)
        points = block.points[order]
        neighbours = np.where(np.arange(most) < np.arange(count)[:, None], np.arange(most), _NONE)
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

    def __init__(self, block: Block, covariance: Covariance, names: Sequence[str] = ()) -> None:
        """With `names`, it also finds the likelihood's derivatives in those parameters."""
        self._names = names
        super().__init__(block, covariance)

    def _regress(self, pairs: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The factors, each target's weights on its neighbours, and the variance that they explain."""
        roots = _factors(pairs, self.covariance.sill + self.covariance.noise, size + 1)
        return roots, _solved(roots, roots[-1, :-1], True), (roots[-1, :-1] ** 2).sum(axis=0)

    def _likelihood_lags(self, covariance: Covariance) -> Iterable[np.ndarray]:
        """Each station's lags to its predecessors. An isotropic fit meets the same ones at every step."""
        order, near = _plan(self.block)
        points = covariance.stretch(self.block.points[order])
        parts = (_lags_of(points[rows], near[rows], points) for rows in chunks(len(near), 625, fewest=512))
        if covariance.ratio != 1 or len(points) > _MOST_KEPT:
            return parts
        if self.block not in _lags:
            _lags[self.block] = list(parts)
        return _lags[self.block]

    def _rows(
        self, pairs: np.ndarray, nudged: dict[str, np.ndarray], size: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Some stations' rows of L^-1, then of its derivatives; and their part of Fisher's information."""
        covariance = self.covariance
        roots, weights, explained = self._regress(pairs, size)
        left = np.maximum(covariance.sill - explained, 0.0) + covariance.noise
        row = np.vstack([-weights, np.ones(len(left))]) / np.sqrt(left)
        # Each derivative of the covariance, times that row.
        moved = np.zeros((len(self._names), *row.shape))
        for own, name in zip(moved, self._names, strict=True):
            if name in nudged:
                change = (nudged[name] - pairs) / _STEP
                for k, column in enumerate(np.split(change, np.cumsum(np.arange(size, 1, -1)))):
                    own[k] += np.einsum("ib,ib->b", column, row[k + 1 :])
                    own[k + 1 :] += column * row[k]
            else:
                own += covariance.nugget * row * (1 if name == "nugget" else -1)
                own[-1] += np.sqrt(left) * (name == "sill")
        growth = (moved * row).sum(axis=1)
        white = _solved(roots, moved[:, :-1], False)
        changes = -row * growth[:, None] / 2
        changes[:, :-1] -= _solved(roots, white, True)
        information = np.tensordot(white, white, ((1, 2), (1, 2))) + growth @ growth.T / 2
        return np.concatenate([row[None], changes]).swapaxes(1, 2), information

    def _factorise(self) -> None:
        self._order, near = _plan(self.block)
        self._position = np.argsort(self._order)
        count, most = near.shape
        shapes = [name for name in self._names if name not in ("sill", "nugget")]
        covariances = [self.covariance, *(self.covariance.nudged(name, _STEP) for name in shapes)]
        parts = [
            self._rows(pairs, dict(zip(shapes, nudged, strict=True)), most)
            for pairs, *nudged in zip(
                *(map(c.at, self._likelihood_lags(c)) for c in covariances), strict=True
            )
        ]
        entries = np.concatenate([own for own, _ in parts], axis=1)
        self.information = np.sum([own for _, own in parts], axis=0)
        columns = np.column_stack([near, np.arange(count)])
        layout = columns[there := columns != _NONE], np.r_[0, np.cumsum(there.sum(axis=1))]
        self._inverse_root, *self._changes = (sparse.csr_array((own[there], *layout)) for own in entries)
        diagonal = entries[0, :, -1]
        self._growth = (entries[1:, :, -1] / diagonal).sum(axis=1)
        self.log_determinant = -2 * float(np.log(diagonal).sum())
        self.smallest_pivot = float(diagonal.max() ** -2)

    def gradient(self, restricted: bool) -> np.ndarray:
        """Of the log-likelihood, in the parameters that were named."""
        plain = np.column_stack([self.residuals, self.block.trend @ self.trend_spread])[self._order]
        white = np.column_stack([self.white_residuals, restricted * self.trend_basis])
        return self._growth - [np.vdot(white, change @ plain) for change in self._changes]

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
        for rows in chunks(len(points), most**2):
            near = self.block.tree.query(points[rows], k=most)[1]
            lags = _lags_of(self.covariance.stretch(points[rows]), near, stations)
            _, weights, explained = self._regress(self.covariance.at(lags), most)
            layout = (weights.T.ravel(), near.ravel(), np.arange(len(near) + 1) * most)
            yield rows, sparse.csr_array(layout, shape=(len(near), len(self.block))), explained

    def interpolate(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.concatenate([weights @ values for _, weights, _ in self._local(points)])

    def gather(self, points: np.ndarray, loads: np.ndarray) -> np.ndarray:
        weights = sparse.vstack([weights for _, weights, _ in self._local(points)], "csr")
        transposed = sparse.csr_matrix(self._inverse_root.T)
        return spsolve_triangular(transposed, (weights.T @ loads)[self._order], lower=False)

    def explained_variance(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([explained for _, _, explained in self._local(points)])
