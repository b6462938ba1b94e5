"""The variance of the slopes, for every method: over other periods, and over new weather in these."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.linalg import positive_part, sum_by
from bayes_misalign.core.options import check_choice
from bayes_misalign.inference.calibration.stage import SecondStage
from bayes_misalign.inference.variance.gauge_jackknife import Jackknife, jackknife
from bayes_misalign.inference.variance.locality import by_nearest_gauge, with_leverage
from bayes_misalign.inference.variance.periods import PeriodJackknife
from bayes_misalign.inference.variance.scores import Scores
from bayes_misalign.inference.variance.weather import PermutedScores, from_models
from bayes_misalign.study.imputation.imputation import Imputation, count_periods, periods_on
from bayes_misalign.study.rows.timeline import ENOUGH_PERIODS, FEWEST_PERIODS, Clock

Form = Literal["auto", "model", "periods"]
FORMS = ("auto", "model", "periods")


@dataclass(frozen=True)
class Variance:
    """The slopes' covariance, and how each slope's variance changes by d and d^2 at the trial value.

    `parts` holds each source's covariance, and `models` those which the fields' models imply.
    `jackknives` are those over periods, by clock. With any, the variance is that of the average slope.
    """

    covariance: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray
    df: np.ndarray
    form: str
    parts: dict[str, np.ndarray]
    models: "Models"
    jackknives: Mapping[Clock, PeriodJackknife]

    @property
    def modelled(self) -> np.ndarray:
        """The covariance that the anomalies' models imply."""
        return self.models.anomalies(slice(None)).covariance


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


def gauge_covariances(stage: SecondStage, scores: Scores) -> tuple[np.ndarray, np.ndarray]:
    """What the gauges show of the first stage's error in the slopes, as `GaugeFit.covariances` splits it."""
    if (gauges := stage.gauges) is None:
        return np.zeros_like(scores.bread), np.zeros_like(scores.bread)
    values = stage.imputation.plain_values
    by_feature = _by_feature(stage, scores.exposure)
    return gauges.covariances(
        np.einsum("cfj,cg->jfg", by_feature, values - values.mean(axis=0), optimize=True)
    )


def _by_feature(stage: SecondStage, by_slope: np.ndarray) -> np.ndarray:
    """Add up, along the second axis, the slopes that share a feature."""
    feature_of = stage.regression.model.feature_of
    count = len(stage.imputation.features)
    return (
        by_slope if np.array_equal(feature_of, np.arange(count)) else np.eye(count)[:, feature_of] @ by_slope
    )


def stacked_loads(stage: SecondStage, scores: Scores) -> np.ndarray:
    """The loads on the features at the estimate, then per step, as `Part.of` expects their sums."""
    return _by_feature(stage, np.concatenate([scores.at_estimate, scores.per_step], axis=2))


@dataclass(frozen=True, eq=False)
class Models:
    """The parts by the fields' models. They are dear, and a long panel does without them."""

    stage: SecondStage
    scores: Scores

    @cached_property
    def _grams(self) -> tuple[np.ndarray, np.ndarray]:
        return from_models(self.stage.imputation, stacked_loads(self.stage, self.scores))

    def anomalies(self, fields: list[int] | slice) -> Part:
        """From new weather in some fields."""
        return Part.of(self._grams[0][fields].sum(axis=0))

    @property
    def lasting(self) -> Part:
        """From new lasting patterns."""
        if self.scores.cancel_within(self.stage.imputation.cells.place):
            return Part(np.zeros_like(self.scores.bread))
        return Part.of(self._grams[1])


def period_jackknives(stage: SecondStage, scores: Scores) -> dict[Clock, PeriodJackknife]:
    """For each clock with enough periods of outcomes. A slope goes by the slowest of them that it reads."""
    imputation = stage.imputation
    found = {}
    waiting = np.ones(len(scores.beta), dtype=bool)
    for clock in reversed(imputation.timeline.clocks):
        reads = np.array(
            [
                any(field_lag.field in clock.fields for field_lag in own.field_lags)
                for own in imputation.features
            ]
        )
        slopes = waiting & reads[stage.regression.model.feature_of]
        if slopes.any() and len(clock.ticks(scores.periods.period)[0]) >= FEWEST_PERIODS:
            found[clock] = scores.jackknife(clock).through(slopes)
            waiting &= ~slopes
    return found


