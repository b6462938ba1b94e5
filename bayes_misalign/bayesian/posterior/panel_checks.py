"""Checks of the posterior's assumption that periods are independent draws from the fitted field."""

from typing import Any

import numpy as np

from bayes_misalign.core.errors import Log
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.two_step.error_model import ErrorFit, OutcomeModel
from bayes_misalign.two_step.field_errors import CLEARLY_LARGER, warn_if_moved, warn_if_short_of
from bayes_misalign.two_step.score import FEWEST_PERIODS, count_periods, full_variance
from bayes_misalign.two_step.stage import Stage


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
    warn_if_short_of(variance, posterior["beta"].std(["chain", "draw"]).values, "The posterior", log)
    warn_if_moved(stage, posterior["beta"].mean(["chain", "draw"]).values, variance, "The posterior", log)


def warn_if_periods_are_alike(stage: Stage, log: Log) -> None:
    """For a model that has no field errors of its own: see what the panel adds to Krig-and-regress's."""
    if count_periods(stage.imputation) < FEWEST_PERIODS:
        return
    with blas_threads():
        variance = full_variance(stage)
    shared = variance.parts["parameters"] + variance.parts.get("lasting", 0.0)
    ratio = float(np.sqrt(variance.covariance.diagonal() / (variance.modelled + shared)).max())
    if ratio > CLEARLY_LARGER:
        log.warn(
            "The posterior takes periods as independent draws from the fitted field. Here field standard "
            f"errors are {ratio:.1f} times what that implies, so its interval is likely too short. Use "
            "krige_and_regress."
        )
