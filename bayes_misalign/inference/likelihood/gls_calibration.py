"""The check at the gauges under the weights of GLS, which leans on contrasts between near neighbours."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from bayes_misalign.field.predict.dense import DensePeriod
from bayes_misalign.inference.calibration.gauge_fit import effects_within_folds
from bayes_misalign.inference.calibration.stage import SecondStage
from bayes_misalign.inference.likelihood.error_fit import ErrorFit
from bayes_misalign.inference.likelihood.error_model import spatial_covariance
from bayes_misalign.inference.variance.scores import Scores
from bayes_misalign.study.imputation.absorbed import Absorbed
from bayes_misalign.study.terms.gauges import Gauges


def _weighted(gauges: Gauges, fit: ErrorFit, rows: np.ndarray, half: np.ndarray, x: np.ndarray) -> np.ndarray:
    """x under the weights that GLS would use, were each half of the gauges its outcomes."""
    (field,) = gauges.kriged.values()
    (field_lag,) = gauges.timeline.reads
    params = fit.params
    slope = np.mean(np.concatenate([cells.modifiers @ fit.beta for cells in fit.model.cells]) ** 2)
    noise = params["sigma"] ** 2 / np.median(np.concatenate([cells.weight for cells in fit.model.cells]))
    readings = field.stations.readings
    fold = gauges.folds_of(0, half)
    reading = gauges.rows_of(field_lag)[rows]
    of_cell = readings.period[reading]
    weighted = np.zeros(len(rows))
    for period in np.unique(of_cell):
        dense = DensePeriod(field, period)
        cells = np.flatnonzero(of_cell == period)
        at = reading[cells] - readings.of_period(period).start
        side = half[gauges.gauge[rows[cells]]]
        errors = dense.fold_covariance(fold)[np.ix_(at, at)]
        # The error model's own noise already holds the nugget.
        covariance = slope * errors + max(noise - slope * dense.covariance.nugget, 0.0) * np.eye(len(at))
        if "error_sd" in params:
            covariance += spatial_covariance(params).at(cdist(dense.points[at], dense.points[at]))
        solved = np.linalg.solve(
            covariance * (side[:, None] == side), np.column_stack([x[cells], np.ones(len(at))])
        )
        level = np.bincount(side, solved[:, 0])[side] / np.bincount(side, solved[:, 1])[side]
        weighted[cells] = solved[:, 0] - level * solved[:, 1]
    return weighted


def calibrated_gls(
    stage: SecondStage, gauges: Gauges, absorbs: Absorbed, fit: ErrorFit, scores: Scores
) -> tuple[SecondStage, Scores] | None:
    """The stage and the scores under the slope that the gauges show; None where they can show none."""
    halves = [fold % 2 for fold in gauges.partitions if fold is not None]
    if stage.gauges is None or not halves:
        return None
    (feature,) = stage.imputation.features
    evaluator = stage.imputation.evaluator
    true = gauges.truth(feature, evaluator)
    products = np.zeros((2, len(true)))
    for half in halves:
        expected = gauges.expected([feature], evaluator, half)[:, 0]
        rows = np.flatnonzero(np.isfinite(true + expected) & (gauges.rows_of(feature.field_lags[0]) >= 0))
        projection = effects_within_folds(gauges, absorbs._replace(periods=True), rows, half)
        x = projection(expected[rows])
        weights = projection(_weighted(gauges, fit, rows, half, x))
        products[:, rows] += weights * np.array([projection(true[rows]), x])
    slope = products[0].sum() / products[1].sum()
    if not slope > 0:
        return None
    influence = (products[0] - slope * products[1]) / products[1].sum()
    check = replace(stage.gauges, matrix=np.array([[slope]]), influence=influence[:, None, None])
    return (
        replace(stage, imputation=stage.imputation.mixed(check.matrix), gauges=check, calibrated=True),
        scores.with_regressors_times(slope),
    )
