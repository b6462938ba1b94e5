"""How the Kriging means move with the covariance's parameters."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Protocol

import numpy as np

from bayes_misalign.core.linalg import chunks
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.field.fit.likelihood import Fit
from bayes_misalign.field.predict.lasting import Lasting
from bayes_misalign.field.sites import Sites
from bayes_misalign.field.solvers.kriging import ExactKriger, Kriger
from bayes_misalign.field.stations.blocks import MANY_PERIODS
from bayes_misalign.field.stations.stations import Stations

_STEP = 1e-3


class Fitted(Protocol):
    """What is needed here of a fitted field."""

    stations: Stations
    fits: tuple[Fit, ...]
    lasting: Lasting | None
    solver: type[Kriger]

    def kriger(self, period: int, covariance: Covariance | None = None) -> Kriger: ...

    def krige_with(self, krigers: Mapping[int, Kriger], sites: Sites) -> np.ndarray: ...

    def krige_columns(self, sites: Sites, columns: np.ndarray) -> np.ndarray: ...


def mean_gradients(field: Fitted, sites: Sites) -> list[tuple[Fit, slice, np.ndarray]]:
    """For each fit, its sites and their Kriging means' derivatives in its free parameters."""
    every = slice(0, len(sites))
    if len(field.fits) > 1:
        found = [
            (field.fits[t], at, _by_refactorising(field, field.fits[t], sites.part(at)))
            for t, at in sites.by_period()
        ]
    elif _recurs(field, sites):
        found = [(field.fits[0], every, _from_the_factors(field, sites))]
    else:
        found = [(field.fits[0], every, _by_refactorising(field, field.fits[0], sites))]
    if (lasting := field.lasting) is not None:
        points, place = sites.places
        found.append(
            (lasting.fit, every, _differentiate(lasting.fit, partial(lasting.at, points), len(points))[place])
        )
    return found


def _recurs(field: Fitted, sites: Sites) -> bool:
    """Whether gauges and places recur enough for tables of them by period to pay."""
    blocks = field.stations.blocks
    full = len(sites.places[0]) * len(blocks) <= 4 * len(sites)
    return full and field.solver is ExactKriger and blocks[0].network is not None


def _by_refactorising(field: Fitted, fit: Fit, sites: Sites) -> np.ndarray:
    return _differentiate(fit, partial(_krige_under, field, sites), len(sites))


def _krige_under(field: Fitted, sites: Sites, covariance: Covariance) -> np.ndarray:
    """A few hundred periods at a time, so that their factors never pile up."""
    periods = list(sites.by_period())
    parts = []
    for first in range(0, len(periods), MANY_PERIODS):
        some = periods[first : first + MANY_PERIODS]
        own = sites if len(some) == len(periods) else sites.part(slice(some[0][1].start, some[-1][1].stop))
        parts.append(field.krige_with({t: field.kriger(t, covariance) for t, _ in some}, own))
    return np.concatenate(parts)


def _from_the_factors(field: Fitted, sites: Sites) -> np.ndarray:
    """With a = K^-1 (readings - trend) and Kriging weights W, the derivative is dC a - W dK a."""
    stations = field.stations
    points, place = sites.places
    gauges = stations.gauge_points
    krigers = [field.kriger(t) for t in range(len(stations.blocks))]
    # Readings of periods that were left out keep a weight of zero.
    solved = np.zeros(len(stations.gauge))
    period = np.zeros(len(stations.gauge), dtype=int)
    for t, kriger in enumerate(krigers):
        solved[kriger.block.rows] = kriger.whiten_transposed(kriger.white_residuals)
        period[kriger.block.rows] = t
    table = np.zeros((len(gauges), len(krigers)))
    np.add.at(table, (stations.gauge, period), solved)

    def at_sites(covariance: Covariance) -> np.ndarray:
        parts = [
            covariance.between(points[rows], gauges) @ table for rows in chunks(len(points), len(gauges))
        ]
        return np.vstack(parts)[place, sites.period]

    def at_readings(covariance: Covariance) -> np.ndarray:
        return (covariance.between(gauges, gauges) @ table)[
            stations.gauge, period
        ] + covariance.noise * solved

    fit = field.fits[0]
    if not fit.free:
        return np.zeros((len(sites), 0))
    moved = _differentiate(fit, at_readings, len(solved))
    return _differentiate(fit, at_sites, len(sites)) - field.krige_columns(sites, moved)


def _differentiate(fit: Fit, kriged: Callable[[Covariance], np.ndarray], count: int) -> np.ndarray:
    columns: dict[str, np.ndarray] = {}
    for name in reversed(fit.free):
        if name == "sill" and ("nugget" in columns or fit.covariance.nugget == 0):
            # Only the nugget's share of the sill matters.
            columns[name] = -columns.get("nugget", np.zeros(count))
        else:
            up, down = (kriged(fit.covariance.nudged(name, step)) for step in (_STEP, -_STEP))
            columns[name] = (up - down) / (2 * _STEP)
    return np.array([columns[name] for name in fit.free]).reshape(-1, count).T
