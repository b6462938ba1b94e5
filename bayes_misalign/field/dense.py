"""A Kriged field as dense matrices, for the methods that model all readings and outcomes jointly."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_misalign.field.blocks import Block
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.field.likelihood import Fit
from bayes_misalign.field.predictor import Predictor
from bayes_misalign.field.solvers import ExactKriger
from bayes_misalign.field.variogram import Bins, empirical_variogram


class DensePeriod:
    """One period's readings, less what all periods share. K is their covariance, and S their trend.

    Attributes
    ----------
    rows : slice
        In the stations' table.
    points, gauge, values, trend : ndarray
    covariance : Covariance
    """

    def __init__(self, field: Predictor, period: int) -> None:
        self._field = field
        self._period = period
        self._block: Block = field.blocks[period]
        self.rows = self._block.rows
        self.points = self._block.points
        self.gauge = self._block.gauge
        self.values = self._block.values
        self.trend = self._block.trend
        self.covariance = field.covariance_of(period)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def _solver(self) -> ExactKriger:
        return self._field.exact_kriger(self._period)

    def detrend(self, values: np.ndarray) -> np.ndarray:
        """Remove the trend by ordinary least squares."""
        return self._block.detrend(values)

    def derivative(self, name: str) -> np.ndarray:
        """That of K in one working parameter."""
        return self._block.derivative(self.covariance, name)

    @property
    def root(self) -> np.ndarray:
        """L, with K = LL'."""
        return self._solver.root

    @property
    def precision(self) -> np.ndarray:
        """P, the inverse of K on what the trend leaves."""
        return self._solver.precision(restricted=True)

    @property
    def fitted_trend(self) -> np.ndarray:
        """At the readings, by generalised least squares."""
        return self.trend @ self._solver.trend

    @property
    def white_residuals(self) -> np.ndarray:
        """L^-1 (readings - fitted trend)."""
        return self._solver.white_residuals

    def anomaly_weights(self, points: np.ndarray) -> np.ndarray:
        """CP: the weights that give the Kriged value less the fitted trend."""
        solver = self._solver
        white = solver.contrast(solver.whiten(self.covariance.between(self.points, points)))
        return solver.whiten_transposed(white).T

    def trend_weights(self, trend: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """U and V, where UV' gives the fitted trend at rows of its design."""
        solver = self._solver
        return trend @ solver.trend_spread, solver.whiten_transposed(solver.trend_basis)


def dense_periods(field: Predictor) -> list[DensePeriod]:
    """All of a field's periods. Each is factorised only when it is asked for more than its readings."""
    return [DensePeriod(field, period) for period in range(len(field.blocks))]


@dataclass(frozen=True, eq=False)
class GaugeEffects:
    """What lasts at each gauge in every period, as a joint model states it.

    Attributes
    ----------
    fit : Fit
        Of their covariance.
    values : (gauges,)
    spread : ndarray or None
        A square root of their errors' covariance; None for a large network.
    """

    _field: Predictor
    fit: Fit
    values: np.ndarray
    spread: np.ndarray | None

    @classmethod
    def of(cls, field: Predictor) -> "GaugeEffects | None":
        """None for a field without a lasting part."""
        lasting = field.lasting
        return None if lasting is None else cls(field, lasting.fit, lasting.effects, lasting.spread)

    @property
    def covariance(self) -> Covariance:
        """Their fitted covariance."""
        return self.fit.covariance

    @property
    def parameters_used(self) -> float:
        """How many readings' worth of information they take from the anomalies."""
        assert self._field.lasting is not None
        return self._field.lasting.parameters_used

    def variogram(self, bins: Bins) -> pd.DataFrame:
        """Their empirical variogram, from at most 3,000 gauges."""
        gauge = np.arange(0, len(self.values), len(self.values) // 3000 + 1)
        points = self._field.stations.gauge_points[gauge]
        block = Block("lasting", points, self.values[gauge], np.ones((len(gauge), 1)), slice(0), gauge)
        return empirical_variogram([block], bins)
