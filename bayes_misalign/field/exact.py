"""Fields whose values are taken as exact: a grid, or a table's column."""

import ast
import copy
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bayes_misalign.core.arrays import chunks, distinct_rows
from bayes_misalign.core.errors import InputError, Log, check_size
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.core.storage import PathLike, write_file
from bayes_misalign.data.formula.parser import factor_of
from bayes_misalign.data.grids.axes import Axes, Axis
from bayes_misalign.data.grids.files import GridLike, chosen, open_variables
from bayes_misalign.data.grids.grid import Grid, Targets
from bayes_misalign.data.grids.sampling import read_grid
from bayes_misalign.data.grids.steps import Steps, Timing
from bayes_misalign.data.grids.values import Values
from bayes_misalign.data.io.numbers import Codes, Missing
from bayes_misalign.data.period_labels import Frequency
from bayes_misalign.data.periods import Calendar
from bayes_misalign.data.places import Coordinates, Frame, add_coordinates, checked_positions, diameter
from bayes_misalign.data.table import Columns, Table, TableLike, column_names
from bayes_misalign.field.covariance import MOST_SERIES, Persistence
from bayes_misalign.field.domain import SINGLE_PERIOD, Domain, Prediction, Sites, Transform, TrendColumns
from bayes_misalign.field.pattern import Pattern, relative_spreads

# Where and when a grid is known.

_LANDMARKS_A_SIDE = 9
# Where a projection puts what it cannot hold.
_NOWHERE = 1e11


def _calendar(grid: Grid, columns: list[str], frequency: str | None) -> Calendar:
    if grid.calendar is None:
        return Calendar.of([SINGLE_PERIOD])
    if frequency is None:
        return grid.calendar
    return Calendar.of(grid.calendar.labels, columns, frequency).of_seasons(grid.array.attrs.get("season"))


class ExactDomain(Domain):
    """That of a field which has no trend, and no period in which it is unusable."""

    unknown = "not among its periods"
    remedy = "use a longer record"

    def __init__(
        self,
        name: str,
        period_columns: list[str],
        calendar: Calendar,
        coordinates: Coordinates,
        landmarks: np.ndarray,
    ) -> None:
        self.factor = factor_of(ast.Name(name, ast.Load()))
        self.term = self.factor.expr
        self.variables = [name]
        self.transform = Transform(self.factor.tree, name, np.zeros((2, 0)))
        self.columns = TrendColumns(np.array([False]), np.array([False]), np.zeros(0))
        self.period_columns = period_columns
        self.period = "-".join(period_columns) or None
        self.calendar = calendar
        self.periods = calendar.labels
        self.unusable = {}
        self._block_of = np.append(np.arange(len(self.periods)), -1)
        self._levels = np.full(len(self.periods) + 1, np.nan)
        self.coordinates = coordinates
        self.landmarks = landmarks
        self.frame = Frame.around(landmarks, coordinates.geographic)
        self.diameter = diameter(self.frame.points(landmarks))


class GridDomain(ExactDomain):
    """A grid's steps as periods, and its cells in some table's coordinates."""

    unknown = "not in the grid"
    remedy = "use a longer grid"

    def __init__(
        self, grid: Grid, period_columns: list[str], frequency: str | None, coordinates: Coordinates
    ) -> None:
        axes = grid.axes
        sides = [np.linspace(0.5, len(axis) - 0.5, _LANDMARKS_A_SIDE) for axis in (axes.x, axes.y)]
        positions = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)
        raw = axes.theirs(positions, coordinates)
        held = (np.abs(raw) < _NOWHERE).all(axis=1)
        calendar = _calendar(grid, period_columns, frequency)
        super().__init__(
            grid.name, period_columns, calendar, coordinates, raw[held] if held.any() else np.zeros((1, 2))
        )
        diagonals = self.frame.points(axes.theirs(positions + 1, coordinates)) - self.frame.points(raw)
        self.cell_size = float(np.median(np.linalg.norm(diagonals, axis=1)) / np.sqrt(2))


# Saving and restoring a grid: its values as they were read, with its cells and its steps.


