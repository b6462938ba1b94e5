"""The distinct places and periods at which a field is wanted."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_misalign.core.labels import distinct_rows


def _distinct_entries(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A matrix as values and positions. Symmetry halves the values, and a grid leaves very few."""
    index, values = pd.factorize(matrix.ravel())
    return values, index.reshape(matrix.shape)


class SharedDistances:
    """Distances within each of several sets of points. Where the sets overlap, each pair is kept once."""

    def __init__(
        self, sets: Sequence[np.ndarray], measure: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> None:
        first, position = distinct_rows(every := np.vstack(sets))
        self.shared = 2 * len(first) ** 2 < sum(len(points) ** 2 for points in sets)
        self.positions = np.split(position, np.cumsum([len(points) for points in sets])[:-1])
        matrices = (measure(points, points) for points in ([every[first]] if self.shared else sets))
        self._distinct = list(map(_distinct_entries, matrices))

    def apply(self, function: Callable[[np.ndarray], np.ndarray]) -> Iterator[np.ndarray]:
        """Yield an elementwise function of the distances for each set, as a matrix of its own."""
        matrices = (function(values).take(index) for values, index in self._distinct)
        if not self.shared:
            return matrices
        whole = next(matrices)
        return (whole.take(at, axis=0).take(at, axis=1) for at in self.positions)


@dataclass(frozen=True, eq=False)
class Sites:
    """Distinct sites, sorted by period, so that each is Kriged once.

    Attributes
    ----------
    period, raw, points, trend : ndarray
        Each site's period, coordinates as given, point in the field's frame, and trend design.
    shared : ndarray
        The trend's columns whose coefficients all periods share, from the stations' mean.
    of_row : ndarray
        The site of each row that was asked for.
    """

    period: np.ndarray
    raw: np.ndarray
    points: np.ndarray
    trend: np.ndarray
    shared: np.ndarray
    of_row: np.ndarray

    def __len__(self) -> int:
        return len(self.period)

    def part(self, at: slice) -> "Sites":
        """Some of the sites."""
        period = self.period[at]
        return Sites(
            period, self.raw[at], self.points[at], self.trend[at], self.shared[at], np.arange(len(period))
        )

    def by_period(self) -> Iterator[tuple[int, slice]]:
        """Yield each period that has sites, with their positions."""
        starts = np.flatnonzero(np.diff(self.period, prepend=-1))
        for period, start, stop in zip(self.period[starts], starts, [*starts[1:], len(self)], strict=True):
            yield int(period), slice(int(start), int(stop))

    @property
    def largest_period(self) -> int:
        """The most sites in one period."""
        return int(np.bincount(self.period).max())

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct points, whatever the period, and each site's position among them."""
        first, place = distinct_rows(self.raw)
        return self.points[first], place

    @cached_property
    def fingerprint(self) -> bytes:
        """A digest of all that Kriging depends on."""
        return hashlib.sha1(
            b"".join(part.tobytes() for part in (self.period, self.points, self.trend, self.shared))
        ).digest()


def compact_parts(points: np.ndarray, most: float) -> list[np.ndarray]:
    """Halve a map across its longer side, until no part has more than `most` of its points."""
    if len(points) <= most or not np.ptp(points, axis=0).any():
        return [np.arange(len(points))]
    along = points[:, np.ptp(points, axis=0).argmax()]
    near = along < np.median(along) if along.min() < np.median(along) else along == along.min()
    halves = np.flatnonzero(near), np.flatnonzero(~near)
    return [half[tile] for half in halves for tile in compact_parts(points[half], most)]
