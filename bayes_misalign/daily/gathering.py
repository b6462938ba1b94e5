"""From rows of readings, in any number of pieces, to a `Record`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from scipy.spatial import KDTree

from bayes_misalign.core.arrays import distinct_rows, joined_label, label_of, sorted_labels
from bayes_misalign.core.errors import DataWarning, InputError, Log, check_size, first_few
from bayes_misalign.core.work import track
from bayes_misalign.daily.terms import DailyTerm, check_terms, unit_for, variables_of
from bayes_misalign.data.conventions import Conversion, conversion, possible_range, wanted_unit
from bayes_misalign.data.io.files import files_in, names_files
from bayes_misalign.data.io.numbers import Codes, Missing, are_usual_codes
from bayes_misalign.data.io.reading import read_cells
from bayes_misalign.data.io.services import is_service_header
from bayes_misalign.data.periods import HOW_TO_ORDER, Calendar
from bayes_misalign.data.places import Coordinates, Frame, add_coordinates, checked_positions, geometry_of
from bayes_misalign.data.table import Table, TableLike

# A long table a piece at a time, so that it is never held whole.

_BYTES = 16_000_000
_ROWS = 500_000


def _plain_header(path: Path, wanted: Sequence[str]) -> list[str] | None:
    """The columns of a file that is plain CSV in UTF-8 from its first line on; None for any other."""
    if not path.name.lower().endswith((".csv", ".csv.gz", ".csv.bz2")):
        return None
    try:
        with pa.input_stream(str(path)) as stream:
            head = stream.read(4096).decode("utf-8-sig", "replace")
    except OSError:
        return None
    lines = head.splitlines()[:2]
    names = [name.strip('"') for name in lines[0].split(",")] if lines else []
    # A second row without a digit holds units.
    regular = len(lines) == 2 and any(map(str.isdigit, lines[1])) and len(set(names)) == len(names)
    return names if regular and set(wanted) <= set(names) and not is_service_header(names) else None


def _frame(batch: Any, numbers: Sequence[str], path: Path, first_row: int) -> pd.DataFrame:
    columns = {}
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        if pa.types.is_string(column.type):
            try:
                column = column.cast(pa.float64()) if name in numbers else column.dictionary_encode()
            except pa.ArrowInvalid:
                # Codes and words are left to the table's own reading.
                column = column.dictionary_encode()
        columns[name] = column.to_pandas()
    frame = pd.DataFrame(columns).set_axis(pd.RangeIndex(first_row, first_row + len(batch)))
    frame.attrs = {"source": path.name}
    return frame


def _skip_if_blank(row: Any) -> str:
    return "error" if row.text.strip() else "skip"


def _of_file(
    path: Path, labels: Sequence[str], numbers: Sequence[str], optional: Sequence[str], **options: Any
) -> Iterator[pd.DataFrame]:
    if path.suffix.lower() in (".parquet", ".pq") and {*labels, *numbers} <= set(
        names := pa.parquet.read_schema(path).names
    ):
        used = [name for name in names if name in (*labels, *numbers, *optional)]
        pieces = pa.parquet.ParquetFile(path).iter_batches(_ROWS, columns=used)
        row = 1
    elif names := _plain_header(path, [*labels, *numbers]):
        used = [name for name in names if name in (*labels, *numbers, *optional)]
        text = pa.csv.ConvertOptions(
            column_types=dict.fromkeys(used, pa.string()),
            include_columns=used,
            strings_can_be_null=True,
            null_values=[""],
        )
        pieces = pa.csv.open_csv(
            str(path),
            pa.csv.ReadOptions(block_size=_BYTES),
            pa.csv.ParseOptions(invalid_row_handler=_skip_if_blank),
            text,
        )
        row = 2
    else:
        yield read_cells(path, **options)
        return
    for batch in pieces:
        if len(batch):
            yield _frame(batch, [*numbers, *optional], path, row)
        row += len(batch)


def batches(
    source: TableLike, labels: Sequence[str], numbers: Sequence[str], optional: Sequence[str], **options: Any
) -> Iterator[TableLike]:
    """Pieces of a table, file, folder, pattern or list, with at least the named columns if it has them."""
    if not names_files(source):
        yield source
        return
    for path in files_in(source):
        try:
            yield from _of_file(path, labels, numbers, optional, **options)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"Could not read {path}: {error}") from error


# A network's record: each variable as a table of days, or months, by gauges.

# A gauge's gaps are filled from among this many of the nearest.
_CANDIDATES = 32


@dataclass(frozen=True, eq=False)
class Record:
    """Readings at every step from the first to the last, with NaN for a gap.

    Attributes
    ----------
    values : dict of (steps, gauges)
    dates : PeriodIndex
        Days or months.
    raw : (gauges, 2) or None
        The gauges' places, if they are known.
    """

    values: dict[str, np.ndarray]
    dates: pd.PeriodIndex
    stations: list[str]
    raw: np.ndarray | None
    coordinates: Coordinates | None
    # By variable, the steps and gauges of codes that screening is to drop.
    coded: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    @property
    def daily(self) -> bool:
        """Whether a step is a day."""
        return self.dates.freqstr == "D"

    @cached_property
    def points(self) -> np.ndarray:
        """The gauges in a Euclidean frame."""
        if self.raw is None or self.coordinates is None:
            return np.zeros((len(self.stations), 2))
        return Frame.around(self.raw, self.coordinates.geographic).points(self.raw)

    @cached_property
    def neighbours(self) -> np.ndarray:
        """Each gauge's others, nearest first; none if their places are unknown."""
        count = len(self.stations)
        if self.raw is None or count < 2:
            return np.zeros((count, 0), dtype=int)
        near = KDTree(self.points).query(self.points, k=min(_CANDIDATES + 1, count))[1]
        # Among gauges at one place, a gauge need not come first in its own list.
        return np.take_along_axis(
            near, np.argsort(near == np.arange(count)[:, None], axis=1, kind="stable"), 1
        )[:, :-1]

    def of_gauges(self, gauges: Sequence[int] | np.ndarray) -> "Record":
        """A copy with only some gauges."""
        return replace(
            self,
            values={name: table[:, gauges] for name, table in self.values.items()},
            coded={},
            stations=[self.stations[at] for at in gauges],
            raw=None if self.raw is None else self.raw[gauges],
        )


