"""The weather's part in a score's variance: from the fields' models, and from other periods' readings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_misalign.field.sites import sum_by
from bayes_misalign.study.imputation import Imputation
from bayes_misalign.study.timeline import Clock

# From this many periods on, their spread can replace the model's.
ENOUGH_PERIODS = 20


def periods_on(imputation: Imputation, clock: Clock) -> int:
    """How many independent periods a clock's fields have."""
    return len(clock.ticks(imputation.periods)[0])


def count_periods(imputation: Imputation) -> int:
    """The fewest periods of any field that has periods."""
    return min(periods_on(imputation, clock) for clock in imputation.timeline.clocks)


def from_models(imputation: Imputation, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """a'Ka for each field's anomalies, and over all the lasting parts; functions are linearised."""
    place, count = imputation.cells.place, loads.shape[2]
    # The lasting part meets only what a place's loads add up to over the periods.
    steady = sum_by(place, loads, len(imputation.support)) / np.bincount(place)[:, None, None]
    at_sites = imputation.site_loads(np.concatenate([loads, steady[place]], axis=2))
    anomalies, lasting = [], np.zeros((count, count))
    for field, sites, own in zip(imputation.fields, imputation.cells.sites, at_sites, strict=True):
        of_anomalies, of_pattern = field.sum_covariance(sites, own if field.lasting else own[:, :count])
        anomalies.append(of_anomalies[:count, :count])
        lasting += of_pattern[-count:, -count:]
    return np.array(anomalies), lasting


@dataclass(frozen=True, eq=False)
class Swaps:
    """G[t, s]: the sums that period t's loads would give under period s's weather.

    Attributes
    ----------
    sums : (outcomes' periods, weather's periods, columns)
    outcome_times, weather_times : ndarray
        Those periods on the clock.
    """

    clock: Clock
    sums: np.ndarray
    outcome_times: np.ndarray
    weather_times: np.ndarray

    @classmethod
    def of(cls, imputation: Imputation, clock: Clock, loads: np.ndarray) -> "Swaps":
        """Apply `loads`, (cells, features, columns), to the weather that moves with one clock."""
        cells, panel = imputation.cells, imputation.panel(clock)
        by_period = [
            np.tensordot(panel[cells.place[at]], loads[at], ((0, 2), (0, 1))) for at in cells.by_period()
        ]
        times, tick = clock.ticks(np.unique(cells.period))
        return cls(
            clock, sum_by(tick, np.array(by_period), len(times)), times, clock.ticks(imputation.periods)[0]
        )

    @property
    def count(self) -> int:
        """The weather's periods."""
        return len(self.weather_times)

    @cached_property
    def spread(self) -> np.ndarray:
        """The variance if periods are independent: the sum of G G' over T - 1."""
        flat = self.sums.reshape(-1, self.sums.shape[2])
        return flat.T @ flat / (self.count - 1)

    @cached_property
    def serial(self) -> np.ndarray:
        """What is added where residuals and weather both persist."""
        flat, total = self.sums.reshape(-1, self.sums.shape[2]), np.zeros_like(self.spread)
        # The last row and column are zero, and stand for periods that are absent.
        padded = np.pad(self.sums, ((0, 1), (0, 1), (0, 0)))
        earlier = (
            self.clock.earlier(times, self.count) for times in (self.outcome_times, self.weather_times)
        )
        for (weight, rows), (_, columns) in zip(*earlier, strict=True):
            product = weight * flat.T @ padded[np.ix_(rows, columns)].reshape(flat.shape)
            total += product + product.T
        return total / (self.count - 1)

    @property
    def df(self) -> np.ndarray:
        """Satterthwaite's degrees of freedom of each column's `spread`."""
        by_weather = (self.sums**2).sum(axis=0)
        df = (
            2 * self.count * by_weather.mean(axis=0) ** 2 / np.maximum(by_weather.var(axis=0, ddof=1), 1e-300)
        )
        return np.maximum(df, self.count - 1)
