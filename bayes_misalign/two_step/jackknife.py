"""How far the slopes move when one gauge is left out of the Kriging in every period.

Without a reading, the Kriging means fall by its weights times its leave-one-out error, so nothing is
factorised again. The covariance's parameters and the calibration are held.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_misalign.data.labels import distinct_rows
from bayes_misalign.field.model import Field
from bayes_misalign.field.sites import Sites
from bayes_misalign.two_step.periods import FEWEST_DF
from bayes_misalign.two_step.regression import pseudo_inverse
from bayes_misalign.two_step.stage import Stage, is_thin

_MOST_ENTRIES = 10_000_000


class Jackknife(NamedTuple):
    """The slopes' covariance over whole gauges and over single readings; the former's degrees of freedom."""

    whole: np.ndarray
    single: np.ndarray
    df: np.ndarray


def _left_out_errors(field: Field) -> np.ndarray:
    """By reading; zero for one that the others cannot predict."""
    errors = np.zeros(len(field.stations.gauge))
    for kriger in field.krigers():
        errors[kriger.block.rows] = np.nan_to_num(kriger.leave_one_out()[0])
    return errors


def _falls(stage: Stage, errors: dict[int, np.ndarray]) -> Iterator[np.ndarray]:
    """For each gauge, how far the values (cells, features) fall without it in any field."""
    imputation = stage.imputation
    networks = [imputation.fields[index].stations for index in errors]
    places, place = distinct_rows(np.vstack([own.raw for own in networks]))
    of_reading = np.split(place, np.cumsum([len(own.raw) for own in networks])[:-1])
    size = max(
        len(place), len(imputation.cells) * len(imputation.features), *map(len, imputation.cells.sites)
    )
    step = max(1, _MOST_ENTRIES // size)
    for first in range(0, len(places), step):
        some = np.arange(first, min(first + step, len(places)))
        plain = np.zeros((len(some), len(imputation.cells) * len(imputation.features)))
        for (index, error), own in zip(errors.items(), of_reading, strict=True):
            columns = error[:, None] * (own[:, None] == some)
            at_sites = imputation.fields[index].krige_columns(imputation.cells.sites[index], columns)
            plain += [imputation.jacobians[index] @ column for column in at_sites.T]
        yield from plain.reshape(len(some), len(imputation.cells), -1) @ imputation.mixing.T


def _slope_moves(stage: Stage, errors: dict[int, np.ndarray]) -> np.ndarray:
    """(gauges, slopes), by least squares again: the linear term alone is large even for a right field."""
    regression, moves = stage.regression, []
    for fall in _falls(stage, errors):
        lost = regression.working.residualize(regression.model.regressors_from(fall))
        moves.append(pseudo_inverse(regression.x - lost) @ (regression.residuals + lost @ regression.beta))
    return np.array(moves)


def _over_readings(field: Field, sites: Sites, loads: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The jackknife covariance of loads' R^ over single readings."""
    total = np.zeros((loads.shape[1],) * 2)
    for period, at in sites.by_period():
        kriger = field.kriger(period)
        weights = kriger.whiten_transposed(kriger.white_weights(sites.points[at], sites.trend[at], loads[at]))
        moves = weights * errors[kriger.block.rows, None]
        total += moves.T @ moves
    return total


def degrees_of_freedom(moves: np.ndarray) -> np.ndarray:
    """Of each centred column's sum of squares: few where a few rows make up most of it."""
    count, squares = len(moves), moves**2
    shares = squares / np.maximum(squares.sum(axis=0), 1e-300)
    kurtosis = count * (shares**2).sum(axis=0)
    df = np.minimum(2 * count / np.maximum(kurtosis - 1, 1e-12), count - 1)
    return np.maximum(df, FEWEST_DF)


def jackknife(stage: Stage, loads: list[np.ndarray]) -> Jackknife:
    """Leave out each gauge of the thin networks, and each of their readings.

    `loads` holds, by field, how the slopes move with its Kriging means.
    """
    fields, sites = stage.imputation.fields, stage.imputation.cells.sites
    errors = {index: _left_out_errors(field) for index, field in enumerate(fields) if is_thin(field)}
    moves = _slope_moves(stage, errors)
    moves -= moves.mean(axis=0)
    single = [_over_readings(fields[index], sites[index], loads[index], own) for index, own in errors.items()]
    return Jackknife(moves.T @ moves, np.sum(single, axis=0), degrees_of_freedom(moves))
