"""How far the slopes move when one gauge is left out of the Kriging in every period.

Without a reading, the Kriging means fall by its weights times its leave-one-out error, so nothing is
factorised again. The covariance's parameters and the calibration are held.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_misalign.core.labels import distinct_rows
from bayes_misalign.field.kriged.model import Field
from bayes_misalign.field.predict.held_out import anomaly_errors, reading_weights
from bayes_misalign.field.sites import Sites
from bayes_misalign.inference.calibration.stage import SecondStage
from bayes_misalign.inference.regression.regression import pseudo_inverse
from bayes_misalign.inference.variance.periods import FEWEST_DF
from bayes_misalign.study.imputation.covariates import Covariate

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
