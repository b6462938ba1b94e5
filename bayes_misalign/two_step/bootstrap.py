"""The paper's two-step bootstrap."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_misalign.core.errors import FitError, Log
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.options import Seed, check_choice, check_count, checked_keywords, resolve_seed
from bayes_misalign.core.parallel import blas_threads, run_tasks
from bayes_misalign.core.progress import track
from bayes_misalign.data.projection import Reweighting
from bayes_misalign.estimate.result import Estimate, coefficient_table
from bayes_misalign.field.chebyshev import KrigingAxes
from bayes_misalign.field.covariance import NU_BOUNDS
from bayes_misalign.field.likelihood import Fit
from bayes_misalign.field.rekriging import Rekriger
from bayes_misalign.study.study import Covariate, Study
from bayes_misalign.two_step.field_errors import several_fields_caveat, warn_if_too_short
from bayes_misalign.two_step.regression import Regression

ASSUMPTION = (
    "Covers the slope in the surveyed population, given the realised fields; under spatially "
    "correlated errors it does not cover the model's slope."
)
# Past this variance on the log scale, a normal law would propose fields that the stations rule out.
_WIDEST = 2.0


@dataclass
class _Resampler:
    """All that a worker needs to turn drawn parameters into drawn coefficients."""

    stages: list[list[Rekriger]]
    rows: list[tuple[np.ndarray, np.ndarray]]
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
        for stage, drawn, (site_of_row, slopes) in zip(self.stages, points, self.rows, strict=True):
            kriged = np.hstack([part.draw(own, rng) for part, own in zip(stage, drawn, strict=True)])
            tables[:, :, slopes] *= kriged[:, site_of_row, None]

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


def _draw_parameters(fit: Fit, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Normal on the working scale, so that no draw is negative and none is dropped."""
    centre = fit.covariance.working(fit.free)
    variances, axes = np.linalg.eigh(fit.vcov)
    root = np.linalg.cholesky(fit.vcov - (axes * np.maximum(variances - _WIDEST, 0)) @ axes.T)
    drawn = centre + rng.standard_normal((draws, len(centre))) @ root.T
    if "nu" in fit.free:
        column = fit.free.index("nu")
        drawn[:, column] = np.clip(drawn[:, column], *np.log([NU_BOUNDS[0] / 2, 2 * NU_BOUNDS[1]]))
    return drawn


def _first_stage(covariate: Covariate, trend: bool | str) -> list[tuple[int, Rekriger]]:
    field, sites = covariate.field, covariate.sites
    groups: dict[int, list[tuple[int, slice]]] = {}
    for period, at in sites.by_period():
        groups.setdefault(field.group_of(period), []).append((period, at))
    vary = sites.trend.shape[1] > 1 if trend == "auto" else bool(trend)
    return [
        (
            group,
            Rekriger(
                field, sites, periods, KrigingAxes(field.fits[group].covariance, field.fits[group].free), vary
            ),
        )
        for group, periods in groups.items()
    ]


@checked_keywords
def two_step_bootstrap(
    study: Study,
    *,
    draws: int = 1000,
    cluster: str | None = None,
    trend: bool | str = "auto",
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
    units = np.argsort(study.canonical_order) if cluster is None else study.clusters(cluster, log).codes
    batch = int(
        np.clip(2_000_000 // (len(study) * (len(study.terms) + len(study.control_names) + 1)), 1, 100)
    )
    starts = range(0, draws, batch)
    first_seed, *seeds = np.random.SeedSequence(seed).spawn(1 + len(starts))
    rng, stages, points, variables = np.random.default_rng(first_seed), [], [], {}

    with blas_threads(study.largest_period):
        for covariate in study.covariates:
            field, parts, reduced = covariate.field, [], []
            for group, rekriger in _first_stage(covariate, trend):
                fit = field.fits[group]
                drawn = _draw_parameters(fit, draws, rng)
                reduced.append(rekriger.axes.reduce(drawn))
                parts.append(rekriger.with_interpolant(reduced[-1], progressbar) if interpolate else rekriger)
                if (np.linalg.eigvalsh(fit.vcov) > _WIDEST).any():
                    log.warn(
                        f"The covariance parameters of {field.term} are barely determined, so the spread of "
                        "their draws was capped. The bootstrap is only a rough guide here."
                    )
                tag = f"_{study.fields.index(field) + 1}" * (len(study.fields) > 1)
                tag += f"_period_{group + 1}" * (len(field.fits) > 1)
                for name, column in zip(fit.free, drawn.T, strict=True):
                    natural = np.degrees(column) if name == "angle" else np.exp(column)
                    variables[name + tag] = (("chain", "draw"), natural[None])
            stages.append(parts)
            points.append(reduced)

        rows = [(item.sites.of_row, item.slopes) for item in study.covariates]
        resampler = _Resampler(
            stages,
            rows,
            study.y,
            study.modifiers,
            study.controls,
            Reweighting(study.effects) if study.effects else None,
            study.root_weights**2,
            units,
        )
        tasks = [
            (own, [[part[start : start + batch] for part in stage] for stage in points])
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
        regression = Regression(study, study.regressors)
        warn_if_too_short(regression, coefficients[:, :count].std(axis=0, ddof=1), "Two-step bootstrap", log)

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
    errors = [part.error for stage in stages for part in stage]
    known = [error for error in errors if error is not None]
    return Estimate.from_study(
        study,
        table,
        log,
        method="bootstrap",
        label="Two-step bootstrap",
        assumption=ASSUMPTION + several_fields_caveat(regression, log),
        settings={"draws": draws, "cluster": cluster, "trend": trend, "random_seed": seed},
        diagnostics={"interpolated": bool(known), "interpolation_error": max(known, default=None)},
        groups={"posterior": dataset},
    )
