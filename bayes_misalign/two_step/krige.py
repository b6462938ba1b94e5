"""Krig-and-regress."""

import pandas as pd

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.options import check_choice, checked_keywords
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.study.study import Study
from bayes_misalign.two_step import field_errors
from bayes_misalign.two_step.regional_check import check_regional_pattern
from bayes_misalign.two_step.regression import (
    ORDINARY_ERRORS,
    Regression,
    check_error_options,
    conley_cutoff,
)


@checked_keywords
def krige_and_regress(
    study: Study,
    *,
    se: str = "field",
    form: str = "auto",
    cluster: str | None = None,
    cutoff: float | None = None,
) -> Estimate:
    """Krige the covariate to the outcome sites, then regress by least squares.

    Parameters
    ----------
    study : Study
    se : {"field", "naive", "robust", "cluster", "conley"}
        Field errors hold under any correlation of the regression errors and include the first
        stage's uncertainty. The others treat the Kriged values as data.
    form : {"auto", "model", "periods"}
        Where field errors take the field's covariance from: its fitted model, or the spread across
        periods. "auto" takes the latter from 20 periods on.
    cluster : str, optional
        The column for ``se="cluster"``. Under ``se="field"`` it clusters the controls' errors.
    cutoff : float, optional
        Conley's cutoff; by default three times the field's range.

    Returns
    -------
    Estimate
    """
    check_choice("se", se, ["field", *ORDINARY_ERRORS])
    check_error_options(se, cluster, cutoff)
    if form != "auto" and se != "field":
        raise InputError('form belongs to se="field".')
    log, label = Log(), f"Krig-and-regress ({se} errors)"
    settings = {
        "se": se,
        "cluster": cluster,
        "cutoff": conley_cutoff(study, cutoff) if se == "conley" else None,
    }
    with blas_threads(study.largest_period):
        regression = Regression(study, study.regressors)
        if se == "field":
            form = settings["form"] = field_errors.choose_form(study, form, log)
            slopes = field_errors.field_table(study, field_errors.Scores.of(regression), form, log)
            ordinary = regression.table("cluster" if cluster else "robust", log, cluster)
            table = pd.concat([slopes, ordinary[~ordinary["slope"]]])
            assumption = field_errors.ASSUMPTIONS[form]
            if study.control_names:
                assumption += f" Controls have {'clustered' if cluster else 'robust'} errors only."
        else:
            table = regression.table(se, log, cluster, cutoff)
            assumption = f"Assumes {ORDINARY_ERRORS[se]}, and ignores the first stage's uncertainty."
            field_errors.warn_if_too_short(regression, table["se"][table["slope"]].to_numpy(), label, log)
    assumption += field_errors.several_fields_caveat(regression, log)
    regional = check_regional_pattern(study, log)
    return Estimate.from_study(
        study,
        table,
        log,
        method="krige",
        label=label,
        assumption=assumption,
        settings=settings,
        diagnostics={"degrees_of_freedom": study.degrees_of_freedom} | regional,
    )
