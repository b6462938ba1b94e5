"""The Gaussian joint model with the covariate and every linear coefficient integrated out. Needs no PyMC.

What remains, the slopes and a dozen scales, is small enough for an independence sampler. The means, trends,
controls and effects are then drawn exactly, and so is the covariate at the outcomes' places.

A table of *columns* holds the trend's and then the values. Its product with (-coefficients, 1) is the
values' residual, so each step of conditioning works on all columns at once.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from bayes_misalign.bayesian.builders.priors import (
    Prior,
    effect_levels,
    effect_name,
    field_priors,
    outcome_priors,
    place_priors,
    trend_centre,
)
from bayes_misalign.bayesian.builders.process import (
    CHEAPER,
    control_index,
    error_ranges,
    index_trend,
    ranges_of,
    spread_sd,
)
from bayes_misalign.core.arrays import solve_lower, square_root
from bayes_misalign.core.errors import check_size
from bayes_misalign.core.projection import Effect
from bayes_misalign.field.covariance import WEIGHTS, Covariance, exponentials, scale_ranges
from bayes_misalign.field.dense import GaugeEffects, dense_periods
from bayes_misalign.field.domain import compact_parts
from bayes_misalign.field.kriged import Field
from bayes_misalign.inference.error_models import (
    OutcomeModel,
    PeriodRows,
    Piece,
    centred_controls,
    integrate_out,
    spatial_covariance,
    weighted_gram,
)
from bayes_misalign.inference.regression import Regression
from bayes_misalign.study.study import Study

# Of each parameter, its values: with a first axis of points where a name says "batch".
ByName = Mapping[str, Any]
TILE = 800
_ABSURD = 1e40
# Unlike SciPy's, it lets other threads run.
_cholesky = np.linalg.cholesky


class Kernel:
    """A covariance between two sets of points, for any values of its parameters."""

    def __init__(self, distances: np.ndarray, ranges: np.ndarray | None) -> None:
        self.same = np.nonzero(distances == 0)
        self._parts = distances if ranges is None else exponentials(distances, ranges)

    def at(self, covariance: Covariance | np.ndarray) -> np.ndarray:
        """Under one family, or under sills by scale."""
        if isinstance(covariance, Covariance):
            return covariance.at(self._parts)
        return np.tensordot(covariance, self._parts, 1)


@dataclass(frozen=True, eq=False)
class Tile:
    """The gauges and sites of a period, or of a part of its map. Tiles are independent.

    Attributes
    ----------
    where : ndarray
        The positions of its trend's coefficients, then that of the response.
    kernels : three of Kernel
        Among the gauges, from gauges to sites, and among the sites.
    index : (Kernel, ndarray) or None
        For the controls' index: its own errors, and the covariance that frees its mean.
    """

    period: int
    columns: np.ndarray
    where: np.ndarray
    sites: np.ndarray
    cells: PeriodRows | None
    kernels: tuple[Kernel, Kernel, Kernel]
    of_errors: Kernel | None
    index: tuple[Kernel, np.ndarray] | None


class _Given(NamedTuple):
    """What a tile's outcomes were judged by: the anomalies' law at its sites, and their own."""

    tile: Tile
    cells: PeriodRows
    kriged: np.ndarray
    signal: np.ndarray
    errors: np.ndarray | None
    root: np.ndarray
    others: np.ndarray


class Evaluation(NamedTuple):
    """The log-likelihood, and draws: the linear parameters; by site, the covariate and some new errors."""

    likelihood: float
    linear: np.ndarray
    covariate: np.ndarray | None = None
    errors: np.ndarray | None = None


class Collapsed:
    """The likelihood of `joint_model`'s slopes and scales.

    `by_place` gives the outcomes' places their own nugget and spread, and the controls' evidence, as a field
    by scale always does. `weighted` reads the study's weights as precisions.

    Attributes
    ----------
    priors : dict
        The defaults.
    shapes : dict
        Of the parameters that are not integrated out.
    layout : dict
        Where each linear parameter sits among the coefficients, with its dims and their labels.
    """

    def __init__(
        self,
        study: Study,
        errors: str,
        groups: Effect | None,
        named_priors: Collection[str] = (),
        *,
        by_place: bool = False,
        weighted: bool = True,
        tile: float = TILE,
    ) -> None:
        self.study = study
        self.groups = groups
        self.field = field = study.field
        self.sites = sites = study.covariates[0].sites
        weights = study.linear.root_weights**2 if weighted else np.ones(len(study))
        self.model = OutcomeModel(study.linear, study.covariates[0], errors, groups, weights, "The posterior")
        self.ranges = ranges_of(field, named_priors)
        self.scales = scale_ranges(field.spacing, field.stations.gauge_points)
        self.error_ranges = error_ranges(self.ranges, errors, named_priors)
        self.by_place = by_place or self.ranges is not None
        self.index = control_index(study) if self.by_place else None
        self.priors = field_priors(field, self.ranges is not None)
        self.priors |= outcome_priors(
            study, errors, study.regressors, None, groups, self.error_ranges is not None
        )
        self.priors |= place_priors(study, self.by_place * spread_sd(study), self.index)
        self._shift = self.model.intercept * study.regressors.mean(axis=0)
        self.two_step = Regression(study.linear, study.regressors)
        self._typical = study.linear.modifiers.T @ study.linear.modifiers / len(study)
        self._trend = sites.trend - trend_centre(field)
        self._level = self.priors["mean"].centre + field.common_at(sites)
        self._hold_lasting()
        self._lay_out()
        self.shapes: dict[str, tuple[int, ...]] = {
            name: (len(study.terms),) if name == "beta" else (len(WEIGHTS),) * name.endswith("sills")
            for name in self.priors
            if name not in self.layout and not name.startswith(("lasting_", "shared_"))
        }
        self.tiles = list(self._tiles(tile))

    def _hold_lasting(self) -> None:
        """The lasting effects have used up some readings, and their Kriging error is a random effect."""
        self._kept = 1.0
        self._lasting_root = np.zeros((0, 0))
        if (effects := GaugeEffects.of(self.field)) is None:
            return
        self._kept -= effects.parameters_used / len(self.field.anomalies)
        if not self.study.absorbs_all_that_lasts:
            places = self.sites.places[0]
            check_size("The posterior", "places or stations in a period", len(places), CHEAPER)
            own = self.by_place * effects.covariance.nugget * np.eye(len(places))
            self._lasting_root = square_root(self.field.lasting_error_covariance(places) + own)

    def _lay_out(self) -> None:
        model = self.model
        stations = self.field.stations
        count = len(stations.periods) * len(stations.trend_names)
        self.trends = model.width + np.arange(count).reshape(len(stations.periods), -1)
        self._lasting = model.width + count + np.arange(len(self._lasting_root))
        self.size = model.width + count + len(self._lasting)
        intercept, controls, *levels = (np.arange(part.start, part.stop) for part in model.parts)
        by_period = {"period": stations.periods}
        layout: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
            "mean": (self.trends[:, 0], by_period),
            "trend": (self.trends[:, 1:], by_period | {"trend_term": stations.trend_names[1:]}),
            "intercept": (intercept.squeeze(), {}),
            "gamma": (controls, {"control": centred_controls(self.study.linear)[2]}),
            "lasting_z": (self._lasting, {"lasting_z_dim_0": np.arange(len(self._lasting))}),
        }
        for effect, where in zip(self.study.linear.effects, levels, strict=False):
            name = effect_name(effect.name)
            layout[name] = where, {f"{name}_level": effect_levels(effect)}
        if self.groups is not None:
            layout["cluster_z"] = levels[-1], {"cluster": self.groups.labels}
        self.layout = {name: item for name, item in layout.items() if item[0].size}
        # The responses are measured from these default means.
        self._default = np.array([np.zeros(self.size), np.ones(self.size)])
        for name, (where, _) in self.layout.items():
            if isinstance(prior := self.priors.get(name), Prior):
                self._default[0, where], self._default[1, where] = prior.mu, prior.sigma

    def _tiles(self, most: float) -> Iterator[Tile]:
        field = self.field
        outcomes = {cells.period: cells for cells in self.model.cells}
        for period, dense in enumerate(dense_periods(field)):
            cells = outcomes.get(period)
            sites = np.arange(cells.at.start, cells.at.stop) if cells else np.zeros(0, int)
            columns = np.column_stack(
                [dense.trend - trend_centre(field), dense.values - self.priors["mean"].centre]
            )
            for part in compact_parts(np.vstack([dense.points, self.sites.points[sites]]), most):
                gauges = part[part < len(dense)]
                local = part[part >= len(dense)] - len(dense)
                here = dense.points[gauges]
                there = self.sites.points[sites[local]]
                pairs = (here, here), (here, there), (there, there)
                kernels: Any = tuple(Kernel(field.covariance.distances(*pair), self.ranges) for pair in pairs)
                by_scale = kernels[2] if self.ranges is not None else None
                of_errors = None
                if self.model.errors == "spatial":
                    of_errors = (
                        by_scale if self.error_ranges is not None else Kernel(cdist(there, there), None)
                    )
                index = None
                if self.index is not None and len(local):
                    index = (
                        by_scale or Kernel(cdist(there, there), self.scales),
                        index_trend(self.sites.trend[sites[local]]),
                    )
                yield Tile(
                    period,
                    columns[gauges],
                    np.append(self.trends[period], self.size),
                    sites[local],
                    cells.at_sites(local) if cells and len(local) else None,
                    kernels,
                    of_errors,
                    index,
                )

    def _field_in(self, period: int, values: ByName) -> tuple[Covariance | np.ndarray, float, float]:
        """A period's covariance, its nugget, and the jitter."""
        if self.ranges is not None:
            return values["sills"], values["nugget"], self.field.covariance.jitter * values["sills"].sum()
        fitted = self.field.covariance
        sizes = zip(("sill", "range", "nugget"), self.field.relative(period), strict=True)
        own = replace(
            fitted, **{name: values.get(name, getattr(fitted, name)) * size for name, size in sizes}
        )
        return own, own.nugget, own.jitter * own.sill

    def _condition(
        self, tile: Tile, values: ByName, pieces: list[Piece], outcomes: bool
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Add the tile's readings and index to the `pieces`; give its sites' mean columns and covariance."""
        covariance, nugget, jitter = self._field_in(tile.period, values)
        matrix = tile.kernels[0].at(covariance)
        matrix.flat[:: len(matrix) + 1] += nugget + jitter
        root = _cholesky(matrix)
        white = solve_lower(root, tile.columns)
        pieces.append((tile.where, white.T @ white, self._kept * 2 * np.log(root.diagonal()).sum()))
        if tile.cells is None or not outcomes:
            return None
        cross = tile.kernels[1].at(covariance)
        signal = tile.kernels[2].at(covariance)
        if self.by_place:
            signal[tile.kernels[2].same] += nugget
            # Where readings at one place differ, a site there shares the nugget of neither.
            cross[tile.kernels[1].same] += nugget * (not self.field.stations.replicated)
        cross = solve_lower(root, cross)
        kriged = cross.T @ white
        signal -= cross.T @ cross
        if tile.index is not None and self.index is not None:
            slope = values["index_slope"]
            matrix = slope**2 * signal + tile.index[0].at(values["index_sills"]) + tile.index[1]
            matrix.flat[:: len(matrix) + 1] += values["index_nugget"]
            root = _cholesky(matrix)
            columns = -slope * kriged
            columns[:, -1] += self.index[tile.sites]
            white = solve_lower(root, columns)
            pieces.append((tile.where, white.T @ white, 2 * np.log(root.diagonal()).sum()))
            cross = solve_lower(root, slope * signal)
            kriged += cross.T @ white
            signal -= cross.T @ cross
        return kriged, signal

    def _observe(
        self, tile: Tile, values: ByName, pieces: list[Piece], kriged: np.ndarray, signal: np.ndarray
    ) -> _Given:
        """Add the tile's outcomes to the `pieces`."""
        cells = tile.cells
        assert cells is not None
        spread = values.get("field_spread", 1.0)
        slope = cells.modifiers @ values["beta"]
        errors = None
        if tile.of_errors is not None:
            errors = tile.of_errors.at(
                values["error_sills"] if "error_sills" in values else spatial_covariance(values)
            )
        matrix = cells.covariance(
            signal, spread * slope, None if errors is None else cells.spread(errors), values["sigma"]
        )
        root = _cholesky(matrix)
        sites = tile.sites[cells.site]
        others = slope[:, None] * (
            np.column_stack([self._trend[sites], -self._level[sites]]) - spread * kriged[cells.site]
        )
        others[:, -1] += cells.y + self._shift @ values["beta"]
        design = cells.design
        where = cells.active
        if len(self._lasting):
            place, column = np.unique(self.sites.places[1][sites], return_inverse=True)
            lasting = sparse.csr_array((slope, column, np.arange(len(slope) + 1)))
            design = sparse.hstack([sparse.csr_array(design), lasting], "csr")
            where = np.r_[where, self._lasting[place]]
        pieces.append(
            (np.r_[where, tile.where], weighted_gram(root, design, others), 2 * np.log(root.diagonal()).sum())
        )
        return _Given(tile, cells, kriged, signal, errors, root, others)

    def evaluate(
        self,
        values: ByName,
        rng: np.random.Generator | None = None,
        *,
        impute: bool = False,
        outcomes: bool = True,
    ) -> Evaluation:
        """The log-likelihood less a constant, with draws or else the linear parameters' means.

        `values` may give a linear parameter's own normal prior, as a pair. Without `outcomes`, the
        readings stand alone.
        """
        nothing = Evaluation(-math.inf, self._default[0])
        if not all(np.abs(values[name]).max() < _ABSURD for name in self.shapes):
            return nothing
        mean, sd = self._default.copy()
        for name, (where, _) in self.layout.items():
            if name in values:
                mean[where], sd[where] = values[name]
        unit = np.ones(self.size)
        if self.groups is not None:
            unit[self.layout["cluster_z"][0]] = values["cluster_sd"]
        pieces: list[Piece] = []
        given = []
        try:
            for tile in self.tiles:
                if (law := self._condition(tile, values, pieces, outcomes)) is not None:
                    given.append(self._observe(tile, values, pieces, *law))
                    del given[: 0 if impute else None]
            sigma = values["sigma"] if outcomes else 1.0
            gram, determinant = self.model.normal_equations(pieces, self.size - self.model.width, sigma)
            gram[self._lasting] = self._lasting_root.T @ gram[self._lasting]
            gram[:, self._lasting] = gram[:, self._lasting] @ self._lasting_root
            response = np.append(unit * (self._default[0] - mean), 1.0)
            gram[-1] = response @ gram
            gram[:, -1] = gram @ response
            likelihood, root, solved = integrate_out(gram, determinant, unit * sd)
        except np.linalg.LinAlgError:
            return nothing
        noise = 0.0 if rng is None else rng.standard_normal(self.size)
        linear = mean + sd * solve_lower(root, solved + noise, transpose=True)
        if not impute or rng is None:
            return Evaluation(likelihood, linear)
        return Evaluation(
            likelihood, linear, *self._impute(given, values, unit * (linear - self._default[0]), rng)
        )

    def _impute(
        self, given: list[_Given], values: ByName, coefficients: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw the covariate given both tables: a draw without the outcomes, moved by what they add."""
        covariate = self._level.copy()
        if len(self._lasting):
            covariate += (self._lasting_root @ coefficients[self._lasting])[self.sites.places[1]]
        lasting = covariate - self._level
        new_errors = np.zeros(len(self.sites))
        spread = values.get("field_spread", 1.0)
        for tile, cells, kriged, signal, errors, root, others in given:
            slope = cells.modifiers @ values["beta"]
            trend = coefficients[tile.where[:-1]]
            anomaly = _normal(signal, rng)
            if errors is not None:
                new_errors[tile.sites] = _normal(errors, rng)
            left = others @ np.append(-trend, 1.0) - cells.design @ coefficients[cells.active]
            left -= (
                slope * (lasting[tile.sites] + spread * anomaly)[cells.site]
                + new_errors[tile.sites][cells.site]
            )
            left -= values["sigma"] * rng.standard_normal(len(left)) / np.sqrt(cells.weight)
            solved = solve_lower(root, solve_lower(root, left), transpose=True)
            anomaly += signal @ np.bincount(cells.site, spread * slope * solved, len(signal))
            covariate[tile.sites] += self._trend[tile.sites] @ trend + spread * (
                kriged @ np.append(-trend, 1.0) + anomaly
            )
        return covariate, new_errors

    def summaries(self, batch: ByName, outcomes: bool = True) -> np.ndarray:
        """For a batch of values, as many numbers in which the log-likelihood is nearly quadratic.

        They are the logs of each variogram at a few lags, and the slopes over the noise.
        """
        count = len(batch["beta"])
        fitted = self.field.covariance

        def column(name: str, held: float = 0.0) -> np.ndarray:
            return batch[name][:, None] if name in batch else np.full((count, 1), held)

        def lags(*names: str) -> np.ndarray:
            size = sum(math.prod(self.shapes[name]) for name in names if name in self.shapes)
            return np.geomspace(self.scales[0] / 2, self.scales[-1], max(size, 1))

        def by_scale(sills: str, nugget: str) -> np.ndarray:
            return batch[sills] @ (1 - exponentials(lags(sills, nugget), self.scales))

        of_field = column("nugget", fitted.noise)
        if "sills" in batch:
            of_field = of_field + by_scale("sills", "nugget")
        else:
            rise = 1 - fitted.correlation(lags("sill", "range", "nugget") / column("range", fitted.range))
            of_field = of_field + column("sill", fitted.sill) * (rise + fitted.jitter)
        if not outcomes:
            return np.log(of_field)
        slopes = batch["beta"] * column("field_spread", 1.0)
        of_outcome = column("sigma") ** 2
        if "error_sills" in batch:
            of_outcome = of_outcome + by_scale("error_sills", "sigma")
        elif "error_sd" in batch:
            rise = -np.expm1(-lags("sigma", "error_sd", "error_range") / column("error_range"))
            of_outcome = of_outcome + column("error_sd") ** 2 * rise
        own = of_field[:, :1] - (not self.by_place) * column("nugget", fitted.nugget)
        of_outcome = of_outcome + ((slopes @ self._typical) * slopes).sum(axis=1)[:, None] * own
        found = [np.log(of_field), np.log(of_outcome), np.log(column("field_spread", 1.0))]
        found.append((slopes - self.two_step.beta) / np.sqrt(of_outcome[:, :2].mean(axis=1, keepdims=True)))
        if self.groups is not None:
            share = len(self.groups.labels) / len(self.study)
            found.append(np.log(column("cluster_sd") ** 2 + share * of_outcome[:, :1]))
        if self.index is not None:
            slope = column("index_slope")
            of_index = (
                column("index_nugget") + slope**2 * of_field[:, :1] + by_scale("index_sills", "index_nugget")
            )
            found += [slope, np.log(of_index)]
        return np.hstack(found)


def _normal(covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One draw. The covariance is singular where a site lies on a gauge."""
    try:
        root = _cholesky(covariance)
    except np.linalg.LinAlgError:
        root = square_root(covariance)
    return root @ rng.standard_normal(len(root))


def held_parts(field: Field) -> dict[str, Any]:
    """The joint model's variables that stay at the stations' estimates."""
    held: dict[str, Any] = {} if field.shared is None else {"shared_trend": field.shared.coefficients}
    if (lasting := GaugeEffects.of(field)) is not None:
        held["gauge_effect"] = lasting.values
        held |= {f"lasting_{name}": getattr(lasting.covariance, name) for name in lasting.fit.free}
    return held
