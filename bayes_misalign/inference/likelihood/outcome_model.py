"""The outcomes' Gaussian likelihood under a stated error model.

Rows that share a site and the slopes' modifiers share their correlated error, so they reduce to
one cell mean and a white remainder. Controls, fixed effects and cluster effects are integrated out.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.spatial.distance import cdist

from bayes_misalign.core.labels import distinct_rows
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.linalg import cholesky, solve_lower
from bayes_misalign.core.projection import Effect
from bayes_misalign.field.sites import SharedDistances
from bayes_misalign.inference.likelihood.error_model import (
    centred_controls,
    error_parameters,
    partial_scale,
    spatial_covariance,
)
from bayes_misalign.study.imputation.covariates import Covariate
from bayes_misalign.study.imputation.linear import LinearModel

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
