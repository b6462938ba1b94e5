"""The controls' errors on a panel, which allow for what its periods and its places share."""

from dataclasses import dataclass

import numpy as np

from bayes_misalign.core.linalg import normal_draws, sum_by
from bayes_misalign.inference.calibration.stage import SecondStage
from bayes_misalign.inference.variance.periods import long_run
from bayes_misalign.inference.variance.variance import Variance, pooled_df


@dataclass(frozen=True, eq=False)
class ControlErrors:
    """A control's estimate is its own least-squares part, less `overlap` times the slopes.

    Attributes
    ----------
    covariance, df : ndarray
        Of the own part.
    overlap : (controls, slopes)
    words : str
        What the errors allow for.
    """

    estimate: np.ndarray
    covariance: np.ndarray
    df: np.ndarray
    overlap: np.ndarray
    words: str

    def with_slopes(self, variance: Variance) -> tuple[np.ndarray, np.ndarray]:
        """The standard errors and degrees of freedom, with the slopes' uncertainty included."""
        own = self.covariance.diagonal()
        through = np.einsum("cj,jk,ck->c", self.overlap, variance.covariance, self.overlap)
        return np.sqrt(own + through), pooled_df([own, through], [self.df, variance.df.min()])

    def draws(self, moves: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The controls beside slopes that have moved so far."""
        own = normal_draws(self.covariance, len(moves), rng)
        return (
            self.estimate
            + own * np.sqrt(self.df / rng.chisquare(self.df, own.shape))
            - moves @ self.overlap.T
        )


def _by_period(stage: SecondStage, influence: np.ndarray) -> tuple[np.ndarray, float]:
    """Variances clustered by period, or by blocks of them if larger, and their degrees of freedom."""
    regression = stage.regression
    imputation = stage.imputation
    clock = imputation.timeline.clocks[0]
    root = regression.working.root_weights
    times, tick = clock.ticks(imputation.cells.period)
    tick = tick[imputation.of_row]
    # Controls that vary only by period use up part of each period's shock, as a leverage.
    weight = np.bincount(tick, root**2)
    of_slopes = sum_by(tick, regression.fitted * root[:, None], len(times))
    of_controls = sum_by(tick, regression.working.projection.control_basis * root[:, None], len(times))
    leverage = (
        (of_slopes @ regression.bread * of_slopes).sum(axis=1) + (of_controls**2).sum(axis=1)
    ) / weight
    leverage = np.minimum(leverage + bool(regression.model.effects) * weight / weight.sum(), 0.9)
    sums = sum_by(tick, influence, len(times)) / np.sqrt(1 - leverage)[:, None]
    variances = np.maximum((sums**2).sum(axis=0), long_run(sums, clock.ordered).diagonal())
    return variances, max(len(times) - leverage.sum(), 2.0)


def control_errors(stage: SecondStage) -> ControlErrors:
    """Robust errors, plus what clustering by period and by place each add to them."""
    regression = stage.regression
    imputation = stage.imputation
    solver, overlap = regression.on_controls
    influence = (solver * regression.residuals).T
    robust = influence.T @ influence * len(influence) / regression.model.degrees_of_freedom
    by_place = sum_by(imputation.support.of_row, influence, len(imputation.support))
    clustered = [(by_place**2).sum(axis=0)]
    dfs = [max(len(by_place) - 1.0, 2.0)]
    words = "place"
    if imputation.on_panel:
        by_period, df = _by_period(stage, influence)
        clustered = [*clustered, by_period]
        dfs = [*dfs, df]
        words = "place and by period"
    sizes = [robust.diagonal(), *(np.maximum(own - robust.diagonal(), 0.0) for own in clustered)]
    stretch = np.sqrt(np.sum(sizes, axis=0) / np.maximum(robust.diagonal(), 1e-300))
    return ControlErrors(
        regression.with_controls[0][len(regression.beta) :],
        robust * np.outer(stretch, stretch),
        pooled_df(sizes, [regression.model.degrees_of_freedom, *dfs]),
        overlap,
        f"errors clustered by {words}",
    )
