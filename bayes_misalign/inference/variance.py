"""The variance of the slopes, for every method: over other periods, and over new weather in these."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bayes_misalign.core.arrays import distinct_rows, long_run, normal_draws, positive_part, sum_by
from bayes_misalign.field.domain import Sites
from bayes_misalign.field.held_out import anomaly_errors, reading_weights
from bayes_misalign.field.kriged import Field
from bayes_misalign.inference.calibration import SecondStage
from bayes_misalign.inference.regression import pseudo_inverse
from bayes_misalign.inference.scores import FEWEST_DF, Scores
from bayes_misalign.study.linear import Covariate

# How far the slopes move when one gauge is left out of the Kriging in every period.
# Without a reading, the Kriging means fall by its weights times its leave-one-out error, so nothing is
# factorised again. The covariance's parameters and the calibration are held.

_MOST_ENTRIES = 10_000_000


class Jackknife(NamedTuple):
    """The slopes' covariance over whole gauges and over single readings; the former's degrees of freedom."""

    whole: np.ndarray
    single: np.ndarray
    df: np.ndarray


def _left_out_errors(field: Field) -> np.ndarray:
    """By reading; zero for one that the others cannot predict."""
    errors = np.zeros(len(field.stations.gauge))
    errors[field.stations.readings.row] = np.nan_to_num(anomaly_errors(field)[0])
    return errors


def _falls(stage: SecondStage, errors: dict[Covariate, np.ndarray]) -> Iterator[np.ndarray]:
    """For each gauge, how far the values (cells, features) fall without it in any field."""
    imputation = stage.imputation
    networks = [own.field.stations for own in errors]
    places, place = distinct_rows(np.vstack([own.raw for own in networks]))
    of_reading = np.split(place, np.cumsum([len(own.raw) for own in networks])[:-1])
    size = max(
        len(place), len(imputation.cells) * len(imputation.features), *map(len, imputation.cells.sites)
    )
    step = max(1, _MOST_ENTRIES // size)
    for first in range(0, len(places), step):
        some = np.arange(first, min(first + step, len(places)))
        plain = np.zeros((len(some), len(imputation.cells) * len(imputation.features)))
        for (covariate, error), own in zip(errors.items(), of_reading, strict=True):
            columns = error[:, None] * (own[:, None] == some)
            at_sites = covariate.field.krige_columns(covariate.sites, columns)
            plain += [imputation.jacobians[covariate.index] @ column for column in at_sites.T]
        yield from plain.reshape(len(some), len(imputation.cells), -1) @ imputation.mixing.T


def _slope_moves(stage: SecondStage, errors: dict[Covariate, np.ndarray]) -> np.ndarray:
    """(gauges, slopes), by least squares again: the linear term alone is large even for a right field."""
    regression = stage.regression
    moves = []
    for fall in _falls(stage, errors):
        if regression.instruments is not None:
            left = regression.instruments - regression.model.regressors_from(fall)
            moves.append(regression.on(left).beta - regression.beta)
            continue
        lost = regression.working.residualize(regression.model.regressors_from(fall))
        moves.append(pseudo_inverse(regression.x - lost) @ (regression.residuals + lost @ regression.beta))
    return np.array(moves)


def _over_readings(field: Field, sites: Sites, loads: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The jackknife covariance of loads' R^ over single readings."""
    moves = reading_weights(field, sites, loads) * errors[field.stations.readings.row, None]
    return moves.T @ moves


def degrees_of_freedom(moves: np.ndarray) -> np.ndarray:
    """Of each centred column's sum of squares: few where a few rows make up most of it."""
    count = len(moves)
    squares = moves**2
    shares = squares / np.maximum(squares.sum(axis=0), 1e-300)
    kurtosis = count * (shares**2).sum(axis=0)
    df = np.minimum(2 * count / np.maximum(kurtosis - 1, 1e-12), count - 1)
    return np.maximum(df, FEWEST_DF)


def jackknife(stage: SecondStage, loads: list[np.ndarray]) -> Jackknife:
    """Leave out each gauge of the thin networks, and each of their readings.

    `loads` holds, by field, how the slopes move with its Kriging means.
    """
    errors = {own: _left_out_errors(own.field) for own in stage.thin}
    moves = _slope_moves(stage, errors)
    moves -= moves.mean(axis=0)
    single = [_over_readings(own.field, own.sites, loads[own.index], errors[own]) for own in errors]
    return Jackknife(moves.T @ moves, np.sum(single, axis=0), degrees_of_freedom(moves))


