"""What a field's periods have in common: a lasting pattern, and a shared trend."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from bayes_misalign.core.arrays import sum_by
from bayes_misalign.core.errors import FitError, IdentificationError, first_few
from bayes_misalign.core.projection import independent_columns
from bayes_misalign.field.blocks import Block, at_gauges, sheets_of
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.field.likelihood import Factored, Fit, effect_spread
from bayes_misalign.field.solvers import VECCHIA_FROM, ExactKriger, Kriger, VecchiaKriger
from bayes_misalign.field.stations import Stations

# The lasting part of a fitted field: the gauges' effects, and what follows from their uncertainty.


def no_trend(points: np.ndarray) -> np.ndarray:
    """The lasting part has mean zero: each period's trend holds the level."""
    return np.zeros((len(points), 0))


class Lasting:
    """A pattern that all periods share, given the periods' factorisations of the raw readings.

    Attributes
    ----------
    effects : ndarray
        The best prediction of the pattern plus the offset, at each gauge.
    spread : ndarray or None
        A square root of V, the covariance of those predictions' errors; None for a large network.
    kriger : Kriger
        Kriges the effects.
    """

    def __init__(self, fit: Fit, points: np.ndarray, periods: Sequence[Kriger]) -> None:
        self.fit = fit
        self.covariance = fit.covariance
        self._periods = periods
        size = len(points)
        exact = isinstance(periods[0], ExactKriger) and size <= VECCHIA_FROM
        block = Block("lasting", points, np.zeros(size), no_trend(points), slice(0), np.arange(size))
        self.kriger: Kriger = (ExactKriger if exact else VecchiaKriger)(block, fit.covariance)
        self.spread: np.ndarray | None = None
        if isinstance(self.kriger, ExactKriger):
            sheets = (
                Factored(own, periods[0].covariance, True) for own in sheets_of([k.block for k in periods])
            )
            self._information = sum(
                (at_gauges(own.sheet, own.gaps.summed, size) for own in sheets), np.zeros(1)
            )
            self.spread = effect_spread(self.kriger.root, self._information)[0]
        sums = sum(np.bincount(k.block.gauge, k.whiten_transposed(k.white_residuals), size) for k in periods)
        self.set_effects(self.times_variance(np.asarray(sums)))

    def set_effects(self, effects: np.ndarray) -> None:
        """Take the effects under other readings at the same gauges."""
        self.effects = effects
        self.kriger = self.kriger.with_block(replace(self.kriger.block, values=effects))

    def _times_precision(self, values: np.ndarray) -> np.ndarray:
        total = self.kriger.whiten_transposed(self.kriger.whiten(values))
        for kriger in self._periods:
            white = kriger.contrast(kriger.whiten(values[kriger.block.gauge]))
            total += np.bincount(kriger.block.gauge, kriger.whiten_transposed(white), len(values))
        return total

    def times_variance(self, values: np.ndarray) -> np.ndarray:
        """V times values at the gauges, by conjugate gradients where V is too large to hold."""
        if self.spread is not None:
            return self.spread @ (self.spread.T @ values)
        if values.ndim > 1:
            return np.column_stack([self.times_variance(column) for column in values.T])
        diagonal = self.kriger.precision_diagonal.copy()
        shape = (len(values),) * 2
        for kriger in self._periods:
            diagonal += np.bincount(kriger.block.gauge, kriger.precision_diagonal, len(values))
        scaling = LinearOperator(shape, lambda vector: vector / diagonal, dtype=float)
        solved, failed = cg(
            LinearOperator(shape, self._times_precision, dtype=float), values, rtol=1e-7, M=scaling
        )
        if failed:
            raise FitError(
                "The gauges' lasting effects could not be solved for. Allow a nugget, or lasting=False."
            )
        return solved

    @cached_property
    def parameters_used(self) -> float:
        """How many readings' worth of information the effects take from the anomalies."""
        if self.spread is None:
            return float(len(self.effects))
        return float(np.sum(self.spread * (self._information @ self.spread)))

    def at(self, points: np.ndarray, covariance: Covariance | None = None) -> np.ndarray:
        """The Kriged pattern, by default under its fitted covariance."""
        kriger = self.kriger if covariance is None else type(self.kriger)(self.kriger.block, covariance)
        return kriger.predict(points, no_trend(points))

    def exposure(self, points: np.ndarray) -> np.ndarray:
        """How the Kriged pattern at points moves with the effects' standardised errors."""
        assert self.spread is not None
        return self.kriger.interpolate(points, self.spread)


# Trend coefficients that all periods share.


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