class Parts(NamedTuple):
    """Some parts by name, and the degrees of freedom of their sum."""

    named: dict[str, Part]
    df: np.ndarray

    def raised_to(self, name: str, covariance: np.ndarray, df: np.ndarray) -> "Parts":
        """With one more, for what another measure of the same variance shows beyond them."""
        floor = _total(self.named.values()).covariance
        excess = covariance - floor
        raised = self.named | {name: Part(positive_part(excess, floor))}
        return Parts(raised, np.where(excess.diagonal() > 0, df, self.df))


def _over_periods(jackknife: PeriodJackknife) -> Parts:
    if blocks := jackknife.blocks:
        serial = positive_part(blocks.covariance - jackknife.spread, jackknife.spread)
        return Parts({"periods": Part(blocks.covariance - serial), "serial": Part(serial)}, blocks.df)
    serial = positive_part(jackknife.serial, jackknife.sums.bread)
    return Parts({"periods": Part(jackknife.spread), "serial": Part(serial)}, jackknife.df)


def _anomalies_on(models: Models, clock: Clock, form: str, jackknife: PeriodJackknife | None) -> Parts:
    """The parts from the anomalies of one clock's fields."""
    if jackknife and jackknife.suffices:
        return _over_periods(jackknife)
    imputation = models.stage.imputation
    modelled = models.anomalies(clock.fields)
    periods = periods_on(imputation, clock)
    count = len(modelled.covariance)
    parts = Parts({"anomalies": modelled}, np.full(count, np.inf))
    if _form_for(periods, form) == "periods":
        permuted = PermutedScores.of(imputation, clock, stacked_loads(models.stage, models.scores))
        serial = {"serial": Part.of(permuted.serial)} if form == "auto" else {}
        parts = Parts({"anomalies": Part.of(permuted.spread)} | serial, permuted.df[:count])
    elif form == "auto" and periods >= FEWEST_PERIODS and not jackknife:
        # Few periods cannot replace the model, but can show that it understates.
        permuted = PermutedScores.of(imputation, clock, stacked_loads(models.stage, models.scores))
        swapped = Part.of(permuted.spread + permuted.serial).covariance
        parts = parts.raised_to("beyond the model", swapped, permuted.df[:count])
    if not jackknife:
        return parts
    left_out = _over_periods(jackknife)
    return parts.raised_to("periods", _total(left_out.named.values()).covariance, left_out.df)


def weather_parts(models: Models, form: str, jackknives: Mapping[Clock, PeriodJackknife]) -> Parts:
    """The parts that other periods and new weather bring."""
    imputation = models.stage.imputation
    clocks = [clock for clock in imputation.timeline.clocks if clock.fields]
    groups = [_anomalies_on(models, clock, form, jackknives.get(clock)) for clock in clocks]
    certain = np.full(len(models.scores.beta), np.inf)
    if timeless := [index for index, field in enumerate(imputation.fields) if not field.domain.period]:
        groups.append(Parts({"anomalies": models.anomalies(timeless)}, certain))
    if any(field.has_lasting for field in imputation.fields):
        groups.append(Parts({"lasting": models.lasting}, certain))
    names = dict.fromkeys(name for own in groups for name in own.named)
    named = {name: _total(own.named[name] for own in groups if name in own.named) for name in names}
    sizes = [_total(own.named.values()).covariance.diagonal() for own in groups]
    return Parts(named, pooled_df(sizes, [own.df for own in groups]))


def pooled_df(sizes: Sequence[np.ndarray], dfs: Sequence[np.ndarray | float]) -> np.ndarray:
    """Satterthwaite's degrees of freedom for a sum of variances."""
    shares = np.array(sizes) / np.maximum(np.sum(sizes, axis=0), 1e-300)
    with np.errstate(divide="ignore"):
        return 1 / np.sum([share**2 / df for share, df in zip(shares, dfs, strict=True)], axis=0)


def parameter_loads(stage: SecondStage, scores: Scores) -> list[np.ndarray]:
    """By field, how the slopes move with its Kriging means, (sites, slopes)."""
    if not stage.covariates:
        return [
            np.broadcast_to(0.0, (len(sites), len(scores.beta))) for sites in stage.imputation.cells.sites
        ]
    loads = _by_feature(stage, scores.at_estimate - scores.exposure)
    return stage.imputation.site_loads(np.moveaxis(loads, 2, 0), loads.shape[2])


