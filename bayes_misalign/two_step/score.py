"""The variance of a score, for every method: hold the residuals fixed, and let the fields be random."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.options import check_choice
from bayes_misalign.field.sites import sum_by
from bayes_misalign.study.imputation import Imputation
from bayes_misalign.study.timeline import FEWEST_PERIODS, Clock
from bayes_misalign.two_step.jackknife import Jackknife, jackknife
from bayes_misalign.two_step.locality import by_nearest_gauge, with_leverage
from bayes_misalign.two_step.regression import Regression
from bayes_misalign.two_step.stage import Stage, is_thin
from bayes_misalign.two_step.weather import ENOUGH_PERIODS, Swaps, count_periods, from_models, periods_on

Form = Literal["auto", "model", "periods"]
FORMS = ("auto", "model", "periods")


@dataclass(frozen=True)
class Scores:
    """What the variance needs of a regression.

    Attributes
    ----------
    bread : (slopes, slopes)
        The inverse of x'x.
    sums : (cells, slopes, 1 + slopes)
        The residuals, then each residualised regressor, times each slope's modifier and summed by cell.
    influence : (cells, slopes)
        Each cell's part in the slopes' errors.
    """

    beta: np.ndarray
    bread: np.ndarray
    sums: np.ndarray
    influence: np.ndarray

    @classmethod
    def of(cls, regression: Regression) -> "Scores":
        """Collect them from least squares."""
        model, columns = regression.model, np.column_stack([regression.residuals, regression.x])
        cell, count = model.cell_of, model.cell_of.max() + 1
        weighted = model.modifiers.T * regression.working.root_weights
        sums = np.stack([sum_by(cell, modifier[:, None] * columns, count) for modifier in weighted], axis=1)
        influence = sum_by(cell, regression.x * regression.residuals[:, None], count) @ regression.bread
        return cls(regression.beta, regression.bread, sums, influence)

    @property
    def at_estimate(self) -> np.ndarray:
        """Weights, (cells, slopes, slopes), that turn each slope's feature into the slopes' errors."""
        return self.sums[..., :1] * self.bread

    @property
    def per_step(self) -> np.ndarray:
        """How the weights of a slope's error change for each unit that its trial value moves."""
        return -np.tensordot(self.sums[..., 1:], self.bread / self.bread.diagonal(), 1) * self.bread

    @property
    def exposure(self) -> np.ndarray:
        """How far each slope falls, (cells, slopes, slopes), if a feature is put too high in a cell."""
        return self.beta[:, None] * np.tensordot(self.sums[..., 1:], self.bread, 1)


@dataclass(frozen=True)
class Variance:
    """The slopes' covariance, and how each slope's variance changes by d and d^2 at the trial value.

    `parts` holds each source's covariance, and `modelled` that which the anomalies' model implies.
    """

    covariance: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray
    df: np.ndarray
    form: str
    parts: dict[str, np.ndarray]
    modelled: np.ndarray


class Part(NamedTuple):
    """One source's share of a `Variance`."""

    covariance: np.ndarray
    linear: np.ndarray | float = 0.0
    quadratic: np.ndarray | float = 0.0

    @classmethod
    def of(cls, gram: np.ndarray) -> "Part":
        """From the covariance of sums under the loads at the estimate, then under those per step."""
        count = len(gram) // 2
        return cls(gram[:count, :count], 2 * gram.diagonal(count), gram.diagonal()[count:])


def _total(parts: Iterable[Part]) -> Part:
    covariance, linear, quadratic = zip(*parts, strict=True)
    return Part(np.sum(covariance, axis=0), sum(linear), sum(quadratic))


def _form_for(periods: int, form: str) -> str:
    return form if form != "auto" else "periods" if periods >= ENOUGH_PERIODS else "model"


def choose_form(imputation: Imputation, form: str, log: Log) -> str:
    """Resolve "auto": across periods when every field that has periods has enough."""
    check_choice("form of field errors", form, FORMS)
    periods = count_periods(imputation)
    if form == "periods" and periods < FEWEST_PERIODS:
        raise InputError(
            f'Field errors across periods need at least {FEWEST_PERIODS} periods, not {periods}. Use "model".'
        )
    if form == "periods" and periods < ENOUGH_PERIODS:
        log.warn(f"Field errors across only {periods} periods are noisy; {ENOUGH_PERIODS} are advised.")
    return _form_for(periods, form)


