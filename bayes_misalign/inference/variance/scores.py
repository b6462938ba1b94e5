"""What the variance needs of a regression, whatever its weights."""

from dataclasses import dataclass

import numpy as np

from bayes_misalign.core.linalg import sum_by
from bayes_misalign.inference.calibration.stage import SecondStage
from bayes_misalign.inference.variance.periods import PeriodJackknife, PeriodSums
from bayes_misalign.study.rows.timeline import Clock


@dataclass(frozen=True, eq=False)
class Scores:
    """The slopes, and their normal equations by cell and by period.

    Attributes
    ----------
    bread : (slopes, slopes)
        The inverse of x'x.
    sums : (cells, slopes, 1 + slopes)
        The residuals, then each residualised regressor, times each slope's modifier and summed by cell.
    influence : (cells, slopes)
        Each cell's part in the slopes' errors.
    periods : PeriodSums
    """

    beta: np.ndarray
    bread: np.ndarray
    sums: np.ndarray
    influence: np.ndarray
    periods: PeriodSums

    @classmethod
    def of(cls, stage: SecondStage) -> "Scores":
        """Collect them from least squares."""
        regression = stage.regression
        model = regression.model
        cells = stage.imputation.cells
        columns = np.column_stack([regression.residuals, regression.x])
        weighted = regression.working.projection.adjoint(columns)
        alike = (model.modifiers == model.modifiers[:, :1]).all()
        modifiers = model.modifiers.T[: 1 if alike else None] * regression.working.root_weights
        sums = [sum_by(model.cell_of, own[:, None] * weighted, len(cells)) for own in modifiers]
        by_cell = sum_by(model.cell_of, regression.x * regression.residuals[:, None], len(cells))
        periods = PeriodSums.of_rows(cells.period[model.cell_of], regression.x, columns, regression.bread)
        influence = by_cell @ regression.bread
        shape = (len(cells), len(regression.beta), columns.shape[1])
        return cls(
            regression.beta,
            regression.bread,
            np.broadcast_to(np.stack(sums, axis=1), shape),
            influence,
            periods,
        )

    def with_regressors_times(self, factor: float) -> "Scores":
        """Those of the same regression on a multiple of its regressors."""
        bread = self.bread / factor**2
        sums = self.sums * np.r_[1.0, np.full(len(self.beta), factor)]
        own = self.periods
        periods = PeriodSums(own.period, own.scores * factor, own.grams * factor**2, bread)
        return Scores(self.beta / factor, bread, sums, self.influence / factor, periods)

    def cancel_within(self, group: np.ndarray) -> bool:
        """Whether each group's cells add up to nothing, as under an effect for the group."""
        slopes = range(len(self.beta) if self.sums.strides[1] else 1)
        return all(
            (
                np.linalg.norm(sum_by(group, own, group.max() + 1), axis=0)
                <= 1e-9 * np.linalg.norm(own, axis=0)
            ).all()
            for own in (self.sums[:, slope] for slope in slopes)
        )

    def jackknife(self, clock: Clock) -> PeriodJackknife:
        """Leave out each of a clock's periods."""
        times, tick = clock.ticks(self.periods.period)
        return PeriodJackknife.of(clock, times, self.periods.merged(tick))

    @property
    def at_estimate(self) -> np.ndarray:
        """Weights, (cells, slopes, slopes), that turn each slope's feature into the slopes' errors."""
        return self.sums[..., :1] * self.bread

    @property
    def per_step(self) -> np.ndarray:
        """How the weights of a slope's error change for each unit that its trial value moves."""
        return -np.tensordot(self.sums[..., 1:], self.bread / self.bread.diagonal(), 1) * self.bread

    @property
    def exposure(self) -> np.ndarray:
        """How far each slope falls, (cells, slopes, slopes), if a feature is put too high in a cell."""
        return self.beta[:, None] * np.tensordot(self.sums[..., 1:], self.bread, 1)
