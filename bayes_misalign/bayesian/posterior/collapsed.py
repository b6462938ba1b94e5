"""The Gaussian joint model with every linear coefficient integrated out. Needs no PyMC.

What remains, the slopes and the logs of a few scales, is small enough for an independence sampler.
The means, trends, controls and effects are then drawn exactly, given those.
"""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayes_misalign.bayesian.builders.priors import (
    effect_levels,
    effect_name,
    field_priors,
    outcome_priors,
    trend_centre,
)
from bayes_misalign.bayesian.posterior.conditioning import Conditioned, Conditioner
from bayes_misalign.bayesian.posterior.sharing import Outcomes, PeriodGauges, SharedFactor, shared_work
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.linalg import solve_lower, square_root
from bayes_misalign.core.projection import Effect
from bayes_misalign.field.predict.dense import GaugeEffects, dense_periods
from bayes_misalign.inference.likelihood.error_model import centred_controls
from bayes_misalign.inference.likelihood.outcome_model import (
    OutcomeModel,
    Piece,
    integrate_out,
    weighted_gram,
)
from bayes_misalign.inference.regression.regression import Regression
from bayes_misalign.study.study import Study

LogPrior = Callable[[np.ndarray], np.ndarray]
_ABSURD_LOG = 100.0


class CollapsedPosterior:
    """The density of (slopes, logs of `names`) under the same priors as `joint_model`."""

    def __init__(self, study: Study, errors: str, groups: Effect | None) -> None:
        self.model = model = OutcomeModel(
            study.linear, study.covariates[0], errors, groups, study.root_weights**2, "The posterior"
        )
        field = study.field
        sites = study.covariates[0].sites
        self.slopes = len(study.terms)
        self.first_sill = field.covariance.sill
        self.names = field.scale_parameters + model.names
        self.priors = field_priors(field) | outcome_priors(study, errors, study.regressors, None, groups)
        self.shift = model.intercept * study.regressors.mean(axis=0)
        self.level = float(self.priors["mean"].mu)
        centre = trend_centre(field)
        self.count = len(study) + len(field.anomalies)

        self.conditioner = Conditioner.of(field, sites, centre, self.level)
        self._stations = Conditioner.of(field, None, centre, self.level)
        self.field_columns = self.slopes + np.arange(len(field.scale_parameters))
        # In station spacings, the distance over which the data measure a variance best.
        self.short_lag = 5 * field.spacing
        regression = Regression(study.linear, study.regressors)
        logs = [
            *field.covariance.working(field.scale_parameters),
            *(self.priors[name].mu for name in model.names),
        ]
        self._start = np.r_[regression.beta, logs]
        self._slope_se = np.sqrt(regression.bread.diagonal()) * regression.residuals.std()

        # The lasting part and any shared trend are held at the first stage's. The lasting effects have used
        # up some readings, and unless the fixed effects absorb their Kriging error, it is a random effect.
        level = self.level + field.common_at(sites)
        self._kept = 1.0
        self._error_root = np.zeros((0, 0))
        if (effects := GaugeEffects.of(field)) is not None:
            self._kept = 1 - effects.parameters_used / len(field.anomalies)
            if not study.absorbs_all_that_lasts:
                check_size(
                    "The posterior",
                    "places or stations in a period",
                    len(sites.places[0]),
                    "Use krige_and_regress.",
                )
                self._error_root = square_root(field.lasting_error_covariance(sites.places[0]))

        # Where each linear parameter sits among the coefficients, with its dims and their labels.
        self.depth = len(centre)
        by_period = model.width + np.arange(len(field.stations.periods) * self.depth).reshape(-1, self.depth)
        self._errors = by_period.max() + 1 + np.arange(len(self._error_root))
        size = by_period.max() + 1 + len(self._errors)
        self._by_period = by_period
        self._readings = [
            PeriodGauges(dense.points, columns, np.append(at, size))
            for dense, (*_, columns), at in zip(
                dense_periods(field), self.conditioner.periods, by_period, strict=True
            )
        ]
        self._outcomes = [
            Outcomes(cells, sites.points[at], sites.places[1][at], sites.trend[at] - centre, level[at])
            for cells in model.cells
            for at in [cells.at.start + cells.site]
        ]
        self._covariance = None if field.per_period else field.covariance
        self.shared: SharedFactor | None = None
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
            self.layout["gamma"] = positions[1], {"control": centred_controls(study.linear)[2]}
        for effect, where in zip(study.effects, positions[2:], strict=False):
            self.layout[effect_name(effect.name)] = (
                where,
                {f"{effect_name(effect.name)}_level": effect_levels(effect)},
            )
        self.prior_mean = np.zeros(size)
        self.prior_sd = np.ones(size)
        for name, (where, _) in self.layout.items():
            self.prior_mean[where], self.prior_sd[where] = self.priors[name].mu, self.priors[name].sigma
        if groups is not None:
            self.layout["cluster_z"] = positions[-1], {"cluster": groups.labels}

        if len(self._errors):
            self.layout["lasting_z"] = self._errors, {"lasting_z_dim_0": np.arange(len(self._errors))}

    @property
    def first_guess(self) -> tuple[np.ndarray, np.ndarray]:
        """The two-step estimates as a point, and roughly the posterior's own scales."""
        return self._start.copy(), np.r_[self._slope_se, np.full(len(self.names), 0.2)]

    @cached_property
    def _works(self) -> tuple[float, float]:
        """Roughly the multiplications in one evaluation: a period at a time, and with a shared factor."""
        apart = sum((len(cells.y) + 100.0) ** 3 for cells in self.model.cells)
        apart += sum(len(own.points) ** 3 / 3 for own in self._readings)
        shared = shared_work(self._readings, self._outcomes) if self._covariance else math.inf
        return apart + len(self.prior_sd) ** 3 / 3, shared + len(self.prior_sd) ** 3 / 3

    @property
    def work(self) -> float:
        """Roughly the multiplications in one evaluation, by the cheaper route."""
        return min(self._works)

    def sharing(self) -> "CollapsedPosterior | None":
        """The same density from one factor for all periods, where that is possible and cheaper."""
        if self._covariance is None or self._works[1] > self._works[0]:
            return None
        other = copy.copy(self)
        other.shared = SharedFactor(
            self._covariance, self._readings, self._outcomes, self.model.width, self._errors
        )
        return other

    def columns_of(self, name: str) -> slice:
        """Where a parameter sits in a point."""
        start = 0 if name == "beta" else self.slopes + self.names.index(name)
        return slice(start, start + (self.slopes if name == "beta" else 1))

    def log_prior(
        self, points: np.ndarray, replaced: Mapping[str, LogPrior], names: Sequence[str] = ()
    ) -> np.ndarray:
        """The prior density of points in rows; `replaced` holds users' own, on the same scale."""
        total = np.zeros(len(points))
        for name in names or ("beta", *self.names):
            values = points[:, self.columns_of(name)]
            prior = self.priors[name]
            if name in replaced:
                total += replaced[name](values)
            else:
                standard = (values - prior.mu) / prior.sigma
                total -= (standard**2 / 2 + np.log(np.sqrt(2 * np.pi) * prior.sigma)).sum(axis=1)
        return total

    def _station_pieces(self, sill: float, conditioned: list[Conditioned]) -> Iterator[Piece]:
        for own, given in zip(self._readings, conditioned, strict=True):
            determinant = given.log_determinant + len(own.points) * math.log(sill)
            yield own.where, given.gram / sill, self._kept * determinant

    def _pieces(
        self, beta: np.ndarray, params: Mapping[str, float], conditioned: list[Conditioned]
    ) -> Iterator[Piece]:
        sill = params.get("sill", self.first_sill) / self.first_sill
        yield from self._station_pieces(sill, conditioned)
        signals = (conditioned[cells.period].signal for cells in self.model.cells)
        roots = self.model.roots(signals, math.sqrt(sill) * beta, params)
        for own, root in zip(self._outcomes, roots, strict=True):
            cells = own.cells
            design = own.cells.design
            where = own.cells.active
            slope = cells.modifiers @ beta
            kriged = conditioned[cells.period].kriged[cells.site]
            if len(self._errors):
                place, column = np.unique(own.place, return_inverse=True)
                errors = sparse.csr_array((slope, column, np.arange(len(slope) + 1)))
                design = sparse.hstack([sparse.csr_array(design), errors], "csr")
                where = np.r_[where, self._errors[place]]
            response = cells.y + self.shift @ beta - slope * (own.level + kriged[:, -1])
            others = np.column_stack([slope[:, None] * (own.trend - kriged[:, :-1]), response])
            where = np.concatenate([where, self._readings[cells.period].where])
            yield where, weighted_gram(root, design, others), 2 * np.log(root.diagonal()).sum()

    def _given_stations(self, logs: np.ndarray) -> Iterator[list[tuple[float, np.ndarray, np.ndarray]]]:
        """For rows of the field's logs: each period's likelihood and trend from its own readings alone."""
        points = np.column_stack([np.zeros((len(logs), self.slopes)), logs])
        for row, conditioned in zip(logs, self._stations(self.on_axes(points)), strict=True):
            if conditioned is None or np.abs(row).max(initial=0) > _ABSURD_LOG:
                yield []
                continue
            sill = (
                dict(zip(self.names, np.exp(row), strict=False)).get("sill", self.first_sill)
                / self.first_sill
            )
            yield [
                integrate_out(gram, value, self.prior_sd[at[:-1]])
                for at, gram, value in self._station_pieces(sill, conditioned)
            ]

    def stations_density(self, logs: np.ndarray, replaced: Mapping[str, LogPrior]) -> np.ndarray:
        """The log posterior of the field's parameters from the stations alone."""
        values = [
            sum(part[0] for part in parts) if parts else -np.inf for parts in self._given_stations(logs)
        ]
        points = np.column_stack([np.zeros((len(logs), self.slopes)), logs])
        return np.array(values) + self.log_prior(points, replaced, self.names[: logs.shape[1]])

    def with_uninformed_trends(
        self, points: np.ndarray, linear: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the periods' means and trends again, from the stations alone."""
        linear = linear.copy()
        for row, parts in zip(linear, self._given_stations(points[:, self.field_columns]), strict=True):
            for at, (_, root, solved) in zip(self._by_period, parts, strict=True):
                row[at] = self.prior_mean[at] + self.prior_sd[at] * solve_lower(
                    root, solved + rng.standard_normal(len(at)), transpose=True
                )
        return linear

    def on_axes(self, points: np.ndarray) -> np.ndarray:
        """Where points in rows lie on the conditioner's axes."""
        axes = self.conditioner.axes
        logs = points[:, self.slopes : self.slopes + len(axes.free)]
        return axes.reduce(np.clip(logs, -_ABSURD_LOG, _ABSURD_LOG))

    def _conditioned(self, points: np.ndarray) -> Iterator[list[Conditioned] | None]:
        return ([] for _ in points) if self.shared else self.conditioner(self.on_axes(points))

    def evaluate(self, point: np.ndarray, noise: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """The marginal log-likelihood and, from standard normal `noise`, a draw of the linear parameters."""
        return self._evaluate(point, noise, next(self._conditioned(point[None])))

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
            beta = point[: self.slopes]
            pieces = (
                self.shared.pieces(beta, self.shift @ beta, params, self._kept)
                if self.shared
                else self._pieces(beta, params, conditioned)
            )
            gram, determinant = self.model.normal_equations(
                pieces, len(sd) - self.model.width, params["sigma"]
            )
            if len(self._errors):
                gram[self._errors] = self._error_root.T @ gram[self._errors]
                gram[:, self._errors] = gram[:, self._errors] @ self._error_root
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
        conditioned = self._conditioned(points)
        values, linear = zip(*map(self._evaluate, points, noise, conditioned), strict=True)
        return np.array(values), np.array(linear)
