"""The interval that each of a grid's steps covers, and which steps each period of a table reads."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_misalign.core.arrays import label_of
from bayes_misalign.core.errors import InputError, first_few
from bayes_misalign.data.conventions import reach
from bayes_misalign.data.period_labels import LENGTHS, in_days, intervals
from bayes_misalign.data.periods import Calendar

# Frequencies this far apart are different ones.
_FINER = 1.4


def step_dates(array: Any) -> pd.DatetimeIndex | None:
    """The dates along an array's first dimension."""
    index = array.indexes.get(array.dims[0])
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex):
        return None
    # A daily value is often stamped at noon.
    days = index.tz_localize(None).normalize()
    return days if days.is_unique and reach(array, array.dims[0]) is None else index


def _undeclared_intervals(calendar: Calendar) -> np.ndarray | None:
    """By the steps' rhythm. Those that come every few days last until the next."""
    ordering = calendar.ordering
    if ordering is None or ordering.dates is None or ordering.frequency not in LENGTHS:
        return None
    dates = ordering.dates
    start = in_days(dates)
    gaps = np.diff(np.sort(start))
    usual = float(np.median(gaps)) if len(gaps) > 2 else 1.0
    regular = 1 < usual < 20 and np.mean(np.abs(gaps - usual) <= 1) > 0.75
    if ordering.frequency not in ("second", "week") and not (ordering.frequency == "day" and regular):
        return intervals(dates, ordering.frequency)
    if usual == 5 and dates.day.nunique() <= 9 < len(dates):
        return intervals(dates, "pentad")
    if len(gaps) <= 2:
        return None
    after = np.append(np.where(gaps > 1.5 * usual, usual, gaps), usual)
    return np.array([start, start + after[np.argsort(np.argsort(start))]])


def overlap(steps: np.ndarray, periods: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Each step's share in each period, and how many steps a period would hold if none were absent."""
    order = np.argsort(periods[0])
    first = np.searchsorted(periods[1][order], steps[0], side="right")
    counts = (np.searchsorted(periods[0][order], steps[1]) - first).clip(0)
    step = np.repeat(np.arange(len(counts)), counts)
    period = order[first[step] + np.arange(len(step)) - np.searchsorted(step, step)]
    days = np.minimum(steps[1][step], periods[1][period]) - np.maximum(steps[0][step], periods[0][period])
    lengths = steps[1] - steps[0]
    shares = sparse.csr_array((days / lengths[step], (step, period)), (len(lengths), len(order)))
    absent = (periods[1] - periods[0] - np.bincount(period, days, len(order))).clip(0) / lengths.mean()
    whole = np.isclose(days, lengths[step]).all()
    return shares, shares.sum(axis=0) + (absent.round() if whole else absent)


@dataclass(frozen=True, eq=False)
class Timing:
    """A grid's steps: their labels and, if they are dated, each one's start and end in days."""

    calendar: Calendar
    intervals: np.ndarray | None

    @classmethod
    def of(cls, array: Any, name: str) -> "Timing":
        """Along an array's first dimension."""
        dim = array.dims[0]
        dates = step_dates(array)
        if dim not in array.coords or (dim == "band" and dates is None and array[dim][0] == 1):
            raise InputError(
                f"The grid {name} has {len(array):,} bands without dates. Give them with read_grid(dates=), "
                f"or the first with --grid-start {name}=1983-01-01. For one band of several, pass "
                f"grid.isel({dim}=0)."
            )
        labels = [label_of(value) for value in (array[dim].to_numpy() if dates is None else dates)]
        if (again := pd.Index(labels).duplicated()).any():
            raise InputError(f"The grid {name} has {first_few(np.array(labels)[again], 3)} more than once.")
        calendar = Calendar.of(labels, [str(dim)]).of_seasons(array.attrs.get("season"))
        if dates is None or (declared := reach(array, dim)) is None:
            return cls(calendar, _undeclared_intervals(calendar))
        return cls(calendar, in_days(dates) + declared * [[-1], [1]])

    @property
    def days(self) -> np.ndarray:
        """Each step's length; one where that is unknown."""
        return np.ones(len(self.calendar)) if self.intervals is None else np.diff(self.intervals, axis=0)[0]

    @property
    def labelled(self) -> bool:
        """Whether the labels tell what the steps cover, as those of pentads or of a model's days do not."""
        if self.intervals is None:
            return True
        length = LENGTHS.get(str(self.calendar.frequency), np.inf)
        # Single hours do not stand for their days or months.
        sampled = self.days.mean() < 0.9 <= length
        return self.calendar.frequency != "second" and self.days.mean() < _FINER * length and not sampled


@dataclass(frozen=True, eq=False)
class Steps:
    """`members` holds each step's share in each period, and `expected` counts a whole period's steps."""

    members: sparse.csr_array
    expected: np.ndarray
    relation: str = "same"

    @classmethod
    def of(cls, steps: Any = (0,), count: int = 1) -> "Steps":
        """Periods that are each one of `count` steps; by default the only one of a grid without time."""
        ones = np.ones(len(steps))
        return cls(sparse.csr_array((ones, (steps, np.arange(len(steps)))), (count, len(steps))), ones)

    @classmethod
    def matching(cls, timing: Timing, periods: Calendar) -> "Steps":
        """A finer grid gives a period all of its steps, and a coarser one the step that holds it."""
        own = timing.calendar
        covered = periods.intervals
        if covered is None and own.days and periods.days and _FINER * own.days < periods.days:
            raise InputError(
                f"The grid is finer in time than the periods {first_few(periods.labels, 3)}, whose days are "
                "not known. First sum the grid with aggregate."
            )
        relation = "same"
        if timing.intervals is not None and covered is not None:
            span = np.diff(covered, axis=0).mean()
            rhythm = own.days if timing.labelled and own.days else timing.days.mean()
            relation = "finer" if _FINER * rhythm < span else "coarser" if rhythm > _FINER * span else "same"
            if span >= 1 and (relation == "finer" or not timing.labelled):
                return cls(*overlap(timing.intervals, covered), relation)
        step = own.position(own.times_of(periods))
        period = np.flatnonzero(step >= 0)
        members = sparse.csr_array((np.ones(len(period)), (step[period], period)), (len(own), len(periods)))
        return cls(members, np.ones(len(periods)), relation)

    @property
    def counts(self) -> np.ndarray:
        """How many steps each period has."""
        return self.members.sum(axis=0)

    def only(self, periods: np.ndarray) -> "Steps":
        """The same for some periods."""
        return Steps(self.members[:, periods], self.expected[periods], self.relation)
