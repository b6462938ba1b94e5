"""A record's terms by period: transform each day at the gauge, fill the gaps, and sum."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from bayes_misalign.core.arrays import chunks, distinct_rows, sum_by
from bayes_misalign.core.errors import DataWarning, InputError, Log
from bayes_misalign.core.work import run_tasks, track
from bayes_misalign.daily.gathering import Record
from bayes_misalign.daily.terms import DailyTerm

# Filling a gauge's gaps from the same day's neighbours, about each gauge's own level for the month.

_NEIGHBOURS = 8
# How many months of readings a gauge's overall level counts for, beside a calendar month's own.
_PRIOR_MONTHS = 1.0


def _ratio(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return sums / np.maximum(counts, 1e-12)


def monthly_levels(values: np.ndarray, month: np.ndarray, steps_a_month: float) -> np.ndarray:
    """Each gauge's level by calendar month, (12, gauges), from how it stood to the network.

    A month that a gauge seldom read leans on its level over all months, scaled by that month's spread.
    """
    read = np.isfinite(values)
    counts = sum_by(month, read, 12)
    known = np.where(read, values, 0.0)
    network = _ratio(sum_by(month, known, 12).sum(axis=1), counts.sum(axis=1))[:, None]
    spread = np.sqrt(
        _ratio(
            np.bincount(month, (((known - network[month]) * read) ** 2).sum(axis=1), 12), counts.sum(axis=1)
        )
    )[:, None]
    levels = np.repeat(network, values.shape[1], axis=1)
    prior = _PRIOR_MONTHS * steps_a_month
    for _ in range(2):
        # A short record may have had only wet years, so each day's weather over the network is taken off.
        weather = _ratio(((known - levels[month]) * read).sum(axis=1), read.sum(axis=1))[:, None]
        gaps = sum_by(month, (known - weather - network[month]) * read, 12)
        overall = spread * _ratio(gaps.sum(axis=0), (counts * spread).sum(axis=0))
        levels = network + (gaps + prior * overall) / (counts + prior)
    return levels


@dataclass(frozen=True)
class Variogram:
    """The semivariance of two gauges' anomalies: a nugget, and an exponential rise to a sum of one."""

    nugget: float
    length: float

    @classmethod
    def fitted(cls, anomalies: list[np.ndarray], points: np.ndarray, neighbours: np.ndarray) -> "Variogram":
        """Least squares on some pairs of near gauges, pooled over several columns of (days, gauges)."""
        others = neighbours[:, :: max(neighbours.shape[1] // 8, 1)]
        first = np.repeat(np.arange(len(points)), others.shape[1])
        second = others.ravel()
        first, second = (own[:: len(first) // 2_000 + 1] for own in (first, second))
        distance = np.linalg.norm(points[first] - points[second], axis=1)
        pooled = 0.0
        counts = np.zeros(len(first))
        for column in anomalies:
            squares = (column[:, first] - column[:, second]) ** 2
            counts = np.isfinite(squares).sum(axis=0)
            pooled = pooled + _ratio(
                np.nansum(squares, axis=0), counts * _ratio(np.nansum(squares), counts.sum())
            )
        usual = float(np.median(distance)) if len(distance) else 0.0
        root = np.sqrt(counts)
        if not counts.any() or not usual:
            return cls(0.5, usual or 1.0)
        lengths = usual * np.geomspace(0.2, 20, 15)
        fits = [
            nnls(np.column_stack([root, -root * np.expm1(-distance / length)]), root * pooled)
            for length in lengths
        ]
        best = int(np.argmin([misfit for _, misfit in fits]))
        nugget, rise = fits[best][0]
        return cls(float(np.clip(nugget / max(nugget + rise, 1e-300), 1e-3, 1.0)), float(lengths[best]))

    def weights(self, points: np.ndarray, gauge: np.ndarray, near: np.ndarray) -> np.ndarray:
        """Ordinary Kriging weights of each gauge on its `near` ones, where -1 marks an empty place."""
        used = near >= 0
        offsets = (points[near] - points[gauge, None]) / self.length
        products = offsets @ np.swapaxes(offsets, 1, 2)
        squares = np.einsum("nii->ni", products)
        between = np.exp(-np.sqrt(np.abs(squares[:, :, None] + squares[:, None, :] - 2 * products)))
        system = (1 - self.nugget) * between * (used[:, :, None] & used[:, None, :]) + self.nugget * np.eye(
            near.shape[1]
        )
        right = np.stack([(1 - self.nugget) * np.exp(-np.sqrt(squares)) * used, used], axis=2)
        simple, level = np.moveaxis(np.linalg.solve(system, right), 2, 0)
        return simple + level * _ratio(1 - simple.sum(axis=1), level.sum(axis=1))[:, None]


def nearest_that_read(
    read: np.ndarray, step: np.ndarray, gauge: np.ndarray, neighbours: np.ndarray
) -> np.ndarray:
    """For each cell, the nearest few other gauges that read at its step, padded with -1."""
    candidates = neighbours[gauge]
    there = read[step[:, None], candidates]
    order = np.argsort(~there, axis=1, kind="stable")[:, :_NEIGHBOURS]
    return np.take_along_axis(np.where(there, candidates, -1), order, axis=1)


def kriged_anomalies(
    anomalies: list[np.ndarray],
    step: np.ndarray,
    gauge: np.ndarray,
    variogram: Variogram,
    points: np.ndarray,
    neighbours: np.ndarray,
) -> tuple[np.ndarray, int]:
    """Several columns' anomalies at cells that they all lack; and how many had no neighbour."""
    found = np.zeros((len(anomalies), len(step)))
    alone = 0
    read = np.isfinite(anomalies[0])
    if not neighbours.size:
        return found, len(step)
    for cells in chunks(len(step), 20):
        near = nearest_that_read(read, step[cells], gauge[cells], neighbours)
        # A gap of many days mostly keeps its neighbours, and so its weights.
        new = np.r_[True, (np.diff(gauge[cells]) != 0) | np.diff(near, axis=0).any(axis=1)]
        weights = variogram.weights(points, gauge[cells][new], near[new])[np.cumsum(new) - 1]
        for index, column in enumerate(anomalies):
            found[index, cells] = (weights * np.where(near >= 0, column[step[cells, None], near], 0.0)).sum(
                axis=1
            )
        alone += int((near[:, 0] < 0).sum())
    return found, alone


# Which week, month, year or season each day or month belongs to.

# A period of which more than this lies before or after the record is left out.
_MOST_UNRECORDED = 0.1


def _day_of_year(text: object) -> int:
    """A month and day as the number MMDD."""
    match = re.fullmatch(r"(\d\d?)-(\d\d?)", text) if isinstance(text, str) else None
    if not match or pd.isna(pd.to_datetime(f"2000-{match[0]}", format="%Y-%m-%d", errors="coerce")):
        raise InputError(
            f'A season runs between two days given as month-day, such as ("04-01", "09-30"); got {text!r}.'
        )
    return 100 * int(match[1]) + int(match[2])


def _in_season(dates: pd.PeriodIndex, season: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Which steps lie in the season, and which of those belong to the next year's."""
    if isinstance(season, str) or len(season) != 2:
        raise InputError(f'season is a first and a last day, such as ("04-01", "09-30"), not {season!r}.')
    first, last = map(_day_of_year, season)
    if dates.freqstr != "D" and (first % 100 != 1 or last % 100 < 28):
        raise InputError("With monthly readings, a season must begin and end with a month.")
    day = np.asarray(100 * dates.month + (dates.day if dates.freqstr == "D" else 1))
    if first <= last:
        return (day >= first) & (day <= last), np.zeros(len(day), dtype=bool)
    return (day >= first) | (day <= last), day >= first


@dataclass(frozen=True, eq=False)
class Seasons:
    """The periods that a record covers.

    Attributes
    ----------
    labels : DataFrame
        Each period's year and, if it has one, its month or week.
    lengths : ndarray
        Its steps, leap days and those outside the record included.
    of_step : ndarray
        The period of each step of the record, or -1.
    """

    labels: pd.DataFrame
    lengths: np.ndarray
    of_step: np.ndarray

    @classmethod
    def of(cls, dates: pd.PeriodIndex, by: str, season: Sequence[str] | None) -> "Seasons":
        """Cut a record's steps. A season over New Year takes the year that it ends in."""
        if by == "season" and season is None:
            raise InputError('by="season" needs its days, such as season=("04-01", "09-30").')
        if dates.freqstr != "D" and by in ("month", "week"):
            raise InputError(f"Monthly readings aggregate to years or seasons, not by {by}.")
        margin = 370 if dates.freqstr == "D" else 12
        wide = pd.period_range(dates[0] - margin, dates[-1] + margin)
        inside, early = (np.ones(len(wide), dtype=bool), 0) if season is None else _in_season(wide, season)
        if by == "week":
            keys = wide.to_timestamp().isocalendar()[["year", "week"]].astype(int)
        else:
            keys = pd.DataFrame(
                {"year": wide.year, "month": wide.month} if by == "month" else {"year": wide.year + early}
            )
        first, period = distinct_rows(keys.to_numpy())
        lengths = np.bincount(period, inside)
        own = np.s_[margin:-margin]
        recorded = np.bincount(period[own], inside[own], len(lengths))
        kept = (recorded > 0) & (recorded >= (1 - _MOST_UNRECORDED) * lengths)
        if not kept.any():
            raise InputError(f"The readings run from {dates[0]} to {dates[-1]}, which covers no whole {by}.")
        of_step = np.where(kept[period[own]] & inside[own], np.cumsum(kept)[period[own]] - 1, -1)
        return cls(keys.iloc[first[kept]].reset_index(drop=True), lengths[kept], of_step)

    def explain(self, season: Sequence[str] | None, log: Log) -> dict[str, str]:
        """Note which dates a year stands for. Gives the attributes that say so to a field."""
        if season is None or self.labels.shape[1] > 1:
            return {}
        first, last = map(_day_of_year, season)
        year = int(self.labels["year"].iloc[0])
        crop_year = f", the crop year {year - 1}/{year % 100:02d}" * (first > last)
        log.note(
            f"The year {year} stands for {year - (first > last)}-{season[0]} to "
            f"{year}-{season[1]}{crop_year}."
        )
        return {"season": " to ".join(season)}


# Cells in one task, and in the sample of days that gives the levels and the variogram.
_TASK_CELLS = 1_000_000
_SAMPLE_CELLS = 8_000_000
_VARIOGRAM_STEPS = 1_500


@dataclass(frozen=True, eq=False)
class _Summer:
    """The terms that read the same variables, and so have the same gaps; and all that filling those needs."""

    terms: Sequence[DailyTerm]
    levels: dict[str, np.ndarray]
    variogram: Variogram | None
    points: np.ndarray
    neighbours: np.ndarray

    @classmethod
    def of(cls, record: Record, terms: Sequence[DailyTerm], steps: np.ndarray, fill: bool) -> "_Summer":
        sample = steps[:: len(steps) * len(record.stations) // _SAMPLE_CELLS + 1]
        values = {name: record.values[name][sample] for name in terms[0].variables}
        month = np.asarray(record.dates.month)[sample] - 1
        few = np.s_[:: len(sample) // _VARIOGRAM_STEPS + 1]
        levels = {}
        anomalies = []
        for name, column in (item for term in terms for item in term(values).items()) if fill else ():
            levels[name] = monthly_levels(column, month, 30.0 if record.daily else 1.0)
            anomalies.append(column[few] - levels[name][month[few]])
        variogram = Variogram.fitted(anomalies, record.points, record.neighbours) if fill else None
        return cls(terms, levels, variogram, record.points, record.neighbours)

    def __call__(
        self, task: tuple[dict[str, np.ndarray], np.ndarray, np.ndarray, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], int]:
        """Whole periods' means by column, (periods, gauges); and how many gaps had no neighbour."""
        values, month, period, wanted = task
        columns = {name: column for term in self.terms for name, column in term(values).items()}
        read = np.isfinite(next(iter(columns.values())))
        sums = {
            name: sum_by(period, np.where(read, column, 0.0), len(wanted)) for name, column in columns.items()
        }
        if self.variogram is None:
            return {
                name: total / sum_by(period, read, len(wanted)).clip(1) for name, total in sums.items()
            }, 0
        gauge, step = np.nonzero((~read & wanted[period]).T)
        anomalies = [column - self.levels[name][month] for name, column in columns.items()]
        kriged, alone = kriged_anomalies(anomalies, step, gauge, self.variogram, self.points, self.neighbours)
        cell = period[step] * read.shape[1] + gauge
        for (name, column), own in zip(columns.items(), kriged, strict=True):
            filled = np.bincount(cell, own + self.levels[name][month[step], gauge], wanted.size)
            # Single days may come out below zero, which keeps them unbiased; a whole gap's rain may not.
            floor = (
                0.0
                if np.min(column, where=read, initial=0.0) >= 0 and self.levels[name].mean() >= 0
                else -np.inf
            )
            sums[name] += np.maximum(filled, floor).reshape(wanted.shape)
        return {name: total / np.bincount(period)[:, None] for name, total in sums.items()}, alone


@dataclass(frozen=True)
class Summing:
    """The options of `aggregate` that say how to sum."""

    fill: bool = True
    min_share: float = 0.5
    cores: int = 1
    scheduler: Any = None
    progressbar: bool = False

    def _of_terms(
        self, record: Record, terms: Sequence[DailyTerm], seasons: Seasons, log: Log
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The columns, NaN where too little was read, and the share that was."""
        steps = np.flatnonzero(seasons.of_step >= 0)
        count = len(seasons.lengths)
        period = seasons.of_step[steps]
        month = np.asarray(record.dates.month)[steps] - 1
        read = np.all([np.isfinite(record.values[name])[steps] for name in terms[0].variables], axis=0)
        starts = np.searchsorted(period, np.arange(count + 1))
        share = (
            np.array(
                [read[start:stop].sum(axis=0) for start, stop in zip(starts[:-1], starts[1:], strict=True)]
            )
            / seasons.lengths[:, None]
        )
        wanted = (share >= self.min_share) & (share > 0)
        size = max(int(_TASK_CELLS / len(record.stations) / seasons.lengths.max()), 1)
        tasks = []
        for first in range(0, count, size):
            own = np.s_[starts[first] : starts[min(first + size, count)]]
            # Steps that follow each other are passed as a view, which costs no memory.
            rows = (
                slice(steps[own][0], steps[own][-1] + 1)
                if np.ptp(steps[own]) < len(steps[own])
                else steps[own]
            )
            values = {name: record.values[name][rows] for name in terms[0].variables}
            tasks.append((values, month[own], period[own] - first, wanted[first : first + size]))
        summer = _Summer.of(record, terms, steps, self.fill)
        results = run_tasks(summer, tasks, cores=self.cores, scheduler=self.scheduler)
        means, alone = zip(
            *track(results, f"Summing {terms[0].name}", len(tasks), self.progressbar), strict=True
        )
        if sum(alone) > 0.01 * read.sum():
            log.warn(
                f"{sum(alone):,} gaps in {terms[0].name} had no neighbour's reading, and were filled with "
                "their gauge's level for the month. Raise min_share, or give more gauges and their places.",
                DataWarning,
            )
        columns = {}
        for term in terms:
            for name in term({variable: np.full(1, np.nan) for variable in term.variables}):
                steps_in = 1.0 if term.averaged else seasons.lengths[:, None]
                columns[name] = np.where(
                    wanted, _tidy(np.vstack([part[name] for part in means]) * steps_in), np.nan
                )
        return columns, np.where(wanted, share, np.nan)

    def table(
        self, record: Record, terms: Sequence[DailyTerm], seasons: Seasons, station: str, log: Log
    ) -> pd.DataFrame:
        """A row for each gauge and period in which some term was read well enough."""
        alike: dict[frozenset[str], list[DailyTerm]] = {}
        for term in terms:
            alike.setdefault(frozenset(term.variables), []).append(term)
        parts = [self._of_terms(record, own, seasons, log) for own in alike.values()]
        share = np.fmin.reduce([own for _, own in parts])
        gauge, period = np.nonzero(np.isfinite(share).T)
        if not len(gauge):
            raise InputError(
                f"No gauge read {self.min_share:.0%} of any period. Lower min_share, or check the season."
            )
        table = {station: _ids(record.stations)[gauge]}
        if record.raw is not None and record.coordinates is not None:
            table |= dict(zip(record.coordinates.columns, record.raw[gauge].T, strict=True))
        table |= {name: labels.to_numpy()[period] for name, labels in seasons.labels.items()}
        columns = {name: values[period, gauge] for own, _ in parts for name, values in own.items()}
        names = [
            name
            for term in terms
            for name in term({variable: np.full(1, np.nan) for variable in term.variables})
        ]
        if clash := [name for name in names if name in (*table, "share") or names.count(name) > 1]:
            raise InputError(f"The result has a column {clash[0]!r} already. Give the term another name.")
        return pd.DataFrame(table | {name: columns[name] for name in names} | {"share": share[period, gauge]})


def _tidy(values: np.ndarray) -> np.ndarray:
    """A count that went through a mean is a whole number again."""
    whole = values.round()
    return np.where(np.abs(values - whole) < 1e-12 * np.abs(whole), whole, values)


def _ids(labels: list[str]) -> np.ndarray:
    """Ids that are plain whole numbers come back as such."""
    plain = all(label.isdecimal() and str(int(label)) == label and len(label) < 18 for label in labels)
    return np.array(labels, dtype=int if plain else object)
