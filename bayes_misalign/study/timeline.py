"""A study's periods, and which of a field's periods each of them reads at a lag."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_misalign.core.arrays import distinct_rows, sorted_labels
from bayes_misalign.core.errors import DataWarning, InputError, Log, check_size
from bayes_misalign.data.grids.steps import overlap
from bayes_misalign.data.period_labels import count, crop_years, intervals
from bayes_misalign.data.periods import FEWEST_PERIODS, HOW_TO_ORDER, NOWHERE, Calendar
from bayes_misalign.data.table import Columns, Table
from bayes_misalign.field.domain import SINGLE_PERIOD, Domain, SpatialField
from bayes_misalign.study.features import FieldLag, Span, exact

# The stretches of time that rows give in two columns of dates, on a field's calendar.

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


_SAMPLED_ROWS = 200


@dataclass(frozen=True, eq=False)
class Clock:
    """How time passes for some fields. A yearly field's clock stands still through a year's months.

    Attributes
    ----------
    fields : list of int
    times : ndarray
        By period of the timeline, in steps of one lag.
    ordered : bool
        If not, `times` only tell the periods apart.
    """

    fields: list[int]
    times: np.ndarray
    ordered: bool

    def ticks(self, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distinct times of some periods, and each period's position among them."""
        return np.unique(self.times[periods], return_inverse=True)


class Spanned(NamedTuple):
    """By kind of row, a span's weights on its field's calendar, and whether the field lacks some of it."""

    weights: sparse.csr_array
    lacking: np.ndarray


