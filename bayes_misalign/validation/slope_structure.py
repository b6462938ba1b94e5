"""How much a regression's slopes vary between periods, so that slopes like them can be drawn."""

from dataclasses import dataclass

import numpy as np

from bayes_misalign.core.linalg import positive_part, square_root, sum_by
from bayes_misalign.data.time.periods import FEWEST_PERIODS
from bayes_misalign.inference.calibration.stage import SecondStage
from bayes_misalign.validation.residual_structure import ResidualStructure

_DRAWS = 20


@dataclass(frozen=True, eq=False)
class SlopeStructure:
    """The covariance of a period's slopes about their average, and each row's period."""

    covariance: np.ndarray
    period: np.ndarray

    @classmethod
    def of(cls, stage: SecondStage, residuals: ResidualStructure) -> "SlopeStructure":
        """From how far the periods' scores spread beyond those of errors that know nothing of the weather."""
        regression = stage.regression
        count = len(regression.beta)
        times, period = stage.imputation.timeline.clocks[0].ticks(stage.imputation.cells.period)
        period = period[stage.imputation.of_row]
        if len(times) < FEWEST_PERIODS:
            return cls(np.zeros((count, count)), period)
        # On these axes the terms are uncorrelated, and of one size.
        root = np.linalg.cholesky(regression.bread)
        x = regression.x @ root

        def spread(errors: np.ndarray) -> np.ndarray:
            errors = errors - x @ (x.T @ errors)
            scores = sum_by(period, x * errors[:, None], len(times))
            return scores.T @ scores / (errors @ errors)

        rng = np.random.default_rng(0)
        noise = [spread(regression.working.residualize(residuals.draw(rng))) for _ in range(_DRAWS)]
        excess = positive_part(spread(regression.residuals) - np.mean(noise, axis=0), np.eye(count))
        shares = sum_by(period, x**2, len(times))
        # What a unit variance of the slopes would add, less the part that the average slope takes up.
        squares = np.sum(shares**2, axis=0)
        scale = np.sqrt(np.maximum(squares - 2 * np.sum(shares**3, axis=0) + squares**2, 1 / len(times) / 2))
        on_axes = excess / np.outer(scale, scale) * (regression.residuals @ regression.residuals)
        return cls(root @ on_axes @ root.T, period)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Each row's departures from the average slopes, (rows, slopes)."""
        sd = np.sqrt(self.covariance.diagonal())
        root = square_root(self.covariance / np.maximum(np.outer(sd, sd), 1e-300))
        return (rng.standard_normal((self.period.max() + 1, len(sd))) @ root.T * sd)[self.period]
