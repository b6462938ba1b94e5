"""The moments of minimum distance, as bilinear forms in the outcomes and the readings.

Every moment is scaled to be an average that is free of units.
"""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bayes_misalign.core.arrays import chunks
from bayes_misalign.core.errors import IdentificationError, check_size
from bayes_misalign.field.covariance import NUMPY, Covariance
from bayes_misalign.field.dense import GaugeEffects, dense_periods
from bayes_misalign.field.kriged import Field
from bayes_misalign.field.variogram import Bins
from bayes_misalign.inference.regression import Regression
from bayes_misalign.study.linear import Covariate

FEWEST_PAIRS = 20


@dataclass(frozen=True)
class Moment:
    """A moment of the user's own, for `minimum_distance` and the samplers.

    Attributes
    ----------
    name : str
    statistic : callable or float
        ``statistic(y, r)`` of the outcomes, ordered as ``study.y``, and the readings, ordered as
        ``field.stations.table``; its covariance with the other moments is simulated. Or a number from
        outside the data, with its `variance`.
    expectation : callable
        ``expectation(beta, params)``, where `params` maps sill, range and nugget to values. With plain
        arithmetic it also serves PyTensor, and so the samplers.
    variance : float, optional
    """

    name: str
    statistic: Callable[[np.ndarray, np.ndarray], float] | float
    expectation: Callable[[Any, Mapping[str, Any]], Any]
    variance: float | None = None


@dataclass(frozen=True)
class Spec:
    """Which moment: its kind, its slope if it involves outcomes, and its lag bin or parameter."""

    kind: str
    slope: int | None = None
    key: Any = None


@dataclass(frozen=True)
class Form:
    """One period's part of a moment: v' cross r + r' own r, where v is the outcomes' sums by site."""

    cross: np.ndarray | None = None
    own: np.ndarray | None = None


def lag_bins(field: Field, options: Any) -> tuple[Bins, Bins]:
    """The bins of the readings' lags, and those of the cross lags.

    By default they reach to where the correlation has fallen to 2%, but at least five spacings and at most
    half the diameter.
    """
    lags = np.geomspace(0.1, 50, 200)
    reach = field.covariance.range * lags[np.argmax(field.covariance.correlation(lags) < 0.02)]
    cutoff = options.cutoff or min(max(reach, 5 * field.spacing), field.stations.diameter / 2)
    own, cross = (
        Bins(np.linspace(0, end, options.bins + 1), options.directions)
        for end in (cutoff, options.cross_cutoff or cutoff)
    )
    return own, cross


