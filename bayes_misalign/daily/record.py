"""A network's record: each variable as a table of days, or months, by gauges."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bayes_misalign.data.geo.coordinates import Coordinates, Frame

# A gauge's gaps are filled from among this many of the nearest.
_CANDIDATES = 32


@dataclass(frozen=True, eq=False)
class Record:
    """Readings at every step from the first to the last, with NaN for a gap.

    Attributes
    ----------
    values : dict of (steps, gauges)
    dates : PeriodIndex
        Days or months.
    raw : (gauges, 2) or None
        The gauges' places, if they are known.
    """

    values: dict[str, np.ndarray]
    dates: pd.PeriodIndex
    stations: list[str]
    raw: np.ndarray | None
    coordinates: Coordinates | None
    # By variable, the steps and gauges of codes that screening is to drop.
    coded: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    @property
    def daily(self) -> bool:
        """Whether a step is a day."""
        return self.dates.freqstr == "D"

    @cached_property
    def points(self) -> np.ndarray:
        """The gauges in a Euclidean frame."""
        if self.raw is None or self.coordinates is None:
            return np.zeros((len(self.stations), 2))
        return Frame.around(self.raw, self.coordinates.geographic).points(self.raw)

    @cached_property
    def neighbours(self) -> np.ndarray:
        """Each gauge's others, nearest first; none if their places are unknown."""
        count = len(self.stations)
        if self.raw is None or count < 2:
            return np.zeros((count, 0), dtype=int)
        near = KDTree(self.points).query(self.points, k=min(_CANDIDATES + 1, count))[1]
        # Among gauges at one place, a gauge need not come first in its own list.
        return np.take_along_axis(
            near, np.argsort(near == np.arange(count)[:, None], axis=1, kind="stable"), 1
        )[:, :-1]

    def of_gauges(self, gauges: Sequence[int] | np.ndarray) -> "Record":
        """A copy with only some gauges."""
        return replace(
            self,
            values={name: table[:, gauges] for name, table in self.values.items()},
            coded={},
            stations=[self.stations[at] for at in gauges],
            raw=None if self.raw is None else self.raw[gauges],
        )
