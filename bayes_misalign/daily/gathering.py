"""From rows of readings, in any number of pieces, to a `Record`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import DataWarning, InputError, Log, first_few
from bayes_misalign.core.labels import distinct_rows, joined_label, label_of, sorted_labels
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.progress import track
from bayes_misalign.daily.batches import batches
from bayes_misalign.daily.cleaning import clean_record
from bayes_misalign.daily.record import Record
from bayes_misalign.daily.terms import DailyTerm, variables_of
from bayes_misalign.data.geo.coordinates import Coordinates, add_coordinates, checked_positions, geometry_of
from bayes_misalign.data.io.codes import Missing, are_usual_codes
from bayes_misalign.data.tables.table import Table, TableLike
from bayes_misalign.data.time.periods import HOW_TO_ORDER, Calendar
from bayes_misalign.data.units import conversion


@dataclass(frozen=True)
class Layout:
    """Which columns of the readings hold what."""

    station: str
    date: list[str]
    terms: Sequence[DailyTerm]
    lonlat: Sequence[str] | None
    xy: Sequence[str] | None
    missing: Missing
    frequency: str | None
    units: str | Mapping[str, str] | None = None

    @property
    def variables(self) -> list[str]:
        """Those that the terms read."""
        return variables_of(self.terms)


class _Gatherer:
    """Tables that grow as new dates and gauges arrive, in the order of their arrival."""

    def __init__(self, variables: Sequence[str]) -> None:
        self.dates: dict[str, int] = {}
        self.stations: dict[str, int] = {}
        self.values = {name: np.full((0, 0), np.nan) for name in variables}
        self.units: dict[str, str] = {}
        self.places: list[pd.DataFrame] = []
        self.rows = self.unlabelled = self.conflicts = 0

    @staticmethod
    def _numbered(table: Table, columns: Sequence[str], known: dict[str, int]) -> np.ndarray:
        parts = [table.distinct(name, as_labels=True) for name in columns]
        first, codes = distinct_rows(np.column_stack([index for index, _ in parts]))
        spelt = [np.array([*map(label_of, cells), ""], dtype=object)[index[first]] for index, cells in parts]
        labels = [joined_label(own) if all(own) else None for own in zip(*spelt, strict=True)]
        return np.array([-1 if label is None else known.setdefault(label, len(known)) for label in labels])[
            codes
        ]

    def _make_room(self) -> None:
        wanted = len(self.dates), len(self.stations)
        check_size(
            "A record",
            "days times gauges times variables",
            wanted[0] * wanted[1] * len(self.values),
            "Take fewer years at a time.",
        )
        for name, table in self.values.items():
            extra = [
                (0, max(need - have, have // 6) if need > have else 0)
                for need, have in zip(wanted, table.shape, strict=True)
            ]
            if np.any(extra):
                self.values[name] = np.pad(table, extra, constant_values=np.nan)

    def _put(self, name: str, step: np.ndarray, gauge: np.ndarray, values: np.ndarray) -> None:
        table = self.values[name]
        read = np.isfinite(values)
        step = step[read]
        gauge = gauge[read]
        values = values[read]
        earlier = table[step, gauge]
        table[step, gauge] = values
        if (differs := (table[step, gauge] != values) | (np.isfinite(earlier) & (earlier != values))).any():
            self.conflicts += int(differs.sum())
            again = np.isin(step * table.shape[1] + gauge, (step * table.shape[1] + gauge)[differs])
            both = (
                pd.Series(np.r_[values[again], earlier[again]])
                .groupby([np.tile(step[again], 2), np.tile(gauge[again], 2)])
                .mean()
            )
            table[both.index.get_level_values(0), both.index.get_level_values(1)] = both

    def _in_one_unit(self, table: Table, name: str) -> np.ndarray:
        """That of the first piece which states one."""
        values = table.frame[name].to_numpy()
        if not (own := table.source.attrs.get("units", {}).get(name)):
            return values
        change = conversion(own, self.units.setdefault(name, own))
        if change is None or change.lengths:
            raise InputError(
                f"{name} is in {own} in {table.name}, and in {self.units[name]} in an earlier file."
            )
        return np.where(are_usual_codes(values, 999), values, change(values))

    def add(self, table: Table, layout: Layout, own_places: Sequence[str]) -> set[str]:
        """Take one piece, and say which variables it has."""
        step = self._numbered(table, layout.date, self.dates)
        gauge = self._numbered(table, [layout.station], self.stations)
        labelled = (step >= 0) & (gauge >= 0)
        self.rows += len(table)
        self.unlabelled += int((~labelled).sum())
        self._make_room()
        present = [name for name in layout.variables if table.has(name)]
        for name in present:
            # Codes are sought later, over all pieces together.
            table.add_numbers(name, codes=False)
            self._put(name, step[labelled], gauge[labelled], self._in_one_unit(table, name)[labelled])
        if own_places and all(map(table.has, own_places)):
            columns = [table.spelling(name) for name in (layout.station, *own_places)]
            self.places.append(
                table.source[columns]
                .drop_duplicates()
                .astype(object)
                .set_axis([layout.station, *own_places], axis=1)
            )
        return set(present)


def _steps(labels: list[str], layout: Layout) -> tuple[pd.PeriodIndex, np.ndarray]:
    """Every day or month from the first to the last, and the label at each, or -1."""
    calendar = Calendar.of(labels, layout.date, layout.frequency)
    if calendar.ordering is None or calendar.ordering.dates is None:
        raise InputError(
            f"The readings' dates, such as {first_few(labels, 3)}, cannot be placed in time. {HOW_TO_ORDER}"
        )
    if (step := calendar.ordering.stands_for) not in ("day", "month"):
        raise InputError(
            f"The readings come by the {step} ({first_few(labels, 3)}), but aggregate takes days or months. "
            'If each is of one day, give frequency="day".'
        )
    own = calendar.ordering.dates.to_period("D" if step == "day" else "M")
    every = pd.period_range(own.min(), own.max())
    return every, own.get_indexer(every)


def _places(
    source: TableLike, key: str, layout: Layout, stations: list[str], log: Log
) -> tuple[np.ndarray, Coordinates]:
    """Each gauge's coordinates, or NaN."""
    table = Table(source, "places", log, layout.missing)
    named = layout.lonlat or layout.xy or geometry_of(table) is not None
    coordinates = add_coordinates(table, layout.lonlat if named else ("lon", "lat"), layout.xy)
    table.add_labels(key)
    table.keep((table.frame.notna().all(axis=1) & table.groups[key].isin(stations)).to_numpy())
    if not len(table):
        raise InputError(
            f"{table.name} gives no place for any of the gauges {first_few(map(repr, stations), 3)}."
        )
    raw = pd.DataFrame(checked_positions(table, coordinates), table.groups[key].astype(str)).groupby(level=0)
    if len(moved := raw.nunique().max(axis=1).loc[lambda count: count > 1]):
        log.warn(
            f"The gauges {first_few(moved.index)} have several places each. The median of them is used.",
            DataWarning,
        )
    return raw.median().reindex(stations).to_numpy(), coordinates


