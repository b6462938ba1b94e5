"""How much a slope owes to the choice of first stage."""

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import MisalignError
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.field.kriged.checks import leave_one_out_checks, refit
from bayes_misalign.inference.regression.regression import Regression
from bayes_misalign.study.study import Study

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
            study.linear, study.modifiers * field.mean_at(covariate.sites)[covariate.sites.of_row, None]
        ).beta
        rows[name] = dict(field.params[["sill", "range", "nugget"]]) | {
            "loo_slope": leave_one_out_checks(field)["slope"]
        }
        rows[name] |= dict(zip(study.terms, beta, strict=True)) | {"problem": ""}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("first stage")
