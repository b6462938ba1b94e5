"""Removing fixed effects and controls exactly, without dense dummies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import sparse

from bayes_misalign.core.limits import check_size

RANK_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Effect:
    """One fixed effect: each row's level, and the values (ones, then trends) that vary by level."""

    name: str
    codes: np.ndarray
    labels: list[str]
    values: np.ndarray

    @property
    def width(self) -> int:
        """The number of dummy columns that the effect stands for."""
        return len(self.labels) * self.values.shape[1]

    def dummies(self, values: np.ndarray | None = None) -> sparse.csr_array:
        """Return the sparse dummies, holding `values` in place of the effect's own if given."""
        values = self.values if values is None else values
        rows, depth = values.shape
        columns = self.codes[:, None] * depth + np.arange(depth)
        starts = np.arange(0, rows * depth + 1, depth)
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(rows, self.width))

    def orthonormal(self, root_weights: np.ndarray) -> tuple[sparse.csr_array, int]:
        """Return weighted dummies made orthonormal within each level, and their rank."""
        values, rank = self.values * root_weights[:, None], 0

        def sums(products: np.ndarray) -> np.ndarray:
            return np.bincount(self.codes, products, len(self.labels))

        for index, column in enumerate(values.T):
            before = sums(column**2)
            for earlier in values.T[:index]:
                column -= earlier * sums(earlier * column)[self.codes]
            after = sums(column**2)
            alive = after > RANK_TOLERANCE**2 * before
            column *= (alive / np.sqrt(np.where(alive, after, 1.0)))[self.codes]
            rank += int(alive.sum())
        return self.dummies(values), rank


def independent_columns(columns: np.ndarray, scale: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Pick, in order, the columns that add more than rounding to earlier ones; also give their basis."""
    kept: list[int] = []
    basis = np.empty(columns.shape, order="F")
    for index, column in enumerate(columns.T):
        earlier = basis[:, : len(kept)]
        for _ in range(2):
            column = column - earlier @ (earlier.T @ column)
        if (length := np.linalg.norm(column)) > RANK_TOLERANCE * scale[index]:
            basis[:, len(kept)] = column / length
            kept.append(index)
    return kept, basis[:, : len(kept)]


class Projection:
    """M, the projection off fixed effects and controls, for vectors already scaled by root weights.

    The largest effect is removed level by level and the others through their Schur complement, so
    the result is exact and `rank` gives the degrees of freedom.
    """

    def __init__(self, effects: Sequence[Effect], controls: np.ndarray, root_weights: np.ndarray) -> None:
        self.effect_rank = 0
        self._largest: sparse.csr_array | None = None
        self._others: sparse.csr_array | None = None
        if effects:
            largest, *others = sorted(effects, key=lambda effect: -effect.width)
            check_size(
                "Absorbing fixed effects",
                "fixed-effect levels outside the largest effect",
                sum(effect.width for effect in others),
                "Use coarser groups for the smaller effects.",
            )
            self._largest, self.effect_rank = largest.orthonormal(root_weights)
            if others:
                self._factor(sparse.hstack([item.orthonormal(root_weights)[0] for item in others], "csr"))
        weighted = controls * root_weights[:, None]
        self.kept, self._controls = independent_columns(
            self.absorb(weighted), np.linalg.norm(weighted, axis=0)
        )
        self.rank = self.effect_rank + len(self.kept)

    def _factor(self, others: sparse.csr_array) -> None:
        assert self._largest is not None
        overlap = self._largest.T @ others
        schur = (others.T @ others - overlap.T @ overlap).toarray()
        if schur.diagonal().max() <= 1e-9:
            return
        factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(schur, tol=1e-9, lower=True)
        self._others, self._root = others[:, pivots[:rank] - 1], np.tril(factor[:rank, :rank])
        self.effect_rank += rank

    def _within(self, values: np.ndarray) -> np.ndarray:
        return values if self._largest is None else values - self._largest @ (self._largest.T @ values)

    def absorb(self, values: np.ndarray) -> np.ndarray:
        """Remove the fixed effects alone."""
        values = self._within(values)
        if self._others is None or not values.size:
            return values
        levels = scipy.linalg.cho_solve((self._root, True), self._others.T @ values, check_finite=False)
        return values - self._within(self._others @ levels)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Remove the fixed effects and the controls."""
        values = self.absorb(values)
        return values - self._controls @ (self._controls.T @ values)

    @cached_property
    def basis(self) -> np.ndarray:
        """A dense orthonormal Q with M = I - QQ'."""
        parts = [self._controls]
        if self._largest is not None:
            parts.append(self._largest.toarray())
        if self._others is not None:
            inverse = scipy.linalg.solve_triangular(self._root, np.eye(len(self._root)), lower=True)
            parts.append(self._within(self._others @ inverse.T))
        return np.hstack(parts)
