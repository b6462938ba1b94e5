"""A regression's normal equations, by cell and by period."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import eigh
from scipy.special import chdtri

from bayes_misalign.core.arrays import positive_part, sum_by
from bayes_misalign.data.periods import FEWEST_PERIODS
from bayes_misalign.estimate.intervals import PeriodSlopes
from bayes_misalign.inference.calibration import SecondStage
from bayes_misalign.inference.jackknife import PeriodJackknife, PeriodSums
from bayes_misalign.study.timeline import Clock

# What the variance needs of a regression, whatever its weights.

# The share of all variation that stands in for a part which the effects have taken out.
_STEADYING = 0.01
# The first-stage F from which instruments count as strong.
_STRONG = 10


@dataclass(frozen=True, eq=False)
class Scores:
    """A stage's slopes, and their normal equations by entry: a row, or rows that are alike.

    The `loads` are weights, (cells, features), that turn errors in the features into errors in a slope.

    Attributes
    ----------
    bread : (slopes, slopes)
        The inverse of x'x.
    cell_of : (entries,)
    modifiers : (entries, slopes)
    columns : (entries, 1 + slopes)
        The residuals, then each residualised regressor, under the regression's weights.
    influence : (cells, slopes)
        Each cell's part in the slopes' errors.
    periods : PeriodSums
    """

    stage: SecondStage
    beta: np.ndarray
    bread: np.ndarray
    cell_of: np.ndarray
    modifiers: np.ndarray
    columns: np.ndarray
    influence: np.ndarray
    periods: PeriodSums

    @classmethod
    def of(cls, stage: SecondStage) -> "Scores":
        """Collect them from least squares."""
        regression = stage.regression
        model = regression.model
        cells = stage.imputation.cells
        columns = np.column_stack([regression.residuals, regression.x])
        weighted = regression.working.projection.adjoint(columns) * regression.working.root_weights[:, None]
        by_cell = sum_by(model.cell_of, regression.fitted * regression.residuals[:, None], len(cells))
        if model.endogenous is not None:
            cls, columns = InstrumentScores, np.column_stack([regression.residuals, regression.fitted])
        periods = PeriodSums.of_rows(
            cells.period[model.cell_of], regression.fitted, columns, regression.bread
        )
        entries = model.cell_of, model.modifiers, weighted
        return cls(stage, regression.beta, regression.bread, *entries, by_cell @ regression.bread, periods)

    def _loads(self, column: np.ndarray, by_slope: np.ndarray) -> np.ndarray:
        imputation = self.stage.imputation
        by_feature = (
            np.eye(len(imputation.features))[self.stage.regression.model.feature_of] * by_slope[:, None]
        )
        return sum_by(self.cell_of, self.modifiers @ by_feature * column[:, None], len(imputation.cells))

    def at_estimate(self) -> Iterator[np.ndarray]:
        """Each slope's loads under the fit's residuals."""
        return (self._loads(self.columns[:, 0], own) for own in self.bread)

    @property
    def fields_read(self) -> list[set[int]]:
        """By slope."""
        features = self.stage.imputation.features
        return [
            {lag.field for lag in features[own].field_lags} for own in self.stage.regression.model.feature_of
        ]

    @property
    def same_fields(self) -> np.ndarray:
        """Which pairs of slopes read the same fields."""
        read = self.fields_read
        return np.array([[first == second for first in read] for second in read])

    @property
    def bread_of_floor(self) -> np.ndarray:
        """The bread, for weather as large as its model's."""
        return self.bread

    def _as_correlated(self, gram: np.ndarray) -> np.ndarray:
        """The bread under which fields that know nothing of each other give regressors this `gram`."""
        unit = np.sqrt(self.bread.diagonal())
        gram = gram * np.outer(unit, unit)
        apart = gram * self.same_fields
        sizes, axes = eigh(gram, apart)
        return self.bread_of_floor / unit @ (apart @ axes * np.sqrt(sizes.clip(0)) @ axes.T) * unit

    def on_new_weather(self) -> Iterator[np.ndarray]:
        """The floor's loads at the estimate, then their change for each unit that a trial slope moves."""
        parts = [(self.columns, self.bread_of_floor)]
        if not self.same_fields.all():
            # Fields go together more in their periods' means than from place to place.
            period = self.stage.imputation.cells.period[self.cell_of]
            means = (sum_by(period, self.columns, period.max() + 1) / np.bincount(period).clip(1)[:, None])[
                period
            ]
            whole = np.linalg.inv(self.bread)
            split = self.columns - means, means
            size = self.columns[:, 1:].T @ self.columns[:, 1:] @ self.bread
            grams = (
                own[:, 1:].T @ own[:, 1:] + _STEADYING * whole * size.trace() / len(size) for own in split
            )
            parts = list(zip(split, map(self._as_correlated, grams), strict=True))
        for j in range(len(self.beta)):
            yield functools.reduce(np.add, (self._loads(own[:, 0], bread[j]) for own, bread in parts))
        for j, step in enumerate(-self.bread / self.bread.diagonal()[:, None]):
            yield functools.reduce(np.add, (self._loads(own[:, 1:] @ step, bread[j]) for own, bread in parts))

    def with_null_imposed(self, floor: np.ndarray, weather: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each slope's variance at a step d, as coefficients of 1, d and d^2.

        The `floor` has the estimate's loads, then the steps'. `weather` is the variance at the estimate.
        """
        count = len(self.beta)
        return weather.diagonal(), 2 * floor.diagonal(count), floor.diagonal()[count:]

    def exposures(self) -> Iterator[np.ndarray]:
        """How far each slope falls if a feature is put too high in a cell."""
        return (self._loads(self.columns[:, 1:] @ own, self.beta) for own in self.bread)

    def on_clock(self, clock: Clock) -> PeriodSums:
        """The sums that the jackknife leaves out."""
        return self.periods.merged(clock.ticks(self.periods.period)[1])

    @cached_property
    def jackknives(self) -> list[PeriodJackknife]:
        """One for each clock on which the study is a panel. A slope goes by the slowest that it reads."""
        imputation = self.stage.imputation
        found = []
        waiting = np.ones(len(self.beta), dtype=bool)
        for clock in reversed(imputation.timeline.clocks):
            slopes = waiting & [not own.isdisjoint(clock.fields) for own in self.fields_read]
            if slopes.any() and len(clock.ticks(self.periods.period)[0]) >= FEWEST_PERIODS:
                found.append(PeriodJackknife(clock, self.on_clock(clock), slopes))
                waiting &= ~slopes
        return found


class InstrumentScores(Scores):
    """Those of two-stage least squares: the same score, with the instrumented variables in its residual."""

    def _loads(self, column: np.ndarray, by_slope: np.ndarray) -> np.ndarray:
        return super()._loads(column, self.stage.regression.first_stage @ by_slope)

    @property
    def fields_read(self) -> list[set[int]]:
        """Each slope rests on all the instruments."""
        return [set.union(*super().fields_read)] * len(self.beta)

    def exposures(self) -> Iterator[np.ndarray]:
        """Only the fields' terms that are regressors too can move a slope by their errors."""
        regression = self.stage.regression
        endogenous = regression.model.endogenous
        assert endogenous is not None
        slopes = np.zeros(len(endogenous.included))
        slopes[endogenous.included] = self.beta[len(endogenous.names) :]
        fitted = (
            regression.working.projection.adjoint(regression.fitted) * regression.model.root_weights[:, None]
        )
        return (Scores._loads(self, fitted @ own, slopes) for own in self.bread)

    def with_null_imposed(self, floor: np.ndarray, weather: np.ndarray) -> tuple[np.ndarray, ...]:
        """The jackknife imposes the null too, so one instrument gives Anderson and Rubin's set."""
        regression = self.stage.regression
        count = len(self.beta)
        period = self.stage.imputation.cells.period[self.cell_of]
        rows = []
        for j, step in enumerate(-self.bread / self.bread.diagonal()[:, None]):
            own = floor[j::count, j::count]
            columns = np.column_stack([(regression.x - regression.fitted) @ step, regression.fitted])
            stepped = replace(
                self, periods=PeriodSums.of_rows(period, regression.fitted, columns, self.bread)
            )
            for jackknife in self.jackknives:
                sums = jackknife.sums, stepped.on_clock(jackknife.clock)
                moves = np.column_stack([jackknife.over_blocks(each)[:, j] for each in sums])
                own = own + positive_part(moves.T @ moves - own, own)
            rows.append([max(own[0, 0], weather[j, j]), 2 * own[0, 1], own[1, 1]])
        found = np.array(rows).T
        # Spare weak instruments fit the errors, and a chi-square in their number bounds the test (Zivot,
        # Startz and Nelson, 1998).
        spare = len(regression.first_stage) - count + 1
        weak = found[2] * spare * _STRONG > 1
        return tuple(found * np.where(weak, chdtri(spare, 0.05) / chdtri(1, 0.05), 1.0))


# Each period's own slopes, as a result shows them.


def period_slopes(scores: Scores) -> PeriodSlopes:
    """The table, with the jackknife's own moves where it left out these very periods."""
    sums = scores.periods
    moves = sums.exact_moves
    for own in scores.jackknives:
        if own.slopes.all() and own.moves.shape == moves.shape and not sums.one_period_decides:
            moves = own.moves[own.clock.ticks(sums.period)[1]]
    labels = [scores.stage.imputation.timeline.labels[period] for period in sums.period]
    return PeriodSlopes(labels, scores.beta + sums.departures, sums.weights, scores.beta - moves)
