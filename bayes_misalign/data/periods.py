"""Periods in time: matching dates however they are typed, and finding the period before."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError

_YEAR_FIRST = r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}([T ].*)?|[12]\d{3}[01]\d[0-3]\d"
_YEAR_LAST = r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)([T ].*)?"
_WITH_A_MONTH = r"(?i).*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*\d\d.*"


def _dates(labels: Sequence[str], strict: bool) -> pd.DatetimeIndex | None:
    """The labels as dates, if all are. Where day and month could be either way round, `strict` raises."""
    texts = list(labels)
    matches = [match for text in texts if (match := re.fullmatch(_YEAR_LAST, text))]
    day_first = any(int(match[1]) > 12 for match in matches)
    if len(matches) == len(texts):
        if day_first == any(int(m[2]) > 12 for m in matches) and any(int(m[1]) != int(m[2]) for m in matches):
            if strict:
                raise InputError(
                    f"In dates such as {texts[0]}, the day or the month may come first. Write them as "
                    "year-month-day."
                )
            return None
    elif not all(re.fullmatch(f"{_YEAR_FIRST}", text) or re.fullmatch(_WITH_A_MONTH, text) for text in texts):
        return None
    dates = pd.to_datetime(texts, format="mixed", dayfirst=day_first, errors="coerce", utc=True)
    return None if dates.isna().any() else dates


def respell(labels: Sequence[str], known: Sequence[str]) -> list[str]:
    """Spell periods as `known` spells the same dates; others stay as they are."""
    if (
        set(labels) <= set(known)
        or _dates(labels[:1], False) is None
        and not re.fullmatch(_YEAR_LAST, labels[0])
    ):
        return list(labels)
    alike = re.fullmatch(_YEAR_LAST, labels[0]) and re.fullmatch(_YEAR_LAST, known[0])
    own, theirs = _dates(labels, not alike), _dates(known, not alike)
    if own is None or theirs is None:
        return list(labels)
    spelling = dict(zip(theirs, known, strict=True))
    return [spelling.get(date, date.tz_localize(None).isoformat().removesuffix("T00:00:00")) for date in own]


def _count(labels: Sequence[str], columns: Sequence[str]) -> tuple[np.ndarray, str] | None:
    """Each period as a number of years, months, days or plain steps, with that unit."""
    dates = _dates(labels, strict=False)
    if dates is not None:
        if dates.day.nunique() == 1 or dates.is_month_end.all():
            months = np.asarray(12 * dates.year + dates.month)
            if dates.normalize().is_unique:
                return (np.asarray(dates.year), "years") if dates.month.nunique() == 1 else (months, "months")
        seconds = np.asarray((dates - dates.min()).total_seconds(), dtype=np.int64)
        return (seconds, "seconds") if (seconds % 86_400).any() else (seconds // 86_400, "days")
    pairs = [re.fullmatch(r"(\d{4})(-|-?[Qq]|[Mm]|(?=(?:0[1-9]|1[0-2])$))(\d{1,3})", text) for text in labels]
    if all(pairs):
        years, parts = np.array([[int(pair[1]), int(pair[3])] for pair in pairs if pair]).T
        hint = (columns[-1] if len(columns) > 1 else "q" if "q" in labels[0].lower() else "m").lower()
        # Without a known number of parts in a year, its first has no period before.
        cycle = 4 if hint.startswith("q") else 12 if hint.startswith("m") else 1000
        return cycle * years + parts if parts.max() <= cycle else 1000 * years + parts, "parts of a year"
    if all(re.fullmatch(r"-?\d{1,15}", text) for text in labels):
        return np.array([int(text) for text in labels]), "units"
    return None


@dataclass(frozen=True, eq=False)
class Calendar:
    """Periods and, if their labels tell it, each one's place in time, in steps of `step` units."""

    labels: list[str]
    times: np.ndarray | None
    step: int = 1
    unit: str = ""

    @classmethod
    def of(cls, labels: Sequence[str], columns: Sequence[str] = ()) -> "Calendar":
        """Read the order off the labels; `columns` are the names that they came from."""
        counted = _count(labels, columns)
        if counted is None or len(set(counted[0])) < len(labels):
            return cls(list(labels), None)
        times = counted[0].astype(np.int64) - counted[0].min()
        step = int(np.gcd.reduce(times)) if len(times) > 2 and counted[1] != "parts of a year" else 1
        return cls(list(labels), times // step, step, counted[1])

    def __len__(self) -> int:
        return len(self.labels)

    def before(self, lag: int) -> np.ndarray:
        """The position of the period `lag` steps before each, or -1 where there is none."""
        if lag == 0:
            return np.arange(len(self))
        if self.times is None:
            return np.full(len(self), -1)
        return pd.Index(self.times).get_indexer(self.times - lag)
