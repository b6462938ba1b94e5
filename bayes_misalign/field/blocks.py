"""A network's readings, period by period."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bayes_misalign.core.arrays import orthonormal, sum_by
from bayes_misalign.core.projection import independent_columns
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.field.domain import Sites

# Gauges that recur from period to period, so that their covariances are computed once.

_MOST_GAUGES = 1_500
_MOST_ENTRIES = _MOST_GAUGES**2
_REMEMBERED = 6


class Network:
    """All the gauges of a panel. Each period takes its own rows of what is kept here."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        self._kept: dict[tuple[Covariance, bytes], np.ndarray] = {}

    @classmethod
    def if_shared(cls, points: np.ndarray, sizes: Sequence[int] | np.ndarray) -> "Network | None":
        """One for periods of these `sizes`, unless they share too few gauges for it to pay."""
        pays = len(sizes) >= 8 and len(points) <= min(2 * np.median(sizes), _MOST_GAUGES)
        return cls(points) if pays else None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kept": {}}

    def _keep(self, key: tuple[Covariance, bytes], matrix: np.ndarray) -> np.ndarray:
        if len(self._kept) >= _REMEMBERED:
            del self._kept[next(iter(self._kept))]
        self._kept[key] = matrix
        return matrix

    def among(self, covariance: Covariance, gauge: np.ndarray) -> np.ndarray:
        """The field's covariance among some gauges."""
        return self.towards(covariance, gauge, self.points).take(gauge, axis=1)

    def towards(self, covariance: Covariance, gauge: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The covariance of some gauges with other points, (gauges, points)."""
        if len(points) * len(self.points) > _MOST_ENTRIES:
            return covariance.between(self.points[gauge], points)
        if (whole := self._kept.get(key := (covariance, points.tobytes()))) is None:
            whole = self._keep(key, covariance.between(self.points, points))
        return whole[gauge]


# One period's readings, and samples of many periods.

# Beyond this, what a few numbers sum up is taken from a sample of the periods.
MANY_PERIODS = 400


@dataclass(frozen=True, eq=False)
class Block:
    """One period's points (M, d), readings (M,), trend design (M, p), rows in the table, and gauges."""

    label: str
    points: np.ndarray
    values: np.ndarray
    trend: np.ndarray
    rows: slice
    gauge: np.ndarray
    network: Network | None = None

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def distances(self) -> np.ndarray | None:
        """Pairwise distances, kept only where they are small enough to be worth keeping."""
        return cdist(self.points, self.points) if len(self) <= 2_500 else None

    def of_readings(self, covariance: Covariance) -> np.ndarray:
        """K, the readings' covariance."""
        if self.network is None:
            return covariance.of_readings(self.points, self.distances)
        matrix = self.network.among(covariance, self.gauge)
        matrix.flat[:: len(self) + 1] += covariance.noise
        return matrix

    def derivative(self, covariance: Covariance, name: str) -> np.ndarray:
        """The derivative of K in one working parameter."""
        return covariance.derivative(name, self.points, None if self.network else self.distances)

    def towards(self, covariance: Covariance, points: np.ndarray) -> np.ndarray:
        """The field's covariance between other points and the stations, (points, stations)."""
        if self.network is None:
            return covariance.between(points, self.points)
        return self.network.towards(covariance, self.gauge, points).T

    @cached_property
    def trend_basis(self) -> np.ndarray:
        """An orthonormal basis of the trend."""
        return orthonormal(self.trend)[0]

    def detrend(self, values: np.ndarray) -> np.ndarray:
        """Remove the trend by ordinary least squares."""
        return values - self.trend_basis @ (self.trend_basis.T @ values)

    @cached_property
    def tree(self) -> KDTree:
        """A search tree over the stations."""
        return KDTree(self.points)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def _is_collinear(trend: np.ndarray) -> bool:
    centred = np.column_stack([trend[:, :1], trend[:, 1:] - trend[:, 1:].mean(axis=0)])
    return len(independent_columns(centred, 1e-4 * np.linalg.norm(trend, axis=0))[0]) < trend.shape[1]


def flaw_of(block: Block) -> str | None:
    """Why a period cannot be used, if it cannot."""
    width = block.trend.shape[1]
    if len(np.unique(block.gauge)) < width + 2:
        return "too few stations"
    if width > 1 and _is_collinear(block.trend):
        return "collinear trend terms"
    if np.linalg.norm(block.detrend(block.values)) <= 1e-11 * np.linalg.norm(block.values):
        return "no variation"
    return None


def spread_sample(count: int, most: int) -> np.ndarray:
    """At most so many of `count` positions. Golden-ratio steps fall in with no week or season."""
    if count <= most:
        return np.arange(count)
    return np.unique((np.arange(most) * (5**0.5 - 1) / 2 % 1 * count).astype(int))


def sampled_periods(sites: Sites) -> list[tuple[int, slice]]:
    """`sites.by_period()` or, of very many, a spread sample."""
    periods = list(sites.by_period())
    return [periods[at] for at in spread_sample(len(periods), MANY_PERIODS)]


def typical_spacing(blocks: Sequence[Block]) -> float:
    """The median distance from a station to the nearest other place."""
    gaps = []
    for block in (blocks[t] for t in spread_sample(len(blocks), MANY_PERIODS)):
        places = block.points[np.unique(block.gauge, return_index=True)[1]]
        gaps.append(KDTree(places).query(places, k=2)[0][:, 1])
    return float(np.median(np.concatenate(gaps)))


# A field's usable readings as flat arrays, period after period.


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


# Periods that share their gauges, as one factorisation and a small correction for each period's gaps.
# With Q the precision of all the gauges, a period that lacks the gauges m has the precision Q - Q E Q, where
# E inverts Q's own block of m. So sums over the periods cost one product, and the gaps' small blocks.

# What one more sheet costs, as the cube of a number of gauges.
_OVERHEAD = 80**3


@dataclass(frozen=True, eq=False)
class Sheet:
    """A `block` of all gauges, with a column of detrended values a period, and where they are `read`."""

    block: Block
    read: np.ndarray

    @cached_property
    def groups(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Periods that lack equally many gauges, (periods, 1), and which they lack, (periods, gaps)."""
        counts = (~self.read).sum(axis=0)
        periods = (np.flatnonzero(counts == count) for count in np.unique(counts[counts > 0]))
        return [(own[:, None], np.nonzero(~self.read.T[own])[1].reshape(len(own), -1)) for own in periods]


def sheets_of(blocks: Sequence[Block]) -> list[Sheet]:
    """One for all the periods or, where their gauges differ too much for that to pay, for shorter runs."""
    sizes = np.array(list(map(len, blocks)), dtype=float)
    period = np.repeat(np.arange(len(blocks)), sizes.astype(int))
    points, trend, gauge = (
        np.concatenate([getattr(block, name) for block in blocks]) for name in ("points", "trend", "gauge")
    )
    replicate = pd.Series(gauge).groupby(period * (gauge.max() + 1) + gauge).cumcount().to_numpy()
    _, first, row = np.unique(replicate * (gauge.max() + 1) + gauge, return_index=True, return_inverse=True)
    pays = len(first) ** 3 + np.sum((len(first) - sizes) ** 3) <= np.sum(sizes**3 + _OVERHEAD)
    if not pays or (trend[first][row] != trend).any():
        return sheets_of(blocks[: len(blocks) // 2]) + sheets_of(blocks[len(blocks) // 2 :])
    values = np.full((len(first), len(blocks)), np.nan)
    values[row, period] = np.concatenate([block.detrend(block.values) for block in blocks])
    whole = replace(blocks[0], points=points[first], trend=trend[first], gauge=gauge[first], network=None)
    return [Sheet(replace(whole, values=np.nan_to_num(values)), np.isfinite(values))]


class Gaps:
    """Each period's E, under one `precision` of a sheet's gauges."""

    def __init__(self, sheet: Sheet, precision: np.ndarray) -> None:
        self.sheet = sheet
        self.precision = precision
        self.periods = sheet.read.shape[1]
        self.inverses = []
        self.log_determinant = 0.0
        for own in self.within(precision):
            self.log_determinant += 2 * np.log(np.linalg.cholesky(own).diagonal(0, 1, 2)).sum()
            self.inverses.append(np.linalg.inv(own))

    def within(self, matrix: np.ndarray) -> Iterator[np.ndarray]:
        """By group, each period's block of its gaps."""
        return (matrix[gaps[:, :, None], gaps[:, None, :]] for _, gaps in self.sheet.groups)

    def added_up(self, blocks: Sequence[np.ndarray]) -> np.ndarray:
        """The sum of such blocks, each in its place."""
        size = len(self.precision)
        places = [(gaps[:, :, None] * size + gaps[:, None, :]).ravel() for _, gaps in self.sheet.groups]
        values = np.concatenate([own.ravel() for own in blocks])
        return np.bincount(np.concatenate(places), values, size**2).reshape(size, size)

    @cached_property
    def total(self) -> np.ndarray:
        """The sum of the periods' E."""
        return self.added_up(self.inverses)

    def filled(self, columns: np.ndarray) -> np.ndarray:
        """Values, (gauges, periods, ...), with each period's gaps predicted from its other gauges."""
        if not self.inverses:
            return columns
        filled = columns.reshape(len(columns), self.periods, -1).copy()
        solved = (self.precision @ filled.reshape(len(columns), -1)).reshape(filled.shape)
        for (period, gaps), inverse in zip(self.sheet.groups, self.inverses, strict=True):
            filled[gaps, period] -= inverse @ solved[gaps, period]
        return filled.reshape(columns.shape)

    def times(self, columns: np.ndarray) -> np.ndarray:
        """Each period's precision times its own values."""
        return np.tensordot(self.precision, self.filled(columns), 1)

    @cached_property
    def summed(self) -> np.ndarray:
        """The sum of the periods' precisions P."""
        whole = self.precision
        return self.periods * whole - (whole @ self.total @ whole if self.inverses else 0.0)

    def sandwiched(self, inner: np.ndarray) -> np.ndarray:
        """The sum of P `inner` P."""
        whole = self.precision
        half = whole @ inner
        if not self.inverses:
            return self.periods * half @ whole
        cross = self.total @ half
        own = [e @ block @ e for e, block in zip(self.inverses, self.within(half @ whole), strict=True)]
        return whole @ (self.periods * inner - cross - cross.T + self.added_up(own)) @ whole


def at_gauges(sheet: Sheet, matrix: np.ndarray, size: int) -> np.ndarray:
    """Z' matrix Z, where Z marks each row's gauge among so many."""
    gauge = sheet.block.gauge
    if np.array_equal(gauge, np.arange(size)):
        return matrix
    return sum_by(gauge, sum_by(gauge, matrix, size).T, size)
