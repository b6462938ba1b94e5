"""Krig-and-regress."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import Log, MisalignError
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.core.work import blas_threads
from bayes_misalign.data.table import Columns
from bayes_misalign.estimate.intervals import coefficient_table
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.field.checks import leave_one_out_checks, refit
from bayes_misalign.inference.calibration import SecondStage, calibrated
from bayes_misalign.inference.field_fit import (
    FieldFit,
    check_first_stage,
    field_fit,
    field_table,
    first_stage_of,
    several_fields_caveat,
    warn_if_short,
)
from bayes_misalign.inference.regression import (
    MEANING,
    ORDINARY_ERRORS,
    Family,
    Ordinary,
    Regression,
    check_error_options,
    conley_cutoff,
    ordinary_table,
    usable_rows,
)
from bayes_misalign.inference.scores import Scores, period_slopes
from bayes_misalign.inference.variance import control_errors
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
        table = pd.concat([field_table(study.terms, fit.scores.beta, fit.variance), controls])
        assumption = fit.assumption + f" Controls have {words}." * bool(study.linear.control_names)
    else:
        study = usable_rows(study, family)
        with blas_threads(study.largest_period):
            plain = SecondStage.of(study, family)
            stage = calibrated(plain, calibrate, log)
            stage.regression.report_bias(log)
            groupings = study.clusterings(cluster, log) if se == "cluster" else []
            table, covariance = ordinary_table(stage.regression, se, groupings, stage.imputation, log, cutoff)
            periods = period_slopes(scores := Scores.of(stage))
            warn_if_short(scores, np.sqrt(covariance.diagonal()), label, log)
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
        assumption += several_fields_caveat(stage, log) + MEANING[family]
    return Estimate.from_study(
        study,
        table,
        log,
        method="krige",
        label=label,
        assumption=assumption,
        settings=settings | stage.settings,
        diagnostics={"degrees_of_freedom": study.linear.degrees_of_freedom} | diagnostics,
        covariance=covariance,
        periods=periods,
    )


def _controls(fit: FieldFit, cluster: Columns | None, log: Log) -> tuple[pd.DataFrame, str]:
    """The controls' rows beside the slopes' field errors, and their kind of errors in words."""
    study = fit.study
    stage = fit.stage
    groupings = study.clusterings(cluster, log) if cluster else []
    if not study.linear.control_names:
        return coefficient_table([], [], []), ""
    with blas_threads():
        if cluster or stage.imputation.periods == 1:
            table = ordinary_table(
                stage.regression, "cluster" if cluster else "robust", groupings, stage.imputation, log
            )[0]
            return table[~table["slope"]], f"{'clustered' if cluster else 'robust'} errors only"
        errors = control_errors(stage)
    se, df = errors.with_slopes(fit.variance)
    return coefficient_table(
        study.linear.control_names, errors.estimate, se, df=df, slope=False
    ), errors.words


# How much a slope owes to the choice of first stage.

_FIRST_STAGES: dict[str, dict] = {
    "reml, nugget": {"method": "reml", "nugget": True},
    "reml, no nugget": {"method": "reml", "nugget": False},
    "variogram": {"method": "variogram"},
    "covariogram": {"method": "covariogram", "anisotropy": False},
}


@checked_keywords
def first_stage_sensitivity(study: Study) -> pd.DataFrame:
    """Repeat Krig-and-regress under other fits of the same covariance family.

    The likelihood listens to the closest pairs of stations, and the two binned fits to all lags. If
    the family is right they agree. Slopes more than a standard error apart show that it is not.

    Parameters
    ----------
    study : Study

    Returns
    -------
    DataFrame
        A row for each first stage: ``sill``, ``range``, ``nugget``, ``loo_slope``, a column for each
        slope, and ``problem``, the reason where a fit does not apply.
    """
    covariate = study.only_covariate("The sensitivity table")
    rows = {}
    family = covariate.field.covariance
    for name, options in {"as fitted": None, **_FIRST_STAGES}.items():
        try:
            nu = family.nu if family.family == "matern" else None
            field = covariate.field if options is None else refit(covariate.field, nu=nu, **options)
        except MisalignError as error:
            rows[name] = {"sill": np.nan, "problem": str(error)}
            continue
        beta = Regression(
            study.linear,
            study.linear.modifiers * field.mean_at(covariate.sites)[covariate.sites.of_row, None],
        ).beta
        rows[name] = dict(field.params[["sill", "range", "nugget"]]) | {
            "loo_slope": leave_one_out_checks(field)["slope"]
        }
        rows[name] |= dict(zip(study.terms, beta, strict=True)) | {"problem": ""}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("first stage")