def write_grid(path: PathLike, grid: Grid, settings: Mapping[str, Any], log: Log) -> Path:
    """Write all the values, so that the file depends on no other."""
    import xarray as xr

    advice = "Keep the grid's own file, or first cut it to your region with .sel()."
    check_size("Saving a grid", "cells in a table", grid.array.size, advice)
    axes = grid.axes
    values = grid.values.read(*[slice(None)] * grid.array.ndim)
    variables: dict[str, Any] = {"values": (("step", "row", "column")[-values.ndim :], values)}
    for name, axis in (("x", axes.x), ("y", axes.y)):
        variables[f"{name}_edges"] = (f"{name}_edge", axis.edges)
        variables[f"{name}_stored"] = (f"{name}_cell", axis.stored)
    metadata = {
        "name": grid.name,
        "dims": list(map(str, grid.array.dims)),
        "unit": grid.values.unit,
        "season": grid.array.attrs.get("season"),
        "labels": grid.calendar.labels if grid.calendar else None,
        "axes": {"longitude": axes.x.longitude, "crs": axes.crs, "curvilinear": axes.curvilinear},
        "settings": settings,
        "log": {"warnings": log.warnings, "notes": log.notes},
    }
    return write_file(path, "grid", metadata, {"grid": xr.Dataset(variables)})


def _axis(saved: Any, name: str, cells: int, longitude: bool) -> Axis:
    edges = saved[f"{name}_edges"].values.astype(float)
    stored = saved[f"{name}_stored"].values.astype(int)
    if (
        len(edges) != len(stored) + 1
        or not (np.diff(edges) > 0).all()
        or not set(stored) <= set(range(cells))
    ):
        raise ValueError(f"its cells along {name} do not match its values")
    return Axis(edges, stored, longitude)


def read_saved_grid(metadata: dict[str, Any], groups: dict[str, Any]) -> tuple[Grid, dict[str, Any], Log]:
    """Rebuild what `write_grid` was given."""
    import xarray as xr

    saved = groups["grid"]
    name = str(metadata["name"])
    array = xr.DataArray(saved["values"].values, dims=metadata["dims"], attrs={"season": metadata["season"]})
    rows, columns = array.shape[-2:]
    system = metadata["axes"]
    x = _axis(saved, "x", columns, bool(system["longitude"]))
    y = _axis(saved, "y", rows, False)
    axes = Axes(x, y, system["crs"], (rows, columns), bool(system["curvilinear"]))
    labels = metadata["labels"] or []
    if array.shape[:-2] != (len(labels),) * bool(labels):
        raise ValueError("its periods do not match its values")
    calendar = labels and Calendar.of(list(map(str, labels)), metadata["dims"][:1]).of_seasons(
        metadata["season"]
    )
    timing = Timing(calendar, None) if calendar else None
    values = Values(array, np.ones(len(array)), metadata["unit"], Codes.of(None, name), (-np.inf, np.inf))
    return Grid(name, values, axes, timing), metadata["settings"], Log(**metadata["log"])


# `grid_field`: a grid as a field whose values are known.

# The variogram is learnt from so many of a study's places and periods.
_PATTERN_PLACES = 1_500
_PATTERN_PERIODS = 60
_KEPT_READS = 4
_KEPT_VALUES = 10_000_000


