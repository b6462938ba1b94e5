"""Krig-and-GLS."""

from dataclasses import replace
from typing import Literal

import numpy as np

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.core.projection import Effect
from bayes_misalign.core.work import blas_threads
from bayes_misalign.estimate.intervals import coefficient_table
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.inference.efficient import against_unweighted, efficient_fit
from bayes_misalign.inference.error_models import (
    ERROR_WORDS,
    ErrorFit,
    Errors,
    OutcomeModel,
    error_groups,
    kriging_errors,
    warn_of_weights,
)
from bayes_misalign.inference.field_fit import FieldFit, field_table, unchecked_fit
from bayes_misalign.study.study import Study

_NAME = "Krig-and-GLS"


@checked_keywords
def krige_and_gls(
    study: Study,
    *,
    errors: Errors = "spatial",
    cluster: str | None = None,
    se: Literal["field", "model"] = "field",
    calibrate: bool | Literal["auto"] = "auto",
    progressbar: bool = True,
) -> Estimate:
    """Krige, then regress by feasible generalised least squares.

    The residuals' covariance is the Kriging error's plus an error model fitted by REML. On a panel, or
    when it is calibrated, it is the efficient moments' estimator, which learns the errors' covariance itself.

    Parameters
    ----------
    study : Study
    errors : {"spatial", "cluster", "independent"}
    cluster : str, optional
        The column for ``errors="cluster"``.
    se : {"field", "model"}
        Field errors stay valid if the error model is wrong; "model" trusts it.
    calibrate : {"auto", True, False}
        As for the efficient moments.
    progressbar : bool

    Returns
    -------
    Estimate
        Of the slopes alone, with the error model's parameters, or the weights, in its diagnostics.
    """
    if calibrate is True and se == "model":
        raise InputError('calibrate=True goes with se="field", which holds the calibration\'s own noise.')
    log = Log()
    groups = error_groups(study, errors, cluster, log)
    if se == "field" and (study.imputation.on_panel or calibrate is True):
        fit = efficient_fit(study, "gaussian", calibrate, log, progressbar)
    else:
        fit = _under_error_model(study, errors, groups, log, progressbar)
    table = field_table(study.terms, fit.scores.beta, fit.variance)
    covariance = fit.variance.covariance
    assumption = fit.assumption
    if se == "model":
        covariance = fit.scores.bread + np.diag(fit.variance.parts["parameters"].diagonal())
        errors_at = np.sqrt(covariance.diagonal())
        table = coefficient_table(study.terms, fit.scores.beta, errors_at, df=study.linear.degrees_of_freedom)
        assumption = f"Assumes the field's fitted model and {ERROR_WORDS[errors]}."
    return Estimate.from_study(
        study,
        table,
        log,
        method="gls",
        label=f"{_NAME} ({se} errors)",
        assumption=assumption,
        settings={"errors": errors, "cluster": cluster, "se": se, "calibrate": fit.stage.calibrated},
        diagnostics=fit.diagnostics,
        covariance=covariance,
        periods=fit.periods,
    )


def _under_error_model(
    study: Study, errors: str, groups: Effect | None, log: Log, progressbar: bool
) -> FieldFit:
    warn_of_weights(study.linear, log)
    covariate = study.only_covariate(_NAME)
    unweighted = unchecked_fit(study, "gaussian", False, log)
    plain = unweighted.plain
    with blas_threads(study.largest_period):
        model = OutcomeModel(study.linear, covariate, errors, groups, study.linear.root_weights**2, _NAME)
        found = ErrorFit(
            plain.regression, covariate, model, kriging_errors(covariate, _NAME), log, progressbar
        )
        fit = FieldFit.of(study, plain, found.generalised_least_squares(plain), log)
    return replace(
        fit,
        diagnostics={
            "error_model": found.params,
            "against_unweighted": against_unweighted(fit, unweighted, log),
        },
    ).checked(log)
