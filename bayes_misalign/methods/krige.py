"""Krig-and-regress."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import Log
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.data.tables.table import Columns
from bayes_misalign.estimate.intervals import coefficient_table
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.inference.calibration.checks import check_first_stage
from bayes_misalign.inference.calibration.stage import SecondStage, calibrated
from bayes_misalign.inference.field_fit import FieldFit, field_fit, first_stage_of
from bayes_misalign.inference.regression.families import MEANING, Family, usable_rows
from bayes_misalign.inference.regression.ordinary import (
    ORDINARY_ERRORS,
    Ordinary,
    check_error_options,
    conley_cutoff,
    ordinary_table,
)
from bayes_misalign.inference.variance import field_errors
from bayes_misalign.inference.variance.by_period import period_slopes
from bayes_misalign.inference.variance.controls import control_errors
from bayes_misalign.inference.variance.scores import Scores
from bayes_misalign.study.study import Study

_OVERDISPERSED = 1.3


@checked_keywords
def krige_and_regress(
    study: Study,
    *,
    se: Literal["field"] | Ordinary = "field",
    cluster: Columns | None = None,
    cutoff: float | None = None,
    family: Family = "gaussian",
    calibrate: bool | Literal["auto"] = "auto",
) -> Estimate:
    """Krige the covariate to the outcome sites, then regress; with instruments, in two stages.

    Parameters
    ----------
    study : Study
    se : {"field", "naive", "quasi", "robust", "cluster", "conley"}
        Field errors hold under any correlation of the regression errors, include the first stage's
        uncertainty and, from five periods on, let each period have its own slope. The others treat the
        Kriged values as data. "quasi" is the quasi-Poisson error: "naive", scaled by the dispersion.
    cluster : str or pair of str, optional
        The columns for ``se="cluster"``. Under ``se="field"`` they cluster the controls' errors,
        which on a panel are otherwise clustered by place and by period.
    cutoff : float, optional
        Conley's cutoff; by default three times the field's range.
    family : {"gaussian", "poisson", "bernoulli"}
        With the identity, log or logit link. Groups whose outcomes are all zero, or for "bernoulli" all
        one, are left out and counted.
    calibrate : {"auto", True, False}
        Correct the regressors by how the gauges' own readings regress on their predictions from each
        other. "auto" does so for terms that are not linear, for several fields, and on a long panel of at
        most 50 gauges whose own slope is off by over 5% and one standard error.

    Returns
    -------
    Estimate
    """
    check_error_options(se, cluster, cutoff)
    log = Log()
    label = f"{study.regression_name} ({se} errors)"
    settings: dict[str, Any] = {"se": se, "cluster": cluster}
    settings["cutoff"] = conley_cutoff(study.imputation, cutoff) if se == "conley" else None
    if se == "field":
        fit = field_fit(study, family, calibrate, log)
        study = fit.study
        stage = fit.stage
        diagnostics = fit.diagnostics
        periods = fit.periods
        covariance = fit.variance.covariance
        controls, words = _controls(fit, cluster, log)
        table = pd.concat([field_errors.field_table(study.terms, fit.scores.beta, fit.variance), controls])
        assumption = fit.assumption + f" Controls have {words}." * bool(study.control_names)
    else:
        study = usable_rows(study, family)
        with blas_threads(study.largest_period):
            plain = SecondStage.of(study, family)
            stage = calibrated(plain, calibrate, log)
            stage.regression.report_bias(log)
            groupings = study.clusterings(cluster, log) if se == "cluster" else []
            table, covariance = ordinary_table(stage.regression, se, groupings, stage.imputation, log, cutoff)
            periods = period_slopes(scores := Scores.of(stage))
            field_errors.warn_if_short(scores, np.sqrt(covariance.diagonal()), label, log)
        diagnostics = (
            check_first_stage(study, plain, log, stage.calibrated) | stage.regression.measures_of_fit
        )
        diagnostics |= first_stage_of(
            stage, lambda own: ordinary_table(own.regression, se, groupings, own.imputation, Log(), cutoff)[1]
        )
        if se == "naive" and (dispersion := diagnostics.get("dispersion", 1.0)) > _OVERDISPERSED:
            log.warn(
                f'The counts vary {dispersion:.2f} times as much as these errors assume. Use se="quasi".'
            )
        assumption = f"Assumes {ORDINARY_ERRORS[se]}"
        assumption += ", and strong instruments" * (study.linear.endogenous is not None)
        assumption += ", and ignores the Kriging's uncertainty." if study.covariates else "."
        assumption += field_errors.several_fields_caveat(stage, log) + MEANING[family]
    return Estimate.from_study(
        study,
        table,
        log,
        method="krige",
        label=label,
        assumption=assumption,
        settings=settings | stage.settings,
        diagnostics={"degrees_of_freedom": study.degrees_of_freedom} | diagnostics,
        covariance=covariance,
        periods=periods,
    )


def _controls(fit: FieldFit, cluster: Columns | None, log: Log) -> tuple[pd.DataFrame, str]:
    """The controls' rows beside the slopes' field errors, and their kind of errors in words."""
    study = fit.study
    stage = fit.stage
    groupings = study.clusterings(cluster, log) if cluster else []
    if not study.control_names:
        return coefficient_table([], [], []), ""
    with blas_threads():
        if cluster or stage.imputation.periods == 1:
            table = ordinary_table(
                stage.regression, "cluster" if cluster else "robust", groupings, stage.imputation, log
            )[0]
            return table[~table["slope"]], f"{'clustered' if cluster else 'robust'} errors only"
        errors = control_errors(stage)
    se, df = errors.with_slopes(fit.variance)
    return coefficient_table(study.control_names, errors.estimate, se, df=df, slope=False), errors.words