def positive_part(matrix: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Drop a symmetric matrix's negative directions, judged against the covariance `metric`."""
    scale = np.sqrt(np.maximum(metric.diagonal(), 1e-300))
    root = scale[:, None] * np.linalg.cholesky(metric / np.outer(scale, scale) + 1e-9 * np.eye(len(scale)))
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, matrix).T))
    return (root @ vectors * np.maximum(values, 0.0)) @ (root @ vectors).T


def gauge_covariances(stage: Stage, scores: Scores) -> tuple[np.ndarray, np.ndarray]:
    """What the gauges show of the first stage's error in the slopes, as `GaugeFit.covariances` splits it."""
    if (gauges := stage.gauges) is None:
        return np.zeros_like(scores.bread), np.zeros_like(scores.bread)
    values = stage.imputation.plain_values
    by_feature = _by_feature(stage, scores.exposure)
    return gauges.covariances(
        np.einsum("cfj,cg->jfg", by_feature, values - values.mean(axis=0), optimize=True)
    )


def _by_feature(stage: Stage, by_slope: np.ndarray) -> np.ndarray:
    """Add up, along the second axis, the slopes that share a feature."""
    feature_of, count = stage.regression.model.feature_of, len(stage.imputation.features)
    return (
        by_slope if np.array_equal(feature_of, np.arange(count)) else np.eye(count)[:, feature_of] @ by_slope
    )


def stacked_loads(stage: Stage, scores: Scores) -> np.ndarray:
    """The loads on the features at the estimate, then per step, as `Part.of` expects their sums."""
    return _by_feature(stage, np.concatenate([scores.at_estimate, scores.per_step], axis=2))


def _anomalies_on(
    imputation: Imputation, clock: Clock, loads: np.ndarray, modelled: Part, form: str
) -> tuple[dict[str, Part], np.ndarray]:
    """The parts from the anomalies of one clock's fields, and their degrees of freedom."""
    periods, count = periods_on(imputation, clock), len(modelled.covariance)
    if form == "model" or periods < FEWEST_PERIODS:
        return {"anomalies": modelled}, np.full(count, np.inf)
    swaps = Swaps.of(imputation, clock, loads)
    if _form_for(periods, form) == "periods":
        serial = {"serial": Part.of(swaps.serial)} if form == "auto" else {}
        return {"anomalies": Part.of(swaps.spread)} | serial, swaps.df[:count]
    # Few periods cannot replace the model, but can show that it understates.
    excess = Part.of(swaps.spread + swaps.serial).covariance - modelled.covariance
    beyond = Part(positive_part(excess, modelled.covariance))
    return {"anomalies": modelled, "beyond the model": beyond}, np.where(
        excess.diagonal() > 0, swaps.df[:count], np.inf
    )


def weather_parts(
    imputation: Imputation, loads: np.ndarray, form: str
) -> tuple[dict[str, Part], np.ndarray, Part]:
    """The parts that new weather brings, their degrees of freedom, and the anomalies' by the models."""
    anomalies, lasting = from_models(imputation, loads)
    found: dict[str, list[Part]] = {}
    sizes, dfs = [], []
    for clock in imputation.timeline.clocks:
        parts, df = _anomalies_on(
            imputation, clock, loads, Part.of(anomalies[clock.fields].sum(axis=0)), form
        )
        for name, part in parts.items():
            found.setdefault(name, []).append(part)
        sizes.append(_total(parts.values()).covariance.diagonal())
        dfs.append(df)
    timeless = [index for index, field in enumerate(imputation.fields) if not field.stations.period]
    found["anomalies"].append(Part.of(anomalies[timeless].sum(axis=0)))
    sizes.append(found["anomalies"][-1].covariance.diagonal())
    if any(field.lasting for field in imputation.fields):
        found["lasting"] = [Part.of(lasting)]
    df = pooled_df(sizes, [*dfs, np.inf])
    return {name: _total(parts) for name, parts in found.items()}, df, Part.of(anomalies.sum(axis=0))


def pooled_df(sizes: Sequence[np.ndarray], dfs: Sequence[np.ndarray | float]) -> np.ndarray:
    """Satterthwaite's degrees of freedom for a sum of variances."""
    shares = np.array(sizes) / np.maximum(np.sum(sizes, axis=0), 1e-300)
    with np.errstate(divide="ignore"):
        return 1 / np.sum([share**2 / df for share, df in zip(shares, dfs, strict=True)], axis=0)


