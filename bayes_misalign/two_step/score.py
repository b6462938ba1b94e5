"""The variance of a score, for every method: hold the residuals fixed, and let the fields be random."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.options import check_choice
from bayes_misalign.field.sites import sum_by
from bayes_misalign.study.imputation import Imputation
from bayes_misalign.two_step.calibration import ENOUGH_PERIODS, serial_weights
from bayes_misalign.two_step.regression import Regression
from bayes_misalign.two_step.stage import Stage

Form = Literal["auto", "model", "periods"]
FORMS = ("auto", "model", "periods")
FEWEST_PERIODS = 5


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
    def loads(self) -> np.ndarray:
        """Weights, (cells, slopes, 2 slopes), that turn each slope's feature into the slopes' errors.

        At the trial value estimate + d, slope j's weights are column j plus d times column k + j.
        """
        change = -self.sums[..., 1:] @ (self.bread / self.bread.diagonal())
        return np.concatenate([self.sums[..., :1] * self.bread, change * self.bread], axis=2)

    @property
    def exposure(self) -> np.ndarray:
        """How far each slope falls, (cells, slopes, slopes), if a feature is put too high in a cell."""
        return self.beta[:, None] * (self.sums[..., 1:] @ self.bread)


@dataclass(frozen=True)
class Variance:
    """The slopes' covariance, and how each slope's variance changes by d and d^2 at the trial value.

    `parts` holds each source's variance by slope, and `modelled` that which the anomalies' model implies.
    """

    covariance: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray
    df: np.ndarray
    form: str
    parts: dict[str, np.ndarray]
    modelled: np.ndarray


def count_periods(imputation: Imputation) -> int:
    """How many periods' readings can stand in for each other."""
    return min(int(imputation.timeline.complete.sum()), *(len(field.blocks) for field in imputation.fields))


def choose_form(imputation: Imputation, form: str, log: Log) -> str:
    """Resolve "auto": across periods when there are enough."""
    check_choice("form of field errors", form, FORMS)
    periods = count_periods(imputation)
    if form == "auto":
        return "periods" if periods >= ENOUGH_PERIODS else "model"
    if form == "periods" and periods < FEWEST_PERIODS:
        raise InputError(
            f'Field errors across periods need at least {FEWEST_PERIODS} periods, not {periods}. Use "model".'
        )
    if form == "periods" and periods < ENOUGH_PERIODS:
        log.warn(f"Field errors across only {periods} periods are noisy; {ENOUGH_PERIODS} are advised.")
    return form