# A record's variables in their units, with the codes among them found first, over all its files together.

# Anomalies take many values under zero, and codes a few.
_MOST_CODES = 10


def holds_anomalies(values: np.ndarray) -> bool:
    """Whether values under zero are the variable's own, though its name says rain."""
    negative = values[values < 0]
    return len(negative) > 0.02 * np.isfinite(values).sum() and len(np.unique(negative)) > _MOST_CODES


def _impossible(values: np.ndarray, low: float, high: float) -> np.ndarray:
    low = -np.inf if low == 0 and holds_anomalies(values) else low
    return (values < low) | (values > high)


def clean_variable(
    record: Record, name: str, change: Conversion, missing: Missing
) -> tuple[np.ndarray, np.ndarray]:
    """Convert it in place. Gives the steps and gauges of the impossible codes, for screening to drop."""
    values = record.values[name]
    days = 1.0 if record.daily else record.dates.days_in_month.to_numpy(float)[:, None]
    converted = change(values, days)
    low, high = possible_range(name, None, float(np.max(days)))
    step, gauge = np.nonzero(_impossible(converted, low, high))
    coded = are_usual_codes(values[step, gauge])
    if low and (~coded).sum() > 0.5 * (np.isfinite(values).sum() - coded.sum()):
        raise InputError(
            f"{name} has values such as {np.median(converted[step, gauge][~coded]):.4g}, which its unit does "
            "not "
            f'allow. Say what it is in, as in units={{"{name}": "K"}} (--units {name}=K).'
        )
    kept = values[step, gauge]
    values[step, gauge] = np.nan

    def where(marked: np.ndarray) -> str:
        first, own = np.unravel_index(marked.argmax(), values.shape)
        return f"{marked.sum():,} readings, such as {record.stations[own]}'s of {record.dates[first]}"

    Codes.of(missing, name).refuse_suspects(values.ravel(), name, "the readings", where, heaps_from=99.5)
    values[step, gauge] = kept
    record.values[name] = converted
    return step[coded], gauge[coded]


def clean_record(
    record: Record,
    terms: Sequence[DailyTerm],
    declared: Mapping[str, str],
    given: Mapping[str, str],
    missing: Missing,
    log: Log,
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The same for every variable."""
    coded = {}
    for name in record.values:
        asked = unit_for(name, declared.get(name), given, terms)
        unit, change = wanted_unit(name, declared.get(name), asked, log)
        check_terms(name, unit, terms, record.daily)
        coded[name] = clean_variable(record, name, change, missing)
    return coded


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
