"""Removing fixed effects and controls exactly, without dense dummies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayes_misalign.core.errors import check_size

RANK_TOLERANCE = 1e-7
# Fewer levels than this are fastest factored as one.
_BLOCK = 256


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
        index = np.int32 if max(values.size, self.width) < 2**31 else np.int64
        columns = (self.codes[:, None] * depth + np.arange(depth)).astype(index)
        starts = np.arange(0, rows * depth + 1, depth, dtype=index)
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(rows, self.width))

    def orthonormal(self, root_weights: np.ndarray) -> tuple[sparse.csr_array, int]:
        """Return weighted dummies made orthonormal within each level, and their rank."""
        values = self.values * root_weights[:, None]
        rank = 0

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
    for index, column in enumerate(np.asfortranarray(columns).T):
        earlier = basis[:, : len(kept)]
        for _ in range(2):
            column = column - earlier @ (earlier.T @ column)
        if (length := np.linalg.norm(column)) > RANK_TOLERANCE * scale[index]:
            basis[:, len(kept)] = column / length
            kept.append(index)
    return kept, basis[:, : len(kept)]


def _pivoted_root(schur: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The independent columns of a Gram matrix on a unit scale, and their Cholesky factor."""
    if schur.diagonal().max(initial=0.0) <= 1e-9:
        return np.zeros(0, dtype=int), np.zeros((0, 0))
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(schur, tol=1e-9, lower=True)
    return pivots[:rank] - 1, np.tril(factor[:rank, :rank])


def _less(values: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """values - fitted, in the latter's memory: on long tables a new array costs more than the arithmetic."""
    return np.subtract(values, fitted, out=fitted)


def _inner(first: sparse.csr_array, second: sparse.csr_array) -> Any:
    """first' second, for dummies. A table with fewer cells than there are rows is fastest counted."""
    rows = first.shape[0]
    shape = (first.shape[1], second.shape[1])
    if shape[0] * shape[1] > rows or any(np.ptp(np.diff(part.indptr)) for part in (first, second)):
        return first.T @ second
    cells = first.indices.reshape(rows, -1, 1) * np.intp(shape[1]) + second.indices.reshape(rows, 1, -1)
    products = first.data.reshape(rows, -1, 1) * second.data.reshape(rows, 1, -1)
    return sparse.csr_array(np.bincount(cells.ravel(), products.ravel(), shape[0] * shape[1]).reshape(shape))


def _blocks(overlap: sparse.csr_array, gram: sparse.csr_array) -> list[np.ndarray]:
    """The smaller effects' levels, in sets that neither a row nor a level of the largest effect joins."""
    count = gram.shape[0]
    if count <= _BLOCK:
        return [np.arange(count)]
    ties = sparse.block_array([[gram, overlap.T], [overlap, None]])
    group = connected_components(ties, directed=False)[1][:count]
    sizes = np.bincount(group)
    block = ((np.cumsum(sizes) - sizes) // _BLOCK)[group]
    order = np.argsort(block, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(block[order])) + 1)


class Projection:
    """M, the projection off fixed effects and controls, for vectors already scaled by root weights.

    The largest effect is removed level by level and the others through their Schur complement, so
    the result is exact and `rank` gives the degrees of freedom.
    """

    def __init__(self, effects: Sequence[Effect], controls: np.ndarray, root_weights: np.ndarray) -> None:
        self.effect_rank = 0
        self._root_weights = root_weights
        self._largest: sparse.csr_array | None = None
        self._others: sparse.csr_array | None = None
        self._roots: list[tuple[np.ndarray, np.ndarray]] = []
        if effects:
            largest, *others = sorted(effects, key=lambda effect: -effect.width)
            self._largest, self.effect_rank = largest.orthonormal(root_weights)
            if others:
                parts = [item.orthonormal(root_weights)[0] for item in others]
                self._factor(parts[0] if len(parts) == 1 else sparse.hstack(parts, "csr"))
        weighted = controls * root_weights[:, None]
        self.kept, self._controls = independent_columns(
            self.absorb(weighted), np.linalg.norm(weighted, axis=0)
        )
        self.rank = self.effect_rank + len(self.kept)

    def _factor(self, others: sparse.csr_array) -> None:
        assert self._largest is not None
        overlap = _inner(self._largest, others)
        gram = _inner(others, others)
        blocks = _blocks(overlap, gram)
        check_size(
            "Absorbing fixed effects",
            "fixed-effect levels outside the largest effect",
            max(map(len, blocks)),
            "Use coarser groups for the smaller effects.",
        )
        by_level = overlap.T.tocsr()
        for levels in blocks:
            shared = by_level[levels]
            kept, root = _pivoted_root((gram[levels][:, levels] - shared @ shared.T).toarray())
            if len(kept):
                self._others = others
                self._roots.append((levels[kept], root))
                self.effect_rank += len(kept)

    def _within(self, values: np.ndarray) -> np.ndarray:
        if self._largest is None:
            return values
        return _less(values, self._largest @ (self._largest.T @ values))

    def absorb(self, values: np.ndarray) -> np.ndarray:
        """Remove the fixed effects alone."""
        values = self._within(values)
        if self._others is None or not values.size:
            return values
        sums = self._others.T @ values
        levels = np.zeros_like(sums)
        for columns, root in self._roots:
            levels[columns] = scipy.linalg.cho_solve((root, True), sums[columns], check_finite=False)
        return _less(values, self._within(self._others @ levels))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Remove the fixed effects and the controls."""
        values = self.absorb(values)
        if not self.kept:
            return values.copy() if self._largest is None else values
        return _less(values, self._controls @ (self._controls.T @ values))

    def of_unweighted(self, values: np.ndarray) -> np.ndarray:
        """Scale rows by their root weights, then remove the fixed effects and the controls."""
        return self((values.T * self._root_weights).T)

    @property
    def control_basis(self) -> np.ndarray:
        """Orthonormal columns for what the fixed effects leave of the controls."""
        return self._controls

    def adjoint(self, projected: np.ndarray) -> np.ndarray:
        """The weights on raw columns that give their products with `projected`, once projected too."""
        return projected

    @cached_property
    def basis(self) -> np.ndarray:
        """A dense orthonormal Q with M = I - QQ'."""
        parts = [self._controls]
        if self._largest is not None:
            parts.append(self._largest.toarray())
        if self._others is not None:
            for columns, root in self._roots:
                inverse = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True)
                parts.append(self._within(self._others[:, columns] @ inverse.T))
        return np.hstack(parts)