def across_periods(imputation: Imputation, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With G[t, s] period t's loads on period s's fields: sum G G' / (T - 1), serial terms, and df."""
    cells, calendar, panel = imputation.cells, imputation.timeline.calendar, imputation.panel()
    field_periods = np.flatnonzero(imputation.timeline.complete)
    periods = np.unique(cells.period)
    # The last row and column stay zero, and stand for periods that are absent.
    swapped = np.zeros((len(periods) + 1, len(field_periods) + 1, loads.shape[2]))
    for row, at in enumerate(cells.by_period()):
        swapped[row, :-1] = np.tensordot(panel[cells.unit[at]], loads[at], ((0, 2), (0, 1)))
    flat, count = swapped[:-1, :-1].reshape(-1, loads.shape[2]), len(field_periods)
    serial = np.zeros((loads.shape[2],) * 2)
    for lag, weight in enumerate(serial_weights(count), 1):
        before = []
        for own in (periods, field_periods):
            position = np.full(len(calendar) + 1, -1)
            position[own] = np.arange(len(own))
            before.append(position[calendar.before(lag)[own]])
        product = weight * flat.T @ swapped[np.ix_(*before)].reshape(flat.shape)
        serial += product + product.T
    by_period = (swapped[:-1, :-1] ** 2).sum(axis=0)
    df = 2 * count * by_period.mean(axis=0) ** 2 / np.maximum(by_period.var(axis=0, ddof=1), 1e-300)
    return flat.T @ flat / (count - 1), serial / (count - 1), np.maximum(df, count - 1)


def from_models(imputation: Imputation, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """a'Ka over the fields, for the anomalies and for the lasting parts; functions are linearised."""
    unit, count = imputation.cells.unit, loads.shape[2]
    # The lasting part meets only what a unit's loads add up to over the periods.
    lasting = (sum_by(unit, loads, unit.max() + 1) / np.maximum(np.bincount(unit), 1)[:, None, None])[unit]
    at_sites = imputation.site_loads(np.concatenate([loads, lasting], axis=2))
    totals = np.zeros((2, count, count))
    for field, sites, own in zip(imputation.fields, imputation.cells.sites, at_sites, strict=True):
        anomalies, pattern = field.sum_covariance(sites, own if field.lasting else own[:, :count])
        totals += anomalies[:count, :count], pattern[-count:, -count:]
    return totals[0], totals[1]


def from_parameters(imputation: Imputation, sensitivity: np.ndarray) -> np.ndarray:
    """What the fields' estimated covariance parameters add to sums `sensitivity` of the values."""
    parts = zip(imputation.fields, imputation.cells.sites, imputation.site_loads(sensitivity), strict=True)
    return np.sum([field.parameter_covariance(sites, own) for field, sites, own in parts], axis=0)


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
    return np.eye(len(stage.imputation.features))[:, stage.regression.model.feature_of] @ by_slope


def score_variance(stage: Stage, scores: Scores, form: str, log: Log) -> Variance:
    """The slopes' variance over new weather at the same places.

    "auto" gives all parts. "model" and "periods" take the anomalies' part from that source, and leave out
    what only a real panel needs: the serial, places' and gauges' parts.
    """
    imputation, count, chosen = stage.imputation, len(scores.beta), choose_form(stage.imputation, form, log)
    loads, own, df = _by_feature(stage, scores.loads), np.s_[:count, :count], np.full(count, np.inf)
    modelled, lasting = from_models(imputation, loads)
    parts, periods = {"anomalies": modelled}, count_periods(imputation)
    if chosen == "periods":
        parts["anomalies"], serial, df = across_periods(imputation, loads)
        parts |= {"serial": serial} if form == "auto" else {}
    elif form == "auto" and periods >= FEWEST_PERIODS:
        # Few periods cannot replace the model, but can show that it understates.
        spread, serial, own_df = across_periods(imputation, loads)
        df = np.where((spread + serial).diagonal() > modelled.diagonal(), own_df, np.inf)
        parts["beyond the model"] = np.pad(
            positive_part((spread + serial - modelled)[own], modelled[own]), (0, count)
        )
    parts |= {"lasting": lasting} if any(field.lasting for field in imputation.fields) else {}
    total = np.sum(list(parts.values()), axis=0)
    parts = {name: part[own] for name, part in parts.items()}
    sensitivity = scores.sums[..., :1] * scores.bread - scores.exposure
    parts["parameters"] = from_parameters(imputation, _by_feature(stage, sensitivity))
    if stage.calibrated or (form == "auto" and len(imputation.timeline.calendar) > 1):
        weather, excess = gauge_covariances(stage, scores)
        parts["gauges"] = positive_part(excess, total[own]) + stage.calibrated * weather
    if form == "auto" and len(np.unique(imputation.cells.period)) > 1:
        place = imputation.support.place[imputation.cells.unit]
        by_place = sum_by(place, scores.influence, place.max() + 1)
        parts["places"] = positive_part(
            by_place.T @ by_place - scores.influence.T @ scores.influence, total[own]
        )
    return Variance(
        np.sum(list(parts.values()), axis=0),
        2 * total.diagonal(count),
        total.diagonal()[count:],
        df[:count],
        chosen,
        {name: part.diagonal() for name, part in parts.items()},
        modelled.diagonal()[:count],
    )


def full_variance(stage: Stage, scores: Scores | None = None) -> Variance:
    """All parts of it, by default for the stage's own regression: what checks measure other errors by."""
    return score_variance(stage, scores or Scores.of(stage.regression), "auto", Log())
