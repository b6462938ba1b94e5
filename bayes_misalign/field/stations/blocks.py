"""One period's readings, and samples of many periods."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bayes_misalign.core.linalg import orthonormal
from bayes_misalign.core.projection import independent_columns
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.field.sites import Sites
from bayes_misalign.field.stations.network import Network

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