class Reweighting:
    """`Projection.absorb` under ever new weights, as the bootstrap needs.

    The dummies' Gram matrix is linear in the weights, so for effects of moderate size that map is
    built once.
    """

    def __init__(self, effects: Sequence[Effect]) -> None:
        self.effects = effects
        self._gram_map = None
        largest, *others = sorted(effects, key=lambda effect: -effect.width)
        self._split = largest.width
        width = sum(effect.width for effect in others)
        if largest.values.shape[1] > 1 or (largest.width + width) * width > 2_000_000:
            return
        self._dummies = sparse.hstack([effect.dummies() for effect in (largest, *others)], "csr")
        self._transposed = self._dummies.T.tocsr()
        self._codes = largest.codes
        count = len(largest.codes)
        columns = self._dummies.indices.reshape(count, -1)
        values = self._dummies.data.reshape(count, -1)
        entries = columns[:, :, None] * width + columns[:, None, 1:] - largest.width
        layout = (
            (values[:, :, None] * values[:, None, 1:]).ravel(),
            entries.ravel(),
            np.arange(count + 1) * entries[0].size,
        )
        self._gram_map = sparse.csc_array(layout, shape=((largest.width + width) * width, count))

    def absorb(self, values: np.ndarray, root_weights: np.ndarray) -> np.ndarray:
        """Remove the effects from columns that are already scaled by `root_weights`."""
        if self._gram_map is None:
            return Projection(self.effects, values[:, :0], root_weights).absorb(values)
        weights = root_weights**2
        split = self._split
        gram = (self._gram_map @ weights).reshape(self._dummies.shape[1], -1)
        sizes = np.maximum(np.bincount(self._codes, weights, split), 1e-300)[:, None]
        sums = self._transposed @ (values * root_weights[:, None])
        overlap = gram[:split] / sizes
        scale = np.sqrt(np.maximum(gram[split:].diagonal(), 1e-100))
        levels = np.zeros_like(sums)
        kept, root = _pivoted_root((gram[split:] - gram[:split].T @ overlap) / np.outer(scale, scale))
        if len(kept):
            right = (sums[split:] - overlap.T @ sums[:split])[kept] / scale[kept, None]
            levels[split + kept] = (
                scipy.linalg.cho_solve((root, True), right, check_finite=False) / scale[kept, None]
            )
        levels[:split] = sums[:split] / sizes - overlap @ levels[split:]
        return values - root_weights[:, None] * (self._dummies @ levels)
