"""The calendar, which answers every question of time. No other code reads a period's label."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import DataWarning, InputError, Log, first_few
from bayes_misalign.core.options import check_choice
from bayes_misalign.data.period_labels import (
    DAY_OR_MONTH,
    LENGTHS,
    Frequency,
    Ordering,
    count,
    crop_years,
    hint_in,
    intervals,
    month_starts,
    readings_of,
)

# The time of a period that has no place on a calendar.
NOWHERE = np.iinfo(np.int64).min // 2
_FINER_THAN_MONTHS = ("day", "week", "dekad", "half-month")
HOW_TO_ORDER = "Give frequency= (--frequency), or write them as whole numbers or as year-month-day."


def crosses_new_year(season: object) -> bool:
    """Whether a season, written as "11-01 to 03-31", begins in the year before it ends."""
    days = re.fullmatch(r"(\d+)-(\d+) to (\d+)-(\d+)", str(season))
    return days is not None and (int(days[1]), int(days[2])) > (int(days[3]), int(days[4]))


def _neighbours(ordering: Ordering) -> np.ndarray:
    return pd.Index(ordering.ordinals).get_indexer(ordering.ordinals - 1)


def _at_frequency(ordering: Ordering, frequency: str) -> Ordering | None:
    """The same dates, each standing for one period of a stated frequency."""
    if ordering.dates is None or (ordering.frequency == frequency and not ordering.exact_days):
        return ordering
    moments = ordering.instants if frequency == "hour" and ordering.instants is not None else ordering.dates
    ordinals = count(moments, frequency)
    too_fine = not ordering.exact_days and LENGTHS[frequency] < LENGTHS.get(ordering.frequency, np.inf)
    if too_fine or len(set(ordinals)) < len(ordinals):
        return None
    return ordering._replace(frequency=frequency, ordinals=ordinals, stands_for=frequency)


def _best(orderings: list[Ordering]) -> tuple[Ordering | None, str | None]:
    """The ordering in which most periods follow another; or else why none can be chosen."""
    if sum(ordering.doubt == DAY_OR_MONTH for ordering in orderings) > 1:
        return None, DAY_OR_MONTH
    if not orderings:
        return None, None
    links = [int((_neighbours(ordering) >= 0).sum()) for ordering in orderings]
    best, *tied = (ordering for ordering, own in zip(orderings, links, strict=True) if own == max(links))
    if any((_neighbours(best) != _neighbours(other)).any() for other in tied):
        return None, "the labels can be read in two ways"
    return best, None if best.doubt == DAY_OR_MONTH else best.doubt


# From this many periods of outcomes on, a study is a panel, whose variance looks across them.
FEWEST_PERIODS = 5


@dataclass(frozen=True, eq=False)
class Calendar:
    """Periods and their places in time.

    Attributes
    ----------
    labels : list of str
    ordering : Ordering or None
        None if the order is unknown, which callers must handle.
    doubt : str or None
        Why the order is unknown, or what had to be assumed of it.
    stated : str or None
        The user's own word for the frequency.
    season : str or None
        The days that each year stands for, such as "11-01 to 03-31".
    """

    labels: list[str]
    ordering: Ordering | None
    doubt: str | None = None
    stated: str | None = None
    season: str | None = None

    @classmethod
    def of(
        cls,
        labels: Sequence[str],
        columns: Sequence[str] = (),
        frequency: str | None = None,
        like: "Calendar | None" = None,
    ) -> "Calendar":
        """Read the labels. The other table's calendar, `like`, and then the `columns`' names break ties."""
        check_choice("frequency", frequency, [None, *get_args(Frequency)])
        if "unordered" in (frequency, like and like.stated):
            return cls(list(labels), None, stated="unordered")
        hint = frequency or (like and like.frequency) or hint_in(columns)
        orderings = readings_of(labels, hint, len(columns) > 1)
        if frequency is None and like and like.frequency in _FINER_THAN_MONTHS:
            # Beside daily readings, 2000-03 is still March, unless they too count days of the year so.
            alone = readings_of(labels, hint_in(columns), len(columns) > 1)
            says = hint_in(columns) not in (None, like.frequency)
            dated = like.ordering is not None and like.ordering.exact_days
            if (says and alone) or (dated and any(ordering.frequency == "month" for ordering in alone)):
                orderings = alone
        stated = frequency or (like and like.stated)
        orderings = [ordering for ordering in orderings if ordering.frequency == stated] or orderings
        if frequency is not None:
            orderings = [own for ordering in orderings if (own := _at_frequency(ordering, frequency))]
            if not orderings:
                raise InputError(
                    f"The periods {first_few(labels, 3)} cannot be read as one {frequency} each, as "
                    "frequency= says. Write them as year-month-day, or aggregate the rows first."
                )
        return cls(list(labels), *_best(orderings), frequency)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def frequency(self) -> str | None:
        """The unit of `times`."""
        return self.ordering.frequency if self.ordering else None

    @property
    def times(self) -> np.ndarray:
        """Each period's number; without a known order, only its position."""
        return self.ordering.ordinals if self.ordering else np.arange(len(self))

    def step(self, others: np.ndarray | Sequence[int] = ()) -> int:
        """What a lag of one spans, if these periods and some `others` are all that there are."""
        times = np.union1d(self.times, np.asarray(others, dtype=np.int64))
        uneven = self.doubt is not None or len(times) <= 2
        return 1 if uneven else int(np.gcd.reduce(np.diff(times)))

    @property
    def days(self) -> float | None:
        """How far apart the periods lie, if they are dated."""
        if self.ordering is None or self.ordering.dates is None:
            return None
        if self.frequency == "season":
            return LENGTHS["year"] / self.ordering.dates.month.nunique()
        return LENGTHS[self.ordering.frequency] * self.step()

    @property
    def per_year(self) -> float:
        """How many periods make a year; one if that is not known."""
        days = self.days or LENGTHS.get(str(self.stated or self.frequency), LENGTHS["year"]) * self.step()
        return LENGTHS["year"] / days if days <= LENGTHS["week"] else round(LENGTHS["year"] / days)

    @property
    def intervals(self) -> np.ndarray | None:
        """Each period's start and end in days, if they are known."""
        if self.ordering is None or self.ordering.dates is None or self.ordering.stands_for not in LENGTHS:
            return None
        return intervals(self.ordering.dates, str(self.ordering.stands_for))

    def of_seasons(self, season: object) -> "Calendar":
        """The same years, as those of a season such as "11-01 to 03-31", if it is one."""
        return replace(self, season=season if self.frequency == "year" and isinstance(season, str) else None)

    @property
    def over_new_year(self) -> bool:
        """Whether a year's season began in the year before."""
        return crosses_new_year(self.season)

    def position(self, times: np.ndarray) -> np.ndarray:
        """The period at each time, or -1 where there is none."""
        return pd.Index(self.times).get_indexer(times)

    def before(self, lag: int) -> np.ndarray:
        """The position of the period `lag` steps before each, or -1 where there is none."""
        self.require_order()
        return self.position(self.times - lag * self.step())

    def require_order(self) -> None:
        """Refuse periods that cannot be lagged."""
        if self.ordering is None:
            raise InputError(f"A lag needs periods in a known order, and {self.lacks_order}. {HOW_TO_ORDER}")

    @property
    def lacks_order(self) -> str:
        """For a message: that the order is unknown, and why."""
        return f"{first_few(self.labels, 3)} have none" + (f": {self.doubt}" if self.doubt else "")

    def times_of(self, other: "Calendar") -> np.ndarray:
        """When each of another table's periods falls, on this calendar; `NOWHERE` if that is unknown."""
        same = pd.Index(self.labels).get_indexer(other.labels)
        by_label = np.append(self.times, NOWHERE)[same]
        if (same >= 0).all():
            return by_label
        if (
            self.frequency == "year"
            and other.frequency != "month"
            and (first := crop_years(other.labels)) is not None
        ):
            if not self.over_new_year:
                raise InputError(
                    f"The crop year {other.labels[0]} may mean the readings' {first[0]} or their "
                    f"{first[0] + 1}. Give a column of the year that is meant, or sum a season over New Year "
                    "with aggregate."
                )
            return count(month_starts(first + 1, 0), "year")
        own = self.ordering
        theirs = other.ordering
        if (
            own
            and theirs
            and own.dates is not None
            and theirs.dates is not None
            and own.frequency != "season"
        ):
            return np.where(same >= 0, by_label, self._times_of_dates(own, theirs))
        # Labels that are spelt alike tell their order when they are read together.
        joint = Calendar.of([*self.labels, *np.array(other.labels)[same < 0]], like=self)
        shift = joint.times[: len(self)] - self.times
        if own and joint.ordering and np.ptp(shift) == 0:
            by_label[same < 0] = joint.times[len(self) :] - shift[0]
        elif DAY_OR_MONTH in (self.doubt, other.doubt) and (same < 0).all():
            example = (self if self.doubt == DAY_OR_MONTH else other).labels[0]
            raise InputError(f"In dates such as {example}, {DAY_OR_MONTH}. {HOW_TO_ORDER}")
        return by_label

    def _times_of_dates(self, own: Ordering, theirs: Ordering) -> np.ndarray:
        assert own.dates is not None and theirs.dates is not None
        if own.instants is not None and theirs.instants is not None:
            same = own.instants.get_indexer(theirs.instants)
            if own.frequency in ("hour", "second"):
                return count(theirs.instants, own.frequency)
            if (same >= 0).any():
                shift = (own.dates[same[same >= 0]] - theirs.dates[same >= 0])[0]
                return count(theirs.dates + shift, own.frequency)
        elif any(map(_local_day_is_unknown, (own, theirs))) or (
            own.frequency in ("hour", "second") and (own.instants is None) != (theirs.instants is None)
        ):
            raise InputError(
                "One table's times have a time zone or are in UTC, and the other's have none, so they cannot "
                "be matched. Give both in local time."
            )
        times = count(theirs.dates, own.frequency)
        if own.stands_for == own.frequency or theirs.stands_for == own.frequency:
            return times
        # Readings on every 20th say nothing of the 25th.
        keys = count(own.dates, str(own.stands_for))
        at = self.position(times)
        return np.where((at < 0) | (keys[at] == count(theirs.dates, str(own.stands_for))), times, NOWHERE)

    def check_not_finer(self, other: "Calendar", lags: int, term: str, log: Log) -> None:
        """Keep one reading from standing for a longer period of the outcomes, unless `lags` span it."""
        theirs = other.ordering
        days = self.days
        if days is None or theirs is None or other.days is None:
            return
        covered = LENGTHS.get(str(theirs.stands_for), other.days)
        if (
            other.days * 1.4 < days
            and LENGTHS.get(str(self.ordering and self.ordering.stands_for), 0) > covered
        ):
            log.note(f"Each outcome reads {term} in the {self.frequency} that holds its {other.frequency}.")
        spanned = theirs.exact_days and lags * days >= 0.9 * min(other.days, max(covered, 7))
        if spanned or other.days <= 1.4 * days:
            return
        finer = f"the readings of {term} are finer, by {self.frequency}"
        advice = f'If each outcome is of that one {self.frequency}, give frequency="{self.frequency}".'
        if covered > 1.4 * days:
            raise InputError(
                f"The outcomes are by {theirs.stands_for} ({first_few(other.labels, 3)}), but {finer}, and "
                f"one of them cannot stand for the whole. First sum the readings with aggregate. {advice}"
            )
        if (
            theirs.exact_days
            and other.stated is None
            and theirs.frequency != self.frequency
            and len(other) > 3
        ):
            log.warn(
                f"The outcomes come once a {theirs.frequency}, but {finer}, so each meets one reading. If "
                f"they are totals, first sum the readings with aggregate. {advice}",
                DataWarning,
            )


def _local_day_is_unknown(ordering: Ordering) -> bool:
    """Whether the labels are in UTC at an hour that may be another day's midnight somewhere."""
    return (
        ordering.instants is not None and ordering.in_utc and not ordering.instants.hour.isin([0, 12]).all()
    )
