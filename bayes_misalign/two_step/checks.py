"""The checks of the first stage that every method runs. Each warns only where it matters."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from bayes_misalign.core.errors import Log
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.field.checks import warn_of_heavy_tails
from bayes_misalign.study.study import Study
from bayes_misalign.two_step.calibration import ENOUGH_PERIODS, fit_at_gauges
from bayes_misalign.two_step.regional import regional_scores
from bayes_misalign.two_step.regression import Regression
from bayes_misalign.two_step.score import count_periods

LEVEL = 0.01
_MOST_PAIRS = 1e9


def _check_regional_pattern(study: Study, log: Log) -> dict[str, float] | None:
    plain = all(
        hasattr(feature.tree, "id") and not feature.atoms[0].lag for feature in study.imputation.features
    )
    # With many periods the model's variance, on which the test rests, is neither right nor needed.
    if (
        not (plain and study.imputation.support.pointlike)
        or count_periods(study.imputation) >= ENOUGH_PERIODS
    ):
        return None
    if any(item.field.lasting for item in study.covariates):
        return None
    if sum(len(item.sites) * item.field.largest_period for item in study.covariates) > _MOST_PAIRS:
        log.note("The regional check was skipped: there are over a billion pairs of a place and a station.")
        return None
    if "regional_z" not in study.cache:
        regression, z = Regression(study, study.regressors), np.zeros(len(study.terms))
        for covariate in study.covariates:
            z[covariate.slopes] = regional_scores(regression, covariate)
        study.cache["regional_z"] = dict(zip(study.terms, z.tolist(), strict=True))
    scores = study.cache["regional_z"]
    term = max(scores, key=lambda name: abs(scores[name]))
    if 2 * len(scores) * ndtr(-abs(scores[term])) < LEVEL:
        log.warn(
            f"The residuals still follow the regional pattern of {term} (z = {scores[term]:.1f}). Either "
            "the field varies on a longer scale than was fitted, or something else that moves the outcome "
            "shares that pattern, so the slope may be biased beyond its interval. See "
            "plot_cross_covariance, and try regional controls or fixed effects."
        )
    return dict(scores)


def _check_at_gauges(study: Study, calibrated: bool, log: Log) -> dict[str, Any] | None:
    if (gauges := fit_at_gauges(study)) is None:
        return None
    names, slopes = [feature.name for feature in study.imputation.features], gauges.matrix.diagonal()
    errors = gauges.standard_errors
    far = np.flatnonzero(np.abs(slopes - 1) > np.maximum(0.1, 3 * errors))
    if far.size and not calibrated:
        log.warn(
            f"At the gauges, {names[far[0]]} regresses on its prediction from the others with slope "
            f"{slopes[far[0]]:.2f}, not 1, so its slope may be off by a like factor. Use krige_and_regress "
            "with calibrate=True, or try a nugget, a transform or another family (rank_covariances)."
        )
    return {"terms": names, "matrix": gauges.matrix, "se": errors}


def check_first_stage(
    study: Study, log: Log, *, calibrated: bool = False, linear: bool = True
) -> dict[str, Any]:
    """Run the checks; `linear` says that the outcome's model is. Returns the diagnostics."""
    with blas_threads(study.largest_period):
        # With many periods the variance no longer rests on a Gaussian field.
        for field in study.fields * (count_periods(study.imputation) < ENOUGH_PERIODS):
            warn_of_heavy_tails(field, log)
        regional = _check_regional_pattern(study, log) if linear else None
        return {"regional_z": regional, "calibration": _check_at_gauges(study, calibrated, log)}
