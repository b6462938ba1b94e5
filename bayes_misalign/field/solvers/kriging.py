"""Kriging one period: the algebra that all solvers share, and the exact solver."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import lapack

from bayes_misalign.core.linalg import cholesky, chunks, inverse_from, orthonormal, solve_lower
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.field.stations.blocks import Block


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
