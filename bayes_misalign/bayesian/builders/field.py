"""Builders that put a field, and its Kriging predictions, into a PyMC model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from bayes_misalign.bayesian.builders.priors import Prior, field_priors, plain_labels, trend_centre
from bayes_misalign.bayesian.builders.process import (
    CHEAPER,
    Padding,
    Process,
    check_periods,
    ranges_of,
    scale_labels,
    solve,
)
from bayes_misalign.bayesian.builders.scope import Priors, Scope, check_priors, run_builder
from bayes_misalign.bayesian.pymc_compat import PYTENSOR, pm, pt
from bayes_misalign.core.errors import InputError, check_size
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.data.table import Columns, TableLike
from bayes_misalign.field.covariance import Covariance, exponentials
from bayes_misalign.field.dense import GaugeEffects
from bayes_misalign.field.domain import Sites
from bayes_misalign.field.kriged import Field

LATENT_JITTER = 1e-6
SCALES = ("sill", "range", "nugget")


def covariance_between(
    family: Covariance,
    sill: Any,
    length: Any,
    relative: np.ndarray,
    periods: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
) -> Any:
    """A covariance for (periods, width, d) points; `relative` scales the sill and range by period."""
    distances = np.array([family.distances(a, b) for a, b in zip(first, second, strict=True)])
    factor = relative[periods, 0, None, None]
    stretch = relative[periods, 1, None, None]
    return sill * factor * family.correlation(distances / stretch / length, PYTENSOR)


def covariance_by_scale(
    ranges: np.ndarray, sills: Any, nugget: Any, periods: np.ndarray, first: np.ndarray, second: np.ndarray
) -> Any:
    """The same for sills on fixed ranges. Points that coincide share the nugget."""
    distances = np.array([cdist(a, b) for a, b in zip(first, second, strict=True)])
    parts = enumerate(exponentials(distances, ranges))
    return sum((sills[k] * part for k, part in parts), nugget * (distances == 0))


class GaussianField:
    """A field inside a model, as `gaussian_field` returns it.

    Attributes
    ----------
    sill, range, nugget : tensor
        By scale, the sum of `sills` and the typical one of their fixed `ranges`.
    mean : tensor of shape (periods,)
        Each period's mean at the stations' average trend variables.
    trend : tensor of shape (periods, trend terms), or None
    shared_trend : tensor of shape (shared terms,), or None
    stations : tensor
        The readings' variable, on which all else conditions.
    """

    def __init__(self, scope: Scope, fields: Sequence[Any], field: Field, priors: Priors) -> None:
        self.field = field
        self.scope = scope
        self.key = scope.full(type(self).__name__)
        self.ranges = ranges_of(field, priors)
        self.named_priors = list(priors)
        self.parameters: dict[str, Any] = {}
        defaults = field_priors(field, self.ranges is not None)
        check_priors(
            priors, {*defaults, *SCALES, *(f"lasting_{name}" for name in SCALES if field.has_lasting)}
        )

        def add(name: str, *dims: str, fixed: float = 0.0) -> Any:
            if name in defaults or name in priors:
                prior = defaults.get(name, Prior(0.0, 1.0))
                return self.parameters.setdefault(name, scope.parameter(name, prior, priors.get(name), dims))
            return pt.as_tensor(np.float64(fixed))

        stations = field.stations
        readings = stations.readings
        rows = readings.row
        self.data = scope.add("readings", lambda name: pm.Data(name, stations.values[rows]))
        self.mean = add("mean", period := scope.dim("period", stations.periods))
        self.trend = None
        if "trend" in defaults:
            self.trend = add("trend", period, scope.dim("trend_term", stations.trend_names[1:]))
        self.shared_trend: Any = None
        if "shared_trend" in defaults:
            self.shared_trend = add("shared_trend", scope.dim("shared_term", stations.shared_names))
        relative = np.array([field.relative(t) for t in range(len(stations.periods))])
        if self.ranges is None:
            self.sill, self.range, self.nugget = (
                add(name, fixed=getattr(field.covariance, name)) for name in SCALES
            )
            of_gauges = partial(covariance_between, field.covariance, self.sill, self.range, relative)
            self.anomalies = Process(of_gauges)
        else:
            self.sills = add("sills", scope.dim("scale", scale_labels(self.ranges)))
            self.nugget = add("nugget")
            self.sill = self.sills.sum()
            self.range = pt.exp(pt.dot(self.sills, np.log(self.ranges)) / self.sill)
            of_gauges = partial(covariance_by_scale, self.ranges, self.sills, 0.0)
            self.anomalies = Process(partial(covariance_by_scale, self.ranges, self.sills, self.nugget))
        self.entangled = False
        self.has_index = False

        block = readings.period
        padding = Padding.of(block)
        points = readings.points
        mean = self.trend_at(block, readings.trend, stations.shared[rows])
        self.lasting: Process | None = None
        if (effects := GaugeEffects.of(field)) is not None:
            scales = [add(f"lasting_{name}", fixed=getattr(effects.covariance, name)) for name in SCALES]
            mean = mean + self._add_lasting(effects.covariance, *scales)[readings.gauge]
        self._nuggets = self.nugget * (
            relative[:, 2:] if field.covariance.nugget else np.ones((len(relative), 1))
        )
        noise = self._nuggets + field.covariance.jitter * self.sill * relative[:, :1]
        root = padding.root(of_gauges(padding.periods, points[padding.index], points[padding.index]), noise)
        if self.ranges is not None and stations.replicated:
            # Readings at one place differ, so a site there shares the nugget of neither.
            points = points + 1e-9 * field.spacing
        dims = scope.dim("reading", plain_labels(stations.index[rows]))
        self.stations = scope.add(
            "stations", partial(padding.normal, mean=mean, root=root, observed=self.data, dims=dims)
        )
        white = solve(root, padding.spread(self.stations - mean))
        self.anomalies.learn(
            padding.periods, points[padding.index], pt.as_tensor(padding.mask[..., None]), root, white, []
        )

    def _add_lasting(self, family: Covariance, sill: Any, length: Any, nugget: Any) -> Any:
        points = self.field.stations.gauge_points
        check_size("A PyMC model", "places or stations in a period", len(points), CHEAPER)
        self.lasting = Process(partial(covariance_between, family, sill, length, np.ones((1, 2))))
        self._lasting_sill = sill
        self._lasting_nugget = nugget
        padding = Padding.of(np.zeros(len(points), int))
        dims = self.scope.dim("gauge", range(len(points)))
        root = padding.root(
            self.lasting.given(padding.periods, points[None])[1], nugget + family.jitter * sill
        )
        effects = self.scope.add(
            "gauge_effect", lambda name: pm.MvNormal(name, np.zeros(len(points)), chol=root[0], dims=dims)
        )
        self.parameters["gauge_effect"] = effects
        self.lasting.learn(
            padding.periods,
            points[None],
            pt.ones((1, len(points), 1)),
            root,
            solve(root, effects[None, :, None]),
            [],
        )
        return effects

    def trend_at(self, block: np.ndarray, trend: np.ndarray, shared: np.ndarray | None = None) -> Any:
        """The field's mean in these periods, at rows of the trend's own columns and of its `shared` ones."""
        mean = self.mean[block]
        centred = (trend - trend_centre(self.field))[:, 1:]
        if self.trend is not None and centred.shape[1]:
            mean = mean + (centred * self.trend[block]).sum(axis=1)
        return (
            mean if self.shared_trend is None or shared is None else mean + pt.dot(shared, self.shared_trend)
        )

    def lasting_at(
        self, sites: Sites, shocks: Any = None, depth: int | None = None, rough: bool = False
    ) -> Any:
        """The lasting pattern at sites: its mean or, given `shocks` for their places, its values."""
        if self.lasting is None:
            return 0.0
        points, place = sites.places
        once = np.zeros(1, int)
        if shocks is None:
            return self.lasting.given(once, points[None], depth)[0][0, place, 0]
        own = LATENT_JITTER * self._lasting_sill + (
            self._lasting_nugget if rough or self.ranges is not None else 0.0
        )
        return self.lasting.realise(Padding.of(np.zeros(len(points), int)), points, shocks, own, depth)[place]

    def values_at(
        self,
        sites: Sites,
        shocks: Callable[[str, int], Any],
        depth: int | None = None,
        rough: bool = False,
        spread: Any = 1.0,
    ) -> Any:
        """True values at sites, given all that the model holds; `shocks` gives normals by name and size.

        `rough` values have small-scale weather of their own, as large as the nuggets, as a gauge there would.
        By scale, all do. `spread` multiplies their anomalies.
        """
        check_periods(np.bincount(sites.period))
        padding = Padding.of(sites.period)
        own = LATENT_JITTER * self.sill + (
            self._nuggets[padding.periods] if rough and self.ranges is None else 0.0
        )
        values = spread * self.anomalies.realise(padding, sites.points, shocks("z", len(sites)), own, depth)
        if self.lasting is not None:
            values = values + self.lasting_at(sites, shocks("lasting_z", len(sites.places[0])), depth, rough)
        return self.trend_at(sites.period, sites.trend, sites.shared) + values

    def check_separable(self) -> None:
        """Refuse to go on from a regression that tied this field to another."""
        if self.entangled:
            raise InputError(
                f"{self.field.term} was integrated out of a regression on several fields, so nothing more "
                "can condition on it. Give that regression latent=True."
            )


@checked_keywords
def gaussian_field(field: Field, *, name: str | None = None, priors: Priors | None = None) -> GaussianField:
    """Add priors for a field's trend and covariance, any lasting part, and the stations' likelihood.

    The covariance is by scale: a nugget, and `sills` on four fixed ranges. If you chose a family for the
    field, held a parameter, or give a prior for sill or range, it has the fit's form instead, with
    smoothness and anisotropy at their fitted values.

    Parameters
    ----------
    field : Field
    name : str, optional
        Prefixes its variables and dims, as in ``rain_sill``, so that several fields can share a model.
    priors : dict, optional
        For mean, trend, shared_trend, sills, sill, range, nugget or lasting_sill and so on: an unnamed
        distribution such as ``pm.HalfNormal.dist(2)``, a variable of the model, or a number.

    Returns
    -------
    GaussianField
    """
    check_periods(field.stations.readings.counts)
    return run_builder(GaussianField, Scope.here(name), [], field=field, priors=dict(priors or {}))


def named_shocks(scope: Scope) -> Callable[[str, int], Any]:
    """Standard normal variables of the model."""
    return lambda name, size: scope.add(name, lambda own: pm.Normal(own, shape=size))


@dataclass(frozen=True)
class Kriged:
    """Kriging inside a model, as `kriging` returns it. `depths` counts the evidence that it conditions on."""

    gp: GaussianField
    sites: Sites
    depths: tuple[int, int]
    latent: Any = None

    @classmethod
    def of(cls, gp: GaussianField, sites: Sites) -> "Kriged":
        """Given all that the model holds so far."""
        return cls(gp, sites, (len(gp.anomalies.evidence), len(gp.lasting.evidence) if gp.lasting else 0))

    @cached_property
    def _law(self) -> tuple[Padding, Any, Any]:
        padding = Padding.of(self.sites.period)
        return padding, *self.gp.anomalies.given(
            padding.periods, self.sites.points[padding.index], self.depths[0]
        )[:2]

    @property
    def mean(self) -> Any:
        """The Kriging mean of each row."""
        padding, mean, _ = self._law
        sites = self.sites
        known = self.gp.trend_at(sites.period, sites.trend, sites.shared) + self.gp.lasting_at(
            sites, depth=self.depths[1]
        )
        return (known + padding.gather(mean))[sites.of_row]

    def _between(self, first: np.ndarray, second: np.ndarray) -> Any:
        padding, _, covariance = self._law
        points, place = self.sites.places
        period, column = np.divmod(padding.position, padding.mask.shape[1])
        total = covariance[period[first], column[first], column[second]] * (period[first] == period[second])
        if self.gp.lasting is None:
            return total
        return (
            total
            + self.gp.lasting.given(np.zeros(1, int), points[None], self.depths[1])[1][0][
                place[first], place[second]
            ]
        )

    @property
    def variance(self) -> Any:
        """The Kriging variance of each row, given the parameters."""
        return self._between(self.sites.of_row, self.sites.of_row)

    @property
    def cov(self) -> Any:
        """The Kriging covariance between rows, given the parameters."""
        return self._between(self.sites.of_row[:, None], self.sites.of_row[None, :])


def latent_values(
    scope: Scope, fields: Sequence[GaussianField], sites: Sites, dims: str | None = None
) -> Kriged:
    """Add true values under the scope's own name."""
    before = Kriged.of(fields[0], sites)
    own = Scope(scope.model, scope.path, scope.prefix[:-1], scope.replaying)
    values = fields[0].values_at(sites, named_shocks(scope))
    return Kriged(before.gp, sites, before.depths, own.derived("", values[sites.of_row], dims))


@checked_keywords
def kriging(
    gp: GaussianField,
    sites: TableLike,
    *,
    latent: bool = False,
    name: str = "true_value",
    lonlat: Sequence[str] | None = None,
    xy: Sequence[str] | None = None,
    period: Columns | None = None,
) -> Kriged:
    """Express the field at other places in PyTensor, given the stations and all else that the model holds.

    Parameters
    ----------
    gp : GaussianField
    sites : DataFrame or path
    latent : bool
        Also add the true values as variables of the model. Rows at one place and period share one, also
        with other calls on the same field.
    name : str
        The name of those values.
    lonlat, xy, period : optional
        Column names, where they differ from the stations'.

    Returns
    -------
    Kriged
        With ``mean``, ``variance``, ``cov`` and, on request, ``latent``, in the order of the rows.
    """
    gp.check_separable()
    where = gp.field.locate(sites, lonlat, xy, period)[0]
    check_periods(np.bincount(where.period))
    return run_builder(latent_values, Scope.here(name), [gp], sites=where) if latent else Kriged.of(gp, where)
