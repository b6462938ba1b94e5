"""The two-step bootstrap."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from bayes_misalign.core.arrays import normal_draws
from bayes_misalign.core.errors import FitError, InputError, Log, check_size
from bayes_misalign.core.options import Seed, check_count, checked_keywords, resolve_seed
from bayes_misalign.core.projection import Reweighting
from bayes_misalign.core.work import blas_threads, run_tasks, track
from bayes_misalign.data.table import Columns
from bayes_misalign.estimate.intervals import table_of_draws
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.field.rekriging import ParameterDraws, Redraws
from bayes_misalign.inference.calibration import SecondStage
from bayes_misalign.inference.field_fit import (
    field_fit,
    several_fields_caveat,
    unchecked_fit,
    warn_if_short_of,
)
from bayes_misalign.inference.regression import MEANING, Family
from bayes_misalign.inference.scores import Scores
from bayes_misalign.inference.variance import control_errors, of_gauges
from bayes_misalign.study.study import Study

# The paper's bootstrap: draw the covariance parameters, Krige again, resample the rows, and regress.


@dataclass
class _Resampler:
    """All that a worker needs to turn drawn parameters into drawn coefficients."""

    stages: list[Redraws]
    jacobians: list[Any]
    constant: np.ndarray
    mixing: np.ndarray
    cell: np.ndarray
    y: np.ndarray
    modifiers: np.ndarray
    controls: np.ndarray
    effects: Reweighting | None
    weights: np.ndarray
    units: np.ndarray

    def __call__(self, task: tuple[np.random.SeedSequence, list[list[np.ndarray]]]) -> np.ndarray:
        seed, points = task
        rng = np.random.default_rng(seed)
        count = len(points[0][0])
        # One column more than the coefficients, for the outcome: (draws, rows, columns).
        fixed = np.column_stack([self.modifiers, self.controls, self.y])
        tables = np.repeat(fixed[None], count, axis=0)
        parts = zip(self.jacobians, self.stages, points, strict=True)
        moving = sum(jacobian @ stage.draw(own, rng).T for jacobian, stage, own in parts)
        values = (
            self.constant + np.reshape(np.transpose(moving), (count, len(self.constant), -1)) @ self.mixing.T
        )
        tables[:, :, : len(self.mixing)] *= np.take(values, self.cell, axis=1)

        size = self.units.max() + 1
        picks = rng.integers(size, size=(count, size)) + size * np.arange(count)[:, None]
        times = np.bincount(picks.ravel(), minlength=count * size).reshape(count, size)
        roots = np.sqrt(times[:, self.units] * self.weights)
        tables *= roots[:, :, None]
        sizes = np.sqrt(np.einsum("drc,drc->dc", tables, tables))
        if self.effects:
            for table, root in zip(tables, roots, strict=True):
                table[:] = self.effects.absorb(table, root)
        return _solve(tables, sizes)


def _solve(tables: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Regress each table's last column on the others; NaN where a resample leaves a term undetermined."""
    sizes = np.where(sizes > 0, sizes, 1.0)
    triangles = np.linalg.qr(tables, mode="r") / sizes[:, None, :]
    left, values, right = np.linalg.svd(triangles[:, :, :-1], full_matrices=False)
    alive = values > 1e-10
    rotated = np.einsum("dri,dr->di", left, triangles[:, :, -1]) * alive / np.where(alive, values, 1.0)
    coefficients = np.einsum("dij,di->dj", right, rotated) * sizes[:, -1:] / sizes[:, :-1]
    undetermined = np.einsum("dij,di->dj", right**2, ~alive) > 1e-10
    return np.where(undetermined, np.nan, coefficients)


def _resampler(stage: SecondStage, stages: list[Redraws], units: np.ndarray) -> _Resampler:
    """The regressors follow the redrawn Kriging means to first order, which is exact for linear terms."""
    imputation = stage.imputation
    model = stage.regression.model
    working = stage.regression.working
    mixing = imputation.mixing[model.feature_of]
    pairs = zip(imputation.jacobians, stage.covariates, strict=True)
    fitted = np.sum([jacobian @ item.field.mean_at(item.sites) for jacobian, item in pairs], axis=0)
    return _Resampler(
        stages,
        imputation.jacobians,
        imputation.values[:, model.feature_of] - fitted.reshape(len(imputation.cells), -1) @ mixing.T,
        mixing,
        imputation.of_row,
        working.y,
        model.modifiers,
        model.controls,
        Reweighting(model.effects) if model.effects else None,
        working.root_weights**2,
        units,
    )


@dataclass(frozen=True)
class RowBootstrap:
    """The options of `two_step_bootstrap` that say how to run it."""

    draws: int
    trend: bool | str
    interpolate: bool
    cores: int
    scheduler: Any
    progressbar: bool

    def run(
        self, stage: SecondStage, units: np.ndarray, seed: int, log: Log
    ) -> tuple[np.ndarray, list[dict[tuple[str, str], np.ndarray]], list[float]]:
        """All coefficients' draws, NaN where undetermined; the parameters'; the interpolants' errors."""
        model = stage.regression.model
        size = max(
            len(model) * (len(model.terms) + len(model.control_names) + 1), stage.imputation.cells.average.nnz
        )
        batch = int(np.clip(2_000_000 // size, 1, 100))
        starts = range(0, self.draws, batch)
        first_seed, *seeds = np.random.SeedSequence(seed).spawn(1 + len(starts))
        rng = np.random.default_rng(first_seed)
        stages = []
        points = []
        parameters = []
        for covariate in stage.covariates:
            vary = (
                len(covariate.field.stations.design.names) > 1 if self.trend == "auto" else bool(self.trend)
            )
            redraws, drawn, named = Redraws.prepare(
                covariate.field, covariate.sites, self.draws, vary, rng, log
            )
            stages.append(redraws.interpolated(drawn, self.progressbar) if self.interpolate else redraws)
            points.append(drawn)
            parameters.append(named)
        tasks = [
            (own, [[part[start : start + batch] for part in drawn] for drawn in points])
            for own, start in zip(seeds, starts, strict=True)
        ]
        results = run_tasks(
            _resampler(stage, stages, units), tasks, cores=self.cores, scheduler=self.scheduler
        )
        coefficients = np.vstack(list(track(results, "Bootstrap batches", len(tasks), self.progressbar)))
        if stage.calibrated:
            noise = of_gauges(Scores.of(stage), stage.regression.bread)
            coefficients[:, : len(model.terms)] += normal_draws(noise, self.draws, rng)
        errors = [part.error for redraws in stages for part in redraws.stages]
        return coefficients, parameters, [error for error in errors if error is not None]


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
            if study.linear.control_names:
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
    names = np.array(study.linear.control_names, dtype=object)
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
