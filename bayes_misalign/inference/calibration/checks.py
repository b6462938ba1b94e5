"""The checks of the first stage that every method runs. Each warns only where it matters."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from bayes_misalign.core.errors import Log
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.field.kriged.checks import warn_of_heavy_tails
from bayes_misalign.inference.calibration.regional import regional_scores
from bayes_misalign.inference.calibration.stage import SecondStage
from bayes_misalign.study.study import Study

LEVEL = 0.01
_MOST_PAIRS = 1e9


def _check_regional_pattern(stage: SecondStage, log: Log) -> dict[str, float] | None:
    imputation = stage.imputation
    covariates = stage.covariates
    terms = stage.regression.model.terms
    if (
        imputation.restriction
        or stage.regression.model.endogenous
        or len(covariates) < len(imputation.fields)
    ):
        return None
    if any(item.field.has_lasting for item in covariates):
        return None
    if sum(len(item.sites) * item.field.largest_period for item in covariates) > _MOST_PAIRS:
        log.note("The regional check was skipped: there are over a billion pairs of a place and a station.")
        return None
    z = np.zeros(len(terms))
    for covariate in covariates:
        z[covariate.slopes] = regional_scores(stage.regression, covariate)
    scores = dict(zip(terms, z.tolist(), strict=True))
    term = max(scores, key=lambda name: abs(scores[name]))
    if 2 * len(scores) * ndtr(-abs(scores[term])) < LEVEL:
        log.warn(
            f"The residuals still follow the regional pattern of {term} (z = {scores[term]:.1f}). Either "
            "the field varies on a longer scale than was fitted, or something else that moves the outcome "
            "shares that pattern, so the slope may be biased beyond its interval. See "
            "plot_cross_covariance, and try regional controls or fixed effects."
        )
    return scores


def _check_at_gauges(stage: SecondStage, calibrated: bool, log: Log) -> dict[str, Any] | None:
    if (gauges := stage.gauges) is None:
        return None
    names = [feature.name for feature in stage.imputation.features]
    slopes = gauges.matrix.diagonal()
    errors = gauges.standard_errors
    far = np.flatnonzero(gauges.far)
    if far.size and not calibrated:
        log.warn(
            f"At the gauges, {names[far[0]]} regresses on its prediction from the others with slope "
            f"{slopes[far[0]]:.2f}, not 1, so its slope may be off by a like factor. Use krige_and_regress "
            "with calibrate=True, or try a nugget, a transform or another family (rank_covariances)."
        )
    return {"terms": names, "matrix": gauges.matrix, "se": errors}


def _check_fields(study: Study, stage: SecondStage, linear: bool, log: Log) -> dict[str, float] | None:
    # On a panel the variance no longer rests on the model of a Gaussian field, as these checks do.
    if study.imputation.on_panel:
        return None
    with blas_threads(study.largest_period):
        for own in study.covariates:
            warn_of_heavy_tails(own.field, log)
        return _check_regional_pattern(stage, log) if linear else None


def check_first_stage(
    study: Study, stage: SecondStage, log: Log, calibrated: bool = False, linear: bool = True
) -> dict[str, Any]:
    """Check an uncalibrated stage, and return diagnostics. The options describe the method that reports."""
    linear = linear and stage.regression.family == "gaussian"
    regional = study.cache.result(_check_fields, study, stage, linear, options=linear, log=log)
    at_gauges = study.cache.result(
        _check_at_gauges, stage, calibrated, options=(stage.gauges, calibrated), log=log
    )
    return {"regional_z": regional, "calibration": at_gauges}
