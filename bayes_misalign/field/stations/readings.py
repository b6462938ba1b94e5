"""A field's usable readings as flat arrays, period after period."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_misalign.field.sites import Sites
from bayes_misalign.field.stations.blocks import Block, sampled_periods


@dataclass(frozen=True, eq=False)
class Readings:
    """What the gauges read in the periods that can be Kriged. Periods count among those alone."""

    _blocks: Sequence[Block]

    def __len__(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def counts(self) -> np.ndarray:
        """How many each period has."""
        return np.array(list(map(len, self._blocks)))

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.r_[0, np.cumsum(self.counts)]

    def of_period(self, period: int) -> slice:
        """The positions of one period's."""
        return slice(int(self._starts[period]), int(self._starts[period + 1]))

    @property
    def period(self) -> np.ndarray:
        """Each one's period."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @property
    def row(self) -> np.ndarray:
        """Each one's row in the stations' table."""
        return np.r_[tuple(block.rows for block in self._blocks)]

    @property
    def gauge(self) -> np.ndarray:
        """Each one's gauge."""
        return np.concatenate([block.gauge for block in self._blocks])

    @property
    def points(self) -> np.ndarray:
        """Each one's point in the field's frame."""
        return np.vstack([block.points for block in self._blocks])

    @property
    def trend(self) -> np.ndarray:
        """The trend's columns that have a coefficient in each period."""
        return np.vstack([block.trend for block in self._blocks])

    @property
    def values(self) -> np.ndarray:
        """The readings, on the field's scale."""
        return np.concatenate([block.values for block in self._blocks])

    @property
    def detrended(self) -> np.ndarray:
        """The same, less each period's least-squares trend."""
        return np.concatenate([block.detrend(block.values) for block in self._blocks])

    def nearest(self, period: int, points: np.ndarray, ranks: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The distances to a period's nearest gauges, from rank 1 on, and their readings' positions."""
        distances, within = self._blocks[period].tree.query(points, k=list(ranks))
        return distances, within + self._starts[period]

    def gaps(self, sites: Sites) -> Iterator[np.ndarray]:
        """Distances from a sample of the sites to their nearest gauge, in a sample of the periods."""
        for period, at in sampled_periods(sites):
            yield self.nearest(period, sites.points[at][:: len(sites) // 20_000 + 1], [1])[0][:, 0]
