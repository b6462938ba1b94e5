"""Slips in a panel of readings that no fit would reveal: gauges listed twice, and changes of unit."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bayes_misalign.core.errors import DataWarning, Log, first_few
from bayes_misalign.field.stations import Stations

# From the smaller numbers to the larger: factor and shift.
_CONVERSIONS = {
    "ten times": (10.0, 0.0),
    "25.4 times": (25.4, 0.0),
    "a hundred times": (100.0, 0.0),
    "254 times": (254.0, 0.0),
    "a thousand times": (1000.0, 0.0),
    "in Fahrenheit beside Celsius": (1.8, 32.0),
    "in kelvin beside Celsius": (1.0, 273.15),
}
_MOST_CELLS = 3e7
# A smaller share of copied readings cannot move the fit.
_HARMLESS_COPIES = 0.001


def _place(stations: Stations, gauge: int | np.integer) -> str:
    return "({:.7g}, {:.7g})".format(*stations.gauge_raw[gauge])


def _is_rounding_of(first: np.ndarray, second: np.ndarray) -> bool:
    return any(
        np.allclose(a.round(k), b, rtol=0, atol=1e-9)
        for a, b in ((first, second), (second, first))
        for k in range(8)
    )


def _warn_of_copies(stations: Stations, table: np.ndarray, log: Log) -> None:
    """Gauges a rounding apart: copies if they read the same, and one that jitters if they never meet."""
    points = stations.gauge_points
    periods = len(table)
    tree = KDTree(points)
    # Jitter multiplies a gauge's places, so the scale comes from one period's gauges.
    own = max(stations.blocks, key=len)
    near = 0.03 * np.median(own.tree.query(own.points, k=min(4, len(own)))[0][:, -1])
    gaps, nearest = tree.query(points, k=2)
    copies = []
    copied = 0
    apart = 0
    for first in np.flatnonzero(gaps[:, 1] < near):
        second = nearest[first, 1]
        both = table[np.isfinite(table[:, first] + table[:, second])][:, [first, second]]
        apart += not len(both)
        rounded = _is_rounding_of(*stations.gauge_raw[[first, second]])
        if (
            first < second
            and len(both)
            and (both[:, 0] == both[:, 1]).all()
            and (len(np.unique(both)) >= 3 or rounded)
        ):
            copies.append(_place(stations, first))
            copied += len(both)
    if copied > _HARMLESS_COPIES * len(stations.values):
        log.warn(
            f"The gauges at {first_few(copies, 3)} seem to be listed twice: a place a rounding away has the "
            "same readings. That hides the nugget and biases the slope. Keep one of each.",
            DataWarning,
        )
    if periods > 1 and apart > 0.3 * len(points):
        log.warn(
            f"{apart:,} of the stations' {len(points):,} places lie a rounding away from another period's, "
            "so the gauges' coordinates seem to jitter, and what lasts at a gauge is lost. Give each gauge "
            "one place, with places= and on=.",
            DataWarning,
        )


def _conversion(low: np.ndarray, high: np.ndarray, clear: float) -> str | None:
    """The change of unit that makes two sets of means alike, if they lie `clear` deviations apart."""
    for name, (factor, shift) in _CONVERSIONS.items():
        own = low
        other = high
        converted = factor * low + shift
        if not shift:
            if min(low.min(), high.min()) <= 0:
                continue
            own = np.log(low)
            other = np.log(high)
            converted = np.log(converted)
        spread = max(other.std(), converted.std())
        jump = other.mean() - own.mean()
        if jump > clear * spread and abs(other.mean() - converted.mean()) < 0.12 * jump:
            return name
    return None


def _warn_of_unit_by_period(stations: Stations, table: np.ndarray, log: Log) -> None:
    order = np.argsort(stations.calendar.times)
    order = order[np.nansum(np.abs(table[order]), axis=1) > 0]
    if len(order) < 4:
        return
    means = np.nanmean(table[order], axis=1)
    ranks = pd.Series(means).rank().to_numpy() - (len(means) + 1) / 2
    sizes = np.arange(1, len(means))
    cut = 1 + int(np.argmax(np.cumsum(ranks)[:-1] ** 2 / (sizes * sizes[::-1])))
    low, high = sorted((slice(cut), slice(cut, None)), key=lambda side: means[side].mean())
    # Over a few months, a step may be the season's; over years, seasons are on both sides of it.
    shorter = min(cut, len(means) - cut)
    long = shorter >= 10 and shorter * (stations.calendar.days or 0) >= 730
    if shorter >= 2 and (name := _conversion(means[low], means[high], 1.5 if long else 6.0)):
        log.warn(
            f"From period {stations.calendar.labels[order[cut]]} on, the readings of {stations.term} seem to "
            f"be in another unit: on one side they are {name}. They were kept; convert them to one unit.",
            DataWarning,
        )


def _follows(own: np.ndarray, neighbours: np.ndarray, conversion: str) -> bool:
    """Whether a gauge, once converted, rises and falls with its neighbours about as closely as they do."""
    factor, shift = _CONVERSIONS[conversion]
    theirs = pd.DataFrame(neighbours)
    usual = theirs.median(axis=1)
    converted = factor * own + shift if np.nanmean(own) < usual.mean() else (own - shift) / factor
    return bool((converted - usual).std() <= 4 * theirs.sub(usual, axis=0).std().median())


def _warn_of_unit_by_gauge(stations: Stations, table: np.ndarray, log: Log) -> None:
    counts = np.isfinite(table).sum(axis=0)
    if table.shape[1] < 12 or len(used := np.flatnonzero(counts >= 3)) < 12:
        return
    means = np.nanmean(table[:, used], axis=0)
    near = KDTree(stations.gauge_points[used]).query(stations.gauge_points[used], k=8)[1][:, 1:]
    around = means[near]
    usual = np.median(around, axis=1)
    agreeing = np.sort(around, axis=1)[:, 2:5]
    # Only where neighbours otherwise agree, by difference or by ratio, can a unit be told from a mountain.
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(np.abs([means - usual, np.log(means / usual)]), posinf=0.0)
    apart = gaps > 14 * np.quantile(gaps, 0.75, axis=1, keepdims=True)
    odd = []
    for k in np.flatnonzero(apart.any(axis=0)):
        name = _conversion(means[[k]], agreeing[k], 10.0) or _conversion(agreeing[k], means[[k]], 10.0)
        if not name or not apart[int(not _CONVERSIONS[name][1]), k]:
            continue
        if _follows(table[:, used[k]], table[:, used[near[k]]], name):
            odd.append(_place(stations, used[k]))
    if odd:
        log.warn(
            f"The gauges at {first_few(odd, 3)} seem to read {stations.term} in another unit than their "
            "neighbours. They were kept; convert them to one unit.",
            DataWarning,
        )


def check_readings(stations: Stations, log: Log) -> None:
    """Warn of each kind of slip that the readings show."""
    shape = len(stations.calendar), len(stations.gauge_raw)
    if shape[0] * shape[1] > _MOST_CELLS:
        return
    variable = stations.transform.variable
    table = np.full(shape, np.nan)
    table[stations.period_of_reading, stations.gauge] = (
        stations.table[variable] if variable else stations.values
    )
    _warn_of_copies(stations, table, log)
    _warn_of_unit_by_period(stations, table, log)
    _warn_of_unit_by_gauge(stations, table, log)
