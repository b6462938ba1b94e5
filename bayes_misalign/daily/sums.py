"""A record's terms by period: transform each day at the gauge, fill the gaps, and sum."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import DataWarning, InputError, Log
from bayes_misalign.core.linalg import sum_by
from bayes_misalign.core.parallel import run_tasks
from bayes_misalign.core.progress import track
from bayes_misalign.daily.filling import Variogram, kriged_anomalies, monthly_levels
from bayes_misalign.daily.record import Record
from bayes_misalign.daily.seasons import Seasons
from bayes_misalign.daily.terms import DailyTerm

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
