"""The distinct places and periods at which a field is wanted."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bayes_misalign.data.labels import distinct_rows


def sum_by(codes: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Add up rows of `values` by their codes."""
    adder = sparse.csc_array(
        (np.ones(len(codes)), codes, np.arange(len(codes) + 1)), shape=(count, len(codes))
    )
    return (adder @ values.reshape(len(codes), -1)).reshape(count, *values.shape[1:])


@dataclass(frozen=True, eq=False)
class Sites:
    """Distinct sites, sorted by period, so that each is Kriged once.

    Attributes
    ----------
    block, raw, points, trend : ndarray
        Each site's period, coordinates as given, point in the field's frame, and trend design.
    of_row : ndarray
        The site of each row that was asked for.
    """

    block: np.ndarray
    raw: np.ndarray
    points: np.ndarray
    trend: np.ndarray
    of_row: np.ndarray

    def __len__(self) -> int:
        return len(self.block)

    def part(self, at: slice) -> "Sites":
        """Some of the sites."""
        return Sites(
            self.block[at], self.raw[at], self.points[at], self.trend[at], np.arange(len(self.block[at]))
        )

    def by_period(self) -> Iterator[tuple[int, slice]]:
        """Yield each period that has sites, with their positions."""
        starts = np.flatnonzero(np.diff(self.block, prepend=-1))
        for period, start, stop in zip(self.block[starts], starts, [*starts[1:], len(self)], strict=True):
            yield int(period), slice(int(start), int(stop))

    @property
    def largest_period(self) -> int:
        """The most sites in one period."""
        return int(np.bincount(self.block).max())

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct points, whatever the period, and each site's position among them."""
        first, place = distinct_rows(self.raw)
        return self.points[first], place

    @cached_property
    def fingerprint(self) -> bytes:
        """A digest of all that Kriging depends on."""
        return hashlib.sha1(
            b"".join(part.tobytes() for part in (self.block, self.points, self.trend))
        ).digest()
