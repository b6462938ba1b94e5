"""Stated models of the errors, and their likelihood."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from bayes_misalign.core.arrays import cholesky, distinct_rows, solve_lower, sum_by
from bayes_misalign.core.errors import InputError, Log, check_size
from bayes_misalign.core.options import check_choice
from bayes_misalign.core.projection import Effect
from bayes_misalign.core.work import counter
from bayes_misalign.data.places import diameter
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.field.domain import SharedDistances
from bayes_misalign.inference.calibration import SecondStage
from bayes_misalign.inference.regression import Regression
from bayes_misalign.inference.scores import PeriodSums, Scores
from bayes_misalign.study.linear import Covariate, LinearModel
from bayes_misalign.study.study import Study

# The error models that a likelihood may state, and their options.

Errors = Literal["independent", "cluster", "spatial"]
ERROR_PARAMETERS = {
    "independent": ["sigma"],
    "cluster": ["sigma", "cluster_sd"],
    "spatial": ["sigma", "error_sd", "error_range"],
}
ERROR_WORDS = {
    "independent": "independent errors",
    "cluster": "a random effect per cluster plus independent errors",
    "spatial": "exponentially correlated errors within periods plus independent noise",
}


def spatial_covariance(params: Mapping[str, float]) -> Covariance:
    """The covariance of the errors' spatial part."""
    return Covariance("exponential", params["error_sd"] ** 2, params["error_range"])


def error_parameters(errors: str, groups: Effect | None) -> list[str]:
    """The error model's parameters; a spatial one may have a random intercept too."""
    return ERROR_PARAMETERS[errors] + ["cluster_sd"] * (errors == "spatial" and groups is not None)


def error_groups(
    study: Study, errors: str, cluster: str | None, log: Log, both: bool = False
) -> Effect | None:
    """Check the choice of error model, and return its clusters; `both` allows them under spatial errors."""
    check_choice("errors", errors, ERROR_PARAMETERS)
    if both and errors == "spatial" and cluster is not None:
        return study.clusters(cluster, log)
    if cluster is not None and errors != "cluster":
        raise InputError(f'cluster={cluster!r} has no effect on errors={errors!r}. Use errors="cluster".')
    return study.clusters(cluster, log) if errors == "cluster" else None


def warn_of_weights(model: LinearModel, log: Log) -> None:
    """Say how a likelihood reads weights."""
    if model.weight_column is not None:
        log.warn(
            "A likelihood reads weights as precisions of the independent noise, not as sampling weights. "
            "For survey weights, rely on field errors or the bootstrap."
        )


def centred_controls(model: LinearModel) -> tuple[bool, np.ndarray, list[str]]:
    """Whether there is an intercept, and the other controls, centred if so, with their names."""
    intercept = bool(model.effects) or "Intercept" in model.control_names
    kept = [index for index, name in enumerate(model.control_names) if name != "Intercept"]
    controls = model.controls[:, kept]
    return intercept, controls - intercept * controls.mean(axis=0), [model.control_names[i] for i in kept]


def partial_scale(columns: np.ndarray) -> np.ndarray:
    """Each column's root mean square once the others are removed."""
    inverse = np.linalg.inv(np.linalg.qr(columns, mode="r"))
    return 1 / np.sqrt(len(columns) * (inverse**2).sum(axis=1))


# The outcomes' Gaussian likelihood under a stated error model.
# Rows that share a site and the slopes' modifiers share their correlated error, so they reduce to one cell
# mean and a white remainder. Controls, fixed effects and cluster effects are integrated out.

# Column positions, their whitened Gram matrix, and a log determinant.
Piece = tuple[np.ndarray, np.ndarray, float]
# With more columns than this, an inverse times a sparse design beats solving for each column.
_SPARSE_FROM = 60


@dataclass(frozen=True)
class PeriodRows:
    """One period's cells: their sites, modifiers and weights, and their means of the active columns."""

    period: int
    at: slice
    site: np.ndarray
    modifiers: np.ndarray
    weight: np.ndarray
    y: np.ndarray
    active: np.ndarray
    design: Any

    def spread(self, of_sites: np.ndarray) -> np.ndarray:
        """Turn a matrix between sites into one between cells."""
        return of_sites if len(self.site) == len(of_sites) else of_sites[np.ix_(self.site, self.site)]

    def covariance(self, signal: np.ndarray, slope: np.ndarray, errors: Any, sigma: float) -> np.ndarray:
        """That of the cells' means, from those of their sites' Kriging errors and of their spatial errors."""
        matrix = self.spread(signal) * (
            slope[0] ** 2 if slope.min() == slope.max() else np.outer(slope, slope)
        )
        if errors is not None:
            matrix += errors
        matrix.flat[:: len(slope) + 1] += sigma**2 / self.weight
        return matrix

    def at_sites(self, sites: np.ndarray) -> "PeriodRows":
        """The cells of some of the period's sites, which are numbered anew."""
        own = np.flatnonzero(np.isin(self.site, sites))
        active = np.flatnonzero(abs(self.design[own]).sum(axis=0))
        design = sparse.csr_array(self.design[own][:, active])
        return replace(
            self,
            site=np.searchsorted(sites, self.site[own]),
            modifiers=self.modifiers[own],
            weight=self.weight[own],
            y=self.y[own],
            active=self.active[active],
            design=design if len(active) > _SPARSE_FROM else design.toarray(),
        )


