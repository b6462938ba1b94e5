"""Reading a grid a slab at a time, so that it need never fit in memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bayes_misalign.data.grids.values import Values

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


@dataclass(frozen=True, eq=False)
class _Tile:
    rows: slice
    columns: slice
    cells: np.ndarray
    weights: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Means:
    """Weighted means of cells, for some steps at a time. Empty cells are left out of a mean."""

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

    def __call__(self, steps: np.ndarray) -> np.ndarray:
        """The means, (rows of the weights, steps)."""
        total, weight = np.zeros((2, self.count, len(steps)))
        when = [as_slice(steps)] * (self.values.array.ndim == 3)
        for tile in self.tiles:
            slab = self.values.read(*when, tile.rows, tile.columns).reshape(len(steps), -1)
            values = slab.T[tile.cells].astype(float)
            sums = tile.weights @ values
            if np.isnan(sums).any():
                full = np.isfinite(values)
                total += tile.weights @ np.where(full, values, 0.0)
                weight += tile.weights @ full
            else:
                total += sums
                weight += tile.weights.sum(axis=1)[:, None]
        return total / np.where(weight > 0, weight, np.nan)
