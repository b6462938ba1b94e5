"""Predicting gauges from all the others, in closed form: a fold of them at a time, or one."""

import numpy as np

from bayes_misalign.field.blocks import MANY_PERIODS
from bayes_misalign.field.common import Lasting
from bayes_misalign.field.domain import Prediction, Sites
from bayes_misalign.field.predictor import Predictor
from bayes_misalign.field.solvers import ExactKriger, Kriger

# Beyond this, one gauge's share in a period's mean is too small to bias anything.
_MOST_GAUGES = 500
_MOST_WORK = 4e9
_MOST_ENTRIES = 5e7


def can_hold_out(field: Predictor) -> bool:
    """Whether a field is small enough for folds. A larger one leaves out a gauge at a time."""
    gauges = len(field.stations.gauge_points) if field.lasting else 0
    exact = field.solver is ExactKriger and (field.lasting is None or field.lasting.spread is not None)
    return exact and np.median(list(map(len, field.blocks))) <= _MOST_GAUGES and gauges <= 6 * _MOST_GAUGES


def _inverse_within(precision: np.ndarray, fold: np.ndarray, sill: float) -> np.ndarray:
    """Invert each fold's own block. That is the covariance of its errors, given the other folds."""
    members = fold == np.unique(fold)[:, None]
    present = np.arange(members.sum(axis=1).max()) < members.sum(axis=1)[:, None]
    index = np.zeros(present.shape, dtype=int)
    index[present] = np.argsort(fold, kind="stable")
    pairs = present[:, :, None] & present[:, None, :]
    rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
    # The ridge gives a huge variance to gauges without which the trend is unknown.
    blocks = precision[rows, columns] * pairs + np.where(present, 1e-12 / sill, 1.0)[..., None] * np.eye(
        present.shape[1]
    )
    inverse = np.zeros_like(precision)
    inverse[rows[pairs], columns[pairs]] = np.linalg.inv(blocks)[pairs]
    return inverse


def fold_errors(kriger: Kriger, fold: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One period's readings less their predictions from other folds; their covariance; and its precision."""
    assert isinstance(kriger, ExactKriger)
    precision = kriger.precision(restricted=True)
    covariance = _inverse_within(precision, fold, kriger.covariance.sill)
    return covariance @ kriger.whiten_transposed(kriger.white_residuals), covariance, precision


def _gain(solved: np.ndarray, through: np.ndarray) -> np.ndarray:
    """S (I - T'S)^-1, which is also (I - ST')^-1 S, by the smaller of the two systems."""
    rows, gauges = solved.shape
    if rows < gauges:
        return np.linalg.solve(np.eye(rows) - solved @ through.T, solved)
    return solved @ np.linalg.inv(np.eye(gauges) - through.T @ solved)


def _with_unknown_effects(
    lasting: Lasting, periods: list[Kriger], fold: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same over all periods, when a fold's lasting effects are hidden too: Woodbury's identity."""
    assert lasting.spread is not None
    parts = []
    for kriger in periods:
        error, covariance, precision = fold_errors(kriger, fold[kriger.block.gauge])
        through = precision @ lasting.spread[kriger.block.gauge]
        parts.append((error, covariance.diagonal().copy(), through, covariance @ through))
    error, variance, through, solved = map(np.concatenate, zip(*parts, strict=True))
    of_reading = np.concatenate([fold[kriger.block.gauge] for kriger in periods])
    for rows in (of_reading == own for own in np.unique(of_reading)):
        gain = _gain(solved[rows], through[rows])
        error[rows] += gain @ (through[rows].T @ error[rows])
        variance[rows] += (gain * solved[rows]).sum(axis=1)
    return error, variance


def _within_period(kriger: Kriger, fold: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The errors and their variances, with the gauges' effects held."""
    if fold is None:
        return kriger.leave_one_out()
    error, covariance, _ = fold_errors(kriger, fold[kriger.block.gauge])
    # A diagonal is a view, and would keep every period's whole matrix alive.
    return error, covariance.diagonal().copy()


def _can_hide_effects(field: Predictor, fold: np.ndarray | None) -> bool:
    if field.lasting is None or field.lasting.spread is None:
        return False
    gauges = len(field.lasting.effects)
    entries = len(field.anomalies) * gauges
    if fold is None:
        return entries <= _MOST_ENTRIES and len(field.blocks) <= MANY_PERIODS
    return entries * gauges <= _MOST_WORK


def _held_out(field: Predictor, fold: np.ndarray | None) -> Prediction:
    readings = field.stations.readings
    lasting = field.lasting
    of_effects = common = np.zeros(len(readings))
    if lasting is not None:
        of_effects, common = np.array(_within_period(lasting.kriger, fold))[:, readings.gauge]
    if lasting is not None and _can_hide_effects(field, fold):
        folds = np.arange(len(lasting.effects)) if fold is None else fold
        error, variance = _with_unknown_effects(lasting, field.krigers(), folds)
    else:
        # Many readings pin the effects down, and each part can then be held out by itself.
        error, variance = np.hstack([_within_period(kriger, fold) for kriger in field.krigers()])
        error += of_effects
        variance += common
    unknown = np.where(variance > 1e6 * np.nanmedian(variance), np.nan, 0.0)
    return Prediction(readings.values - error + unknown, variance + unknown, np.minimum(common, variance))


def held_out(field: Predictor, fold: np.ndarray | None = None) -> Prediction:
    """The law of each usable reading given the gauges outside its `fold`, or all others; else NaN."""
    key = b"" if fold is None else fold.tobytes()
    return field.remember(("held out", key), lambda: _held_out(field, fold))


def anomaly_errors(field: Predictor) -> tuple[np.ndarray, np.ndarray]:
    """Each anomaly less its prediction from the period's others, and that error's variance; or NaN."""
    error, variance = np.hstack([_within_period(kriger, None) for kriger in field.krigers()])
    return error, variance


def variance_of_spread(field: Predictor, sites: Sites) -> float:
    """What heavy tails add to the variance of log(the field's spread at the sites / that at the gauges).

    A skewed field has its variance in a few peaks, which either set of places may miss. Each hidden gauge
    shows how far a square can be from its prediction, beside what a Gaussian field allows.
    """
    error, variance = anomaly_errors(field)
    known = np.isfinite(error)
    values = field.anomalies.detrended[known]
    predicted = values - error[known]
    # Sites that lie nearer to gauges than those do to each other share more of their peaks.
    error = error[known] * min(field.prediction(sites).variance.mean() / variance[known].mean(), 1) ** 0.5
    gaussian = 2 * error.var() ** 2 + 4 * error.var() * predicted.var()
    excess = max(float(np.var(error * (error + 2 * predicted)) - gaussian), 0.0)
    return excess / (4 * values.var() ** 2) * (1 / len(values) + 1 / len(sites))


def reading_weights(field: Predictor, sites: Sites, loads: np.ndarray) -> np.ndarray:
    """W' loads: the weight of each anomaly in weighted sums of the Kriging means, (readings, sums)."""
    weights = np.zeros((len(field.anomalies), loads.shape[1]))
    for period, at in sites.by_period():
        kriger = field.kriger(period)
        white = kriger.white_weights(sites.points[at], sites.trend[at], loads[at])
        weights[field.anomalies.of_period(period)] = kriger.whiten_transposed(white)
    return weights