class OutcomeModel:
    """The outcomes, reduced to cells.

    The linear columns are the intercept, the controls, each fixed effect and the clusters, in that
    order, and `parts` gives their positions. `unit` is the size of each one's values.
    """

    def __init__(
        self,
        linear: LinearModel,
        covariate: Covariate,
        errors: str,
        groups: Effect | None,
        weights: np.ndarray,
        method: str,
    ) -> None:
        self.errors = errors
        self.names = error_parameters(errors, groups)
        sites = covariate.sites
        effects = linear.effects + ([groups] if groups else [])
        instead = "krige_and_regress and the quasi-posterior (sample_quasi_posterior) have no such limit."
        width = linear.controls.shape[1] + sum(effect.width for effect in effects)
        check_size(method, "controls and fixed-effect levels", width, instead)
        first, cell = distinct_rows(np.column_stack([sites.of_row, linear.modifiers]))
        site = sites.of_row[first]
        modifiers = linear.modifiers[first]
        self._sites = sites

        self.intercept, controls, _ = centred_controls(linear)
        self.centre = float(linear.net.mean()) if self.intercept else 0.0
        blocks = [
            np.ones((len(linear), int(self.intercept))),
            controls,
            *(item.dummies() for item in effects),
        ]
        edges = np.cumsum([0, *(block.shape[1] for block in blocks)])
        self.parts = [slice(int(start), int(stop)) for start, stop in zip(edges[:-1], edges[1:], strict=True)]
        self.width = int(edges[-1])
        units = [np.tile(np.sqrt(np.mean(item.values**2, axis=0)), len(item.labels)) for item in effects]
        self.unit = np.concatenate([np.ones(int(self.intercept)), partial_scale(controls), *units])

        table = sparse.hstack(
            [sparse.csr_array(b) for b in (*blocks, linear.net[:, None] - self.centre)], "csr"
        )
        weight = np.bincount(cell, weights)
        means = sparse.csr_array((weights / weight[cell], (cell, np.arange(len(cell))))) @ table
        remainder = table - means[cell]
        self.within = (remainder.T @ (sparse.diags_array(weights) @ remainder)).toarray()
        self.within_count = len(cell) - len(first)
        self.log_weight = float(np.log(weights).sum() - np.log(weight).sum())
        self.cells = []
        for period, at in sites.by_period():
            own = slice(*np.searchsorted(site, [at.start, at.stop]))
            active = np.unique(means[own, :-1].indices)
            design = means[own][:, active]
            self.cells.append(
                PeriodRows(
                    period,
                    at,
                    site[own] - at.start,
                    modifiers[own],
                    weight[own],
                    means[own][:, [self.width]].toarray()[:, 0],
                    active,
                    design if len(active) > _SPARSE_FROM else design.toarray(),
                )
            )

    @cached_property
    def distances(self) -> SharedDistances:
        """Between each period's cells."""
        return SharedDistances([self._sites.points[cells.at][cells.site] for cells in self.cells], cdist)

    def roots(
        self, signals: Iterable[np.ndarray], beta: np.ndarray, params: Mapping[str, float]
    ) -> Iterator[np.ndarray]:
        """Factorise each period's covariance of cell means, given that of its sites' Kriging errors."""
        spatial = (
            self.distances.apply(spatial_covariance(params).at)
            if self.errors == "spatial"
            else itertools.repeat(None)
        )
        for cells, signal, errors in zip(self.cells, signals, spatial, strict=False):
            yield cholesky(cells.covariance(signal, cells.modifiers @ beta, errors, params["sigma"]))

    def normal_equations(self, pieces: Iterable[Piece], extra: int, sigma: float) -> tuple[np.ndarray, float]:
        """Sum the Gram matrix of (linear columns, `extra` others, outcome) and the log determinant."""
        gram = np.zeros((self.width + extra + 1,) * 2)
        if self.within_count:
            own = np.append(np.arange(self.width), len(gram) - 1)
            gram[own[:, None], own] = self.within / sigma**2
        determinant = self.within_count * 2 * math.log(sigma) - self.log_weight
        for positions, own_gram, own_determinant in pieces:
            np.add.at(
                gram.reshape(-1), (len(gram) * positions[:, None] + positions).ravel(), own_gram.ravel()
            )
            determinant += own_determinant
        return gram, determinant


def weighted_gram(root: np.ndarray, design: Any, others: np.ndarray) -> np.ndarray:
    """The Gram matrix of (design, others) under the covariance that `root` factorises."""
    if not sparse.issparse(design):
        white = solve_lower(root, np.concatenate([design, others], axis=1))
        return white.T @ white
    # LAPACK fills one triangle, H, of the inverse, which is H + H' once H's diagonal is halved.
    half = scipy.linalg.lapack.dpotri(root, lower=True)[0].T
    half.flat[:: len(half) + 1] /= 2
    turned = design.T
    width = design.shape[1]
    gram = np.empty((width + others.shape[1],) * 2)
    part = turned @ (turned @ half).T
    solved = half @ others + half.T @ others
    np.add(part, part.T, out=gram[:width, :width])
    gram[:, width:] = np.vstack([turned @ solved, others.T @ solved])
    gram[width:, :width] = gram[:width, width:].T
    return gram


def integrate_out(
    gram: np.ndarray, determinant: float, prior_sd: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Integrate out coefficients with independent zero-mean normal priors.

    Returns the log-likelihood less its constant, and (L, z) such that the coefficients over
    `prior_sd` are L^-T (z + standard normal).
    """
    root = cholesky(gram[:-1, :-1] * np.outer(prior_sd, prior_sd) + np.eye(len(prior_sd)))
    solved = solve_lower(root, gram[:-1, -1] * prior_sd)
    value = determinant + 2 * np.log(root.diagonal()).sum() + gram[-1, -1] - solved @ solved
    return -0.5 * float(value), root, solved


# Fitting an error model, and generalised least squares under it.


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
