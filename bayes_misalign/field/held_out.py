"""Predicting a fold of gauges from all the others, in closed form."""

import numpy as np

from bayes_misalign.field.kriging import ExactKriger, Kriger
from bayes_misalign.field.lasting import Lasting
from bayes_misalign.field.predictor import Belief, Predictor

# Beyond this, one gauge's share in a period's mean is too small to bias anything.
_MOST_GAUGES = 500
_MOST_WORK = 4e9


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
        inner = np.linalg.inv(np.eye(through.shape[1]) - through[rows].T @ solved[rows])
        gain = solved[rows] @ inner
        error[rows] += gain @ (through[rows].T @ error[rows])
        variance[rows] += (gain * solved[rows]).sum(axis=1)
    return error, variance


def held_out(field: Predictor, fold: np.ndarray) -> Belief:
    """The law of each reading of the field's blocks given the gauges outside its own `fold`, or NaN."""
    return field.remember(("held out", fold.tobytes()), lambda: _held_out(field, fold))


def _held_out(field: Predictor, fold: np.ndarray) -> Belief:
    readings, lasting = np.concatenate([block.values for block in field.stations.blocks]), field.lasting
    gauge, shared = np.concatenate([block.gauge for block in field.blocks]), np.zeros(len(readings))
    if lasting is not None:
        of_effects, covariance, _ = fold_errors(lasting.kriger, fold)
        shared = covariance.diagonal()[gauge]
    if lasting is not None and len(readings) * len(fold) ** 2 <= _MOST_WORK:
        error, variance = _with_unknown_effects(lasting, field.krigers(), fold)
    else:
        each = (fold_errors(kriger, fold[kriger.block.gauge]) for kriger in field.krigers())
        # A diagonal is a view, and would keep every period's whole matrix alive.
        error, variance = np.hstack([(own, covariance.diagonal().copy()) for own, covariance, _ in each])
        if lasting is not None:
            # Many readings pin the effects down, and each part can then be held out by itself.
            error, variance = error + of_effects[gauge], variance + shared
    unknown = np.where(variance > 1e6 * np.median(variance), np.nan, 0.0)
    return Belief(readings - error + unknown, variance + unknown, np.minimum(shared, variance))
