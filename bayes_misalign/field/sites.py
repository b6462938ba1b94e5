"""The distinct places and periods at which a field is wanted."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np


def distinct_rows(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one row number for each distinct row, in sorted order, and each row's position among them."""
    order = np.lexsort(keys.T[::-1])
    ordered = keys[order]
    is_new = np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)]
    index = np.empty(len(keys), dtype=int)
    index[order] = np.cumsum(is_new) - 1
    return order[is_new], index


@dataclass(frozen=True, eq=False)
class Sites:
    """Distinct sites, sorted by period, so that each is Kriged once.

    Attributes
    ----------
    block, raw, points, trend : ndarray
        Each site's period, coordinates as given, point in the field's frame, and trend design.
    of_row : ndarray
        The site of each row of the user's table.
    """

    block: np.ndarray
    raw: np.ndarray
    points: np.ndarray
    trend: np.ndarray
    of_row: np.ndarray

    def __len__(self) -> int:
        return len(self.block)

    def by_period(self) -> Iterator[tuple[int, slice]]:
        """Yield each period that has sites, with their positions."""
        periods, starts = np.unique(self.block, return_index=True)
        for period, start, stop in zip(periods, starts, [*starts[1:], len(self)], strict=True):
            yield int(period), slice(int(start), int(stop))

    @property
    def largest_period(self) -> int:
        """The most sites in one period."""
        return int(np.bincount(self.block).max())

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Return one site for each place, whatever its period, and each site's place."""
        return distinct_rows(np.column_stack([self.raw, self.trend]))

    def fingerprint(self) -> int:
        """A hash of all that Kriging depends on."""
        return hash((self.block.tobytes(), self.points.tobytes(), self.trend.tobytes()))