# Slopes that rest on part of the map, such as a region's. Local errors average out less in them.


def _shares(
    stage: SecondStage, group: np.ndarray, count: int
) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """Each group's share in the rows' weights, and in the slopes of each feature that has modifiers.

    The latter is a matrix: how an error in that group's own slopes moves the slopes of all the rows.
    """
    model = stage.regression.model
    weights = stage.regression.working.root_weights**2
    blocks = []
    features = np.unique(model.feature_of) if model.endogenous is None else ()
    for slopes in (np.flatnonzero(model.feature_of == feature) for feature in features):
        columns = model.modifiers[:, slopes]
        if np.ptp(columns, axis=0).any():
            grams = np.stack(
                [sum_by(group, columns * (own * weights)[:, None], count) for own in columns.T], axis=1
            )
            blocks.append((slopes, np.linalg.solve(grams.sum(axis=0), grams)))
    return np.bincount(group, weights, count) / weights.sum(), blocks


def by_nearest_gauge(stage: SecondStage, covariance: np.ndarray) -> np.ndarray:
    """Let each slope meet the errors of its own gauges, where `covariance` has all meet all."""
    if not stage.covariates or not np.ptp(stage.regression.model.modifiers, axis=0).any():
        return covariance
    support = stage.imputation.support
    gauges = np.unique(np.vstack([own.field.stations.gauge_raw for own in stage.covariates]), axis=0)
    tree = KDTree(stage.imputation.fields[0].domain.frame.points(gauges))
    used, nearest = np.unique(tree.query(stage.imputation.points)[1], return_inverse=True)
    plain, blocks = _shares(stage, nearest[support.of_row], len(used))
    moves = plain[:, None, None] * np.eye(len(covariance))
    for slopes, shares in blocks:
        moves[:, slopes[:, None], slopes] = shares
    return (moves @ covariance @ np.swapaxes(moves, 1, 2)).sum(axis=0) / (plain @ plain)


def with_leverage(stage: SecondStage, by_place: np.ndarray) -> np.ndarray:
    """Restore to each place's influence what a slope that few places carry has fitted away."""
    plain, blocks = _shares(stage, stage.imputation.support.of_row, len(by_place))
    restored = by_place.copy()
    for slopes, shares in blocks:
        restored[:, slopes] += (
            np.einsum("pjk,pk->pj", shares, by_place[:, slopes]) - plain[:, None] * by_place[:, slopes]
        )
    return restored


@dataclass(frozen=True)
class Variance:
    """The slopes' covariance in its `parts`, and how each variance changes by d and d^2 at a trial value."""

    parts: dict[str, np.ndarray]
    linear: np.ndarray
    quadratic: np.ndarray
    df: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        """The sum of the parts."""
        return np.sum(list(self.parts.values()), axis=0)


def score_variance(scores: Scores) -> Variance:
    """The larger of the jackknife over periods and the model's floor, plus what neither sees."""
    count = len(scores.beta)
    anomalies, lasting = _floors(scores)
    with_steps = anomalies.sum(axis=0) + lasting
    floor = with_steps[:count, :count]
    over_periods, df = _over_periods(scores, anomalies[:, :count, :count])
    parts = {"anomalies": floor - lasting[:count, :count], "lasting": lasting[:count, :count]}
    parts["periods"] = positive_part(over_periods - floor, floor)
    df = np.where(over_periods.diagonal() > floor.diagonal(), df, np.inf)

    weather = floor + parts["periods"]
    at_estimate, linear, quadratic = scores.with_null_imposed(with_steps, weather)
    stretch = np.sqrt(at_estimate / weather.diagonal())
    parts = {name: own * np.outer(stretch, stretch) for name, own in parts.items()}
    loads = _loads_on_means(scores)
    parts["parameters"] = _of_parameters(scores, loads)
    parts["places"] = _of_places(scores, weather, parts["lasting"])
    parts["gauges"] = of_gauges(scores, weather)
    if scores.stage.thin and scores.jackknives:
        parts["gauges"], df = _on_thin_network(scores, loads, parts, weather, df)
    return Variance(parts, linear, quadratic, df)


