"""Fitting an error model, and generalised least squares under it."""

import math
from collections.abc import Mapping

import numpy as np
import scipy.linalg
from scipy.optimize import minimize

from bayes_misalign.core.errors import Log
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.linalg import cholesky, sum_by
from bayes_misalign.core.progress import counter
from bayes_misalign.data.geo.coordinates import diameter
from bayes_misalign.inference.calibration.stage import SecondStage
from bayes_misalign.inference.likelihood.error_model import partial_scale
from bayes_misalign.inference.likelihood.outcome_model import OutcomeModel, integrate_out, weighted_gram
from bayes_misalign.inference.regression.regression import Regression
from bayes_misalign.inference.variance.periods import PeriodSums
from bayes_misalign.inference.variance.scores import Scores
from bayes_misalign.study.imputation.covariates import Covariate


def kriging_errors(covariate: Covariate, method: str) -> list[np.ndarray]:
    """The Kriging errors' covariance in each period that has outcomes."""
    field = covariate.field
    sites = covariate.sites
    largest = max(sites.largest_period, field.largest_period)
    check_size(method, "places or stations in a period", largest, "Krig-and-regress has no such limit.")
    return field.error_covariances(sites)


class ErrorFit:
    """An error model, by REML unless `params` are given, with the slopes at their two-step values."""

    def __init__(
        self,
        regression: Regression,
        covariate: Covariate,
        model: OutcomeModel,
        signals: list[np.ndarray],
        log: Log,
        progressbar: bool,
        params: Mapping[str, float] | None = None,
    ) -> None:
        linear = regression.model
        cells = max(len(own.y) for own in model.cells)
        check_size("An error model", "places or stations in a period", cells, "Use krige_and_regress.")
        self.model = model
        self.beta = regression.beta
        field = covariate.field
        sites = covariate.sites
        self.signals = signals
        self._cell = np.zeros(len(sites), dtype=int)
        self._cell[sites.of_row] = linear.cell_of
        kriged = field.mean_at(sites)
        shift = model.intercept * regression.regressors.mean(axis=0)
        self.regressors = [c.modifiers * kriged[c.at][c.site, None] - shift for c in model.cells]
        noise = math.sqrt(regression.residuals @ regression.residuals / linear.degrees_of_freedom)
        # Wide enough to be flat, narrow enough to keep collinear dummies solvable.
        reach = (
            linear.net.std()
            + abs(linear.net.mean() - model.centre)
            + np.abs(self.beta) @ regression.regressors.std(axis=0)
        )
        self.flat = 300 * reach / np.r_[model.unit, partial_scale(regression.x)]

        if params is not None:
            self.params: dict[str, float] = dict(params)
            return

        names = model.names
        extent = diameter(sites.points) or 1.0
        scale = np.array(
            [min(field.covariance.range, extent / 3) if n == "error_range" else noise for n in names]
        )
        bounds = [
            (-5, math.log(3 * extent / s)) if n == "error_range" else (-5, 3)
            for n, s in zip(names, scale, strict=True)
        ]

        def loss(point: np.ndarray) -> float:
            tick()
            params = dict(zip(names, scale * np.exp(point), strict=True))
            gram, determinant, _ = self.assemble(params)
            value = integrate_out(gram, determinant, self.prior_sd(params))[0]
            return (-value - len(linear) * math.log(noise)) / math.sqrt(len(linear))

        options = {"ftol": 1e-9, "gtol": 1e-4, "eps": 1e-5}
        with counter("Fitting the error model (likelihood evaluations)", progressbar) as tick:
            result = minimize(loss, np.full(len(names), -0.5), bounds=bounds, options=options)
        log.unless_converged(result.status != 1, "The error model's fit")
        self.params = dict(zip(names, (scale * np.exp(result.x)).tolist(), strict=True))

    def prior_sd(self, params: Mapping[str, float]) -> np.ndarray:
        """Flat for every coefficient but the cluster effects."""
        sd = self.flat.copy()
        if "cluster_sd" in params:
            sd[self.model.parts[-1]] = params["cluster_sd"]
        return sd

    def assemble(self, params: Mapping[str, float]) -> tuple[np.ndarray, float, list[np.ndarray]]:
        """The normal equations with the slopes as extra columns, and each period's factor."""
        model = self.model
        count = len(self.beta)
        roots = list(model.roots(self.signals, self.beta, params))
        own = model.width + np.arange(count + 1)
        pieces = (
            (
                np.r_[cells.active, own],
                weighted_gram(root, cells.design, np.column_stack([x, cells.y])),
                2 * np.log(root.diagonal()).sum(),
            )
            for cells, x, root in zip(model.cells, self.regressors, roots, strict=True)
        )
        return *model.normal_equations(pieces, count, params["sigma"]), roots

    def generalised_least_squares(self, stage: SecondStage) -> Scores:
        """The slopes, with what their field errors need."""
        gram, _, roots = self.assemble(self.params)
        width = self.model.width
        count = len(self.beta)
        sd = self.prior_sd(self.params)[:width]
        root = cholesky(gram[:width, :width] * np.outer(sd, sd) + np.eye(width))
        nuisance = sd[:, None] * scipy.linalg.cho_solve((root, True), sd[:, None] * gram[:width, width:])
        reduced = gram[width:, width:] - gram[width:, :width] @ nuisance
        bread = np.linalg.inv(reduced[:-1, :-1])
        beta = bread @ reduced[:-1, -1]
        # From (regressors, outcome) to (residual, regressors).
        combine = np.column_stack([np.r_[-beta, 1.0], np.eye(count + 1, count)])
        entries = []
        for cells, regressors, factor in zip(self.model.cells, self.regressors, roots, strict=True):
            columns = (
                np.column_stack([regressors, cells.y]) - cells.design @ nuisance[cells.active]
            ) @ combine
            solved = scipy.linalg.cho_solve((factor, True), columns)
            entries.append((self._cell[cells.at.start + cells.site], cells.modifiers, solved, columns))
        cell, modifiers, solved, columns = map(np.concatenate, zip(*entries, strict=True))
        period = stage.imputation.cells.period
        periods = PeriodSums.of_rows(period[cell], solved[:, 1:], columns, bread)
        influence = sum_by(cell, columns[:, :1] * solved[:, 1:], len(period)) @ bread
        return Scores(stage, beta, bread, cell, modifiers, solved, influence, periods)
