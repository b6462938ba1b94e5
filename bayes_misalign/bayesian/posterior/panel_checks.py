"""Checks of the posterior's assumption that periods are independent draws from the fitted field."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from bayes_misalign.core.errors import Log
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.study.timeline import FEWEST_PERIODS
from bayes_misalign.two_step.error_fit import ErrorFit
from bayes_misalign.two_step.field_errors import warn_if_moved
from bayes_misalign.two_step.outcome_model import OutcomeModel
from bayes_misalign.two_step.score import Variance, full_variance
from bayes_misalign.two_step.stage import Stage
from bayes_misalign.two_step.weather import count_periods

_LEAST_COVERAGE = 0.90


def _warn_if_short(variance: Variance, assumed: np.ndarray, log: Log) -> None:
    """Warn if a 95% interval from the `assumed` variance would cover under 90% by the field errors'."""
    ratio = float(np.sqrt(variance.covariance.diagonal() / assumed).max())
    if (coverage := 2 * ndtr(ndtri(0.975) / ratio) - 1) < _LEAST_COVERAGE:
        log.warn(
            "The posterior takes periods as independent draws from the fitted field. Field standard errors "
            f"are {ratio:.1f} times what that implies, so its interval is too short: at 95% it covers about "
            f"{coverage:.0%}. Use krige_and_regress."
        )


def check_against_field_errors(stage: Stage, model: OutcomeModel, posterior: Any, log: Log) -> None:
    """On a panel, test the posterior against other periods' weather, and against Krig-and-regress."""
    if count_periods(stage.imputation) < FEWEST_PERIODS:
        return
    params, (covariate,) = (
        {name: float(posterior[name].median()) for name in model.names},
        stage.covariates,
    )
    with blas_threads(covariate.field.largest_period):
        signals = covariate.field.error_covariances(covariate.sites)
        fit = ErrorFit(stage.regression, covariate, model, signals, log, False, params)
        variance = full_variance(stage, fit.generalised_least_squares())
    _warn_if_short(variance, posterior["beta"].var(["chain", "draw"]).values, log)
    warn_if_moved(stage, posterior["beta"].mean(["chain", "draw"]).values, variance, "The posterior", log)


def warn_if_periods_are_alike(stage: Stage, log: Log) -> None:
    """For a model that has no field errors of its own: see what the panel adds to Krig-and-regress's."""
    if count_periods(stage.imputation) < FEWEST_PERIODS:
        return
    with blas_threads():
        variance = full_variance(stage)
    shared = variance.parts["parameters"] + variance.parts.get("lasting", 0.0)
    _warn_if_short(variance, (variance.modelled + shared).diagonal(), log)