class MomentSet:
    """The lag moments in one `form`, and the Kriging moments, built at the two-step estimates.

    The first `used` of `specs` are matched. With lags alone, y'MWr may follow them, for `kappa` to read.
    """

    def __init__(
        self,
        regression: Regression,
        covariate: Covariate,
        bins: Bins,
        form: str,
        cross_bins: Bins | None = None,
        moments: str = "kriging",
        for_kappa: bool = True,
    ) -> None:
        model = self.model = regression.model
        self.regression = regression
        self.bins = bins
        self.cross_bins = cross_bins or bins
        self.form = form
        self.field = covariate.field
        self.sites = covariate.sites
        self.site_rows = dict(self.sites.by_period())
        slopes = range(len(model.terms))
        self.periods = dense_periods(self.field)
        self._check_size()
        self.loadings = [model.loading(self.sites, column) for column in model.modifiers.T]
        # Where the variogram does not level off, the sill is no measure of the readings.
        own = np.mean(self.field.anomalies.detrended**2)
        self.field_scale = np.sqrt(
            self.field.covariance.sill + self.field.covariance.nugget if self.field.levels_off else own
        )
        self.outcome_scale = float(np.sqrt(np.mean(regression.y**2)))
        self.modifier_scale = np.sqrt(np.mean((model.modifiers.T * model.root_weights) ** 2, axis=1))
        # The companion moments follow the two-step slopes, or any direction if those are all zero.
        standard = regression.beta * self.modifier_scale * self.field_scale / self.outcome_scale
        self.strength = float(np.linalg.norm(standard))
        self.direction = regression.beta / self.strength if self.strength else np.ones(len(slopes))

        self._count_pairs()
        cross = [
            Spec("cross", j, k) for j in slopes for k in np.flatnonzero(self.cross_pairs[j] >= FEWEST_PAIRS)
        ]
        among = [Spec("station", key=k) for k in np.flatnonzero(self.station_pairs >= FEWEST_PAIRS)]
        self.lags = [*cross, *among] + [Spec("variance")] * (form == "covariance")
        kriging = [Spec(kind, j) for kind in ("kriging", "companion") for j in slopes]
        kriging += [Spec("score", key=name) for name in self.field.scale_parameters]
        self.specs = self.lags + (kriging if moments == "kriging" else kriging[: len(slopes) * for_kappa])
        self.used = len(self.specs if moments == "kriging" else self.lags)
        self.kriging_rows = [row for row, spec in enumerate(self.specs) if spec.kind == "kriging"]
        if moments == "lags":
            self._require_lags()

    @property
    def readings(self) -> np.ndarray:
        """The readings less what periods share, then a root of the lasting effects' covariance.

        Estimated effects take some of the anomalies' variance with them. A quadratic moment summed over
        all these columns has it back.
        """
        lasting = GaugeEffects.of(self.field)
        stations = self.field.stations
        values = stations.values - self.field.common_at_readings
        if lasting is None or lasting.spread is None:
            return values[:, None]
        return np.column_stack([values, lasting.spread[stations.gauge]])

    def _check_size(self) -> None:
        model = self.model
        instead = "Krig-and-regress with field errors has no such limit."
        count = (len(model.terms) + 1) * (len(self.bins) + 2) + 2
        places = {t: at.stop - at.start for t, at in self.site_rows.items()}
        entries = max(len(b) * (len(b) + places.get(t, 0)) for t, b in enumerate(self.periods)) * count
        check_size(
            "Minimum distance",
            "moments times stations times (stations + places) in a period",
            entries,
            instead,
        )
        rank = model.projection.rank
        check_size("Minimum distance", "controls and fixed-effect levels", rank, instead)
        check_size(
            "Minimum distance", "rows times controls and fixed-effect levels", rank * len(model), instead
        )

    def _count_pairs(self) -> None:
        bins = self.bins
        sites = self.sites
        present = [np.bincount(sites.of_row, column != 0, len(sites)) for column in self.model.modifiers.T]
        self.cross_pairs, self.cross_rows = np.zeros((2, len(present), len(bins)))
        self.station_pairs = np.zeros(len(bins))
        self.cross_distance, self.station_distance = np.zeros((2, len(bins)))
        # How many stations each site has in each bin.
        self.partners = np.zeros((len(sites), len(bins)), dtype=np.float32)
        for period, dense in enumerate(self.periods):
            index, distances = bins.within(dense.points)
            self.station_pairs += bins.total(index) / 2
            self.station_distance += bins.total(index, distances) / 2
            if (at := self.site_rows.get(period)) is not None:
                for rows in chunks(at.stop - at.start, len(dense)):
                    index, distances = self.cross_bins.assign(sites.points[at][rows], dense.points)
                    self.cross_distance += bins.total(index, distances)
                    flat = (index + (len(bins) + 1) * np.arange(len(index))[:, None]).ravel()
                    counts = np.bincount(flat, minlength=len(index) * (len(bins) + 1))
                    self.partners[at][rows] = counts.reshape(len(index), -1)[:, :-1]
        for slope, rows_at_site in enumerate(present):
            self.cross_pairs[slope] = (rows_at_site > 0).astype(float) @ self.partners
            self.cross_rows[slope] = rows_at_site @ self.partners
        self.cross_distance /= np.maximum(self.partners.sum(axis=0, dtype=float), 1)
        self.station_distance /= np.maximum(self.station_pairs, 1)

    def _require_lags(self) -> None:
        """Refuse bins too sparse to identify every slope without the Kriging moments."""
        if {spec.slope for spec in self.lags if spec.kind == "cross"} != set(range(len(self.model.terms))):
            raise IdentificationError(
                f"No lag bin holds {FEWEST_PAIRS} pairs of an outcome site and a station. Raise cutoff=, use "
                "fewer bins, or keep the Kriging moments."
            )

    def name(self, spec: Spec) -> str:
        """Describe a moment for a table."""
        term = "" if spec.slope is None else f" {self.model.terms[spec.slope]}"
        key = "" if spec.key is None else f" {spec.key}" if spec.kind == "score" else f" lag {spec.key + 1}"
        return f"{spec.kind}{term}{key}"

    def kriging_weights(self, period: int) -> np.ndarray:
        """CP: the weights that give the Kriged value less the fitted trend."""
        return self.periods[period].anomaly_weights(self.sites.points[self.site_rows[period]])

    def cross_unit(self, slope: int) -> float:
        """The size of a product of outcome, reading and a slope's modifier."""
        return float(self.outcome_scale * self.field_scale * self.modifier_scale[slope])

    def forms(self, period: int) -> Iterator[Form]:
        """Yield each moment's matrices in one period, in the order of `specs`."""
        dense = self.periods[period]
        at = self.site_rows.get(period)
        stations = len(self.field.anomalies)
        within = self.bins.within(dense.points)[0]
        if at is not None:
            between = self.cross_bins.assign(self.sites.points[at], dense.points)[0]
            weights = self.kriging_weights(period)
        precision = dense.precision if self.specs[-1].kind == "score" else np.zeros(0)

        def detrended(matrix: np.ndarray) -> np.ndarray:
            return dense.detrend(dense.detrend(matrix).T) / self.field_scale**2

        for spec in self.specs:
            if spec.kind == "station":
                pairs = (within == spec.key) / (2 * self.station_pairs[spec.key])
                yield Form(
                    own=detrended(pairs if self.form == "covariance" else 2 * (np.diag(pairs.sum(1)) - pairs))
                )
            elif spec.kind == "variance":
                yield Form(own=detrended(np.eye(len(dense)) / stations))
            elif spec.kind == "score":
                yield Form(own=precision @ dense.derivative(spec.key) @ precision / stations)
            elif at is None or spec.slope is None:
                yield Form()
            elif spec.kind == "cross":
                pairs = (between == spec.key) / self.cross_rows[spec.slope, spec.key]
                cross = dense.detrend(pairs.T).T / self.cross_unit(spec.slope)
                if self.form == "covariance":
                    yield Form(cross)
                else:
                    squares = (self.loadings[spec.slope] ** 2).sum(axis=0)[at] / self.modifier_scale[
                        spec.slope
                    ] ** 2
                    yield Form(-2 * cross, detrended(np.diag(squares @ pairs)))
            else:
                yield Form(weights / (len(self.model) * self.cross_unit(spec.slope)))

    def square_weights(self, spec: Spec) -> np.ndarray | None:
        """Row weights of the squared outcomes in a cross-variogram."""
        if spec.kind != "cross" or spec.slope is None or self.form == "covariance":
            return None
        present = self.model.modifiers[:, spec.slope] != 0
        counts = present * self.partners[self.sites.of_row, spec.key].astype(float)
        return counts / (self.cross_rows[spec.slope, spec.key] * self.outcome_scale**2)

    def outcome_sums(self, y: np.ndarray, r: np.ndarray) -> dict[tuple[bool, int], np.ndarray]:
        """Site sums for data sets in columns, keyed by (is a companion moment, slope).

        Readings beyond the columns of `y` get the outcomes that the two-step slopes expect of them.
        """
        stochastic = np.empty((len(self.sites), r.shape[1]))
        for period, at in self.site_rows.items():
            stochastic[at] = self.kriging_weights(period) @ r[self.periods[period].rows]
        fitted = self.model.projection(
            self.model.loading(self.sites, self.model.modifiers @ self.direction) @ stochastic
        )
        y = np.hstack([y, self.strength * fitted[:, y.shape[1] :]])
        return {
            (companion, slope): loading.T @ (fitted if companion else y)
            for companion in (False, True)
            for slope, loading in enumerate(self.loadings)
        }

    def statistics(self, y: np.ndarray, r: np.ndarray) -> np.ndarray:
        """The moments, (moments, data sets), of residualised outcomes and readings in columns."""
        sums = self.outcome_sums(y, r)
        values = self.squares(y)
        for period in range(len(self.periods)):
            for row, form in enumerate(self.forms(period)):
                values[row] += self.evaluate(self.specs[row], form, period, sums, r)
        return values

    def squares(self, y: np.ndarray) -> np.ndarray:
        """The part of each moment that is in the outcomes alone."""
        weights = [self.square_weights(spec) for spec in self.specs]
        squared = y**2
        return np.array([np.zeros(y.shape[1]) if row is None else row @ squared for row in weights])

    def evaluate(
        self, spec: Spec, form: Form, period: int, sums: Mapping[tuple[bool, int], np.ndarray], r: np.ndarray
    ) -> np.ndarray:
        """One period's contribution to one moment."""
        dense = self.periods[period]
        # Every form annihilates the trend; removing it first only spares rounding.
        readings = dense.detrend(r[dense.rows])
        value = np.zeros(r.shape[1])
        if form.own is not None:
            value += (readings * (form.own @ readings)).sum(axis=0)
        if form.cross is not None and spec.slope is not None:
            outcomes = sums[spec.kind == "companion", spec.slope][self.site_rows[period]]
            value += (outcomes * (form.cross @ readings)).sum(axis=0)
        return value


