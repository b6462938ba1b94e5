"""The questions that a fitted field answers. Periods, a lasting part and approximations end here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from bayes_misalign.core.arrays import chunks, distinct_rows, square_root, sum_by
from bayes_misalign.core.errors import check_size
from bayes_misalign.core.work import blas_threads
from bayes_misalign.field.blocks import MANY_PERIODS, Readings, spread_sample
from bayes_misalign.field.common import Lasting, SharedTrend, no_trend
from bayes_misalign.field.covariance import MOST_SERIES, Covariance, Persistence
from bayes_misalign.field.domain import Prediction, Sites
from bayes_misalign.field.likelihood import Fit
from bayes_misalign.field.solvers import ExactKriger, Kriger, VecchiaKriger
from bayes_misalign.field.stations import Stations

# How the Kriging means move with the covariance's parameters.

_STEP = 1e-3


class Fitted(Protocol):
    """What is needed here of a fitted field."""

    stations: Stations
    fits: tuple[Fit, ...]
    lasting: Lasting | None
    solver: type[Kriger]

    def kriger(self, period: int, covariance: Covariance | None = None) -> Kriger: ...

    def krige_with(self, krigers: Mapping[int, Kriger], sites: Sites) -> np.ndarray: ...

    def krige_columns(self, sites: Sites, columns: np.ndarray) -> np.ndarray: ...


def mean_gradients(field: Fitted, sites: Sites) -> list[tuple[Fit, slice, np.ndarray]]:
    """For each fit, its sites and their Kriging means' derivatives in its free parameters."""
    every = slice(0, len(sites))
    if len(field.fits) > 1:
        found = [
            (field.fits[t], at, _by_refactorising(field, field.fits[t], sites.part(at)))
            for t, at in sites.by_period()
        ]
    elif _recurs(field, sites):
        found = [(field.fits[0], every, _from_the_factors(field, sites))]
    else:
        found = [(field.fits[0], every, _by_refactorising(field, field.fits[0], sites))]
    if (lasting := field.lasting) is not None:
        points, place = sites.places
        found.append(
            (lasting.fit, every, _differentiate(lasting.fit, partial(lasting.at, points), len(points))[place])
        )
    return found


def _recurs(field: Fitted, sites: Sites) -> bool:
    """Whether gauges and places recur enough for tables of them by period to pay."""
    blocks = field.stations.blocks
    full = len(sites.places[0]) * len(blocks) <= 4 * len(sites)
    return full and field.solver is ExactKriger and blocks[0].network is not None


def _by_refactorising(field: Fitted, fit: Fit, sites: Sites) -> np.ndarray:
    return _differentiate(fit, partial(_krige_under, field, sites), len(sites))


def _krige_under(field: Fitted, sites: Sites, covariance: Covariance) -> np.ndarray:
    """A few hundred periods at a time, so that their factors never pile up."""
    periods = list(sites.by_period())
    parts = []
    for first in range(0, len(periods), MANY_PERIODS):
        some = periods[first : first + MANY_PERIODS]
        own = sites if len(some) == len(periods) else sites.part(slice(some[0][1].start, some[-1][1].stop))
        parts.append(field.krige_with({t: field.kriger(t, covariance) for t, _ in some}, own))
    return np.concatenate(parts)


def _from_the_factors(field: Fitted, sites: Sites) -> np.ndarray:
    """With a = K^-1 (readings - trend) and Kriging weights W, the derivative is dC a - W dK a."""
    stations = field.stations
    points, place = sites.places
    gauges = stations.gauge_points
    krigers = [field.kriger(t) for t in range(len(stations.blocks))]
    # Readings of periods that were left out keep a weight of zero.
    solved = np.zeros(len(stations.gauge))
    period = np.zeros(len(stations.gauge), dtype=int)
    for t, kriger in enumerate(krigers):
        solved[kriger.block.rows] = kriger.whiten_transposed(kriger.white_residuals)
        period[kriger.block.rows] = t
    table = np.zeros((len(gauges), len(krigers)))
    np.add.at(table, (stations.gauge, period), solved)

    def at_sites(covariance: Covariance) -> np.ndarray:
        parts = [
            covariance.between(points[rows], gauges) @ table for rows in chunks(len(points), len(gauges))
        ]
        return np.vstack(parts)[place, sites.period]

    def at_readings(covariance: Covariance) -> np.ndarray:
        return (covariance.between(gauges, gauges) @ table)[
            stations.gauge, period
        ] + covariance.noise * solved

    fit = field.fits[0]
    if not fit.free:
        return np.zeros((len(sites), 0))
    moved = _differentiate(fit, at_readings, len(solved))
    return _differentiate(fit, at_sites, len(sites)) - field.krige_columns(sites, moved)


