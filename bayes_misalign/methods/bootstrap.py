"""The two-step bootstrap."""

from typing import Any, Literal

import numpy as np

from bayes_misalign.core.errors import FitError, InputError, Log
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.options import Seed, check_count, checked_keywords, resolve_seed
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.data.tables.table import Columns
from bayes_misalign.estimate.intervals import table_of_draws
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.field.predict.rekriging import ParameterDraws
from bayes_misalign.inference.field_fit import field_fit, unchecked_fit
from bayes_misalign.inference.regression.families import MEANING, Family
from bayes_misalign.inference.variance.controls import control_errors
from bayes_misalign.inference.variance.field_errors import several_fields_caveat, warn_if_short_of
from bayes_misalign.methods.row_bootstrap import RowBootstrap
from bayes_misalign.study.study import Study

_OF_WEATHER = "Draws other periods and new weather, which gives the interval of field errors. "
_OF_ROWS = (
    "Covers the slope in the surveyed population, given the realised fields; under spatially "
    "correlated errors it does not cover the model's slope."
)


@checked_keywords
def two_step_bootstrap(
    study: Study,
    *,
    draws: int = 1000,
    resample: Literal["auto", "rows", "weather"] = "auto",
    cluster: Columns | None = None,
    trend: bool | Literal["auto"] = "auto",
    family: Family = "gaussian",
    calibrate: bool | Literal["auto"] = "auto",
    interpolate: bool = True,
    random_seed: Seed = None,
    cores: int = 1,
    scheduler: Any = None,
    progressbar: bool = True,
) -> Estimate:
    """Draw the covariance parameters, resample the rows or the weather, and regress.

    Parameters
    ----------
    study : Study
    draws : int
    resample : {"auto", "rows", "weather"}
        "rows" is the paper's: it Kriges again and resamples the rows, which takes them as independent.
        "weather" draws the slopes that other periods and new weather would give, as field errors have
        them. It covers under any correlation of the errors. "auto" takes
        "weather" for a panel, and "rows" for one period or with `cluster`.
    cluster : str, optional
        Resample whole groups of this column.
    trend : {"auto", True, False}
        Also draw the trend's coefficients (the paper's appendix C). "auto" does so unless the
        field's mean is constant. New weather always brings its own trend.
    family, calibrate : optional
        As in `krige_and_regress`. A count or binary model takes one Newton step in each draw.
    interpolate : bool
        Replace the repeated Kriging by an interpolant where that passes its check.
    random_seed : int or Generator, optional
    cores : int
    scheduler : str or distributed.Client, optional
        Resample rows on a Dask cluster. Neither this nor `cores` changes the result.
    progressbar : bool

    Returns
    -------
    Estimate
        The draws' mean, standard deviation and percentile interval. `idata` holds them as one chain.
    """
    check_size("The bootstrap", "bootstrap draws", draws := check_count("draws", draws, 2), "Use fewer.")
    check_count("cores", cores)
    if resample == "auto":
        one_map = study.imputation.periods == 1 and not study.unfit_for_gauges
        resample = "rows" if cluster is not None or one_map else "weather"
    if resample == "rows":
        study.kriged_fields("The bootstrap of rows")
    if resample == "weather" and cluster is not None:
        raise InputError('cluster= resamples groups of rows, so it goes with resample="rows".')
    log = Log()
    seed = resolve_seed(random_seed)
    periods = None
    with blas_threads(study.largest_period):
        if resample == "weather":
            fit = field_fit(study, family, calibrate, log)
            study = fit.study
            stage = fit.stage
            assumption = _OF_WEATHER + fit.assumption
            rng = np.random.default_rng(seed)
            coefficients = fit.scale.draws(draws, rng)
            if study.control_names:
                controls = control_errors(stage).draws(coefficients - fit.scores.beta, rng)
                coefficients = np.hstack([coefficients, controls])
            parameters: list[ParameterDraws] = []
            errors: list[float] = []
            periods = fit.periods
        else:
            fit = unchecked_fit(study, family, calibrate, log)
            study = fit.study
            stage = fit.stage
            stage.regression.report_bias(log)
            units = (
                np.argsort(study.linear.canonical_order)
                if cluster is None
                else study.clusters(cluster, log).codes
            )
            rows = RowBootstrap(draws, trend, interpolate, cores, scheduler, progressbar)
            coefficients, parameters, errors = rows.run(stage, units, seed, log)
            assumption = _OF_ROWS + several_fields_caveat(stage, Log(silent=True)) + MEANING[family]
        dataset = _as_dataset(study, coefficients, parameters, log)
        if resample == "rows":
            spread = dataset["beta"].values[0].std(axis=0, ddof=1)
            warn_if_short_of(fit.variance, spread, "Two-step bootstrap", log)
    if draws < 200:
        log.warn(f"{draws} bootstrap draws are too few for a 95% interval. Use 1,000 or more.")
    settings = {"draws": draws, "resample": resample, "cluster": cluster, "trend": trend, "random_seed": seed}
    return Estimate.from_study(
        study,
        table_of_draws(dataset, log if resample == "weather" else None),
        log,
        method="bootstrap",
        label="Two-step bootstrap",
        assumption=assumption,
        settings=settings | stage.settings,
        diagnostics={"interpolated": bool(errors), "interpolation_error": max(errors, default=None)}
        | stage.regression.measures_of_fit,
        groups={"posterior": dataset},
        periods=periods,
    )


def _as_dataset(study: Study, coefficients: np.ndarray, parameters: list[ParameterDraws], log: Log) -> Any:
    """The draws as one chain, without the resamples or the controls that are undetermined."""
    import xarray as xr

    slopes, controls = np.split(coefficients, [len(study.terms)], axis=1)
    usable = ~np.isnan(slopes).any(axis=1)
    lost = f"{(~usable).sum()} of {len(usable)} resamples leave a slope unidentified"
    if usable.mean() < 0.9:
        raise FitError(f"{lost}: too few rows inform it.")
    if not usable.all():
        log.note(f"{lost} and were left out.")
    names = np.array(study.control_names, dtype=object)
    complete = ~np.isnan(controls[usable]).any(axis=0)
    if not complete.all():
        log.note(
            f"Controls that some resamples leave undetermined are not listed: {', '.join(names[~complete])}."
        )
    dims = ("chain", "draw")
    variables: dict[str, Any] = {"beta": ((*dims, "term"), slopes[None, usable])}
    coords: dict[str, Any] = {"chain": [0], "draw": np.arange(usable.sum()), "term": study.terms}
    if complete.any():
        variables["gamma"] = ((*dims, "control"), controls[None, usable][..., complete])
        coords["control"] = list(names[complete])
    for number, named in enumerate(parameters, 1):
        tag = f"_{number}" * (len(parameters) > 1)
        variables |= {
            name + tag + period: (dims, values[None, usable]) for (name, period), values in named.items()
        }
    return xr.Dataset(variables, coords, {"draws_are": "two-step bootstrap replicates, not a posterior"})
