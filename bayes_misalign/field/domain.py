"""Where and when a field is known, and under which names."""

from collections.abc import Collection

import numpy as np

from bayes_misalign.core.errors import InputError, first_few
from bayes_misalign.core.labels import distinct_rows
from bayes_misalign.data.formula.parser import Factor
from bayes_misalign.data.geo.coordinates import Coordinates, Frame
from bayes_misalign.data.tables.table import Columns, Table, column_names
from bayes_misalign.data.time.periods import Calendar
from bayes_misalign.field.sites import Sites
from bayes_misalign.field.transform import Transform
from bayes_misalign.field.trend_columns import TrendColumns

SINGLE_PERIOD = "all"


class Domain:
    """What every kind of field tells a study about itself, before any value is asked for.

    Attributes
    ----------
    term, factor, variables, transform
        What stands left of its formula, the columns in that, and the map from them to its scale.
    coordinates, frame, diameter
        How places are given, their map to points in which distance is Euclidean, and its size there.
    landmarks : (places, 2)
        Coordinates that outline its region.
    period, period_columns, calendar
        The name of its periods, or None; their columns; and all that it has a record of.
    periods : list of str
        The labels of those in which it varies. `Sites` count periods among these.
    unusable : dict
        Why it does not in the others, by label.
    columns : TrendColumns
    """

    term: str
    factor: Factor
    variables: list[str]
    transform: Transform
    coordinates: Coordinates
    frame: Frame
    diameter: float
    landmarks: np.ndarray
    period: str | None
    period_columns: list[str]
    calendar: Calendar
    periods: list[str]
    unusable: dict[str, str]
    columns: TrendColumns
    # For messages: why a period is lacking, and what would supply it.
    unknown = "no stations"
    remedy = "add stations"
    # By period of the calendar, with a last entry for the times that it lacks.
    _block_of: np.ndarray
    _levels: np.ndarray

    @property
    def trend_variables(self) -> list[str]:
        """The columns that the trend reads, other than the coordinates."""
        return []

    @property
    def trend_changes(self) -> bool:
        """Whether some trend variable changes over time at the gauges, as a satellite's value does."""
        return bool(self.columns.changing.any())

    def site_trend(self, table: Table, raw: np.ndarray) -> np.ndarray:
        """Evaluate the trend's design at the table's rows."""
        return np.ones((len(raw), 1))

    def add_site_columns(self, table: Table, period: Columns | None, grids: Collection[str] = ()) -> None:
        """Take what is needed of a site, other than its place and `grids`, into the table."""
        for name in self.site_period_columns(period):
            table.add_labels(name)

    def read_at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At times of the calendar: the block, or -1; and the value that all gauges read, or NaN."""
        return self.at_positions(self.calendar.position(times))

    def at_positions(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same at its positions."""
        return self._block_of[position], self._levels[position]

    @property
    def positions(self) -> np.ndarray:
        """Where each of `periods` is on the calendar."""
        usable = np.flatnonzero(self._block_of >= 0)
        return usable[np.argsort(self._block_of[usable])]

    def knows(self, times: np.ndarray) -> np.ndarray:
        """Whether the field can be had at these times."""
        block, level = self.read_at(times)
        return (block >= 0) | np.isfinite(level)

    def site_period_columns(self, period: Columns | None) -> list[str]:
        """The columns that hold another table's periods."""
        if period is not None and self.period is None:
            raise InputError(f"period={period!r} was given, but the field {self.term} was fitted without.")
        return column_names("period", period) or self.period_columns

    def site_calendar(
        self, table: Table, period: Columns | None, frequency: str | None = None
    ) -> tuple[np.ndarray, Calendar]:
        """Another table's periods, and each of its rows' position among them."""
        if not (columns := self.site_period_columns(period)):
            return np.zeros(len(table), dtype=int), self.calendar
        codes, labels = table.labels(columns)
        floats = table.has(columns[0]) and table.source[table.spelling(columns[0])].dtype.kind == "f"
        if floats and (lost := [label for label in labels if "." in label and f"{label}0" in self.periods]):
            raise InputError(
                f"Column {columns[0]!r} of {table.name} holds numbers, so {lost[0]} may be the stations' "
                f"{lost[0]} or their {lost[0]}0. Read it as text."
            )
        return codes, Calendar.of(labels, columns, frequency, like=self.calendar)

    def unknown_periods(
        self, table: Table, own: Calendar, unknown: np.ndarray, codes: np.ndarray
    ) -> InputError:
        """The error for periods that the field lacks; `codes` give each row's among the table's `own`."""
        ours = np.append(self.calendar.labels, "")[self.calendar.position(self.calendar.times_of(own))]
        flaws = [
            f"{own.labels[t]} ({self.unusable.get(ours[t], self.unknown)})" for t in np.flatnonzero(unknown)
        ]
        return InputError(
            f"The field {self.term} is unknown in periods {first_few(flaws, 10)} of {table.name} (rows "
            f"{table.rows(unknown[codes])}). Remove those rows or {self.remedy}. The field has "
            f"{first_few(self.periods)}."
        )

    def sites(
        self, block: np.ndarray, raw: np.ndarray, trend: np.ndarray, point: np.ndarray | None = None
    ) -> Sites:
        """Reduce requests to their distinct sites; `point` gives each one's row of `raw` and `trend`."""
        first, place = distinct_rows(np.column_stack([raw, trend]))
        place = place if point is None else place[point]
        chosen, of_row = distinct_rows((block.astype(np.int64) * len(first) + place)[:, None])
        own = place[chosen]
        trend, shared = self.columns.split(trend[first][own])
        return Sites(
            block[chosen], raw[first][own], self.frame.points(raw[first])[own], trend, shared, of_row
        )