def _differentiate(fit: Fit, kriged: Callable[[Covariance], np.ndarray], count: int) -> np.ndarray:
    columns: dict[str, np.ndarray] = {}
    for name in reversed(fit.free):
        if name == "sill" and ("nugget" in columns or fit.covariance.nugget == 0):
            # Only the nugget's share of the sill matters.
            columns[name] = -columns.get("nugget", np.zeros(count))
        else:
            up, down = (kriged(fit.covariance.nudged(name, step)) for step in (_STEP, -_STEP))
            columns[name] = (up - down) / (2 * _STEP)
    return np.array([columns[name] for name in fit.free]).reshape(-1, count).T


T = TypeVar("T")
_REMEMBERED_RESULTS = 24
_MOST_SITES = 2_000_000


class Predictor:
    """Kriging from stations under fitted covariances.

    Attributes
    ----------
    blocks : list of Block
        The periods' readings, less the gauges' lasting effects and the shared trend, if there are any.
    lasting : Lasting or None
    shared : SharedTrend or None
    """

    def __init__(
        self, stations: Stations, fits: Sequence[Fit], lasting: Fit | None, approximate: bool
    ) -> None:
        self.stations = stations
        self.fits = tuple(fits)
        self.blocks = stations.blocks
        self.solver: type[Kriger] = VecchiaKriger if approximate else ExactKriger
        self.largest_period = max(map(len, self.blocks))
        self._krigers: dict[int, Kriger] = {}
        self._remembered: dict[tuple[str, bytes], Any] = {}
        self.lasting: Lasting | None = None
        self.shared: SharedTrend | None = None
        if lasting is None and not stations.shared_names:
            return
        raw = self.krigers()
        with blas_threads(len(stations.gauge_points)):
            if lasting is not None:
                self.lasting = Lasting(lasting, stations.gauge_points, raw)
            if stations.shared_names:
                self.shared = SharedTrend.fit(stations, raw, self.lasting)
            if self.lasting and self.shared:
                self.lasting.set_effects(
                    self.lasting.effects - self.shared.effects @ self.shared.coefficients
                )
            common = self.common_at_readings
            self.blocks = [replace(b, values=b.values - common[b.rows]) for b in self.blocks]
            self._krigers = {t: raw[t].with_block(block) for t, block in enumerate(self.blocks)}

    @property
    def domain(self) -> Stations:
        """Where and when the field is known."""
        return self.stations

    @property
    def has_lasting(self) -> bool:
        """Whether the periods share a pattern."""
        return self.lasting is not None

    @property
    def per_period(self) -> bool:
        """Whether each period has a covariance of its own."""
        return len(self.fits) > 1

    @cached_property
    def covariance(self) -> Covariance:
        """The covariance; for a fit per period, the periods' average."""
        each = [fit.covariance for fit in self.fits]
        if len(each) == 1:
            return each[0]
        names = ("sill", "range")
        centre = each[0].moved(names, np.mean([item.working(names) for item in each], axis=0))
        return replace(centre, nugget=float(np.mean([item.nugget for item in each])))

    @cached_property
    def anomalies(self) -> Readings:
        """The readings less what the periods have in common."""
        return Readings(self.blocks)

    @cached_property
    def anomaly_sd(self) -> float:
        """Their spread about each period's trend."""
        return float(self.anomalies.detrended.std())

    @property
    def residuals(self) -> np.ndarray:
        """The anomalies less each period's fitted trend."""
        return np.concatenate([kriger.residuals for kriger in self.krigers()])

    @property
    def common_at_readings(self) -> np.ndarray:
        """What the periods have in common at each reading: the lasting effect and the shared trend."""
        stations = self.stations
        effects = (
            np.zeros(len(stations.gauge)) if self.lasting is None else self.lasting.effects[stations.gauge]
        )
        return effects + self.shared_at(stations.shared)

    def shared_at(self, columns: np.ndarray) -> np.ndarray:
        """The shared trend at rows of its columns."""
        return np.zeros(len(columns)) if self.shared is None else columns @ self.shared.coefficients

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_krigers": {}, "_remembered": {}}

    def group_of(self, period: int) -> int:
        """Which of `fits` governs a period."""
        return period if len(self.fits) > 1 else 0

    def covariance_of(self, period: int) -> Covariance:
        """The covariance in a period, by position."""
        return self.fits[self.group_of(period)].covariance

    def kriger(self, period: int, covariance: Covariance | None = None) -> Kriger:
        """Factorise a period's stations, once for the fitted covariance."""
        if covariance is not None:
            return self.solver(self.blocks[period], covariance)
        if period not in self._krigers:
            with blas_threads(len(self.blocks[period])):
                kriger = self.solver(self.blocks[period], self.covariance_of(period))
            if isinstance(kriger, ExactKriger) and len(self.blocks) > MANY_PERIODS:
                kriger.pack()
            self._krigers[period] = kriger
        return self._krigers[period]

    def krigers(self) -> list[Kriger]:
        """Every period's factorisation."""
        return [self.kriger(period) for period in range(len(self.blocks))]

    def exact_kriger(self, period: int) -> ExactKriger:
        """A period's dense factorisation, for methods that have checked its size."""
        kriger = self.kriger(period)
        return kriger if isinstance(kriger, ExactKriger) else ExactKriger(kriger.block, kriger.covariance)

    def remember(self, key: tuple[str, bytes], compute: Callable[[], T]) -> T:
        """Keep recent results, so that several studies share one first stage."""
        if key not in self._remembered:
            if len(self._remembered) >= _REMEMBERED_RESULTS:
                del self._remembered[next(iter(self._remembered))]
            with blas_threads(self.largest_period):
                self._remembered[key] = compute()
        return self._remembered[key]

    def _remember(self, what: str, sites: Sites, compute: Callable[[Sites], T]) -> T:
        return self.remember((what, sites.fingerprint), lambda: compute(sites))

    def _interpolate(
        self, krigers: Mapping[int, Kriger], sites: Sites, values: Mapping[int, np.ndarray]
    ) -> np.ndarray:
        """C K^-1 values in each period. Recurring places and gauges share their covariances."""
        periods = list(sites.by_period())
        gauges = self.stations.gauge_points
        pairs = sum((at.stop - at.start) * len(self.blocks[t]) for t, at in periods)
        if (
            self.solver is not ExactKriger
            or len(self.fits) > 1
            or len(sites.places[0]) * len(gauges) >= pairs
        ):
            return np.concatenate([krigers[t].interpolate(sites.points[at], values[t]) for t, at in periods])
        points, place = sites.places
        shape = values[periods[0][0]].shape[1:]
        solved = np.zeros((len(gauges), len(self.blocks), *shape))
        for t, _ in periods:
            np.add.at(
                solved[:, t], self.blocks[t].gauge, krigers[t].whiten_transposed(krigers[t].whiten(values[t]))
            )
        covariance = krigers[periods[0][0]].covariance
        flat = solved.reshape(len(gauges), -1)
        panel = np.vstack(
            [covariance.between(points[r], gauges) @ flat for r in chunks(len(points), len(gauges))]
        )
        return panel.reshape(len(points), -1, *shape)[place, sites.period]

    def krige_parts(
        self, krigers: Mapping[int, Kriger], sites: Sites, parts: Mapping[int, tuple[np.ndarray, np.ndarray]]
    ) -> np.ndarray:
        """The anomalies' Kriging means, from each period's trend coefficients and what those leave."""
        trends = np.concatenate([sites.trend[at] @ parts[t][0] for t, at in sites.by_period()])
        return trends + self._interpolate(krigers, sites, {t: rest for t, (_, rest) in parts.items()})

    def krige_with(self, krigers: Mapping[int, Kriger], sites: Sites) -> np.ndarray:
        """Those under other factorisations."""
        return self.krige_parts(krigers, sites, {t: (own.trend, own.residuals) for t, own in krigers.items()})

    def krige_columns(self, sites: Sites, columns: np.ndarray) -> np.ndarray:
        """Those under other readings, in columns, by row of the stations' table."""
        krigers = {t: self.kriger(t) for t, _ in sites.by_period()}
        parts = {t: own.split(columns[own.block.rows]) for t, own in krigers.items()}
        return self.krige_parts(krigers, sites, parts)

    def lasting_at(self, sites: Sites) -> np.ndarray:
        """The Kriged lasting pattern at each site."""
        points, place = sites.places
        return np.zeros(len(sites)) if self.lasting is None else self.lasting.at(points)[place]

    def common_at(self, sites: Sites) -> np.ndarray:
        """The Kriged lasting pattern plus the shared trend."""
        lasting = np.zeros(len(sites)) if self.lasting is None else self.lasting_at(sites)
        return lasting + self.shared_at(sites.shared)

    def _shared_errors(self, sites: Sites) -> np.ndarray:
        shared = self.shared
        stations = self.stations
        assert shared is not None
        # A coefficient matters only through the part of its column that Kriging does not reproduce.
        left = sites.shared - self.krige_columns(sites, stations.shared - shared.effects[stations.gauge])
        if self.lasting is not None:
            left -= self.lasting.kriger.interpolate(sites.places[0], shared.effects)[sites.places[1]]
        return left @ shared.spread

    def shared_errors(self, sites: Sites) -> np.ndarray:
        """How the Kriging means move with the shared coefficients' standardised errors, (sites, terms)."""
        return sites.shared if self.shared is None else self._remember("shared", sites, self._shared_errors)

    def trend_at(self, sites: Sites) -> np.ndarray:
        """All of the Kriging mean that is not the period's anomaly: its trend and the lasting pattern."""
        trends = [sites.trend[at] @ self.kriger(t).trend for t, at in sites.by_period()]
        return np.concatenate(trends) + self.common_at(sites)

    def mean_at(self, sites: Sites) -> np.ndarray:
        """The Kriging mean at each site."""

        def compute(sites: Sites) -> np.ndarray:
            krigers = {t: self.kriger(t) for t, _ in sites.by_period()}
            return self.krige_with(krigers, sites) + self.common_at(sites)

        return self._remember("mean", sites, compute)

    def recurring_pattern(self, sites: Sites) -> np.ndarray:
        """Each site's Kriging mean over all periods, less what its trend variables usually add."""
        first, same = distinct_rows(np.column_stack([sites.raw, sites.trend]))
        periods = np.arange(0, len(self.blocks), len(first) * len(self.blocks) // _MOST_SITES + 1)
        own = np.tile(first, len(periods))
        block = np.repeat(periods, len(first))
        none = np.zeros((len(own), sites.shared.shape[1]))
        every = Sites(block, sites.raw[own], sites.points[own], sites.trend[own], none, own)
        usual = (sites.trend - sites.trend.mean(axis=0)) @ np.mean(
            [own.trend for own in self.krigers()], axis=0
        )
        return self.mean_at(every).reshape(len(periods), -1).mean(axis=0)[same] - usual

    def _effect_errors(self, period: int, sites: Sites, at: slice, exposure: np.ndarray) -> np.ndarray:
        """How a period's predictions move with the standardised errors of the gauges' effects."""
        assert self.lasting is not None and self.lasting.spread is not None
        kriger = self.kriger(period)
        moved = kriger.predict_from(
            self.lasting.spread[kriger.block.gauge], sites.points[at], sites.trend[at]
        )
        return exposure[sites.places[1][at]] - moved

    def _with_effect_errors(self, sites: Sites) -> np.ndarray:
        """The anomalies' Kriging variance, plus what the errors of the gauges' effects add."""
        assert self.lasting is not None and self.lasting.spread is not None
        points, place = sites.places
        own = np.empty(len(sites))
        exposure = self.lasting.exposure(points)
        for period, whole in sites.by_period():
            kriger = self.exact_kriger(period)
            spread = self.lasting.spread[kriger.block.gauge]
            for rows in chunks(whole.stop - whole.start, len(spread)):
                at = slice(whole.start + rows.start, min(whole.start + rows.stop, whole.stop))
                errors, own[at] = kriger.predict_with_variance(spread, sites.points[at], sites.trend[at])
                errors -= exposure[place[at]]
                own[at] += np.einsum("ij,ij->i", errors, errors)
        return own

    def _variances(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        if self.lasting is not None and self.lasting.spread is not None:
            own = self._with_effect_errors(sites)
        else:
            own = np.concatenate(
                [self.kriger(t).variance(sites.points[at], sites.trend[at]) for t, at in sites.by_period()]
            )
        own += (self.shared_errors(sites) ** 2).sum(axis=1)
        if self.lasting is None:
            return own, np.zeros(len(sites))
        points, place = sites.places
        return own, self.lasting.kriger.variance(points, no_trend(points))[place]

    def variance(self, sites: Sites) -> np.ndarray:
        """The Kriging variance at each site, without the nuggets."""
        return np.add(*self._remember("variances", sites, self._variances))

    def prediction(self, sites: Sites) -> Prediction:
        """The law of what a gauge at each site would have read."""
        own, lasting = self._remember("variances", sites, self._variances)
        lasting = lasting + (self.lasting.covariance.nugget if self.lasting else 0.0)
        nuggets = np.array([self.covariance_of(period).nugget for period in range(len(self.blocks))])
        mean = self.mean_at(sites).copy()
        variance = own + lasting + nuggets[sites.period]
        if not nuggets.any() and not (self.lasting and self.lasting.covariance.nugget):
            # At a gauge the jitter alone would blur a reading that lies on a threshold.
            for period, at in sites.by_period():
                gaps, nearest = self.stations.blocks[period].tree.query(sites.points[at])
                there = gaps <= 1e-9 * self.stations.diameter
                mean[at][there] = self.stations.blocks[period].values[nearest[there]]
                variance[at][there] = lasting[at][there] = 0.0
        return Prediction(mean, variance, lasting)

    def error_covariances(self, sites: Sites) -> list[np.ndarray]:
        """The covariance of the anomalies' Kriging errors, for each of `sites.by_period()`."""
        return [
            self.exact_kriger(t).error_covariance(sites.points[at], sites.trend[at])
            for t, at in sites.by_period()
        ]

    def lasting_error_covariance(self, points: np.ndarray) -> np.ndarray:
        """The covariance of the lasting pattern's Kriging errors, given the gauges' effects."""
        assert self.lasting is not None
        kriger = self.lasting.kriger
        if not isinstance(kriger, ExactKriger):
            check_size(
                "This method", "stations in a period, with exact algebra", len(kriger.block), "Use fewer."
            )
            kriger = ExactKriger(kriger.block, kriger.covariance)
        return kriger.error_covariance(points, no_trend(points))

    def draw(self, sites: Sites, count: int, rng: np.random.Generator) -> np.ndarray:
        """Joint draws at the sites given the stations, (count, sites)."""
        size = max(len(sites.places[0]) if self.lasting else sites.largest_period, self.largest_period)
        check_size("Simulating a field", "places or stations in a period", size, "Use fewer places.")

        def shocks(root: np.ndarray) -> np.ndarray:
            return rng.standard_normal((count, root.shape[1])) @ root.T

        noise = np.hstack([shocks(square_root(matrix)) for matrix in self.error_covariances(sites)])
        if self.lasting is not None:
            points, place = sites.places
            noise += shocks(square_root(self.lasting_error_covariance(points)))[:, place]
            if self.lasting.spread is not None:
                exposure = self.lasting.exposure(points)
                noise += shocks(
                    np.vstack([self._effect_errors(t, sites, at, exposure) for t, at in sites.by_period()])
                )
        if self.shared is not None:
            noise += shocks(self.shared_errors(sites))
        return self.mean_at(sites) + noise

    def sum_covariance(
        self, sites: Sites, loads: np.ndarray, persist: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of loads' R^ over new fields: from the anomalies, and from the lasting part."""
        white = {
            t: self.kriger(t).white_weights(sites.points[at], sites.trend[at], loads[at])
            for t, at in sites.by_period()
        }
        lasting = np.zeros((1, loads.shape[1]))
        if self.lasting is not None:
            points, place = sites.places
            own = self.lasting.kriger
            lasting = own.gather(points, sum_by(place, loads, len(points)))
            gap = own.whiten_transposed(lasting)
            for t, weights in white.items():
                gap -= sum_by(self.blocks[t].gauge, self.kriger(t).whiten_transposed(weights), len(gap))
            # The sum also leans on every period's readings, through the gauges' effects.
            shift = self.lasting.times_variance(gap)
            lasting = lasting - own.whiten(shift)
            for t, kriger in enumerate(self.krigers()):
                white[t] = white.get(t, 0.0) + kriger.contrast(kriger.whiten(shift[kriger.block.gauge]))
        totals = sum_by(sites.period, loads, len(self.blocks))
        return self._over_new_weather(white, totals, sites.trend.mean(axis=0), persist), lasting.T @ lasting

    @cached_property
    def _persistence(self) -> Persistence:
        """That of the gauges' departures from each period's trend."""
        readings = self.anomalies
        some = spread_sample(len(self.stations.gauge_points), MOST_SERIES)
        column = pd.Index(some).get_indexer(readings.gauge)
        table = np.full((len(self.blocks), len(some) + 1), np.nan)
        table[readings.period, column] = readings.detrended
        return Persistence.of(table[:, :-1], self.stations.calendar, self.stations.positions)

    def _over_new_weather(
        self, white: dict[int, np.ndarray], totals: np.ndarray, typical: np.ndarray, persist: bool
    ) -> np.ndarray:
        """From weights on each period's whitened readings. Its mean and the rest persist differently."""
        krigers = self.krigers()
        means = np.array([typical @ kriger.trend for kriger in krigers])
        of_means = Persistence.of(means[:, None], self.stations.calendar, self.stations.positions)
        noise = np.mean([np.sum((typical @ kriger.trend_spread) ** 2) for kriger in krigers])
        # Period means are as random as the rest, and may vary by more than the covariance explains.
        beyond = max(means.var(ddof=1) - noise, 0.0) if len(means) > 1 else 0.0
        if not persist:
            return sum(own.T @ own for own in white.values()) + beyond * totals.T @ totals
        along = np.zeros_like(totals)
        for t, own in white.items():
            direction = krigers[t].trend_basis @ (typical @ krigers[t].trend_spread)
            direction /= np.linalg.norm(direction)
            along[t] = direction @ own
            white[t] = own - np.outer(direction, along[t])
        covariance = of_means.gram(along) + beyond * of_means.gram(totals)
        covariance += self._persistence.nugget * sum(own.T @ own for own in white.values())
        if not np.any(self._persistence.sills):
            return covariance
        gauges = self.stations.gauge_points
        weights = np.zeros((len(krigers), len(gauges), totals.shape[1]))
        for t, own in white.items():
            size = np.sqrt(self.covariance_of(t).sill / self.covariance.sill)
            np.add.at(weights[t], self.blocks[t].gauge, size * krigers[t].whiten_transposed(own))
        felt = self.covariance.nugget * weights
        for rows in chunks(len(gauges), len(gauges)):
            felt[:, rows] += self.covariance.between(gauges[rows], gauges) @ weights
        return covariance + self._persistence.gram(weights, felt, nugget=False)

    def parameter_slopes(self, sites: Sites, loads: np.ndarray) -> list[tuple[Fit, np.ndarray]]:
        """For each fit, the derivatives of loads' R^ in its free parameters."""
        gradients = self._remember("gradients", sites, lambda own: mean_gradients(self, own))
        return [(fit, gradient.T @ loads[at]) for fit, at, gradient in gradients]

    def parameter_covariance(self, sites: Sites, loads: np.ndarray) -> np.ndarray:
        """What the estimated parameters add to the covariance of loads' R^, by the delta method."""
        shared = self.shared_errors(sites).T @ loads
        return shared.T @ shared + np.sum(
            [own.T @ fit.bounded_vcov @ own for fit, own in self.parameter_slopes(sites, loads)], axis=0
        )
