"""A test of whether the outcome follows the field's regional pattern as the model says it should."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from bayes_misalign.core.errors import Log
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.field.kriging import Kriger, chunks
from bayes_misalign.study.study import Covariate, Study
from bayes_misalign.two_step.field_errors import Scores, first_stage_variance
from bayes_misalign.two_step.regression import Regression

TIMES_THE_RANGE = 4.0
LEVEL = 0.01
_MOST_PAIRS = 1e9
_COLLINEAR = 1e-8


def _long_covariances(kriger: Kriger, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    longer = replace(kriger.covariance, range=TIMES_THE_RANGE * kriger.covariance.range)
    for rows in chunks(len(points), len(kriger.block)):
        yield rows, longer.between(points[rows], kriger.block.points)


def _regional_pattern(covariate: Covariate) -> np.ndarray:
    """What Kriging would give for a component of the field with a longer range, at each site."""
    parts = []
    for period, at in covariate.sites.by_period():
        kriger = covariate.field.kriger(period)
        solved = kriger.whiten_transposed(kriger.white_residuals)
        parts += [cross @ solved for _, cross in _long_covariances(kriger, covariate.sites.points[at])]
    return np.concatenate(parts)


def _z_scores(regression: Regression, covariate: Covariate) -> np.ndarray:
    """The residuals' covariance with the regional pattern, in field standard errors, for each slope."""
    study, sites, own = regression.study, covariate.sites, covariate.slopes
    regional = study.residualize(study.modifiers[:, own] * _regional_pattern(covariate)[sites.of_row, None])
    overlap = regression.bread @ (regression.x.T @ regional)
    beyond = regional - regression.x @ overlap
    by_site = Scores.of(regression).sums
    sums = np.column_stack([by_site[slope][:, 0] for slope in own])
    kriged = sums @ overlap[own]
    # A wrong first stage leaves the slopes times its error in the residuals.
    exposure = study.loading(sites, study.modifiers[:, own] @ regression.beta[own]).T @ beyond
    variance = first_stage_variance(covariate, exposure)
    for period, at in sites.by_period():
        kriger, points = covariate.field.kriger(period), sites.points[at]
        gathered = np.sum([cross.T @ sums[at][rows] for rows, cross in _long_covariances(kriger, points)], 0)
        variance += (kriger.contrast(kriger.whiten(gathered) - kriger.gather(points, kriged[at])) ** 2).sum(0)
        variance += ((kriger.trend_spread.T @ (sites.trend[at].T @ kriged[at])) ** 2).sum(axis=0)
    testable = ((beyond**2).sum(axis=0) > _COLLINEAR * (regional**2).sum(axis=0)) & (variance > 0)
    return np.where(testable, regression.residuals @ beyond / np.sqrt(np.where(testable, variance, 1.0)), 0.0)


def check_regional_pattern(study: Study, log: Log) -> dict[str, dict[str, float] | None]:
    """Warn where the residuals still follow a field at long distances; return the diagnostic."""
    pairs = sum(
        (at.stop - at.start) * len(item.field.blocks[period])
        for item in study.covariates
        for period, at in item.sites.by_period()
    )
    if pairs > _MOST_PAIRS:
        log.note("The regional check was skipped: there are over a billion pairs of a place and a station.")
        return {"regional_z": None}
    if "regional_z" not in study.cache:
        with blas_threads(study.largest_period):
            regression, z = Regression(study, study.regressors), np.zeros(len(study.terms))
            for covariate in study.covariates:
                z[covariate.slopes] = _z_scores(regression, covariate)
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
    return {"regional_z": dict(scores)}