# The moments' exact expectations, collapsed onto a grid of distances.

_NODES = 320


class Expectations:
    """E[moment] = (1, beta) . (sill * table @ correlation(grid / range) + nugget * traces + offsets).

    Distances are in the field's own metric and relative to each period's range, so anisotropy and
    fits by period need no more than this.
    """

    def __init__(self, moments: MomentSet) -> None:
        field = moments.field
        shape = (len(moments.specs), 1 + len(moments.model.terms))
        self.family: Covariance = field.covariance
        ranges = [field.relative(period)[1] for period in range(len(moments.periods))]
        reach = np.linalg.norm(self.family.stretch(moments.sites.points), axis=1).max()
        reach += np.linalg.norm(self.family.stretch(field.anomalies.points), axis=1).max()
        nearest = 1e-4 * min(field.spacing, self.family.range)
        self._logs = np.linspace(np.log(nearest), np.log(2.2 * reach / min(ranges)), _NODES - 1)
        self.grid = np.r_[0.0, np.exp(self._logs)]
        self.table = np.zeros((*shape, _NODES))
        self.traces = np.zeros(shape)
        self.offsets = np.zeros(shape)

    def collapser(self, distances: np.ndarray) -> sparse.csc_array:
        """The matrix that moves weights from pairs to grid nodes, by cubic interpolation in log distance."""
        flat = distances.ravel()
        position = (np.log(np.maximum(flat, self.grid[1])) - self._logs[0]) / (self._logs[1] - self._logs[0])
        first = np.clip(position.astype(np.int32) - 1, 0, len(self._logs) - 4)
        a = position - first
        b = a - 1
        c = a - 2
        d = a - 3
        weights = np.column_stack([b * c * d / -6, a * c * d / 2, a * b * d / -2, a * b * c / 6])
        nodes = first[:, None] + np.arange(1, 5, dtype=np.int32)
        tiny = flat < self.grid[1]
        share = flat[tiny] / self.grid[1]
        weights[tiny] = np.column_stack([1 - share, share, 0 * share, 0 * share])
        nodes[tiny] = np.arange(4)
        starts = np.arange(0, nodes.size + 1, 4, dtype=np.int32)
        return sparse.csc_array((weights.ravel(), nodes.ravel(), starts), shape=(_NODES, len(flat)))

    def first(self, count: int) -> "Expectations":
        """A copy with the first moments only."""
        other = copy.copy(self)
        other.table = self.table[:count]
        other.traces = self.traces[:count]
        other.offsets = self.offsets[:count]
        return other

    def __call__(self, sill: Any, length: Any, nugget: Any, xp: Any = NUMPY) -> tuple[Any, list[Any]]:
        """For vectors of n trial values: the (n, moments) part without slopes, and that per unit of each."""
        correlations = self.family.correlation(self.grid / length[:, None], xp)
        constant, *per_slope = (
            sill[:, None] * (correlations @ np.ascontiguousarray(self.table[:, part].T))
            + nugget[:, None] * self.traces[:, part]
            + self.offsets[:, part]
            for part in range(self.table.shape[1])
        )
        return constant, per_slope
