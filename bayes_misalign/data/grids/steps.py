"""Which of a grid's steps in time each period of a table reads."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_misalign.core.errors import InputError, first_few
from bayes_misalign.core.labels import label_of
from bayes_misalign.data.time.periods import Calendar

# Frequencies this far apart are different ones.
_FINER = 1.4


def step_dates(array: Any, name: str) -> pd.DatetimeIndex | None:
    """The dates along an array's first dimension, also from a model's calendar without leap days."""
    index = array.indexes.get(array.dims[0])
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if hasattr(index, "calendar"):
        index = pd.to_datetime(index.strftime("%Y-%m-%d %H:%M"), format="%Y-%m-%d %H:%M", errors="coerce")
        if index.hasnans:
            raise InputError(
                f"The grid {name} has days that real calendars lack. Use its .convert_calendar()."
            )
    if not isinstance(index, pd.DatetimeIndex):
        return None
    # A daily value is often stamped at noon.
    days = index.tz_localize(None).normalize()
    return days if days.is_unique else index


def grid_calendar(array: Any, name: str) -> Calendar:
    """The periods along an array's first dimension."""
    dim = array.dims[0]
    dates = step_dates(array, name)
    if dim not in array.coords or (dim == "band" and dates is None and array[dim][0] == 1):
        raise InputError(
            f"The grid {name} has {len(array):,} bands without dates. Give them with read_grid(dates=), or "
            "the "
            f"first with --grid-start {name}=1983-01-01. For one band of several, pass grid.isel({dim}=0)."
        )
    labels = [label_of(value) for value in (array[dim].to_numpy() if dates is None else dates)]
    if (again := pd.Index(labels).duplicated()).any():
        raise InputError(f"The grid {name} has {first_few(np.array(labels)[again], 3)} more than once.")
    return Calendar.of(labels, [str(dim)])


@dataclass(frozen=True, eq=False)
class Steps:
    """`members` marks the steps of each period, (steps, periods), and `expected` counts a whole period's."""

    members: sparse.csr_array
    expected: np.ndarray
    relation: str = "same"

    @classmethod
    def constant(cls) -> "Steps":
        """For a grid without time: one step, and one period."""
        return cls(sparse.csr_array(np.ones((1, 1))), np.ones(1))

    @classmethod
    def matching(cls, own: Calendar, periods: Calendar) -> "Steps":
        """A finer grid gives a period all of its steps, and a coarser one the step that holds it."""
        shape = (len(own), len(periods))
        spans = periods.spans
        if spans is None and own.days and periods.days and _FINER * own.days < periods.days:
            raise InputError(
                f"The grid is finer in time than the periods {first_few(periods.labels, 3)}, whose days are "
                "not known. First sum the grid with aggregate."
            )
        if own.days is not None and spans is not None and _FINER * own.days < spans.mean():
            period = periods.position(periods.times_of(own))
            step = np.arange(len(own))
            expected = np.round(spans / own.days)
            relation = "finer"
        else:
            step = own.position(own.times_of(periods))
            period = np.arange(len(periods))
            coarser = own.days is not None and spans is not None and own.days > _FINER * spans.mean()
            expected = np.ones(len(periods))
            relation = "coarser" if coarser else "same"
        met = (step >= 0) & (period >= 0)
        members = sparse.csr_array((np.ones(met.sum()), (step[met], period[met])), shape)
        return cls(members, expected, relation)

    @property
    def counts(self) -> np.ndarray:
        """How many steps each period has."""
        return self.members.sum(axis=0)

    def only(self, periods: np.ndarray) -> "Steps":
        """The same for some periods."""
        return Steps(self.members[:, periods], self.expected[periods], self.relation)
