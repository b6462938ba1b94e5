"""A cheap check of ordinary errors, against what whole periods and whole regions show."""

import numpy as np

from bayes_misalign.core.errors import Log
from bayes_misalign.core.linalg import sum_by
from bayes_misalign.inference.calibration.stage import SecondStage
from bayes_misalign.inference.variance.field_errors import warn_if_under
from bayes_misalign.inference.variance.periods import FEWEST_DF, PeriodSums, runs_of
from bayes_misalign.inference.variance.variance import pooled_df
from bayes_misalign.study.rows.timeline import FEWEST_PERIODS

_HALVINGS = 4


def period_sums(stage: SecondStage) -> PeriodSums:
    """The normal equations by period."""
    regression = stage.regression
    period = stage.imputation.cells.period[regression.model.cell_of]
    columns = np.column_stack([regression.residuals, regression.x])
    return PeriodSums.of_rows(period, regression.x, columns, regression.bread)


def _regions(points: np.ndarray) -> np.ndarray:
    """Halve the places again and again, each part across its longest side."""
    region = np.zeros(len(points), dtype=int)
    for _ in range(_HALVINGS):
        beyond = np.zeros(len(points), dtype=bool)
        for own in (region == label for label in np.unique(region)):
            along = points[own, np.ptp(points[own], axis=0).argmax()]
            beyond[own] = along > np.median(along)
        region = 2 * region + beyond
    return region


def _over_periods(by_period: PeriodSums) -> tuple[np.ndarray, np.ndarray]:
    """The jackknife's variances and degrees of freedom."""
    sums = by_period.merged(runs_of(len(by_period.period)))
    df = np.maximum(1 / (sums.weights**2).sum(axis=0) - 1, FEWEST_DF)
    return (sums.moves**2).sum(axis=0) * (1 - 1 / len(sums.period)), df


def _over_regions(stage: SecondStage) -> tuple[np.ndarray, np.ndarray]:
    """The same if any region's residuals could as well have met another's regressors.

    That is far steadier than clustering by so few regions.
    """
    regression = stage.regression
    imputation = stage.imputation
    region = np.unique(_regions(imputation.points), return_inverse=True)[1][imputation.support.of_row]
    root = regression.working.root_weights
    count = region.max() + 1
    weights = regression.x @ regression.bread
    sizes = np.bincount(region, root**2)
    means = sum_by(region, weights * root[:, None], count) / sizes[:, None]
    within = (weights - means[region] * root[:, None]) * regression.residuals[:, None]
    shocks = np.bincount(region, regression.residuals * root)
    between = shocks @ shocks * np.average(means**2, axis=0, weights=sizes)
    noise = (within**2).sum(axis=0)
    return noise + between, pooled_df([noise, between], [len(root), max(count - 1, 1)])


def warn_if_clustered(
    stage: SecondStage, by_period: PeriodSums, se: np.ndarray, label: str, log: Log
) -> None:
    """Warn where the variance over periods, or else over regions, is clearly larger than `se` allows."""
    said = len(log.warnings)
    if len(by_period.period) >= FEWEST_PERIODS:
        warn_if_under(*_over_periods(by_period), se, label, "standard errors clustered by period", log)
    if len(log.warnings) == said:
        warn_if_under(*_over_regions(stage), se, label, "standard errors that allow for regional shocks", log)
