"""A study's periods, and which of a field's periods each of them reads at a lag."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import DataWarning, InputError, first_few
from bayes_misalign.data.labels import distinct_rows, sorted_labels
from bayes_misalign.data.periods import Calendar, respell
from bayes_misalign.data.tables import Columns, Table
from bayes_misalign.field.model import Field
from bayes_misalign.study.features import Atom


@dataclass(frozen=True, eq=False)
class Timeline:
    """The periods of the outcomes and of the fields together.

    Attributes
    ----------
    calendar : Calendar
    blocks : dict
        For each atom and period, the field's period that it reads, or -1 where there is none.
    """

    calendar: Calendar
    blocks: dict[Atom, np.ndarray]

    @property
    def complete(self) -> np.ndarray:
        """Which periods have all that the formula reads."""
        return np.all([blocks >= 0 for blocks in self.blocks.values()], axis=0)


def period_option(fields: Sequence[Field], field: Field, period: Columns | None) -> Columns | None:
    """Among several fields, `period` concerns those that have periods."""
    return period if field.stations.period or len(fields) == 1 else None


def build_timeline(
    table: Table, fields: Sequence[Field], atoms: Sequence[Atom], period: Columns | None
) -> tuple[Timeline, np.ndarray]:
    """The timeline, and each row's period. Fields that read the same columns share a calendar."""
    clocks: dict[tuple[str, ...], list[int]] = {}
    for index, field in enumerate(fields):
        clocks.setdefault(
            tuple(field.stations.site_period_columns(period_option(fields, field, period))), []
        ).append(index)
    timeless, timed = clocks.pop((), []), []
    for columns, members in clocks.items():
        first = fields[members[0]].stations
        codes, labels = first.site_periods(table, list(columns))
        own = {index: respell(fields[index].stations.periods, first.periods) for index in members}
        calendar = Calendar.of(
            sorted_labels([*labels, *(x for spelt in own.values() for x in spelt)]), columns
        )
        blocks = {}
        for atom in (atom for atom in atoms if atom.field in members):
            if atom.lag and calendar.times is None:
                raise InputError(
                    f"A lag needs periods in a known order, and {first_few(calendar.labels, 3)} have none. "
                    "Use whole "
                    'numbers, dates as year-month-day, or period=["year", "month"].'
                )
            if atom.lag and calendar.step > 1:
                table.log.warn(
                    f"The periods are {calendar.step} {calendar.unit} apart, so that is what a lag of 1 "
                    "means.",
                    DataWarning,
                )
            blocks[atom] = np.append(pd.Index(own[atom.field]).get_indexer(calendar.labels), -1)[
                calendar.before(atom.lag)
            ]
        timed.append((calendar, blocks, pd.Index(calendar.labels).get_indexer(labels)[codes]))
        for atom, found in blocks.items():
            if atom.lag == 0 and (absent := found[timed[-1][2]] < 0).any():
                lacking = [calendar.labels[t] for t in np.unique(timed[-1][2][absent])]
                raise fields[atom.field].stations.unknown_periods(table, lacking, absent)
    if len(timed) == 1:
        calendar, blocks, of_row = timed[0]
    else:
        rows, of_row = distinct_rows(
            np.column_stack([np.zeros(len(table), int), *(codes for *_, codes in timed)])
        )
        calendar = Calendar(
            [" ".join(own.labels[codes[row]] for own, _, codes in timed) for row in rows], None
        )
        blocks = {atom: found[codes[rows]] for _, own, codes in timed for atom, found in own.items()}
    blocks |= {atom: np.zeros(len(calendar), dtype=int) for atom in atoms if atom.field in timeless}
    return Timeline(calendar, blocks), of_row
