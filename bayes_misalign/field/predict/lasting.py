"""The lasting part of a fitted field: the gauges' effects, and what follows from their uncertainty."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from bayes_misalign.core.errors import FitError
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.field.fit.likelihood import Fit
from bayes_misalign.field.fit.terms import Factored, effect_spread
from bayes_misalign.field.solvers.kriging import ExactKriger, Kriger
from bayes_misalign.field.solvers.sheets import at_gauges, sheets_of
from bayes_misalign.field.solvers.vecchia import VECCHIA_FROM, VecchiaKriger
from bayes_misalign.field.stations.blocks import Block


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