def _floors(scores: Scores) -> tuple[np.ndarray, np.ndarray]:
    """a'Ka for each field's anomalies, and over all lasting patterns; functions are linearised.

    The loads are those at the estimate, then those per step, so that an interval can impose the null.
    """
    imputation = scores.stage.imputation
    place = imputation.cells.place
    count = 2 * len(scores.beta)
    steady: list[np.ndarray] = []

    def columns() -> Iterator[np.ndarray]:
        for loads in scores.on_new_weather():
            # A lasting pattern meets only what a place's loads add up to, which its effect makes nothing.
            sums = sum_by(place, loads, len(imputation.support))
            steady.append(sums * (np.linalg.norm(sums) > 1e-7 * np.linalg.norm(loads)))
            yield loads

    moving = imputation.site_loads(columns(), count)
    width = count * any(own.any() for own in steady) * any(own.has_lasting for own in imputation.fields)
    still = imputation.site_loads(
        ((own / np.bincount(place)[:, None])[place] for own in steady[:width]), width
    )
    anomalies = []
    lasting = np.zeros((count, count))
    for field, sites, own, kept in zip(imputation.fields, imputation.cells.sites, moving, still, strict=True):
        of_anomalies, of_pattern = field.sum_covariance(sites, np.hstack([own, kept]) if width else own)
        anomalies.append(of_anomalies[:count, :count])
        lasting += of_pattern[-count:, -count:] * bool(width)
    return np.array(anomalies), lasting


