"""Readings that are impossible, and readings that their neighbours contradict."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import DataWarning, Log, first_few
from bayes_misalign.daily.gathering import Record, holds_anomalies
from bayes_misalign.data.conventions import possible_range

COLUMNS = ["station", "variable", "problem", "first", "last", "readings", "dropped"]
_EXTREMES = [("tmin", "tmax"), ("tn", "tx"), ("tnk", "txk")]
_NEAR = 8
_MANY_IMPOSSIBLE = 0.02
# A windward gauge may be five times as wet as its neighbours; a change of unit makes it ten times or more.
_WETTEST_RATIO = 6.5
# A gauge, the steps of a run of its readings, and what is wrong with them.
Finding = tuple[int, slice, str]


def _runs_of_days(cells: np.ndarray, problem: str) -> Iterator[Finding]:
    if not cells.any():
        return
    gauge, step = np.nonzero(cells.T)
    first = np.flatnonzero((np.diff(step, prepend=-2) != 1) | (np.diff(gauge, prepend=-1) != 0))
    for start, last in zip(first, np.append(first[1:], len(step)) - 1, strict=True):
        yield int(gauge[start]), slice(step[start], step[last] + 1), problem


def _month_steps(record: Record) -> list[slice]:
    starts = np.flatnonzero(np.diff(np.asarray(record.dates.month), prepend=0))
    return list(map(slice, starts, [*starts[1:], len(record.dates)]))


def _beyond_celsius(record: Record, beyond: np.ndarray, coded: np.ndarray) -> Iterator[Finding]:
    """Several such days show that their month is in Fahrenheit or kelvins, and its cooler days with them."""
    for own in _month_steps(record):
        for gauge in np.flatnonzero(beyond[own].sum(axis=0) >= 5):
            beyond[own, gauge] = coded[own, gauge] = False
            yield int(gauge), own, "in a unit other than Celsius"
    yield from _runs_of_days(coded, "a code")
    yield from _runs_of_days(beyond, "beyond all records")


def _impossible(record: Record, name: str) -> Iterator[Finding]:
    values = record.values[name]
    low, high = possible_range(name, None, 1.0 if record.daily else 31.0)
    if low == 0:
        if not holds_anomalies(values):
            yield from _runs_of_days(values < 0, "negative")
        yield from _runs_of_days(values > high, "beyond all records")
    elif np.isfinite(low):
        beyond = (values < low) | (values > high)
        coded = np.zeros_like(beyond)
        coded[record.coded.get(name, np.s_[:0])] = True
        yield from _beyond_celsius(record, beyond & ~coded, coded)


def _crossed(record: Record, name: str, pairs: Sequence[tuple[str, str]]) -> Iterator[Finding]:
    for low, high in pairs:
        if name in (low, high):
            crossed = record.values[low] > record.values[high]
            # Columns that are mostly crossed were merely named in the other order.
            if crossed.sum() < (record.values[low] < record.values[high]).sum():
                yield from _runs_of_days(crossed, "minimum above maximum")


@dataclass(frozen=True, eq=False)
class _Months:
    """One variable's days by calendar month, as tables of months by gauges."""

    steps: list[slice]
    count: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    wet: np.ndarray
    fingerprint: np.ndarray
    spread: float
    near: np.ndarray

    @classmethod
    def of(cls, record: Record, values: np.ndarray) -> "_Months":
        steps = _month_steps(record)
        mixer = np.random.default_rng(0).random((31, 1))
        rows = []
        squares = 0.0
        for days in (values[own] for own in steps):
            count = np.isfinite(days).sum(axis=0)
            known = np.nan_to_num(days)
            mean = known.sum(axis=0) / np.where(count, count, np.nan)
            # Only a month of many different values is too unlikely to recur by chance.
            varied = (np.diff(np.sort(known, axis=0), axis=0) != 0).sum(axis=0) >= 7
            fingerprint = np.where(varied, (known[:28] * mixer[: len(known[:28])]).sum(axis=0), np.nan)
            own_squares = np.nansum((days - mean) ** 2, axis=0)
            rows.append((count, mean, np.sqrt(own_squares / count), (known > 0).sum(axis=0), fingerprint))
            squares += own_squares.sum()
        count, mean, sd, wet, fingerprint = map(np.array, zip(*rows, strict=True))
        spread = float(np.sqrt(squares / max(count.sum(), 1)))
        return cls(
            steps,
            count,
            np.where(count >= 15, mean, np.nan),
            sd,
            wet,
            fingerprint,
            spread,
            record.neighbours[:, : 2 * _NEAR],
        )

    def around(self, table: np.ndarray) -> np.ndarray:
        """The median of a table over each gauge's neighbours, where at least three of them read the month."""
        theirs = np.sort(np.where(np.isfinite(self.mean), table, np.nan)[:, self.near], axis=2)
        count = np.isfinite(theirs).sum(axis=2)
        return np.where(count >= 3, np.take_along_axis(theirs, count[..., None] // 2, axis=2)[..., 0], np.nan)

    def runs(
        self, odd: np.ndarray, neutral: np.ndarray, evidence: np.ndarray, enough: float, problem: str
    ) -> Iterator[Finding]:
        """Runs of `odd` months, which `neutral` ones do not break, whose `evidence` adds up to `enough`."""
        for gauge in np.flatnonzero((np.nan_to_num(evidence).clip(0) * odd).sum(axis=0) >= enough):
            months = np.flatnonzero(odd[:, gauge])
            run = np.cumsum(~odd[:, gauge] & ~neutral[:, gauge])[months]
            for own in (months[run == number] for number in np.unique(run)):
                if np.nansum(evidence[own, gauge]) >= enough:
                    yield int(gauge), slice(self.steps[own[0]].start, self.steps[own[-1]].stop), problem


def _of_showers(months: _Months) -> Iterator[Finding]:
    """For a variable that is often zero. One day is never judged: a cloudburst is weather."""
    wet_around = months.around(months.wet)
    mean_around = months.around(months.mean)
    # A gauge in a rain shadow has fewer wet days at all times.
    wetted = np.isfinite(wet_around + months.mean) & (months.wet > 0)
    usual = np.minimum(
        (months.wet * wetted).sum(axis=0) / np.where(wetted, wet_around, 0).sum(axis=0).clip(1), 1
    )
    expected = wet_around * np.where(wetted.any(axis=0), usual, 1.0)
    unread = np.isnan(months.mean)
    yield from months.runs(
        (months.mean == 0) & (expected >= 2),
        unread | ((months.mean == 0) & ~(expected >= 2)),
        expected,
        25,
        "zeros while the neighbours are wet",
    )
    judged = (months.wet >= 4) & (wet_around >= 4) & ~unread
    ratio = np.log(months.mean / mean_around)
    for sign in (1, -1):
        yield from months.runs(
            judged & (sign * ratio > np.log(4)),
            ~judged,
            judged * (np.minimum(sign * ratio, np.log(12)) - np.log(_WETTEST_RATIO)),
            1.2,
            "another unit",
        )


def _of_smooth(record: Record, values: np.ndarray, months: _Months) -> Iterator[Finding]:
    """For a variable such as temperature, which near gauges share."""
    around = months.around(months.mean)
    gap = np.abs(months.mean - around)
    changes = [(1.8, 32), (1 / 1.8, -32 / 1.8), (1, 273.15), (1, -273.15), (10, 0), (0.1, 0)]
    # A summit is colder, but only another unit also changes how much the days differ.
    swing = np.log(months.sd / months.around(months.sd))
    fits = [
        (np.abs(months.mean - factor * around - shift) < 0.15 * gap)
        & (np.abs(swing - np.log(factor)) <= np.abs(swing))
        for factor, shift in changes
    ]
    other_unit = np.any(fits, axis=0) & (gap > 3.5 * months.spread)
    yield from months.runs(
        other_unit, np.isnan(gap) | (gap > months.spread), 1.0 * other_unit, 2, "another unit"
    )
    centre = np.where(np.isfinite(months.mean), months.mean, around)
    for month, own in enumerate(months.steps):
        anomalies = values[own] - centre[month]
        for day, gauge in zip(*np.nonzero(np.abs(anomalies) > 4 * months.spread), strict=True):
            step = own.start + day
            near = months.near[gauge]
            # Gauges are read at different hours, so a front may reach the neighbours' record a day apart.
            theirs = values[max(step - 1, 0) : step + 2, near] - centre[month, near]
            beyond = max(anomalies[day, gauge] - np.nanmax(theirs), np.nanmin(theirs) - anomalies[day, gauge])
            if np.isfinite(theirs).sum() >= 9 and beyond > 4 * months.spread:
                yield int(gauge), slice(step, step + 1), "far from the neighbours"


def _copies(months: _Months) -> Iterator[Finding]:
    # Of two alike, the later month is the copy, or else the later gauge.
    prints = pd.Series(months.fingerprint.ravel())
    copied = (prints.duplicated() & prints.notna()).to_numpy().reshape(months.fingerprint.shape)
    yield from months.runs(
        copied, np.isnan(months.fingerprint), 1.0 * copied, 1, "a copy of another month or gauge"
    )


def _contradicted(record: Record, name: str) -> Iterator[Finding]:
    values = record.values[name]
    if not record.daily:
        return
    months = _Months.of(record, values)
    sample = values[:: values.size // 1_000_000 + 1]
    sample = sample[np.isfinite(sample)]
    yield from _copies(months)
    if months.near.shape[1] < 3 or not sample.size:
        return
    low, middle, high = np.quantile(sample, [0.01, 0.5, 0.99])
    if np.mean(sample == 0) > 0.15:
        yield from _of_showers(months)
    # Skewed variables, such as pollution, have real spikes.
    elif low < 0 or high - middle < 2 * (middle - low):
        yield from _of_smooth(record, values, months)


def _rows(record: Record, findings: list[tuple[str, Finding]], drop: bool) -> list[dict[str, Any]]:
    rows = []
    for name, (gauge, steps, problem) in findings:
        own = record.values[name][steps, gauge]
        if read := int(np.isfinite(own).sum()):
            dates = (str(record.dates[at]) for at in (steps.start, steps.stop - 1))
            rows.append(
                dict(zip(COLUMNS, (record.stations[gauge], name, problem, *dates, read, drop), strict=True))
            )
        if drop:
            own[:] = np.nan
    return rows


def screen_record(
    record: Record, extremes: Sequence[tuple[str, str]], screen: str, log: Log
) -> list[dict[str, Any]]:
    """Blank the impossible readings in place, and those that are contradicted if asked; list them all."""
    by_stem = {name.lower().partition("_")[0]: name for name in record.values}
    pairs = list(
        dict.fromkeys(
            [*extremes, *((by_stem[a], by_stem[b]) for a, b in _EXTREMES if {a, b} <= set(by_stem))]
        )
    )
    impossible = _rows(
        record, [(name, own) for name in record.values for own in _impossible(record, name)], True
    )
    impossible += _rows(
        record, [(name, own) for name in record.values for own in _crossed(record, name, pairs)], True
    )
    if impossible:
        counts = pd.DataFrame(impossible).groupby("problem")["readings"].sum()
        listed = ", ".join(f"{count:,} {problem}" for problem, count in counts.items())
        read = sum(np.isfinite(values).sum() for values in record.values.values())
        if counts.sum() > _MANY_IMPOSSIBLE * read:
            log.warn(
                f"Dropped many impossible readings: {listed}. If they are codes, declare them in missing=.",
                DataWarning,
            )
        else:
            log.note(f"Dropped impossible readings: {listed}.")
    if screen == "off":
        return impossible
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        findings = [(name, item) for name in record.values for item in _contradicted(record, name)]
    doubtful = sorted(_rows(record, findings, screen == "drop"), key=lambda row: -row["readings"])
    count = sum(row["readings"] for row in doubtful)
    listed = first_few(
        (f"{row['station']}'s {row['variable']} from {row['first']}: {row['problem']}" for row in doubtful), 3
    )
    if doubtful and screen == "drop":
        log.note(f"Dropped {count:,} readings that the neighbours contradict ({listed}).")
    elif doubtful:
        log.warn(
            f"The neighbours contradict {count:,} readings ({listed}). They were kept: see "
            'screening(result), and drop them with screen="drop" (--screen drop).',
            DataWarning,
        )
    return impossible + doubtful
