"""Krig-and-GLS."""

from typing import Literal

import numpy as np

from bayes_misalign.core.errors import Log
from bayes_misalign.core.options import check_choice, checked_keywords
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.estimate.intervals import coefficient_table
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.study.study import Study
from bayes_misalign.two_step import field_errors
from bayes_misalign.two_step.checks import check_first_stage
from bayes_misalign.two_step.error_fit import ErrorFit, kriging_errors
from bayes_misalign.two_step.error_model import ERROR_WORDS, Errors, error_groups, warn_of_weights
from bayes_misalign.two_step.outcome_model import OutcomeModel
from bayes_misalign.two_step.score import Form, choose_form, score_variance
from bayes_misalign.two_step.stage import Stage


@checked_keywords
def krige_and_gls(
    study: Study,
    *,
    errors: Errors = "spatial",
    cluster: str | None = None,
    se: Literal["field", "model"] = "field",
    form: Form = "auto",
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
    groups, chosen = error_groups(study, errors, cluster, log), choose_form(study.imputation, form, log)
    warn_of_weights(study.linear, log)
    with blas_threads(study.largest_period):
        covariate, stage = study.only_covariate(name := "Krig-and-GLS"), Stage.of(study)
        model = OutcomeModel(study.linear, covariate, errors, groups, study.root_weights**2, name)
        fit = ErrorFit(stage.regression, covariate, model, kriging_errors(covariate, name), log, progressbar)
        scores = fit.generalised_least_squares()
        variance = score_variance(stage, scores, form, log)
        if se == "field":
            table, covariance = (
                field_errors.field_table(study.terms, scores.beta, variance),
                variance.covariance,
            )
            assumption = field_errors.ASSUMPTIONS[chosen]
            field_errors.warn_of_fixed_patterns(stage, log)
        else:
            covariance = scores.bread + np.diag(variance.parts["parameters"].diagonal())
            table = coefficient_table(
                study.terms, scores.beta, np.sqrt(covariance.diagonal()), df=study.degrees_of_freedom
            )
            assumption = f"Assumes the field's fitted model and {ERROR_WORDS[errors]}."
        field_errors.warn_if_moved(stage, scores.beta, variance, name, log)
    checks = check_first_stage(stage, log)
    return Estimate.from_study(
        study,
        table,
        log,
        method="gls",
        label=f"Krig-and-GLS ({se} errors)",
        assumption=assumption,
        settings={"errors": errors, "cluster": cluster, "se": se, "form": chosen},
        diagnostics={"error_model": fit.params} | checks,
        covariance=covariance,
    )