@dataclass(frozen=True, eq=False)
class Timeline:
    """The periods of the outcomes and of the fields together.

    Attributes
    ----------
    clocks : list of Clock
        Of the fields that have periods, the fastest first; without any, one that stands still.
    reads, levels : dict
        For each field lag and period, the field's usable period that it reads, or -1; and where every gauge
        read the same, that value, or else NaN.
    positions : dict
        For each field lag and period, the position that it reads on the field's calendar, or -1. Every
        field's lag zero is here, whether or not the formula reads it.
    spans : dict
        Rows of one kind have the same dates.
    typical : (periods,)
        The kind of row that stands for each period at the gauges.
    """

    labels: list[str]
    clocks: list[Clock]
    reads: dict[FieldLag, np.ndarray]
    levels: dict[FieldLag, np.ndarray]
    positions: dict[FieldLag, np.ndarray]
    domains: list[Domain]
    spans: dict[Span, Spanned]
    typical: np.ndarray

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def sources(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """By field, the usable periods that are read, and the distinct levels of the others."""
        found = []
        for index, domain in enumerate(self.domains):
            read = [
                own
                for field_lag, own in self.positions.items()
                if field_lag.field == index and field_lag in self.reads
            ]
            read += [own.weights.indices for span, own in self.spans.items() if span.field == index]
            blocks, levels = domain.at_positions(np.unique(np.concatenate(read)))
            found.append((np.unique(blocks[blocks >= 0]), np.unique(levels[np.isfinite(levels)])))
        return found

    def blocks_of(self, field: int) -> np.ndarray:
        """All of a field's usable periods that are read."""
        return self.sources[field][0]

    def on_sources(self, field: int, weights: sparse.csr_array) -> sparse.csr_array:
        """From weights on a field's calendar to those on its `sources`, the periods first."""
        blocks, levels = self.sources[field]
        block, level = self.domains[field].at_positions(weights.indices)
        source = np.where(
            block >= 0, np.searchsorted(blocks, block), len(blocks) + np.searchsorted(levels, level)
        )
        return sparse.csr_array(
            (weights.data, source, weights.indptr), (weights.shape[0], len(blocks) + len(levels) + 1)
        )

    @cached_property
    def complete(self) -> np.ndarray:
        """Which periods have all that the formula reads."""
        return np.all(
            [(own >= 0) | np.isfinite(self.levels[field_lag]) for field_lag, own in self.reads.items()], 0
        )


def period_option(
    fields: Sequence[SpatialField], field: SpatialField, period: Columns | None
) -> Columns | None:
    """Among several fields, `period` concerns those that have periods."""
    return period if field.domain.period or len(fields) == 1 else None


def _warn_of_sowing_years(table: Table, own: Calendar, codes: np.ndarray, term: str) -> None:
    """A column of crop years shows whether the rows' years are those in which their seasons end."""
    years = np.array(own.labels)[codes[:_SAMPLED_ROWS]]
    for name, column in table.source.iloc[table.frame.index[:_SAMPLED_ROWS]].items():
        first = None if column.dtype.kind in "biufM" else crop_years(column.astype(str).tolist())
        if first is not None and (first.astype(str) == years).all():
            table.log.warn(
                f"The rows of {column.iloc[0]} have the year {years[0]}, but that year's season of {term} is "
                f"the one that ended in it. Give period={name!r}, or the year of the harvest.",
                DataWarning,
            )


def _row_times(
    table: Table, domain: Domain, lags: list[int], period: Columns | None, frequency: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """When each row falls on a field's calendar, and what its period is called."""
    codes, own = domain.site_calendar(table, period, frequency)
    calendar = domain.calendar
    calendar.check_not_finer(own, len(lags), domain.term, table.log)
    times = calendar.times_of(own)
    if calendar.over_new_year and own.frequency == "year":
        _warn_of_sowing_years(table, own, codes, domain.term)
    if any(lags):
        calendar.require_order()
    unknown = ~domain.knows(times) if 0 in lags else times == NOWHERE
    if unknown.any():
        raise domain.unknown_periods(table, own, unknown, codes)
    return times[codes], np.array(own.labels, dtype=object)[codes]


def _other_periods(fastest: Domain, domains: Sequence[Domain]) -> np.ndarray:
    """The fastest field's periods on every field's calendar, (periods, fields), where that can be told."""
    own = fastest.calendar
    columns = [
        item.calendar.times_of(own)
        if item.period_columns == fastest.period_columns or (item.calendar.days and own.days)
        else np.full(len(own), NOWHERE)
        for item in domains
    ]
    times = np.column_stack(columns)
    return times[(fastest.read_at(own.times)[0] >= 0) & (times != NOWHERE).all(axis=1)]


def _say_how_time_is_read(calendar: Calendar, step: int, lagged: bool, log: Log) -> None:
    if lagged and step > 1:
        unit = "units" if calendar.frequency == "step" else f"{calendar.frequency}s"
        log.warn(f"The periods are {step} {unit} apart, so that is what a lag of 1 means.", DataWarning)
    if calendar.ordering is not None and calendar.doubt:
        message = f"In periods such as {calendar.labels[0]}, {calendar.doubt}."
        log.warn(f"{message} {HOW_TO_ORDER}", DataWarning) if lagged else log.note(message)
    if calendar.ordering is None and calendar.stated is None and len(calendar) >= FEWEST_PERIODS:
        log.warn(
            f"Serial correlation is left out of the standard errors: it needs periods in a known order, and "
            f'{calendar.lacks_order}. {HOW_TO_ORDER} If they have no order, give frequency="unordered".',
            DataWarning,
        )


def _clocks(times: dict[int, np.ndarray], calendars: dict[int, Calendar], count: int) -> list[Clock]:
    clocks: dict[bytes, Clock] = {}
    for index, own in times.items():
        calendar = calendars[index]
        clock = Clock([], own, calendar.ordering is not None)
        clocks.setdefault(own.tobytes(), clock).fields.append(index)
    found = sorted(clocks.values(), key=lambda clock: -len(np.unique(clock.times)))
    return found or [Clock([], np.zeros(count, dtype=int), True)]


def _periods(
    table: Table,
    timed: dict[int, Domain],
    found: dict[int, tuple[np.ndarray, np.ndarray]],
    own_only: Collection[int],
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The periods' labels, their times by field, and each row's period."""
    if not timed:
        return [SINGLE_PERIOD], np.zeros((1, 0), dtype=int), np.zeros(len(table), dtype=int)
    fastest = max(timed, key=lambda i: (len(np.unique(found[i][0])), -(timed[i].calendar.days or 0)))
    column = list(timed).index(fastest)
    calendar = timed[fastest].calendar
    by_row = np.column_stack([times for times, _ in found.values()])
    first, of_row = distinct_rows(by_row)
    others = _other_periods(timed[fastest], list(timed.values()))
    # A grid, or a span, is read only where the outcomes need it.
    others = others[:0] if fastest in own_only else others
    times = np.vstack([by_row[first], others[~np.isin(others[:, column], by_row[first, column])]])
    positions = calendar.position(times[:, column])
    labels = [
        calendar.labels[at] if at >= 0 else found[fastest][1][first[k]] for k, at in enumerate(positions)
    ]
    if len(set(labels)) < len(labels):
        labels = [" ".join([label, *map(str, own)]) for label, own in zip(labels, times, strict=True)]
    ordered = sorted_labels(labels)
    order = pd.Index(labels).get_indexer(ordered)
    return ordered, times[order], np.argsort(order)[of_row]


def build_timeline(
    table: Table,
    fields: Sequence[SpatialField],
    field_lags: Sequence[FieldLag],
    period: Columns | None,
    frequency: str | None,
    spans: Sequence[Span],
) -> tuple[Timeline, np.ndarray, np.ndarray]:
    """The timeline, and each row's period and kind. `field_lags` are those that are read outside `spans`."""
    bounds = {span: Bounds.of(span, fields[span.field].domain, table) for span in spans}
    timed = {index: field.domain for index, field in enumerate(fields) if field.domain.period}
    lags = {index: [field_lag.lag for field_lag in field_lags if field_lag.field == index] for index in timed}
    found = {}
    for index, domain in timed.items():
        if lags[index]:
            found[index] = _row_times(table, domain, lags[index], period, frequency)
        else:
            at = next(own for span, own in bounds.items() if span.field == index).cohorts(domain)
            found[index] = domain.calendar.times[at], np.array(domain.calendar.labels, dtype=object)[at]
            lags[index] = [0]
    field_lags = [*field_lags, *(FieldLag(span.field, 0) for span in spans if lags[span.field] == [0])]
    labels, times, of_row = _periods(table, timed, found, timed if spans else exact(fields))

    blocks = {field_lag: np.zeros(len(labels), dtype=int) for field_lag in field_lags}
    levels = {field_lag: np.full(len(labels), np.nan) for field_lag in field_lags}
    positions = {FieldLag(index, 0): np.zeros(len(labels), dtype=int) for index in range(len(fields))}
    steps = {}
    for (index, domain), own in zip(timed.items(), times.T, strict=True):
        step = domain.calendar.step(own)
        _say_how_time_is_read(domain.calendar, step, any(lags[index]), table.log)
        steps[index] = (own - own.min()) // step
        positions[FieldLag(index, 0)] = domain.calendar.position(own)
        for lag in lags[index]:
            positions[FieldLag(index, lag)] = domain.calendar.position(own - lag * step)
            blocks[FieldLag(index, lag)], levels[FieldLag(index, lag)] = domain.read_at(own - lag * step)
    calendars = {index: domain.calendar for index, domain in timed.items()}
    first, kind = distinct_rows(
        np.column_stack([0 * of_row, *(end for own in bounds.values() for end in own.rows)])
    )
    spanned = {}
    for span, own in bounds.items():
        weights, gaps = own.weights(first, span.total)
        domain = fields[span.field].domain
        spanned[span] = Spanned(weights, gaps | (weights @ ~domain.knows(domain.calendar.times) > 0))
    typical = (
        pd.Series(kind).groupby(of_row).quantile(interpolation="lower").to_numpy(int) if spans else kind[:0]
    )
    clocks = _clocks(steps, calendars, len(labels))
    domains = [field.domain for field in fields]
    return Timeline(labels, clocks, blocks, levels, positions, domains, spanned, typical), of_row, kind
