"""Reading a grid a slab at a time, so that it need never fit in memory."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayes_misalign.data.grids.values import Values, widened

SLAB_VALUES = 8_000_000


def slab_shape(array: Any, steps: int, height: int, width: int) -> tuple[int, int, int]:
    """Whole chunks of the file, widened, then heightened, then lengthened until they fill a slab."""
    stored = array.encoding.get("preferred_chunks", {})
    size = [max(array.chunksizes[dim]) if array.chunks else stored.get(dim, 1) for dim in array.dims]
    size = [1] * (3 - len(size)) + size
    if np.prod(size, dtype=float) > 8 * SLAB_VALUES:
        size = [1, 1, 1]
    for axis, whole in ((2, width), (1, height), (0, steps)):
        times = max(SLAB_VALUES // int(np.prod(size)), 1)
        size[axis] *= min(times, -(-whole // size[axis]))
    return size[0], size[1], size[2]


def as_slice(steps: np.ndarray) -> Any:
    """Rising positions as a slice where they follow each other, which files read far faster."""
    return slice(int(steps[0]), int(steps[-1]) + 1) if np.ptp(steps) < len(steps) else steps


def probes(steps: int) -> np.ndarray:
    """A few of a grid's steps, spread over them all, from which its cells' levels are learnt."""
    # At random, since a fixed stride could meet one season, or only the empty years.
    return np.sort(np.random.default_rng(0).permutation(steps)[:60])


def mean_known(values: np.ndarray, otherwise: float = np.nan) -> np.ndarray:
    """The mean along the last axis of the values that are known."""
    count = np.isfinite(values).sum(axis=-1)
    return np.where(count, np.nansum(values, axis=-1) / count.clip(1), otherwise)


@dataclass(frozen=True, eq=False)
class _Tile:
    rows: slice
    columns: slice
    cells: np.ndarray
    weights: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Means:
    """Weighted means of cells, for some steps at a time.

    A cell that is always empty is left out. One that is empty at times takes its own level, plus the mean
    anomaly of the others.
    """

    values: Values
    tiles: list[_Tile]
    count: int
    length: int

    @classmethod
    def of(cls, values: Values, weights: sparse.csr_array, steps: int) -> "Means":
        """`weights` has a row for each mean and a column for each cell's id."""
        array = values.array
        ids, column_of = np.unique(weights.indices, return_inverse=True)
        count = weights.shape[0]
        if not len(ids):
            return cls(values, [], count, steps)
        used = sparse.csr_array((weights.data, column_of, weights.indptr), (count, len(ids))).tocsc()
        row, column = np.divmod(ids, array.shape[-1])
        length, height, width = slab_shape(array, steps, np.ptp(row) + 1, np.ptp(column) + 1)
        tile = row // height * array.shape[-1] + column // width
        order = np.argsort(tile, kind="stable")
        tiles = []
        for own in np.split(order, np.flatnonzero(np.diff(tile[order])) + 1):
            rows, columns = (slice(int(at[own].min()), int(at[own].max()) + 1) for at in (row, column))
            cells = (row[own] - rows.start) * (columns.stop - columns.start) + column[own] - columns.start
            tiles.append(_Tile(rows, columns, cells, used[:, own].tocsr()))
        return cls(values, tiles, count, min(length, max(SLAB_VALUES // count, 1) * 4))

    def _read(self, tile: _Tile, steps: np.ndarray) -> np.ndarray:
        when = [as_slice(steps)] * (self.values.array.ndim == 3)
        return widened(self.values.read(*when, tile.rows, tile.columns).reshape(len(steps), -1).T[tile.cells])

    @cached_property
    def _levels(self) -> list[np.ndarray]:
        """Each tile's cells' usual values, beside those of the cells that are known with them."""
        found = []
        steps = probes(len(self.values.array) if self.values.array.ndim == 3 else 1)
        for tile in self.tiles:
            values = np.hstack(
                [self._read(tile, own) for own in np.array_split(steps, -(-len(steps) // self.length))]
            )
            levels = mean_known(values)
            shares = tile.weights / tile.weights.sum(axis=0).clip(1e-300)
            for _ in range(5):
                known = np.isfinite(values)
                anomalies = tile.weights @ np.where(known, values - levels[:, None], 0.0)
                levels = mean_known(values - shares.T @ (anomalies / (tile.weights @ known).clip(1e-300)))
            found.append(levels)
        return found

    def __call__(self, steps: np.ndarray) -> np.ndarray:
        """The means, (rows of the weights, steps)."""
        total, weight, level, usual, whole = np.zeros((5, self.count, len(steps)))
        gaps = False
        masks = []
        for tile in self.tiles:
            values = self._read(tile, steps)
            sums = tile.weights @ values
            masks.append(np.isfinite(values) if np.isnan(sums).any() else None)
            gaps |= masks[-1] is not None and np.diff(tile.weights.indptr).max() > 1
            total += sums if masks[-1] is None else tile.weights @ np.where(masks[-1], values, 0.0)
            weight += tile.weights.sum(axis=1)[:, None] if masks[-1] is None else tile.weights @ masks[-1]
        means = total / np.where(weight > 0, weight, np.nan)
        if not gaps:
            return means
        weight[:] = 0
        for tile, full, levels in zip(self.tiles, masks, self._levels, strict=True):
            has = np.isfinite(levels)[:, None]
            seen = has if full is None else has & full
            levels = np.nan_to_num(levels)[:, None]
            level += tile.weights @ (seen * levels)
            weight += tile.weights @ seen
            usual += tile.weights @ levels
            whole += tile.weights @ has
        with np.errstate(invalid="ignore"):
            return np.maximum(means + np.nan_to_num(usual / whole - level / weight), self.values.possible[0])
