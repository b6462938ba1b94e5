"""Krig-and-GLS."""

from typing import Literal

import numpy as np

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.options import check_choice, checked_keywords
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.estimate.intervals import coefficient_table
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.inference.calibration.checks import check_first_stage
from bayes_misalign.inference.calibration.stage import SecondStage
from bayes_misalign.inference.likelihood.error_fit import ErrorFit, kriging_errors
from bayes_misalign.inference.likelihood.error_model import ERROR_WORDS, Errors, error_groups, warn_of_weights
from bayes_misalign.inference.likelihood.gls_calibration import calibrated_gls
from bayes_misalign.inference.likelihood.outcome_model import OutcomeModel
from bayes_misalign.inference.variance import field_errors
from bayes_misalign.inference.variance.by_period import period_slopes
from bayes_misalign.inference.variance.variance import Form, choose_form, score_variance
from bayes_misalign.study.imputation.imputation import count_periods
from bayes_misalign.study.rows.timeline import FEWEST_PERIODS
from bayes_misalign.study.study import Study


@checked_keywords
def krige_and_gls(
    study: Study,
    *,
    errors: Errors = "spatial",
    cluster: str | None = None,
    se: Literal["field", "model"] = "field",
    form: Form = "auto",
    calibrate: bool | Literal["auto"] = "auto",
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
    calibrate : {"auto", True, False}
        Correct the slopes by how hidden gauges' readings regress on their predictions, under these same
        weights.
        "auto" does so for field errors from five periods on.
    progressbar : bool

    Returns
    -------
    Estimate
        Of the slopes alone, with the error model's parameters in its diagnostics.
    """
    check_choice("se", se, ["field", "model"])
    check_choice("calibrate", calibrate, ["auto", True, False])
    if calibrate is True and se == "model":
        raise InputError('calibrate=True goes with se="field", which holds the calibration\'s own noise.')
    log = Log()
    name = "Krig-and-GLS"
    groups = error_groups(study, errors, cluster, log)
    chosen = choose_form(study.imputation, form, log)
    warn_of_weights(study.linear, log)
    covariate = study.only_covariate(name)
    with blas_threads(study.largest_period):
        plain = SecondStage.of(study)
        model = OutcomeModel(study.linear, covariate, errors, groups, study.root_weights**2, name)
        fit = ErrorFit(plain.regression, covariate, model, kriging_errors(covariate, name), log, progressbar)
        stage = plain
        scores = fit.generalised_least_squares(study.imputation.cells.period)
        on_panel = se == "field" and count_periods(study.imputation) >= FEWEST_PERIODS
        if on_panel if calibrate == "auto" else calibrate:
            stage, scores = calibrated_gls(plain, study.gauges, study.absorbs, fit, scores) or (stage, scores)
            if stage.calibrated:
                log.note(
                    "The slopes were calibrated at the gauges, by a factor of "
                    f"{1 / stage.imputation.mixing[0, 0]:.2f}."
                )
            else:
                log.warn(
                    f"{name} could not be calibrated at these gauges, and may be biased. Prefer "
                    "krige_and_regress."
                )
        variance = score_variance(stage, scores, form, log)
        if se == "field":
            table = field_errors.field_table(study.terms, scores.beta, variance)
            covariance = variance.covariance
            assumption = field_errors.assumption_of(variance, study.imputation)
            field_errors.warn_of_fixed_patterns(plain, log, form)
            field_errors.warn_of_scant_data(stage, variance, log)
        else:
            covariance = scores.bread + np.diag(variance.parts["parameters"].diagonal())
            table = coefficient_table(
                study.terms, scores.beta, np.sqrt(covariance.diagonal()), df=study.degrees_of_freedom
            )
            assumption = f"Assumes the field's fitted model and {ERROR_WORDS[errors]}."
        field_errors.warn_if_moved(plain, scores.beta, variance, name, log)
    checks = check_first_stage(plain, log, calibrated=stage.calibrated)
    return Estimate.from_study(
        study,
        table,
        log,
        method="gls",
        label=f"Krig-and-GLS ({se} errors)",
        assumption=assumption,
        settings={
            "errors": errors,
            "cluster": cluster,
            "se": se,
            "form": chosen,
            "calibrate": stage.calibrated,
        },
        diagnostics={"error_model": fit.params} | checks,
        covariance=covariance,
        periods=period_slopes(stage, scores.beta, scores.periods, list(variance.jackknives.values())),
    )
