"""What the variance needs of a regression, whatever its weights."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_misalign.core.linalg import sum_by
from bayes_misalign.data.time.periods import FEWEST_PERIODS
from bayes_misalign.inference.calibration.stage import SecondStage
from bayes_misalign.inference.variance.periods import PeriodJackknife, PeriodSums
from bayes_misalign.study.rows.timeline import Clock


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
        by_cell = sum_by(model.cell_of, regression.x * regression.residuals[:, None], len(cells))
        periods = PeriodSums.of_rows(cells.period[model.cell_of], regression.x, columns, regression.bread)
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

    def per_step(self) -> Iterator[np.ndarray]:
        """How those change for each unit that the slope's trial value moves."""
        return (self._loads(self.columns[:, 1:] @ own, -own / own[j]) for j, own in enumerate(self.bread))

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
            reads = [any(lag.field in clock.fields for lag in own.field_lags) for own in imputation.features]
            slopes = waiting & np.array(reads)[self.stage.regression.model.feature_of]
            if slopes.any() and len(clock.ticks(self.periods.period)[0]) >= FEWEST_PERIODS:
                found.append(PeriodJackknife(clock, self.on_clock(clock), slopes))
                waiting &= ~slopes
        return found
