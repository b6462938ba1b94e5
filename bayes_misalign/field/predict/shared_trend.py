"""Trend coefficients that all periods share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_misalign.core.errors import IdentificationError, first_few
from bayes_misalign.core.linalg import sum_by
from bayes_misalign.core.projection import independent_columns
from bayes_misalign.field.predict.lasting import Lasting
from bayes_misalign.field.solvers.kriging import Kriger
from bayes_misalign.field.stations.blocks import Block
from bayes_misalign.field.stations.stations import Stations


def without_shared(stations: Stations, coefficients: np.ndarray) -> list[Block]:
    """The periods' readings, less the shared trend."""
    if not len(coefficients):
        return stations.blocks
    return [replace(b, values=b.values - stations.shared[b.rows] @ coefficients) for b in stations.blocks]


def first_guess(stations: Stations) -> np.ndarray:
    """Least squares within periods and, mostly, within gauges."""
    if not stations.shared_names:
        return np.zeros(0)
    blocks = stations.blocks
    columns = np.vstack([b.detrend(np.column_stack([stations.shared[b.rows], b.values])) for b in blocks])
    sizes = np.linalg.norm(stations.shared + stations.columns.centre, axis=0)
    kept = independent_columns(columns[:, :-1], 1e-4 * sizes)[0]
    if lost := [name for index, name in enumerate(stations.shared_names) if index not in kept]:
        raise IdentificationError(
            f"The trend term {first_few(lost)} adds nothing to each period's own mean and the other terms. "
            "Remove it from the field's formula."
        )
    left = np.linalg.lstsq(columns[:, :-1], columns[:, -1])[1]
    if left.sum() <= 1e-20 * (columns[:, -1] ** 2).sum():
        raise IdentificationError(f"The trend gives {stations.term} exactly, so there is no field to fit.")
    gauge = np.concatenate([block.gauge for block in blocks])
    within = columns - (sum_by(gauge, columns, gauge.max() + 1) / np.bincount(gauge).clip(1)[:, None])[gauge]
    # A tenth of the weight on what lasts serves the variables that never change.
    mixed = within + 0.1 * (columns - within)
    return np.linalg.lstsq(mixed[:, :-1], mixed[:, -1])[0]


@dataclass(frozen=True, eq=False)
class SharedTrend:
    """The generalised least-squares fit.

    Attributes
    ----------
    coefficients : ndarray
    spread : ndarray
        A square root of their covariance.
    effects : (gauges, terms)
        The gauges' lasting effects, were each term the readings.
    """

    coefficients: np.ndarray
    spread: np.ndarray
    effects: np.ndarray

    @classmethod
    def fit(cls, stations: Stations, periods: Sequence[Kriger], lasting: Lasting | None) -> "SharedTrend":
        """From each period's factorisation of the raw readings."""
        width = len(stations.shared_names) + 1
        gauges = len(stations.gauge_points)
        gram = np.zeros((width, width))
        sums = np.zeros((gauges, width))
        for kriger in periods:
            block = kriger.block
            white = kriger.contrast(
                kriger.whiten(np.column_stack([stations.shared[block.rows], block.values]))
            )
            gram += white.T @ white
            np.add.at(sums, block.gauge, kriger.whiten_transposed(white))
        effects = np.zeros_like(sums) if lasting is None else lasting.times_variance(sums)
        gram -= sums.T @ effects
        spread = np.linalg.inv(np.linalg.cholesky(gram[:-1, :-1])).T
        return cls(spread @ (spread.T @ gram[:-1, -1]), spread, effects[:, :-1])

    def is_near(self, coefficients: np.ndarray, readings: int) -> bool:
        """Whether these instead would move the sill by under a tenth of its standard error."""
        gap = np.linalg.solve(self.spread, coefficients - self.coefficients)
        return bool(gap @ gap < 0.1 * np.sqrt(2 * readings))
