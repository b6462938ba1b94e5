"""How periods are spelt, and how long they last."""

import contextlib
import datetime
import re
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

# The frequencies that periods may have, and which of them some dates show.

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


# All the ways in which a list of labels can be read as periods. Only the calendar asks.

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"({'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_SEASONS = {"winter": 1, "spring": 2, "summer": 3, "autumn": 4, "fall": 4}
_SEASONS |= {"djf": 1, "mam": 2, "jja": 3, "son": 4}
_YEAR = r"(1[5-9]\d\d|2[01]\d\d)"
_GAP = r"[-/._ ]?"
_TIME = r"(?:[t ].*)?"
_ZONE = r"(?<=:\d\d)(?:\.\d+)?\s*(z|utc|[+-]\d\d:?\d\d)$"
_MARKS = {"q": "quarter", "m": "month", "w": "week", "wk": "week", "s": "season", "h": "season"}
_COLUMN_WORDS = {
    "month": r"month|^mo?n?$|^mes|^mois|^monat|^mm$|^mth",
    "quarter": r"quart|qtr|^q$|trim",
    "week": r"week|^wk|seman|semain|woche",
    "day": r"doy|day",
    "dekad": r"de[ck]ad",
    "season": r"season|semest|half",
}
_PARTS = {"quarter": 4, "month": 12, "half-month": 24, "dekad": 36, "week": 53, "day": 366}
# Spreadsheets count days from here; these counts span 1970 to 2050.
_SERIAL_ORIGIN = np.datetime64("1899-12-30")
_SERIALS = (25_569, 55_000)
DAY_OR_MONTH = "the day or the month may come first"


class Ordering(NamedTuple):
    """One way to place labels in time.

    Attributes
    ----------
    frequency : str
        The unit of `ordinals`; "step" for a plain count.
    dates : DatetimeIndex or None
        A local date in each period, if the labels tell one.
    stands_for : str or None
        What one label covers: "2019-01-01" in a monthly series is a month, and "2019-01-20" a day.
    exact_days : bool
        Whether the labels spell out their days.
    instants : DatetimeIndex or None
        For labels with a time zone, their moments in UTC.
    in_utc : bool
        Whether that zone is UTC itself, which hides the local day.
    doubt : str or None
        What had to be assumed.
    """

    frequency: str
    ordinals: np.ndarray
    dates: pd.DatetimeIndex | None = None
    stands_for: str | None = None
    exact_days: bool = False
    instants: pd.DatetimeIndex | None = None
    in_utc: bool = False
    doubt: str | None = None


def _whole_periods(frequency: str, dates: pd.DatetimeIndex) -> Ordering:
    return Ordering(frequency, count(dates, frequency), dates, frequency)


def _groups(pattern: str, texts: Sequence[str]) -> list[tuple[str, ...]] | None:
    """Each group of a pattern that all texts match, by text."""
    matches = []
    for text in texts:
        if (match := re.fullmatch(pattern, text)) is None:
            return None
        matches.append(match.groups(""))
    return list(zip(*matches, strict=True))


def _numbers(texts: Sequence[str]) -> np.ndarray:
    return np.array(list(map(int, texts)))


def _month_numbers(names: Sequence[str]) -> np.ndarray:
    return np.array(list(map(_MONTHS.index, names)))


def _unwrapped(values: np.ndarray, cycle: int) -> np.ndarray:
    """Numbers on a circle, counted on from the end of their widest gap."""
    distinct = np.unique(values)
    first = distinct[np.diff(distinct, prepend=distinct[-1] - cycle).argmax()]
    return values + cycle * (values < first)


def _years(texts: Sequence[str]) -> np.ndarray:
    """Years of four digits, or of two, which end by 2045."""
    years = _numbers(texts)
    if years.max() >= 100:
        return years
    years = _unwrapped(years, 100)
    return years + (2000 if years.max() <= 45 else 1900)


def _dated(dates: pd.DatetimeIndex, instants: pd.DatetimeIndex | None = None) -> Ordering:
    moments = dates if instants is None else instants
    in_utc = instants is not None and bool((instants == dates).all())
    if in_utc:
        # Local days that were turned into UTC wander by an hour when the clocks change.
        steadied = (dates - (dates.min() - dates.min().normalize())).round("D")
        dates = steadied if steadied.is_unique else dates
    frequency = regular_frequency(dates)
    ordinals = count(moments if frequency == "second" else dates, frequency)
    return Ordering(frequency, ordinals, dates, stamped_frequency(dates), True, instants, in_utc)


