"""The paper's bootstrap: draw the covariance parameters, Krige again, resample the rows, and regress."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_misalign.core.errors import Log
from bayes_misalign.core.linalg import normal_draws
from bayes_misalign.core.parallel import run_tasks
from bayes_misalign.core.progress import track
from bayes_misalign.core.projection import Reweighting
from bayes_misalign.field.predict.rekriging import Redraws
from bayes_misalign.inference.calibration.stage import SecondStage
from bayes_misalign.inference.variance.scores import Scores
from bayes_misalign.inference.variance.variance import of_gauges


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
