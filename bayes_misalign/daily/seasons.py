"""Which week, month, year or season each day or month belongs to."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.labels import distinct_rows
from bayes_misalign.core.options import check_choice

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
        check_choice("by", by, ["year", "season", "month", "week"])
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
