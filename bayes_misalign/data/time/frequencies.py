"""The frequencies that periods may have, and which of them some dates show."""

from typing import Literal

import numpy as np
import pandas as pd

Frequency = Literal["year", "quarter", "month", "half-month", "dekad", "week", "day", "hour", "unordered"]
# Typical lengths in days.
LENGTHS = {
    "year": 365.25,
    "quarter": 91.3,
    "month": 30.4,
    "half-month": 15.2,
    "dekad": 10.1,
    "week": 7.0,
    "day": 1.0,
    "hour": 1 / 24,
    "second": 1 / 86_400,
}
_IN_PANDAS = {"year": "Y", "quarter": "Q", "month": "M", "week": "W", "day": "D", "hour": "h", "second": "s"}
# The days on which the parts of a month begin.
PART_STARTS = {"half-month": [1, 16], "dekad": [1, 11, 21]}
_ALL_PART_STARTS = PART_STARTS | {"pentad": [1, 6, 11, 16, 21, 26]}


def count(dates: pd.DatetimeIndex, frequency: str) -> np.ndarray:
    """Number the period that holds each date, so that periods that follow each other differ by one."""
    if frequency in _IN_PANDAS:
        return np.asarray(dates.to_period(_IN_PANDAS[frequency]).asi8)
    starts = _ALL_PART_STARTS[frequency]
    return len(starts) * count(dates, "month") + np.searchsorted(starts, dates.day, side="right") - 1


def month_starts(years: np.ndarray, months: np.ndarray | int, days: np.ndarray | int = 0) -> pd.DatetimeIndex:
    """The first of each month, which is counted from zero, plus some days."""
    first = (12 * (years - 1970) + months).astype("datetime64[M]").astype("datetime64[D]")
    return pd.DatetimeIndex((first + np.asarray(days).astype("timedelta64[D]")).astype("datetime64[s]"))


def in_days(dates: pd.DatetimeIndex) -> np.ndarray:
    """Moments as days since 1970."""
    return dates.tz_localize(None).as_unit("s").asi8 / 86_400


def intervals(dates: pd.DatetimeIndex, frequency: str) -> np.ndarray:
    """The start and the end, in such days, of the period that holds each date."""
    ordinals = count(dates, frequency) + np.array([[0], [1]])
    if frequency in _IN_PANDAS:
        ends = [pd.PeriodIndex.from_ordinals(own, freq=_IN_PANDAS[frequency]).start_time for own in ordinals]
    else:
        starts = np.array(_ALL_PART_STARTS[frequency])
        ends = [
            month_starts(np.array(1970), own // len(starts), starts[own % len(starts)] - 1)
            for own in ordinals
        ]
    return np.array(list(map(in_days, ends)))


def _one_each(dates: pd.DatetimeIndex, frequency: str) -> bool:
    return len(set(count(dates, frequency))) == len(dates)


def _ends_of(dates: pd.DatetimeIndex, frequency: str) -> bool:
    """Whether the dates are all the first days of their periods, or all the last."""
    own = count(dates, frequency)
    return any((count(dates + pd.Timedelta(days=move), frequency) != own).all() for move in (-1, 1))


def stamped_frequency(dates: pd.DatetimeIndex) -> str:
    """What dates stand for: a month if each is the first, the last or the middle of one, and so on."""
    if not _one_each(dates, "day"):
        return "second"
    if len(dates) >= 3 and dates.day.isin([14, 15, 16]).all() and _one_each(dates, "month"):
        return "month"
    for frequency, fewest in (("year", 2), ("quarter", 3), ("month", 2), ("half-month", 4), ("dekad", 4)):
        # 1 July of each year is a month and no quarter, and every 20th is a day and no dekad.
        varied = {"quarter": dates.month.nunique() > 2}.get(
            frequency, frequency not in PART_STARTS or dates.day.nunique() > 1
        )
        if len(dates) >= fewest and varied and _ends_of(dates, frequency):
            return frequency
    return "day"


def regular_frequency(dates: pd.DatetimeIndex) -> str:
    """The rhythm in which dates come, whatever they stand for."""
    stamped = stamped_frequency(dates)
    if stamped == "second" or len(dates) < 2:
        return stamped
    if stamped == "month" or (stamped == "day" and dates.day.nunique() == 1):
        return "year" if dates.month.nunique() == 1 else "month"
    if stamped != "day" or len(dates) < 3:
        return stamped
    if dates.day_of_week.nunique() == 1:
        return "week"
    for frequency, starts in PART_STARTS.items():
        same_days = dates.day.nunique() <= len(starts) < len(dates) - 1
        if same_days and set(np.diff(np.sort(count(dates, frequency)))) == {1}:
            return frequency
    return "day"
