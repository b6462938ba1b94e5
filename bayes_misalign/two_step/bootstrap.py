"""The paper's two-step bootstrap."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from bayes_misalign.core.errors import FitError, Log
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.options import Seed, check_choice, check_count, checked_keywords, resolve_seed
from bayes_misalign.core.parallel import blas_threads, run_tasks
from bayes_misalign.core.progress import track
from bayes_misalign.data.projection import Reweighting
from bayes_misalign.data.tables import Columns
from bayes_misalign.estimate.intervals import coefficient_table
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.field.rekriging import Redraws
from bayes_misalign.study.study import Study
from bayes_misalign.two_step.families import MEANING, Family, usable_rows
from bayes_misalign.two_step.field_errors import several_fields_caveat, warn_if_short_of
from bayes_misalign.two_step.score import Scores, full_variance, gauge_covariances, positive_part
from bayes_misalign.two_step.stage import Stage, calibrated

ASSUMPTION = (
    "Covers the slope in the surveyed population, given the realised fields; under spatially "
    "correlated errors it does not cover the model's slope."
)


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
        rng, count = np.random.default_rng(seed), len(points[0][0])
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


def _calibration_noise(stage: Stage, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draws of the error that the estimated calibration leaves in the slopes."""
    weather, excess = gauge_covariances(stage, Scores.of(stage.regression))
    covariance = weather + positive_part(excess, stage.regression.bread)
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    return scale * rng.multivariate_normal(
        0 * scale, covariance / np.outer(scale, scale), draws, method="eigh"
    )


@checked_keywords
def two_step_bootstrap(
    study: Study,
    *,
    draws: int = 1000,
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
    """Draw the covariance parameters, Krige again, resample the rows, and regress.

    Parameters
    ----------
    study : Study
    draws : int
    cluster : str, optional
        Resample whole groups of this column.
    trend : {"auto", True, False}
        Also draw the trend's coefficients (the paper's appendix C). "auto" does so unless the
        field's mean is constant.
    family, calibrate : optional
        As in `krige_and_regress`. A count or binary model takes one Newton step in each draw.
    interpolate : bool
        Replace the repeated Kriging by an interpolant where that passes its check.
    random_seed : int or Generator, optional
    cores : int
    scheduler : str or distributed.Client, optional
        Run the draws on a Dask cluster. Neither this nor `cores` changes the result.
    progressbar : bool

    Returns
    -------
    Estimate
        The draws' mean, standard deviation and percentile interval. `idata` holds them as one chain.
    """
    import xarray as xr

    check_size("The bootstrap", "bootstrap draws", draws := check_count("draws", draws, 2), "Use fewer.")
    check_choice("trend", trend, ["auto", True, False])
    log, seed = Log(), resolve_seed(random_seed)
    with blas_threads(study.largest_period):
        stage = calibrated(Stage.of(study := usable_rows(study, family), family), calibrate, log)
    working = stage.regression.working
    units = np.argsort(study.canonical_order) if cluster is None else study.clusters(cluster, log).codes
    batch = int(
        np.clip(
            2_000_000
            // max(
                len(study) * (len(study.terms) + len(study.control_names) + 1),
                stage.imputation.cells.average.nnz,
            ),
            1,
            100,
        )
    )
    starts = range(0, draws, batch)
    first_seed, *seeds = np.random.SeedSequence(seed).spawn(1 + len(starts))
    rng, stages, points, variables = np.random.default_rng(first_seed), [], [], {}

    with blas_threads(study.largest_period):
        for number, covariate in enumerate(study.covariates, 1):
            vary = covariate.sites.trend.shape[1] > 1 if trend == "auto" else bool(trend)
            redraws, drawn, named = Redraws.prepare(covariate.field, covariate.sites, draws, vary, rng, log)
            stages.append(redraws.interpolated(drawn, progressbar) if interpolate else redraws)
            points.append(drawn)
            for (name, period), column in named.items():
                variables[name + f"_{number}" * (len(study.fields) > 1) + period] = (
                    ("chain", "draw"),
                    column[None],
                )

        # The regressors follow the redrawn Kriging means to first order, which is exact for linear terms.
        imputation, mixing = stage.imputation, stage.imputation.mixing[study.feature_of]
        pairs = zip(imputation.jacobians, study.covariates, strict=True)
        fitted = np.sum([jacobian @ item.field.krige(item.sites) for jacobian, item in pairs], axis=0)
        resampler = _Resampler(
            stages,
            imputation.jacobians,
            imputation.values[:, study.feature_of] - fitted.reshape(len(imputation.cells), -1) @ mixing.T,
            mixing,
            imputation.of_row,
            working.y,
            study.modifiers,
            study.controls,
            Reweighting(study.effects) if study.effects else None,
            working.root_weights**2,
            units,
        )
        tasks = [
            (own, [[part[start : start + batch] for part in drawn] for drawn in points])
            for own, start in zip(seeds, starts, strict=True)
        ]
        results = run_tasks(resampler, tasks, cores=cores, scheduler=scheduler)
        coefficients = np.vstack(list(track(results, "Bootstrap batches", len(tasks), progressbar)))

        count = len(study.terms)
        usable = ~np.isnan(coefficients[:, :count]).any(axis=1)
        if usable.mean() < 0.9:
            raise FitError(
                f"{(~usable).sum()} of {draws} resamples leave a slope unidentified: too few rows inform it."
            )
        if not usable.all():
            log.warn(f"{(~usable).sum()} of {draws} resamples leave a slope unidentified and were left out.")
        coefficients = coefficients[usable]
        if stage.calibrated:
            coefficients[:, :count] += _calibration_noise(stage, len(coefficients), rng)
        warn_if_short_of(
            full_variance(stage), coefficients[:, :count].std(axis=0, ddof=1), "Two-step bootstrap", log
        )

    if draws < 200:
        log.warn(f"{draws} bootstrap draws are too few for a 95% interval. Use 1,000 or more.")
    complete = ~np.isnan(coefficients).any(axis=0)
    names = np.array(study.terms + study.control_names, dtype=object)
    if not complete.all():
        log.note(
            f"Controls that some resamples leave undetermined are not listed: {', '.join(names[~complete])}."
        )
    names, coefficients = names[complete], coefficients[:, complete]
    dataset = xr.Dataset(
        {"beta": (("chain", "draw", "term"), coefficients[None, :, :count])}
        | (
            {"gamma": (("chain", "draw", "control"), coefficients[None, :, count:])}
            if len(names) > count
            else {}
        )
        | {name: (dims, values[:, usable]) for name, (dims, values) in variables.items()},
        {"chain": [0], "draw": np.arange(len(coefficients)), "term": study.terms},
        {"draws_are": "two-step bootstrap replicates, not a posterior"},
    )
    if len(names) > count:
        dataset = dataset.assign_coords(control=list(names[count:]))
    is_slope = np.arange(len(names)) < count
    table = coefficient_table(
        list(names), coefficients.mean(axis=0), coefficients.std(axis=0, ddof=1), slope=is_slope
    )
    errors = [part.error for redraws in stages for part in redraws.stages]
    known = [error for error in errors if error is not None]
    return Estimate.from_study(
        study,
        table,
        log,
        method="bootstrap",
        label="Two-step bootstrap",
        assumption=ASSUMPTION + several_fields_caveat(stage, log) + MEANING[family],
        settings={"draws": draws, "cluster": cluster, "trend": trend, "random_seed": seed} | stage.settings,
        diagnostics={"interpolated": bool(known), "interpolation_error": max(known, default=None)},
        groups={"posterior": dataset},
    )