def parameter_loads(stage: Stage, scores: Scores) -> list[np.ndarray]:
    """By field, how the slopes move with its Kriging means, (sites, slopes)."""
    loads = _by_feature(stage, scores.at_estimate - scores.exposure)
    return stage.imputation.site_loads(np.moveaxis(loads, 2, 0), loads.shape[2])


def parameters_part(stage: Stage, scores: Scores) -> Part:
    """What the fields' estimated covariance parameters add, by the delta method."""
    fields = zip(
        stage.imputation.fields, stage.imputation.cells.sites, parameter_loads(stage, scores), strict=True
    )
    return Part(np.sum([field.parameter_covariance(sites, own) for field, sites, own in fields], axis=0))


def gauges_part(stage: Stage, scores: Scores, weather: Part) -> Part:
    """What it adds that these gauges, and no others, were read; and the calibration's own noise."""
    of_calibration, excess = gauge_covariances(stage, scores)
    return Part(
        by_nearest_gauge(stage, positive_part(excess, weather.covariance)) + stage.calibrated * of_calibration
    )


def places_part(stage: Stage, scores: Scores, weather: Part) -> Part:
    """What clustering by place adds, where a place's Kriging error always goes with its prediction."""
    imputation = stage.imputation
    by_place = with_leverage(stage, sum_by(imputation.cells.place, scores.influence, len(imputation.support)))
    return Part(
        positive_part(by_place.T @ by_place - scores.influence.T @ scores.influence, weather.covariance)
    )


def raised_to_jackknife(left_out: Jackknife, parts: dict[str, Part], weather: Part) -> Part:
    """The gauges' part, raised until it and the places' reach what leaving out whole gauges shows.

    Those parts rest on the errors that the gauges make at each other. On a thin network that misses a
    gauge that alone speaks for many outcomes.
    """
    whole, single = left_out.whole, left_out.single
    # What single readings show is already in the weather's part, as far as that reaches.
    counted = single - positive_part(single - weather.covariance, weather.covariance)
    lacking = whole - counted - parts["gauges"].covariance - parts["places"].covariance
    return Part(parts["gauges"].covariance + positive_part(lacking, weather.covariance))


def lowered_to_gauges(df: np.ndarray, left_out: Jackknife, parts: dict[str, Part]) -> np.ndarray:
    """The degrees of freedom, where many periods cannot make up for a variance that few gauges measure."""
    local = (parts["gauges"].covariance + parts["places"].covariance).diagonal()
    rest = _total(parts.values()).covariance.diagonal() - local
    return np.minimum(df, pooled_df([rest, local], [df, left_out.df]))


def score_variance(stage: Stage, scores: Scores, form: str, log: Log) -> Variance:
    """The slopes' variance over new weather at the same places.

    "auto" gives all parts. "model" and "periods" take the anomalies' part from that source, and leave out
    what only a real panel needs: the serial, places' and gauges' parts.
    """
    imputation = stage.imputation
    chosen = choose_form(imputation, form, log)
    parts, df, modelled = weather_parts(imputation, stacked_loads(stage, scores), form)
    weather = _total(parts.values())
    parts["parameters"] = parameters_part(stage, scores)
    if stage.calibrated or (form == "auto" and len(imputation.timeline) > 1):
        parts["gauges"] = gauges_part(stage, scores, weather)
    periods = len(np.unique(imputation.cells.period))
    if form == "auto" and periods > 1:
        parts["places"] = places_part(stage, scores, weather)
    if form == "auto" and periods >= FEWEST_PERIODS and any(map(is_thin, imputation.fields)):
        left_out = jackknife(stage, parameter_loads(stage, scores))
        parts["gauges"] = raised_to_jackknife(left_out, parts, weather)
        df = lowered_to_gauges(df, left_out, parts)
    covariances = {name: part.covariance for name, part in parts.items()}
    total = _total(parts.values())
    return Variance(
        total.covariance,
        np.asarray(total.linear),
        np.asarray(total.quadratic),
        df,
        chosen,
        covariances,
        modelled.covariance,
    )


def full_variance(stage: Stage, scores: Scores | None = None) -> Variance:
    """All parts of it, by default for the stage's own regression: what checks measure other errors by."""
    return score_variance(stage, scores or Scores.of(stage.regression), "auto", Log())
