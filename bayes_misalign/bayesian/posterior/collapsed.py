"""The Gaussian joint model with every linear coefficient integrated out. Needs no PyMC.

What remains, the slopes and the logs of a few scales, is small enough for an independence sampler.
The means, trends, controls and effects are then drawn exactly, given those.
"""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from bayes_misalign.bayesian.builders.priors import (
    effect_levels,
    effect_name,
    field_priors,
    outcome_priors,
    trend_centre,
)
from bayes_misalign.bayesian.posterior.conditioning import Conditioned, Conditioner
from bayes_misalign.data.projection import Effect
from bayes_misalign.field.kriging import solve_lower
from bayes_misalign.study.study import Study
from bayes_misalign.two_step.error_model import (
    ERROR_PARAMETERS,
    OutcomeModel,
    centred_controls,
    integrate_out,
)

LogPrior = Callable[[np.ndarray], np.ndarray]
_ABSURD_LOG = 100.0


class CollapsedPosterior:
    """The density of (slopes, logs of `names`) under the same priors as `joint_model`."""

    def __init__(self, study: Study, errors: str, groups: Effect | None) -> None:
        self.model = model = OutcomeModel(study, errors, groups, study.root_weights**2, "The posterior")
        field, sites = study.field, study.covariates[0].sites
        self.slopes, self.first_sill = len(study.terms), field.covariance.sill
        self.names = field.scale_parameters + ERROR_PARAMETERS[errors]
        self.priors = field_priors(field) | outcome_priors(study, errors, study.regressors)
        self.shift = model.intercept * study.regressors.mean(axis=0)
        self.level, centre = float(self.priors["mean"].mu), trend_centre(field)
        self.count = len(study) + sum(map(len, field.blocks))

        self.conditioner = Conditioner.of(study, centre, self.level)

        # Where each linear parameter sits among the coefficients, with its dims and their labels.
        self.depth = len(centre)
        by_period = model.width + np.arange(len(field.blocks) * self.depth).reshape(-1, self.depth)
        cells, self.periods = {item.period: item for item in model.cells}, []
        for period, block in enumerate(field.blocks):
            own, where = cells.get(period), np.append(by_period[period], by_period.max() + 1)
            outcomes = None if own is None else (own, sites.trend[own.at] - centre, np.r_[own.active, where])
            self.periods.append((len(block), where, outcomes))
        positions = [np.arange(part.start, part.stop) for part in model.parts]
        self.layout: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
            "mean": (by_period[:, 0], {"period": field.stations.periods})
        }
        if self.depth > 1:
            self.layout["trend"] = (
                by_period[:, 1:],
                {"period": field.stations.periods, "trend_term": field.stations.trend_names[1:]},
            )
        if model.intercept:
            self.layout["intercept"] = positions[0].reshape(()), {}
        if len(positions[1]):
            self.layout["gamma"] = positions[1], {"control": centred_controls(study)[2]}
        for effect, where in zip(study.effects, positions[2:], strict=False):
            self.layout[effect_name(effect.name)] = (
                where,
                {f"{effect_name(effect.name)}_level": effect_levels(effect)},
            )
        self.prior_mean, self.prior_sd = np.zeros(by_period.max() + 1), np.ones(by_period.max() + 1)
        for name, (where, _) in self.layout.items():
            self.prior_mean[where], self.prior_sd[where] = self.priors[name].mu, self.priors[name].sigma
        if groups is not None:
            self.layout["cluster_z"] = positions[-1], {"cluster": groups.labels}

    def columns_of(self, name: str) -> slice:
        """Where a parameter sits in a point."""
        start = 0 if name == "beta" else self.slopes + self.names.index(name)
        return slice(start, start + (self.slopes if name == "beta" else 1))

    def log_prior(self, points: np.ndarray, replaced: Mapping[str, LogPrior]) -> np.ndarray:
        """The prior density of points in rows; `replaced` holds users' own, on the same scale."""
        total = np.zeros(len(points))
        for name in ("beta", *self.names):
            values, prior = points[:, self.columns_of(name)], self.priors[name]
            if name in replaced:
                total += replaced[name](values)
            else:
                standard = (values - prior.mu) / prior.sigma
                total -= (standard**2 / 2 + np.log(np.sqrt(2 * np.pi) * prior.sigma)).sum(axis=1)
        return total

    def _pieces(
        self, beta: np.ndarray, params: Mapping[str, float], conditioned: list[Conditioned]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        sill = params.get("sill", self.first_sill) / self.first_sill
        for (readings, where, outcomes), given in zip(self.periods, conditioned, strict=True):
            yield where, given.gram / sill, given.log_determinant + readings * math.log(sill)
            if outcomes is None:
                continue
            cells, trend, where = outcomes
            slope = cells.modifiers @ beta
            response = cells.y + self.shift @ beta - slope * (self.level + given.kriged[cells.site, -1])
            through_trend = slope[:, None] * (trend - given.kriged[:, :-1])[cells.site]
            root = self.model.root(cells, given.signal, math.sqrt(sill) * beta, params)
            white = solve_lower(
                root, np.concatenate([cells.design, through_trend, response[:, None]], axis=1)
            )
            yield where, white.T @ white, 2 * np.log(root.diagonal()).sum()

    def on_axes(self, points: np.ndarray) -> np.ndarray:
        """Where points in rows lie on the conditioner's axes."""
        axes = self.conditioner.axes
        logs = points[:, self.slopes : self.slopes + len(axes.free)]
        return axes.reduce(np.clip(logs, -_ABSURD_LOG, _ABSURD_LOG))

    def evaluate(self, point: np.ndarray, noise: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """The marginal log-likelihood and, from standard normal `noise`, a draw of the linear parameters."""
        return self._evaluate(point, noise, next(self.conditioner(self.on_axes(point[None]))))

    def _evaluate(
        self, point: np.ndarray, noise: np.ndarray | None, conditioned: list[Conditioned] | None
    ) -> tuple[float, np.ndarray]:
        nothing = -math.inf, np.zeros(len(self.prior_sd))
        if conditioned is None or np.abs(point[self.slopes :]).max() > _ABSURD_LOG:
            return nothing
        params = dict(zip(self.names, np.exp(point[self.slopes :]).tolist(), strict=True))
        sd = self.prior_sd.copy()
        if "cluster_sd" in params:
            sd[self.layout["cluster_z"][0]] = params["cluster_sd"]
        try:
            pieces = self._pieces(point[: self.slopes], params, conditioned)
            gram, determinant = self.model.normal_equations(
                pieces, len(sd) - self.model.width, params["sigma"]
            )
            value, root, solved = integrate_out(gram, determinant, sd)
        except np.linalg.LinAlgError:
            return nothing
        standard = solve_lower(root, solved if noise is None else solved + noise, transpose=True)
        return value - self.count * math.log(2 * math.pi) / 2, self.prior_mean + self.prior_sd * standard

    def using(self, conditioner: Conditioner) -> "CollapsedPosterior":
        """The same density, with another way to condition on the readings."""
        other = copy.copy(self)
        other.conditioner = conditioner
        return other

    def __call__(self, task: tuple[np.ndarray, np.random.SeedSequence]) -> tuple[np.ndarray, np.ndarray]:
        """`evaluate` a batch of points."""
        points, seed = task
        noise = np.random.default_rng(seed).standard_normal((len(points), len(self.prior_sd)))
        conditioned = self.conditioner(self.on_axes(points))
        values, linear = zip(*map(self._evaluate, points, noise, conditioned), strict=True)
        return np.array(values), np.array(linear)