def _dates(texts: Sequence[str]) -> Iterator[Ordering]:
    year_first = rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?{_TIME}|{_YEAR}[01]\d[0-3]\d"
    named = rf"(?:\w+,? )?(?:\d{{1,4}}{_GAP}{_MONTH}|{_MONTH}{_GAP}\d\d?(?!\d)),?{_GAP}\d{{1,4}}{_TIME}"
    orders = [False] if _groups(f"{year_first}|{named}", texts) else []
    if parts := _groups(rf"(\d\d?)[-/.](\d\d?)[-/.](?:\d{{4}}|\d\d){_TIME}", texts):
        first, second = map(_numbers, parts)
        orders = [day_first for day_first, months in ((True, second), (False, first)) if months.max() <= 12]
        orders = orders[:1] if (first == second).all() else orders
    for day_first in orders:
        local = [re.sub(_ZONE, "", text) for text in texts]
        options = {"format": "mixed", "dayfirst": day_first, "errors": "coerce", "utc": True}
        dates = pd.to_datetime([text.upper() for text in local], **options).tz_localize(None)
        instants = None
        if local != list(texts):
            instants = pd.to_datetime([text.upper() for text in texts], **options).tz_localize(None)
        if not dates.isna().any():
            yield _dated(dates, instants)._replace(doubt=DAY_OR_MONTH if len(orders) > 1 else None)


def _named_months(texts: Sequence[str]) -> Iterator[Ordering]:
    if alone := _groups(_MONTH, texts):
        yield Ordering("step", _unwrapped(_month_numbers(alone[0]), 12))
    month_last = _groups(rf"(\d{{4}}|\d\d?){_GAP}{_MONTH}", texts)
    if parts := _groups(rf"{_MONTH},?{_GAP}'?(\d{{4}}|\d\d?)", texts) or (month_last and month_last[::-1]):
        months = _month_numbers(parts[0])
        numbers = _numbers(parts[1])
        yield _whole_periods("month", month_starts(_years(parts[1]), months))
        if numbers.min() >= 1 and numbers.max() <= 31:
            leap = int(((months == 1) & (numbers == 29)).any())
            days = month_starts(np.full(len(months), 2001 - leap), months, numbers - 1).day_of_year
            yield Ordering("step", _unwrapped(np.asarray(days), 365 + leap))


def _weeks(years: np.ndarray, weeks: np.ndarray, iso_only: bool) -> Iterator[Ordering]:
    with contextlib.suppress(ValueError):
        mondays = [datetime.date.fromisocalendar(*pair, 1) for pair in zip(years, weeks, strict=True)]
        yield _whole_periods("week", pd.DatetimeIndex(mondays))
        if iso_only:
            return
    # Other conventions give a 53rd week to other years, or to none.
    long_years = np.unique(years[weeks == 53])
    yield Ordering("step", 52 * years + np.searchsorted(long_years, years) + weeks)