def gather(
    source: TableLike, layout: Layout, places: TableLike, key: str, log: Log, progressbar: bool
) -> Record:
    """Read a table, file, folder, pattern or list. `key` names the gauges in `places`."""
    gatherer = _Gatherer(layout.variables)
    absent = set(layout.variables)
    own_places = [] if places is not None else list(layout.lonlat or layout.xy or ("lon", "lat"))
    pieces = batches(
        source,
        [layout.station, *layout.date],
        layout.variables,
        own_places,
        units=layout.units if isinstance(layout.units, str) else None,
        missing=layout.missing,
    )
    for piece in track(pieces, "Reading (pieces)", None, progressbar):
        table = Table(piece, "readings", log, layout.missing)
        absent -= gatherer.add(table, layout, own_places)
    for name in sorted(absent) + own_places * bool((layout.lonlat or layout.xy) and not gatherer.places):
        table.add_numbers(name)
    if gatherer.unlabelled == gatherer.rows:
        raise InputError(f"No row of the readings has both a gauge in {layout.station!r} and a date.")
    if gatherer.unlabelled:
        log.warn(f"Dropped {gatherer.unlabelled:,} rows of readings without a gauge or a date.", DataWarning)
    if gatherer.conflicts > 0.25 * gatherer.rows * len(layout.variables):
        raise InputError(
            "Many gauges have several readings for one date. Keep one element, or one reading a day."
        )
    if gatherer.conflicts:
        log.warn(
            f"{gatherer.conflicts:,} readings differ from another of their gauge and date, and were averaged "
            "with it.",
            DataWarning,
        )

    stations = sorted_labels(gatherer.stations)
    raw = None
    coordinates = None
    if places is not None or gatherer.places:
        own = places is None
        raw, coordinates = _places(
            pd.concat(gatherer.places) if own else places,
            layout.station if own else key,
            layout,
            stations,
            log,
        )
        if (lost := np.isnan(raw[:, 0])).any():
            log.warn(
                f"Dropped {lost.sum():,} gauges without coordinates ({first_few(np.array(stations)[lost])}).",
                DataWarning,
            )
            stations = list(np.array(stations, dtype=object)[~lost])
            raw = raw[~lost]
    dates, steps = _steps(list(gatherer.dates), layout)
    check_size(
        "A record",
        "days times gauges times variables",
        len(dates) * len(stations) * len(layout.variables),
        "Look for a wrong date.",
    )
    values = {}
    for name in layout.variables:
        values[name] = gatherer.values.pop(name)[
            np.ix_(steps, np.array([gatherer.stations[label] for label in stations], dtype=int))
        ]
        values[name][steps < 0] = np.nan
    record = Record(values, dates, stations, raw, coordinates)
    given = layout.units if isinstance(layout.units, Mapping) else {}
    return replace(
        record, coded=clean_record(record, layout.terms, gatherer.units, given, layout.missing, log)
    )