def evenly(count: int, most: int) -> np.ndarray:
    """All positions under `count`, or `most` that are spread over them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


class ExactField(ABC):
    """A field whose values are known wherever it is read. Its model serves the variance alone."""

    term: str
    settings: dict[str, Any]
    log: Log
    domain: Domain
    spacing: float
    largest_period = 0

    @abstractmethod
    def maps(self, raw: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """The values, (places, periods), or NaN."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings raised while opening it."""
        return tuple(self.log.warnings)

    @property
    def notes(self) -> tuple[str, ...]:
        """Decisions made while opening it that need no action."""
        return tuple(self.log.notes)

    @property
    def params(self) -> pd.Series:
        """Nothing is estimated."""
        return pd.Series(dtype=float)

    @property
    def has_lasting(self) -> bool:
        """Whether it has several periods, which may share a pattern."""
        return len(self.domain.periods) > 1

    def mean_at(self, sites: Sites) -> np.ndarray:
        """The value in each site's cell."""
        place = sites.places[1]
        periods, column = np.unique(sites.period, return_inverse=True)
        values = np.empty(len(sites))
        for some in chunks(len(periods), (place.max() + 1) // 5 + 1):
            at = slice(*np.searchsorted(column, [some.start, some.stop]))
            _, first, row = np.unique(place[at], return_index=True, return_inverse=True)
            values[at] = self.maps(sites.raw[at][first], periods[some])[row, column[at] - some.start]
        return values

    def prediction(self, sites: Sites) -> Prediction:
        """The same, with no variance."""
        return Prediction.certain(self.mean_at(sites))

    def spread_at(self, sites: Sites) -> float:
        """How much it varies among the sites of a period or, if it does not, among all."""
        values = pd.Series(self.mean_at(sites))
        within = (values - values.groupby(sites.period).transform("mean")).std(ddof=0)
        return float(max(within, 0.01 * values.std(ddof=0)) or 1.0)

    def sum_covariance(self, sites: Sites, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of weighted sums over new weather, and over a new lasting pattern."""
        points, place = sites.places
        # At random, since every n-th cell of a grid would have no near neighbour.
        some = np.random.default_rng(0).permutation(len(points))[:_PATTERN_PLACES]
        periods = np.unique(sites.period)
        raw = sites.raw[np.unique(place, return_index=True)[1][some]]
        maps = self.maps(raw, periods[evenly(len(periods), _PATTERN_PERIODS)])
        known = np.isfinite(maps)
        maps = maps[np.ix_(known.any(axis=1), known.any(axis=0))]
        filled = np.where(np.isnan(maps), np.nanmean(maps, axis=1, keepdims=True), maps)
        pattern = Pattern.of(points[some][known.any(axis=1)], filled, self.spacing)
        record = self.maps(raw[:MOST_SERIES], periods).T
        means = np.nanmean(record - np.nanmean(record, axis=0), axis=1, keepdims=True)
        when = self.domain.calendar, self.domain.positions[periods]
        in_time = Persistence.of(means, *when), Persistence.of(record - means, *when)
        spreads = relative_spreads(place, self.mean_at(sites))
        return pattern.sum_covariances(
            points, spreads, place, np.searchsorted(periods, sites.period), loads, *in_time
        )

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(
                f"A field that is taken as exact has no gauges and no model, so no {name!r}."
            )


class GridField(ExactField):
    """A grid that is taken as exact. Made by `grid_field` or `load`.

    Attributes
    ----------
    term : str
        Its name in a study.
    settings : dict
    """

    def __init__(self, grid: Grid, settings: Mapping[str, Any], log: Log) -> None:
        self.grid = grid
        self.settings = dict(settings)
        self.log = log
        north, east = map(str, grid.array.dims[-2:])
        geographic = grid.axes.in_degrees
        self._place(Coordinates((east, north), geographic, None if geographic else grid.axes.crs))

    def _place(self, coordinates: Coordinates) -> None:
        columns = column_names("period", self.settings["period"])
        self.domain = GridDomain(self.grid, columns, self.settings["frequency"], coordinates)
        self.spacing = self.domain.cell_size
        self.term = self.domain.term
        self._read: dict[bytes, dict[int, np.ndarray]] = {}

    def in_coordinates(self, coordinates: Coordinates) -> "GridField":
        """The same field, for sites that are given in these."""
        other = copy.copy(self)
        other._place(coordinates)
        return other

    def steps(self, periods: np.ndarray) -> Steps:
        """Some periods, each of which is one of the grid's steps."""
        return Steps.of(periods, len(self.domain.periods))

    def in_unit(self, unit: str | None) -> "GridField":
        """The same field in another unit, if both are stated."""
        values = self.grid.values
        if None in (unit, values.unit) or unit == values.unit:
            return self
        return GridField(
            replace(self.grid, values=values.in_unit(self.term, unit, Log())), self.settings, self.log
        )

    def maps(self, raw: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """The values, (places, periods). An empty cell takes a near one's, or else NaN."""
        key = hashlib.sha1(raw.tobytes()).digest()
        known = self._read.pop(key, {})
        if (new := np.setdiff1d(periods, list(known))).size:
            found = self.grid.look_up(Targets(raw, self.domain.coordinates), self.steps(new)).values
            known |= dict(zip(new.tolist(), found.T, strict=True))
        values = np.array([known[period] for period in periods.tolist()]).T
        if len(known) * len(raw) <= _KEPT_VALUES:
            self._read = dict([*self._read.items(), (key, known)][-_KEPT_READS:])
        return values

    def save(self, path: PathLike) -> Path:
        """Write it with all its values to netCDF, atomically; `load` reads it back."""
        return write_grid(path, self.grid, self.settings, self.log)

    def __repr__(self) -> str:
        rows, columns = self.grid.axes.shape
        labels = self.domain.periods
        when = f" in {len(labels):,} periods, {labels[0]} to {labels[-1]}" if self.domain.period else ""
        unit = f", in {self.grid.values.unit}" if self.grid.values.unit else ""
        head = f"Grid {self.term}, taken as exact{unit}\n{columns:,} by {rows:,} cells{when}"
        return "\n".join([head, *(f"Warning: {text}" for text in self.warnings)])


@checked_keywords
def grid_field(
    source: GridLike,
    *,
    name: str | None = None,
    variable: str | None = None,
    period: Columns | None = None,
    frequency: Frequency | None = None,
    dates: Any = None,
    units: str | None = None,
    missing: Missing = None,
    progressbar: bool = True,
) -> GridField:
    """Take a grid as a field with no error, for a study that has no gauges of it.

    A term is evaluated in each cell, and then averaged over each outcome's area. A study reads only the
    cells and periods that it needs.

    Parameters
    ----------
    source : path, folder, pattern, list of paths, DataArray or Dataset
        As `read_grid` takes or gives it, or as `aggregate` gives it.
    name : str, optional
        Its name in a study's formula; by default the variable's.
    variable, dates, units : optional
        As in `read_grid`. Of several variables, the one called `name` is taken.
    period : str or list of str, optional
        The outcomes' column of periods; by default the name of the grid's own time.
    frequency : str, optional
        What one of its steps is, as in `fit_field`, where their labels alone do not tell.
    missing : list, optional
        Codes for empty cells that the grid does not declare.
    progressbar : bool

    Returns
    -------
    GridField
    """
    array = read_grid(chosen(open_variables(source), variable, name), dates=dates, units=units)
    if not isinstance(name := name or array.name, str):
        raise InputError('The grid has no name for the formula. Give one, such as name="rain".')
    log = Log()
    grid = Grid.of(array, name, missing).detached()
    grid = replace(grid, values=grid.values.in_unit(name, None, log), progressbar=progressbar)
    if grid.timing is not None and not grid.timing.labelled and frequency is None:
        raise InputError(
            f"The steps of the grid {name} last {grid.timing.days.mean():.3g} days, which their dates do not "
            "tell. Sum them to the outcomes' periods with aggregate, or give frequency= (--frequency)."
        )
    columns = column_names("period", period) or [str(grid.array.dims[0])]
    settings = {"exact": True, "period": columns if grid.timing else None, "frequency": frequency}
    return GridField(grid, settings | {"unit": grid.values.unit}, log)


# `table_field`: weather that is already a column, at the outcomes' own places.

# As a share of the places' spacing: coordinates that were rounded for one of the tables still match.
_SAME_PLACE = 0.01


class TableField(ExactField):
    """Values at some places, taken as exact. Made by `table_field` or `load`.

    Attributes
    ----------
    term : str
        Its name in a study.
    settings : dict
    """

    def __init__(
        self, raw: np.ndarray, values: np.ndarray, labels: list[str], settings: Mapping[str, Any], log: Log
    ) -> None:
        if values.shape != (len(raw), len(labels)):
            raise ValueError("its values do not match its places and periods")
        self.settings = dict(settings)
        self.log = log
        self._values = values
        columns = column_names("period", settings["period"])
        calendar = Calendar.of(labels, columns, settings["frequency"])
        coordinates = Coordinates(tuple(settings["coordinates"]), settings["geographic"], settings["crs"])
        self.domain = ExactDomain(settings["name"], columns, calendar, coordinates, raw)
        self.term = self.domain.term
        self._tree = KDTree(self.domain.frame.points(raw))
        self.spacing = float(np.median(self._tree.query(self._tree.data, [2])[0])) if len(raw) > 1 else 1.0

    def maps(self, raw: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """The values, (places, periods); NaN at a place that is not one of its own."""
        gap, place = self._tree.query(self.domain.frame.points(raw))
        return np.where(
            gap[:, None] <= _SAME_PLACE * self.spacing, self._values[np.ix_(place, periods)], np.nan
        )

    def save(self, path: PathLike) -> Path:
        """Write it to netCDF, atomically; `load` reads it back."""
        import xarray as xr

        saved = xr.Dataset(
            {"raw": (("place", "axis"), self.domain.landmarks), "values": (("place", "period"), self._values)}
        )
        log = {"warnings": self.log.warnings, "notes": self.log.notes}
        return write_file(
            path,
            "table",
            {"labels": self.domain.periods, "settings": self.settings, "log": log},
            {"table": saved},
        )

    @classmethod
    def read(cls, metadata: dict[str, Any], groups: dict[str, Any]) -> "TableField":
        """Rebuild what `save` wrote."""
        raw, values = (groups["table"][name].values for name in ("raw", "values"))
        return cls(raw, values, metadata["labels"], metadata["settings"], Log(**metadata["log"]))

    def __repr__(self) -> str:
        places, periods = self._values.shape
        head = f"Table {self.term}, taken as exact\n{places:,} places" + f" in {periods:,} periods" * (
            periods > 1
        )
        return "\n".join([head, *(f"Warning: {text}" for text in self.warnings)])


@checked_keywords
def table_field(
    name: str,
    data: TableLike,
    *,
    lonlat: Sequence[str] | None = None,
    xy: Sequence[str] | None = None,
    period: Columns | None = None,
    frequency: Frequency | None = None,
    missing: Missing = None,
) -> TableField:
    """Take a column that is known at the outcomes' own places as a field with no error.

    A study then gets lags, windows and field errors, which allow for weather and errors that neighbours
    share.

    Parameters
    ----------
    name : str
        The column, and the field's name in a study.
    data : DataFrame, GeoDataFrame or path
        It may be the outcomes' own table. Rows of one place and period must agree.
    lonlat, xy, period, frequency, missing : optional
        As in `fit_field`.

    Returns
    -------
    TableField
    """
    table = Table(data, f"the table of {name}", Log(), missing)
    coordinates = add_coordinates(table, lonlat, xy)
    table.add_numbers(name)
    for column in (columns := column_names("period", period)):
        table.add_labels(column)
    table.drop_missing()
    raw = checked_positions(table, coordinates)
    codes, labels = table.labels(columns) if columns else (np.zeros(len(table), dtype=int), [SINGLE_PERIOD])
    first, place = distinct_rows(raw)
    check_size("table_field", "cells in a table", len(first) * len(labels), "Use fewer places or periods.")
    given = table.frame[name].to_numpy()
    values = np.full((len(first), len(labels)), np.nan)
    values[place, codes] = given
    if (differs := ~np.isclose(values[place, codes], given, rtol=1e-6, atol=0)).any():
        raise InputError(
            f"Rows {table.rows(differs)} of {table.name} differ from others of their place and period. Give "
            "the columns of periods in period=, or each row its own coordinates."
        )
    settings = {
        "exact": True,
        "name": name,
        "period": columns or None,
        "frequency": frequency,
        "crs": coordinates.crs,
    }
    settings |= {"coordinates": list(coordinates.columns), "geographic": coordinates.geographic}
    return TableField(raw[first], values, list(labels), settings, table.log)
