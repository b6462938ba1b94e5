"""The variance of the slopes, for every method: over other periods, and over new weather in these."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_misalign.core.linalg import positive_part, sum_by
from bayes_misalign.inference.variance.gauge_jackknife import jackknife
from bayes_misalign.inference.variance.locality import by_nearest_gauge, with_leverage
from bayes_misalign.inference.variance.scores import Scores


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
