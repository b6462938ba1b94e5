"""Krig-and-GLS."""

import numpy as np

from bayes_misalign.core.errors import Log
from bayes_misalign.core.options import check_choice, checked_keywords
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.estimate.result import Estimate, coefficient_table
from bayes_misalign.study.study import Study
from bayes_misalign.two_step import field_errors
from bayes_misalign.two_step.error_model import (
    ERROR_WORDS,
    ErrorFit,
    OutcomeModel,
    error_groups,
    kriging_errors,
    warn_of_weights,
)
from bayes_misalign.two_step.regional_check import check_regional_pattern
from bayes_misalign.two_step.regression import Regression


@checked_keywords
def krige_and_gls(
    study: Study,
    *,
    errors: str = "spatial",
    cluster: str | None = None,
    se: str = "field",
    form: str = "auto",
    progressbar: bool = True,
) -> Estimate:
    """Krige, then regress by feasible generalised least squares.

    The residuals' covariance is the Kriging error's plus an error model fitted by REML.

    Parameters
    ----------
    study : Study
    errors : {"spatial", "cluster", "independent"}
    cluster : str, optional
        The column for ``errors="cluster"``.
    se : {"field", "model"}
        Field errors stay valid if the error model is wrong; "model" trusts it.
    form : {"auto", "model", "periods"}
        As in `krige_and_regress`.
    progressbar : bool

    Returns
    -------
    Estimate
        Of the slopes alone, with the error model's parameters in its diagnostics.
    """
    check_choice("se", se, ["field", "model"])
    log = Log()
    groups, form = error_groups(study, errors, cluster, log), field_errors.choose_form(study, form, log)
    warn_of_weights(study, log)
    with blas_threads(study.largest_period):
        model = OutcomeModel(study, errors, groups, study.root_weights**2, "Krig-and-GLS")
        fit = ErrorFit(
            Regression(study, study.regressors),
            model,
            kriging_errors(study, "Krig-and-GLS"),
            log,
            progressbar,
        )
        scores = field_errors.Scores(*fit.generalised_least_squares())
        if se == "field":
            table, assumption = (
                field_errors.field_table(study, scores, form, log),
                field_errors.ASSUMPTIONS[form],
            )
        else:
            variance = scores.bread.diagonal() + field_errors.first_stage_variance(
                study.covariates[0], scores.sensitivity(study.covariates[0])
            )
            table = coefficient_table(
                study.terms, scores.beta, np.sqrt(variance), df=study.degrees_of_freedom
            )
            assumption = f"Assumes the field's fitted model and {ERROR_WORDS[errors]}."
    regional = check_regional_pattern(study, log)
    return Estimate.from_study(
        study,
        table,
        log,
        method="gls",
        label=f"Krig-and-GLS ({se} errors)",
        assumption=assumption,
        settings={"errors": errors, "cluster": cluster, "se": se, "form": form},
        diagnostics={"error_model": fit.params} | regional,
    )