def _over_periods(scores: Scores, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The jackknives' covariance and df. A field without one counts with its `anomalies`."""
    left_out = [field for own in scores.jackknives for field in own.clock.fields]
    rest = np.delete(anomalies, left_out, axis=0).sum(axis=0)
    covariances, dfs = zip((rest, np.inf), *(own.variance for own in scores.jackknives), strict=True)
    return np.sum(covariances, axis=0), pooled_df([own.diagonal() for own in covariances], dfs)


def pooled_df(sizes: Sequence[np.ndarray], dfs: Sequence[np.ndarray | float]) -> np.ndarray:
    """Satterthwaite's degrees of freedom for a sum of variances."""
    shares = np.array(sizes) / np.maximum(np.sum(sizes, axis=0), 1e-300)
    with np.errstate(divide="ignore"):
        return 1 / np.sum([share**2 / df for share, df in zip(shares, dfs, strict=True)], axis=0)


def _loads_on_means(scores: Scores) -> list[np.ndarray]:
    """By field, how the slopes move with its Kriging means, (sites, slopes); nothing without gauges."""
    columns = map(np.subtract, scores.at_estimate(), scores.exposures())
    return scores.stage.imputation.site_loads(columns, len(scores.beta)) if scores.stage.covariates else []


def _of_parameters(scores: Scores, loads: list[np.ndarray]) -> np.ndarray:
    """What the fields' estimated covariance parameters add, by the delta method."""
    each = (own.field.parameter_covariance(own.sites, loads[own.index]) for own in scores.stage.covariates)
    return sum(each, np.zeros_like(scores.bread))


def _of_places(scores: Scores, weather: np.ndarray, lasting: np.ndarray) -> np.ndarray:
    """What clustering by place adds, where a place's Kriging error always goes with its prediction.

    Without place effects it also sees the lasting pattern, whose own part is `lasting`.
    """
    imputation = scores.stage.imputation
    if imputation.periods == 1:
        return np.zeros_like(weather)
    influence = scores.influence
    by_place = with_leverage(scores.stage, sum_by(imputation.cells.place, influence, len(imputation.support)))
    return positive_part(by_place.T @ by_place - influence.T @ influence - lasting, weather)


def of_gauges(scores: Scores, weather: np.ndarray) -> np.ndarray:
    """What it adds that these gauges, and no others, were read; and the calibration's own noise."""
    stage = scores.stage
    if stage.gauges is None or not (stage.calibrated or len(stage.imputation.timeline) > 1):
        return np.zeros_like(weather)
    values = stage.imputation.plain_values - stage.imputation.plain_values.mean(axis=0)
    of_calibration, excess = stage.gauges.covariances(
        np.array([own.T @ values for own in scores.exposures()])
    )
    return by_nearest_gauge(stage, positive_part(excess, weather)) + stage.calibrated * of_calibration


def _on_thin_network(
    scores: Scores, loads: list[np.ndarray], parts: dict[str, np.ndarray], weather: np.ndarray, df: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gauges' part, raised until it and the places' reach the jackknife over gauges; and the df.

    Those parts rest on the errors that the gauges make at each other, which misses a gauge that alone speaks
    for many outcomes. Nor can many periods make up for a variance that few gauges measure.
    """
    whole, single, own_df = jackknife(scores.stage, loads)
    # What single readings show is already in the weather's part, as far as that reaches.
    counted = single - positive_part(single - weather, weather)
    gauges = parts["gauges"] + positive_part(whole - counted - parts["gauges"] - parts["places"], weather)
    sizes = (weather + parts["parameters"]).diagonal(), (gauges + parts["places"]).diagonal()
    return gauges, np.minimum(df, pooled_df(sizes, [df, own_df]))


# The controls' errors on a panel, which allow for what its periods and its places share.


@dataclass(frozen=True, eq=False)
class ControlErrors:
    """A control's estimate is its own least-squares part, less `overlap` times the slopes.

    Attributes
    ----------
    covariance, df : ndarray
        Of the own part.
    overlap : (controls, slopes)
    words : str
        What the errors allow for.
    """

    estimate: np.ndarray
    covariance: np.ndarray
    df: np.ndarray
    overlap: np.ndarray
    words: str

    def with_slopes(self, variance: Variance) -> tuple[np.ndarray, np.ndarray]:
        """The standard errors and degrees of freedom, with the slopes' uncertainty included."""
        own = self.covariance.diagonal()
        through = np.einsum("cj,jk,ck->c", self.overlap, variance.covariance, self.overlap)
        return np.sqrt(own + through), pooled_df([own, through], [self.df, variance.df.min()])

    def draws(self, moves: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The controls beside slopes that have moved so far."""
        own = normal_draws(self.covariance, len(moves), rng)
        return (
            self.estimate
            + own * np.sqrt(self.df / rng.chisquare(self.df, own.shape))
            - moves @ self.overlap.T
        )


def _by_period(stage: SecondStage, influence: np.ndarray) -> tuple[np.ndarray, float]:
    """Variances clustered by period, or by blocks of them if larger, and their degrees of freedom."""
    regression = stage.regression
    imputation = stage.imputation
    clock = imputation.timeline.clocks[0]
    root = regression.working.root_weights
    times, tick = clock.ticks(imputation.cells.period)
    tick = tick[imputation.of_row]
    # Controls that vary only by period use up part of each period's shock, as a leverage.
    weight = np.bincount(tick, root**2)
    of_slopes = sum_by(tick, regression.fitted * root[:, None], len(times))
    of_controls = sum_by(tick, regression.working.projection.control_basis * root[:, None], len(times))
    leverage = (
        (of_slopes @ regression.bread * of_slopes).sum(axis=1) + (of_controls**2).sum(axis=1)
    ) / weight
    leverage = np.minimum(leverage + bool(regression.model.effects) * weight / weight.sum(), 0.9)
    sums = sum_by(tick, influence, len(times)) / np.sqrt(1 - leverage)[:, None]
    variances = np.maximum((sums**2).sum(axis=0), long_run(sums, clock.ordered).diagonal())
    return variances, max(len(times) - leverage.sum(), 2.0)


def control_errors(stage: SecondStage) -> ControlErrors:
    """Robust errors, plus what clustering by period and by place each add to them."""
    regression = stage.regression
    imputation = stage.imputation
    solver, overlap = regression.on_controls
    influence = (solver * regression.residuals).T
    robust = influence.T @ influence * len(influence) / regression.model.degrees_of_freedom
    by_place = sum_by(imputation.support.of_row, influence, len(imputation.support))
    clustered = [(by_place**2).sum(axis=0)]
    dfs = [max(len(by_place) - 1.0, 2.0)]
    words = "place"
    if imputation.on_panel:
        by_period, df = _by_period(stage, influence)
        clustered = [*clustered, by_period]
        dfs = [*dfs, df]
        words = "place and by period"
    sizes = [robust.diagonal(), *(np.maximum(own - robust.diagonal(), 0.0) for own in clustered)]
    stretch = np.sqrt(np.sum(sizes, axis=0) / np.maximum(robust.diagonal(), 1e-300))
    return ControlErrors(
        regression.with_controls[0][len(regression.beta) :],
        robust * np.outer(stretch, stretch),
        pooled_df(sizes, [regression.model.degrees_of_freedom, *dfs]),
        overlap,
        f"errors clustered by {words}",
    )
