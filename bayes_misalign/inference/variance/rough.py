"""A cheap check of ordinary errors, against those that leave out whole periods or whole regions."""

import numpy as np

from bayes_misalign.core.errors import Log
from bayes_misalign.inference.calibration.stage import SecondStage
from bayes_misalign.inference.variance.field_errors import warn_if_under
from bayes_misalign.inference.variance.periods import FEWEST_DF, PeriodSums, runs_of
from bayes_misalign.study.rows.timeline import FEWEST_PERIODS

_HALVINGS = 4


def sums_by(stage: SecondStage, of_cell: np.ndarray) -> PeriodSums:
    """The normal equations by some group of cells."""
    regression = stage.regression
    columns = np.column_stack([regression.residuals, regression.x])
    return PeriodSums.of_rows(of_cell[regression.model.cell_of], regression.x, columns, regression.bread)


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


def warn_if_clustered(
    stage: SecondStage, by_period: PeriodSums, se: np.ndarray, label: str, log: Log
) -> None:
    """Warn where the jackknife over periods, or else over regions, is clearly larger than `se`."""
    imputation = stage.imputation
    groupings = {
        "period": by_period.merged(runs_of(len(by_period.period))),
        "region": sums_by(stage, _regions(imputation.points)[imputation.cells.place]),
    }
    said = len(log.warnings)
    for name, sums in groupings.items():
        if len(sums.period) >= FEWEST_PERIODS and len(log.warnings) == said:
            variances = (sums.moves**2).sum(axis=0) * (1 - 1 / len(sums.period))
            df = np.maximum(1 / (sums.weights**2).sum(axis=0) - 1, FEWEST_DF)
            warn_if_under(variances, df, se, label, f"standard errors clustered by {name}", log)