def parameters_part(stage: SecondStage, scores: Scores) -> Part:
    """What the fields' estimated covariance parameters add, by the delta method."""
    fields = zip(
        stage.imputation.fields, stage.imputation.cells.sites, parameter_loads(stage, scores), strict=True
    )
    return Part(np.sum([field.parameter_covariance(sites, own) for field, sites, own in fields], axis=0))


def gauges_part(stage: SecondStage, scores: Scores, weather: Part) -> Part:
    """What it adds that these gauges, and no others, were read; and the calibration's own noise."""
    of_calibration, excess = gauge_covariances(stage, scores)
    return Part(
        by_nearest_gauge(stage, positive_part(excess, weather.covariance)) + stage.calibrated * of_calibration
    )


def places_part(stage: SecondStage, scores: Scores, weather: Part, lasting: np.ndarray | float) -> Part:
    """What clustering by place adds, where a place's Kriging error always goes with its prediction.

    Without place effects it also sees the lasting pattern, whose own part is `lasting`.
    """
    imputation = stage.imputation
    by_place = with_leverage(stage, sum_by(imputation.cells.place, scores.influence, len(imputation.support)))
    return Part(
        positive_part(
            by_place.T @ by_place - scores.influence.T @ scores.influence - lasting, weather.covariance
        )
    )


def raised_to_jackknife(left_out: Jackknife, parts: dict[str, Part], weather: Part) -> Part:
    """The gauges' part, raised until it and the places' reach what leaving out whole gauges shows.

    Those parts rest on the errors that the gauges make at each other. On a thin network that misses a
    gauge that alone speaks for many outcomes.
    """
    whole = left_out.whole
    single = left_out.single
    # What single readings show is already in the weather's part, as far as that reaches.
    counted = single - positive_part(single - weather.covariance, weather.covariance)
    lacking = whole - counted - parts["gauges"].covariance - parts["places"].covariance
    return Part(parts["gauges"].covariance + positive_part(lacking, weather.covariance))


def lowered_to_gauges(df: np.ndarray, left_out: Jackknife, parts: dict[str, Part]) -> np.ndarray:
    """The degrees of freedom, where many periods cannot make up for a variance that few gauges measure."""
    local = (parts["gauges"].covariance + parts["places"].covariance).diagonal()
    rest = _total(parts.values()).covariance.diagonal() - local
    return np.minimum(df, pooled_df([rest, local], [df, left_out.df]))


def score_variance(stage: SecondStage, scores: Scores, form: str, log: Log) -> Variance:
    """The slopes' variance over periods like these, at the same places.

    "auto" gives all parts. "model" and "periods" take the anomalies' part from that source, and leave out
    what only a real panel needs: the periods' own slopes, and the serial, places' and gauges' parts.
    """
    imputation = stage.imputation
    chosen = choose_form(imputation, form, log)
    jackknives = period_jackknives(stage, scores) if form == "auto" else {}
    models = Models(stage, scores)
    parts, df = weather_parts(models, form, jackknives)
    weather = _total(parts.values())
    parts["parameters"] = parameters_part(stage, scores)
    if stage.calibrated or (form == "auto" and len(imputation.timeline) > 1):
        parts["gauges"] = gauges_part(stage, scores, weather)
    periods = len(np.unique(imputation.cells.period))
    if form == "auto" and periods > 1:
        parts["places"] = places_part(
            stage, scores, weather, parts["lasting"].covariance if "lasting" in parts else 0.0
        )
    if form == "auto" and periods >= FEWEST_PERIODS and stage.thin:
        left_out = jackknife(stage, parameter_loads(stage, scores))
        parts["gauges"] = raised_to_jackknife(left_out, parts, weather)
        df = lowered_to_gauges(df, left_out, parts)
    covariances = {name: part.covariance for name, part in parts.items()}
    total = _total(parts.values())
    return Variance(
        total.covariance,
        total.linear + np.zeros(len(df)),
        total.quadratic + np.zeros(len(df)),
        df,
        chosen,
        covariances,
        models,
        jackknives,
    )


def full_variance(stage: SecondStage, scores: Scores | None = None) -> Variance:
    """All parts of it, by default for the stage's own regression: what checks measure other errors by."""
    return score_variance(stage, scores or Scores.of(stage), "auto", Log())
