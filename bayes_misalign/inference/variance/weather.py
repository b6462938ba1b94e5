"""The weather's part in a score's variance: from the fields' models, and from other periods' readings."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from scipy import sparse

from bayes_misalign.core.linalg import sum_by
from bayes_misalign.study.imputation.imputation import Imputation
from bayes_misalign.study.rows.timeline import Clock

_CHUNK_ENTRIES = 2_000_000


def from_models(imputation: Imputation, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """a'Ka for each field's anomalies, and over all the lasting parts; functions are linearised."""
    place = imputation.cells.place
    count = loads.shape[2]
    columns = iter(np.moveaxis(loads, 2, 0))
    width = count
    if any(field.has_lasting for field in imputation.fields):
        # The lasting part meets only what a place's loads add up to over the periods.
        steady = sum_by(place, loads, len(imputation.support)) / np.bincount(place)[:, None, None]
        columns = chain(columns, (steady[place, :, k] for k in range(count)))
        width = 2 * count
    at_sites = imputation.site_loads(columns, width)
    anomalies = []
    lasting = np.zeros((count, count))
    for field, sites, own in zip(imputation.fields, imputation.cells.sites, at_sites, strict=True):
        of_anomalies, of_pattern = field.sum_covariance(sites, own if field.has_lasting else own[:, :count])
        anomalies.append(of_anomalies[:count, :count])
        lasting += of_pattern[-count:, -count:]
    return np.array(anomalies), lasting


def _closed_up(times: np.ndarray, width: int) -> np.ndarray:
    """Positions for times, with gaps cut to the `width` beyond which nothing is correlated."""
    return np.r_[0, np.cumsum(np.minimum(np.diff(times), width))].astype(int)


@dataclass(frozen=True, eq=False)
class PermutedScores:
    """G[t, s]: the sums that period t's loads would give under period s's weather. G is never held whole.

    Attributes
    ----------
    loads : list of sparse (outcomes' periods, places x features)
        By column.
    weather : (places x features, weather's periods)
    outcome_times, weather_times : ndarray
        Those periods on the clock.
    """

    clock: Clock
    loads: list[sparse.csr_array]
    weather: np.ndarray
    outcome_times: np.ndarray
    weather_times: np.ndarray

    @classmethod
    def of(cls, imputation: Imputation, clock: Clock, loads: np.ndarray) -> "PermutedScores":
        """Apply `loads`, (cells, features, columns), to the weather that moves with one clock."""
        cells = imputation.cells
        panel = imputation.panel(clock)
        times, tick = clock.ticks(cells.period)
        places, periods, features = panel.shape
        columns = loads.shape[2]
        order = np.argsort(tick, kind="stable")
        indices = (cells.place[order, None] * features + np.arange(features)).ravel().astype(np.int32)
        starts = features * np.r_[0, np.cumsum(np.bincount(tick))]
        by_column = [
            sparse.csr_array((loads[order, :, k].ravel(), indices, starts), (len(times), places * features))
            for k in range(columns)
        ]
        weather = np.ascontiguousarray(np.swapaxes(panel, 1, 2)).reshape(-1, periods)
        return cls(clock, by_column, weather, times, clock.ticks(imputation.periods)[0])

    @property
    def count(self) -> int:
        """The weather's periods."""
        return len(self.weather_times)

    @property
    def width(self) -> int:
        """One more than the longest lag of the serial sums."""
        return len(self.clock.earlier(self.weather_times[:1], self.count)) + 1

    def rows(self) -> Iterator[np.ndarray]:
        """G for each of the outcomes' periods in turn, (columns, weather's periods)."""
        step = max(_CHUNK_ENTRIES // (len(self.loads) * max(self.weather.shape)), 1)
        for start in range(0, len(self.outcome_times), step):
            loads = sparse.vstack([own[start : start + step] for own in self.loads], "csr")
            dense = loads.nnz > 0.05 * loads.shape[0] * loads.shape[1]
            sums = (loads.toarray() if dense else loads) @ self.weather
            yield from np.swapaxes(sums.reshape(len(self.loads), -1, self.count), 0, 1)

    @cached_property
    def _totals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sum of G G'; the same with Bartlett's weights on G[t - k, s - k]; and G^2 by weather.

        Those weights are a box convolved with itself, so running sums along G's diagonals give them.
        """
        width = self.width
        columns = len(self.loads)
        down, across = (_closed_up(times, width) for times in (self.outcome_times, self.weather_times))
        height = down[-1] + width
        length = across[-1] + width
        plain, boxed = np.zeros((2, columns, columns))
        squares = np.zeros((columns, self.count))
        diagonals = np.zeros((columns, height + length))
        rows = self.rows()
        present = set(down.tolist())
        recent = deque[np.ndarray]()
        for t in range(height):
            row = np.zeros((columns, length))
            if t in present:
                row[:, across] = sums = next(rows)
                plain += sums @ sums.T
                squares += sums**2
            box = diagonals[:, height - t : height - t + length]
            box += row
            recent.append(row)
            if len(recent) > width:
                diagonals[:, height - t + width : height - t + length] -= recent.popleft()[
                    :, : length - width
                ]
            boxed += box @ box.T
        return plain, boxed / width, squares

    @property
    def spread(self) -> np.ndarray:
        """The variance if periods are independent: the sum of G G' over T - 1."""
        return self._totals[0] / (self.count - 1)

    @property
    def serial(self) -> np.ndarray:
        """What is added where residuals and weather both persist."""
        return (self._totals[1] - self._totals[0]) * (self.width > 1) / (self.count - 1)

    @property
    def df(self) -> np.ndarray:
        """Satterthwaite's degrees of freedom of each column's `spread`."""
        by_weather = self._totals[2]
        df = (
            2 * self.count * by_weather.mean(axis=1) ** 2 / np.maximum(by_weather.var(axis=1, ddof=1), 1e-300)
        )
        return np.maximum(df, self.count - 1)
