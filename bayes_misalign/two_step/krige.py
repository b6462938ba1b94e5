"""Krig-and-regress."""

from typing import Any, Literal

import pandas as pd

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.options import check_choice, checked_keywords
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.data.tables import Columns
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.study.study import Study
from bayes_misalign.two_step import field_errors
from bayes_misalign.two_step.checks import check_first_stage
from bayes_misalign.two_step.families import MEANING, Family, usable_rows
from bayes_misalign.two_step.ordinary import (
    ORDINARY_ERRORS,
    Ordinary,
    check_error_options,
    conley_cutoff,
    ordinary_table,
)
from bayes_misalign.two_step.score import Form, Scores, full_variance, score_variance
from bayes_misalign.two_step.stage import Stage, calibrated


@checked_keywords
def krige_and_regress(
    study: Study,
    *,
    se: Literal["field"] | Ordinary = "field",
    form: Form = "auto",
    cluster: Columns | None = None,
    cutoff: float | None = None,
    family: Family = "gaussian",
    calibrate: bool | Literal["auto"] = "auto",
) -> Estimate:
    """Krige the covariate to the outcome sites, then regress.

    Parameters
    ----------
    study : Study
    se : {"field", "naive", "robust", "cluster", "conley"}
        Field errors hold under any correlation of the regression errors and include the first
        stage's uncertainty. The others treat the Kriged values as data.
    form : {"auto", "model", "periods"}
        Where field errors take the anomalies' covariance from: the fitted model, or the spread across
        periods. "auto" takes the latter from 20 periods on, and alone adds the parts that real panels
        need: serial correlation, and places and gauges that always swing more than their neighbours.
    cluster : str or pair of str, optional
        The columns for ``se="cluster"``. Under ``se="field"`` they cluster the controls' errors.
    cutoff : float, optional
        Conley's cutoff; by default three times the field's range.
    family : {"gaussian", "poisson", "bernoulli"}
        With the identity, log or logit link. Groups whose outcomes are all zero, or for "bernoulli" all
        one, are left out and counted.
    calibrate : {"auto", True, False}
        Correct the regressors by how the gauges' own readings regress on their predictions from each
        other. "auto" does so for terms that are not linear, and for several fields.

    Returns
    -------
    Estimate
    """
    check_choice("se", se, ["field", *ORDINARY_ERRORS])
    check_error_options(se, cluster, cutoff)
    if form != "auto" and se != "field":
        raise InputError('form belongs to se="field".')
    log, label = Log(), f"Krig-and-regress ({se} errors)"
    settings: dict[str, Any] = {
        "se": se,
        "cluster": cluster,
        "cutoff": conley_cutoff(study.field, cutoff) if se == "conley" else None,
    }
    with blas_threads(study.largest_period):
        plain, diagnostics = Stage.of(study := usable_rows(study, family), family), {}
        regression = (stage := calibrated(plain, calibrate, log)).regression
        groupings = study.clusterings(cluster, log) if cluster or se == "cluster" else []
        if se == "field":
            variance = score_variance(stage, Scores.of(regression), form, log)
            settings["form"], covariance = variance.form, variance.covariance
            ordinary = ordinary_table(
                regression, "cluster" if cluster else "robust", groupings, stage.imputation
            )[0]
            table = pd.concat(
                [
                    field_errors.field_table(study.terms, regression.beta, variance),
                    ordinary[~ordinary["slope"]],
                ]
            )
            assumption, diagnostics = (
                field_errors.ASSUMPTIONS[variance.form],
                field_errors.variance_shares(study.terms, variance),
            )
            if study.control_names:
                assumption += f" Controls have {'clustered' if cluster else 'robust'} errors only."
            field_errors.warn_of_fixed_patterns(plain, log)
        else:
            table, covariance = ordinary_table(regression, se, groupings, stage.imputation, cutoff)
            assumption = f"Assumes {ORDINARY_ERRORS[se]}, and ignores the first stage's uncertainty."
            field_errors.warn_if_short_of(
                full_variance(stage), table["se"][table["slope"]].to_numpy(), label, log
            )
    diagnostics |= check_first_stage(plain, log, calibrated=stage.calibrated)
    return Estimate.from_study(
        study,
        table,
        log,
        method="krige",
        label=label,
        assumption=assumption + field_errors.several_fields_caveat(stage, log) + MEANING[family],
        settings=settings | stage.settings,
        diagnostics={"degrees_of_freedom": study.degrees_of_freedom} | diagnostics,
        covariance=covariance,
    )
