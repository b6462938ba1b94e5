"""The stretches of time that rows give in two columns of dates, on a field's calendar."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_misalign.core.errors import InputError
from bayes_misalign.core.limits import check_size
from bayes_misalign.data.grids.steps import overlap
from bayes_misalign.data.tables.table import Table
from bayes_misalign.data.time.frequencies import count, intervals
from bayes_misalign.data.time.periods import NOWHERE
from bayes_misalign.field.domain import Domain
from bayes_misalign.study.features.features import Span

# Rows whose spans end in one year, or one month, count as one period: the longest that suits a typical span.
_COHORTS = {"year": 90, "month": 7}


class Bounds(NamedTuple):
    """Each row's start and end, (2, rows), and those of the field's periods, in days or else in steps."""

    rows: np.ndarray
    periods: np.ndarray

    @classmethod
    def of(cls, span: Span, domain: Domain, table: Table) -> "Bounds":
        """Both dates are included. One that names a month or a year stands for all of it."""
        calendar = domain.calendar
        calendar.require_order()
        periods = calendar.intervals
        ends: list[np.ndarray] = []
        for column in (span.first, span.last):
            codes, own = domain.site_calendar(table, column)
            if periods is None:
                times = calendar.times_of(own)
                found = None if (times == NOWHERE).any() else np.array([times, times + calendar.step()])
            elif own.ordering and own.ordering.exact_days and own.ordering.dates is not None:
                found = intervals(own.ordering.dates, "hour" if own.frequency == "hour" else "day")
            else:
                found = own.intervals
            if found is None or own.doubt:
                raise InputError(
                    f"Column {column!r} of {table.name}, such as {own.labels[0]}, cannot be placed among the "
                    f"periods of {domain.term}, such as {calendar.labels[0]}. Write both as year-month-day."
                )
            ends.append(found[len(ends)][codes])
        if (backwards := ends[1] <= ends[0]).any():
            raise InputError(
                f"In rows {table.rows(backwards)} of {table.name}, {span.last} is before {span.first}."
            )
        steps = np.array([calendar.times, calendar.times + calendar.step()])
        return cls(np.array(ends, dtype=float), steps if periods is None else periods)

    def cohorts(self, domain: Domain) -> np.ndarray:
        """For each row, its cohort's position on the calendar: where the cohort's median span ends."""
        order = np.argsort(self.periods[0])
        last = np.searchsorted(self.periods[0][order], self.rows[1]).clip(1) - 1
        length = np.median(self.rows[1] - self.rows[0])
        dates = domain.calendar.ordering.dates if domain.calendar.ordering else None
        cohort = last // max(int(length / np.median(np.diff(self.periods, axis=0))), 1)
        if domain.calendar.intervals is not None and dates is not None:
            units = [count(dates[order], unit)[last] for unit, days in _COHORTS.items() if length >= days]
            cohort = [*units, last][0]
        return order[
            pd.Series(last).groupby(cohort).transform("quantile", interpolation="lower").to_numpy(int)
        ]

    def weights(self, rows: np.ndarray, total: bool) -> tuple[sparse.csr_array, np.ndarray]:
        """Those of the calendar's periods in some rows' sums, and whether each row meets a gap in it."""
        lengths = np.diff(self.periods, axis=0)[0]
        spans = self.rows[:, rows]
        days = np.diff(spans, axis=0)[0]
        check_size(
            "between", "points of places times periods", days.sum() / lengths.min(), "Use shorter spans."
        )
        shares = overlap(spans, self.periods)[0]
        weights = shares * days[:, None] / lengths
        scale = 1.0 if total else 1 / weights.sum(axis=1).clip(1e-300)[:, None]
        return sparse.csr_array(weights * scale), shares.sum(axis=1) < 1 - 1e-6