def _parts_of_years(
    years: np.ndarray, parts: np.ndarray, kind: str | None, marked: bool
) -> Iterator[Ordering]:
    """Parts, counted from one, of a stated kind or else of the kind that their number shows."""
    most = int(parts.max())
    if kind is None or most > _PARTS.get(kind, most):
        # Only the first part of a later year needs to know how many parts there are.
        open_question = ((parts == 1) & (years > years.min())).any()
        exact = {size: name for name, size in _PARTS.items() if size > 4} | {52: "week", 365: "day"}
        if most in exact or not open_question:
            kind = exact.get(most) or ("month" if most <= 12 else "week" if most <= 53 else "day")
        elif most <= 4:
            kind = "quarter" if most == 4 else "season"
        else:
            doubt = "the number of periods in a year is unknown, so a year's first has none before it"
            yield Ordering("step", 1000 * years + parts, doubt=doubt)
            return
    if kind == "season":
        yield Ordering(
            "season", most * years + parts, month_starts(years, 12 * (parts - 1) // most), "season"
        )
    elif kind == "week":
        yield from _weeks(years, parts, marked)
    elif kind == "day":
        yield _whole_periods(kind, month_starts(years, 0, parts - 1))
    elif kind in PART_STARTS:
        months, within = np.divmod(parts - 1, len(PART_STARTS[kind]))
        yield _whole_periods(kind, month_starts(years, months, np.array(PART_STARTS[kind])[within] - 1))
    else:
        yield _whole_periods(kind, month_starts(years, (parts - 1) * 12 // _PARTS[kind]))


def _years_and_parts(texts: Sequence[str], hint: str | None, joined: bool) -> Iterator[Ordering]:
    mark = f"({'|'.join(_MARKS)})?"
    season = f"({'|'.join(_SEASONS)})"
    if year_last := _groups(rf"{mark}(\d\d?)[-/._ ]{_YEAR}", texts):
        year_last = [year_last[2], *year_last[:2]]
    if found := _groups(rf"{_YEAR}{_GAP}{mark}(\d{{1,3}})", texts) or year_last:
        years = _numbers(found[0])
        parts = _numbers(found[2])
        marked = _MARKS.get(found[1][0])
        # In one column, 1990-06 is a month however few months there are.
        kind = marked or hint or (None if joined or len(found[2][0]) == 1 else "month")
        yield from _parts_of_years(years, parts + (parts.min() == 0), kind, bool(marked))
    year_last = _groups(rf"{season}{_GAP}{_YEAR}", texts)
    if found := _groups(rf"{_YEAR}{_GAP}{season}", texts) or (year_last and year_last[::-1]):
        years = _numbers(found[0])
        order = np.unique([_SEASONS[name] for name in found[1]], return_inverse=True)[1]
        (reading,) = _parts_of_years(years, order + 1, "season", True)
        yield reading._replace(doubt="winter is taken to begin its year" if "winter" in found[1] else None)


def _parts_of_months(texts: Sequence[str]) -> Iterator[Ordering]:
    """Year, month and the number of a dekad or a half, which look like the first days of each month."""
    if found := _groups(rf"{_YEAR}{_GAP}(0[1-9]|1[0-2]){_GAP}[d0]?([123])", texts):
        years, months, parts = map(_numbers, found)
        if parts.max() > 1 and len(set(12 * years + months)) > 2:
            kind = "dekad" if parts.max() == 3 else "half-month"
            yield from _parts_of_years(years, (months - 1) * parts.max() + parts, kind, True)


def crop_years(texts: Sequence[str]) -> np.ndarray | None:
    """The first year of each label, if all are such as 1975/76."""
    if not (spans := _groups(rf"\D*{_YEAR}[-/_–](\d\d|\d{{4}})", texts)):
        return None
    first, second = map(_numbers, spans)
    return first if ((first + 1 - second) % 100 == 0).all() else None


def _counts(texts: Sequence[str]) -> Iterator[Ordering]:
    if (first := crop_years(texts)) is not None:
        yield Ordering("step", first)
    if whole := _groups(r"(-?\d{1,15})", texts):
        numbers = _numbers(whole[0])
        if _groups(_YEAR, texts):
            yield _whole_periods("year", month_starts(numbers, 0))
        elif _SERIALS[0] <= numbers.min() and numbers.max() <= _SERIALS[1]:
            yield _dated(
                pd.DatetimeIndex((_SERIAL_ORIGIN + numbers.astype("timedelta64[D]")).astype("datetime64[s]"))
            )
        else:
            yield Ordering("step", numbers)
    elif (tagged := _groups(r"(\D*)(\d{1,15})(\D*)", texts)) and len({*tagged[0]}) == len({*tagged[2]}) == 1:
        yield Ordering("step", _numbers(tagged[1]))


def hint_in(columns: Sequence[str]) -> str | None:
    """The kind of part of a year that the last column's name suggests. It only breaks ties."""
    name = str(columns[-1]).lower() if columns else ""
    return next((kind for kind, words in _COLUMN_WORDS.items() if re.search(words, name)), None)


def readings_of(labels: Sequence[str], hint: str | None, joined: bool) -> list[Ordering]:
    """Every reading that tells the labels apart, the more usual first. `joined`: from two columns."""
    texts = [label.lower() for label in labels]
    found = [
        *_dates(texts),
        *_named_months(texts),
        *_years_and_parts(texts, hint if hint in _COLUMN_WORDS or hint in _PARTS else None, joined),
        *_parts_of_months(texts),
        *_counts(texts),
    ]
    return [reading for reading in found if len(set(reading.ordinals)) == len(texts)]
