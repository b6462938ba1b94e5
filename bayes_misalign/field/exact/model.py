"""`grid_field`: a grid as a field whose values are known."""

import copy
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.files import PathLike
from bayes_misalign.core.linalg import chunks
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.data.geo.coordinates import Coordinates
from bayes_misalign.data.grids.files import GridLike, chosen, open_variables
from bayes_misalign.data.grids.grid import Grid, Targets
from bayes_misalign.data.grids.reading import read_grid
from bayes_misalign.data.grids.steps import Steps
from bayes_misalign.data.io.codes import Missing
from bayes_misalign.data.tables.table import Columns, column_names
from bayes_misalign.data.time.frequencies import Frequency
from bayes_misalign.field.domain import Domain
from bayes_misalign.field.exact.domain import GridDomain
from bayes_misalign.field.exact.pattern import Pattern, relative_spreads
from bayes_misalign.field.exact.storage import write_grid
from bayes_misalign.field.persistence import MOST_SERIES, Persistence
from bayes_misalign.field.protocol import Prediction, SpatialField
from bayes_misalign.field.sites import Sites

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


def exact(fields: Sequence[SpatialField]) -> dict[int, ExactField]:
    """By position, the fields that are not Kriged."""
    return {index: field for index, field in enumerate(fields) if isinstance(field, ExactField)}


def gridded(fields: Sequence[SpatialField]) -> dict[int, GridField]:
    """Those of them that are grids."""
    return {index: field for index, field in enumerate(fields) if isinstance(field, GridField)}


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
