"""A grid at a table's rows."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_misalign.core.arrays import distinct_rows
from bayes_misalign.core.errors import DataWarning, InputError, Log, first_few
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.data.conventions import check_unit, without_reach
from bayes_misalign.data.grids.axes import map_dimensions
from bayes_misalign.data.grids.files import GridLike, chosen, needs, open_variables, unpacked
from bayes_misalign.data.grids.grid import REACH, WHOLE, Found, Grid, Targets, overlaps
from bayes_misalign.data.grids.steps import Steps
from bayes_misalign.data.grids.values import converted
from bayes_misalign.data.io.numbers import Missing
from bayes_misalign.data.period_labels import Frequency
from bayes_misalign.data.periods import Calendar
from bayes_misalign.data.places import (
    GEOMETRY,
    Coordinates,
    add_coordinates,
    checked_positions,
    geometry_of,
    in_one_piece,
    join_places,
)
from bayes_misalign.data.table import Columns, Keys, Table, TableLike, column_names

# A raster of population or cropland as the weights of places.


def open_density(source: GridLike) -> Grid:
    """Open the option `place_weights`."""
    grid = Grid.of(source, "place_weights")
    if grid.calendar is not None:
        raise InputError(f"The grid in place_weights has {len(grid.calendar):,} periods. Choose one of them.")
    return grid.detached()


def weigh_points(density: Grid, raw: np.ndarray, coordinates: Coordinates) -> tuple[np.ndarray, np.ndarray]:
    """The value in each point's cell, and whether it lies outside the grid."""
    cells = density.axes.cells(density.axes.positions(raw, coordinates))
    return density.masses(cells), 1.0 * (density.axes.ids(cells) < 0)


def weigh_shapes(
    density: Grid, shapes: np.ndarray, centroids: np.ndarray, coordinates: Coordinates
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each shape's mass by exact overlap, its share outside the grid, and its centre of mass."""
    by_area, by_mass = np.zeros((2, len(shapes), 3))
    outside = np.zeros(len(shapes))
    for shape, cells, covered in overlaps(shapes, coordinates, density.axes):
        columns = np.column_stack([np.ones(len(cells)), cells + 0.5])
        for total, weight in ((by_area, covered), (by_mass, covered * density.masses(cells))):
            total += np.column_stack([np.bincount(shape, weight * own, len(shapes)) for own in columns.T])
        outside += np.bincount(shape, covered * (density.axes.ids(cells) < 0), len(shapes))
    held = by_mass[:, 0] > 0
    centres = centroids.copy()
    # A cell's centre may lie outside a small shape, so the centroid only moves as the weights move it.
    weighted, plain = (
        density.axes.theirs(own[held, 1:] / own[held, :1], coordinates) for own in (by_mass, by_area)
    )
    bounds = needs("shapely").bounds(shapes[held])
    centres[held] = np.clip(centroids[held] + weighted - plain, bounds[:, :2], bounds[:, 2:])
    return by_mass[:, 0], np.where(by_area[:, 0] > 0, outside / by_area[:, 0].clip(1e-300), 1.0), centres


# A grid's values for the rows of a table, and what to say where it has none.

# A place with more of itself outside a grid is refused, and one with less than a trace is not mentioned.
_MOST_OUTSIDE = 0.5
_TRACE = 0.02


def check_inside(
    grid: Grid,
    found: Found,
    table: Table,
    raw: np.ndarray,
    of_row: np.ndarray,
    weights: sparse.csr_array | None = None,
) -> None:
    """Name the rows outside a grid. Their places, `of_row`, lie at `raw` and have `weights` on targets."""
    outside, borrowed = (
        own if weights is None else weights @ own for own in (found.outside, 1.0 * found.borrowed)
    )
    if (far := outside > _MOST_OUTSIDE).any():
        raise InputError(
            f"Rows {table.rows(far[of_row])} of {table.name} lie outside the grid {grid.name}, at "
            f"({raw[far][0, 0]:g}, {raw[far][0, 1]:g}) and so on. It spans {grid.axes.extent}"
            f"{'' if grid.axes.crs else ', and states no CRS'}. Remove those rows, or use a wider grid."
        )
    if (partly := outside > _TRACE).any():
        table.log.warn(
            f"Up to {outside.max():.0%} of the places in rows {table.rows(partly[of_row])} of {table.name} "
            "lies "
            f"outside the grid {grid.name}. The rest stands for it.",
            DataWarning,
        )
    if (moved := borrowed > _MOST_OUTSIDE).any():
        table.log.note(
            f"{moved.sum():,} places of {table.name} lie in empty cells of {grid.name}, and take the "
            "nearest cell "
            f"with a value (rows {table.rows(moved[of_row])})."
        )


def why_empty(
    grid: Grid, table: Table, empty: np.ndarray, steps: Steps, periods: Calendar | None, period: np.ndarray
) -> str:
    """Say which rows have no value, and why; `period` gives each row's among `periods`."""
    head = (
        f"The grid {grid.name} has no value for {empty.sum():,} rows of {table.name} (rows "
        f"{table.rows(empty)})"
    )
    lacking = np.flatnonzero(steps.counts < WHOLE * steps.expected)
    if grid.calendar is None or periods is None or not len(lacking := np.intersect1d(lacking, period[empty])):
        return f"{head}: all cells within {REACH} of theirs are empty."
    labels = grid.calendar.labels
    return (
        f"{head}: it runs from {labels[0]} to {labels[-1]}, and lacks all or much of "
        f"{first_few((periods.labels[t] for t in lacking), 3)}."
    )


# `sample_grid`: a grid's values for the rows of a table.


def _polygons(source: Table, key: np.ndarray | None, density: Grid | None) -> tuple[Targets, np.ndarray]:
    """One shape for each key or distinct geometry, and that of each row of `source`."""
    shapely = needs("shapely")
    geometry = geometry_of(source)
    coordinates = Coordinates(GEOMETRY, bool(geometry.crs.is_geographic), geometry.crs.to_string())
    shapes = geometry.to_numpy()
    if (flat := ~(shapely.area(shapes) > 0)).any():
        raise InputError(
            f"Rows {source.rows(flat)} of {source.name} have no area, though others are polygons."
        )
    if key is None:
        first, key = distinct_rows(pd.factorize(shapely.to_wkb(shapes))[0][:, None])
        shapes = shapes[first]
    else:
        order = np.argsort(key, kind="stable")
        parts, owner = shapely.get_parts(shapes[order], return_index=True)
        shapes = shapely.multipolygons(parts, indices=key[order][owner])
    shapes = in_one_piece(shapes) if coordinates.geographic else shapes
    return Targets(shapely.get_coordinates(shapely.centroid(shapes)), coordinates, shapes, density), key


def _targets(
    table: Table,
    keys: tuple[np.ndarray, np.ndarray] | None,
    lonlat: Sequence[str] | None,
    xy: Sequence[str] | None,
    density: Grid | None,
) -> tuple[Targets, sparse.csr_array | None, np.ndarray]:
    """What to look up; the places' weights on that, if they have several points; and each row's place."""
    source = table.places or table
    given = lonlat or xy
    geometry = None if given and all(map(source.has, given)) else geometry_of(source)
    weights = None
    if geometry is not None and geometry.geom_type.isin(["Polygon", "MultiPolygon"]).any():
        targets, place = _polygons(source, keys and keys[1], density)
    elif density is not None:
        raise InputError("A grid in place_weights weighs the cells of polygons, and these places are points.")
    else:
        coordinates = add_coordinates(source, lonlat, xy)
        source.refuse_missing()
        raw = checked_positions(source, coordinates)
        first, place = distinct_rows(raw)
        targets = Targets(raw[first], coordinates)
        if keys is not None:
            weights = sparse.csr_array((1 / np.bincount(keys[1])[keys[1]], (keys[1], place)))
    return targets, weights, place if keys is None else keys[0][table.frame.index]


@checked_keywords
def sample_grid(
    grid: GridLike,
    table: TableLike,
    *,
    lonlat: Sequence[str] | None = None,
    xy: Sequence[str] | None = None,
    period: Columns | None = None,
    frequency: Frequency | None = None,
    places: TableLike = None,
    on: Keys | None = None,
    place_weights: GridLike | None = None,
    combine: Literal["mean", "sum"] = "mean",
    missing: Missing = None,
    cores: int = 1,
    scheduler: Any = None,
    progressbar: bool = True,
) -> pd.Series | pd.DataFrame:
    """Look a grid up: the value in each row's cell, or the mean over its polygon by exact overlap.

    Parameters
    ----------
    grid : DataArray or path
        As `read_grid` gives or takes it. It is read a slab at a time.
    table : DataFrame, GeoDataFrame or path
    lonlat, xy, period, frequency, places, on : optional
        As in `Study`.
    place_weights : DataArray or path, optional
        A raster, such as population, that weighs the cells of a polygon. By default they count by area.
    combine : {"mean", "sum"}
        What a period takes of a grid's several steps within it. The sum of a rate of water is in mm.
    missing : list, optional
        Codes for empty cells that the grid does not declare.
    cores : int
    scheduler : str or distributed.Client, optional
        Read the slabs on a Dask cluster. Neither this nor `cores` changes the result.
    progressbar : bool

    Returns
    -------
    Series or DataFrame
        By the table's index, with NaN and a warning where the grid is empty. Without `period`, a grid that
        has periods gives a column for each.
    """
    array = chosen(open_variables(grid), None)
    opened = Grid.of(array, str(array.name or "value"), missing)
    opened = replace(opened, cores=cores, scheduler=scheduler, progressbar=progressbar)
    rows = Table(table, "sites", Log())
    columns = column_names("period", period) if opened.calendar else []
    keys = join_places(rows, places, on)
    for name in columns:
        rows.add_labels(name)
    rows.refuse_missing()
    density = None if place_weights is None else open_density(place_weights)
    targets, weights, place = _targets(rows, keys, lonlat, xy, density)
    codes = np.zeros(len(rows), dtype=int)
    periods = opened.calendar
    if columns:
        codes, labels = rows.labels(columns)
        periods = Calendar.of(labels, columns, frequency, like=opened.calendar)
    steps = opened.steps(periods)
    found = opened.look_up(targets, steps, combine == "sum")
    check_inside(
        opened, found, rows, targets.raw if weights is None else weights @ targets.raw, place, weights
    )
    values = found.values if weights is None else weights @ found.values
    if periods is not None and not columns:
        result = pd.DataFrame(values[place], rows.index, array[opened.array.dims[0]].to_index(), copy=False)
        empty = np.isnan(values).all(axis=1)[place]
    else:
        result = pd.Series(values[place, codes], rows.index, name=opened.name)
        empty = result.isna().to_numpy()
    if empty.any():
        rows.log.warn(why_empty(opened, rows, empty, steps, periods, codes), DataWarning)
    result = result.reindex(rows.source.index) if rows.dropped else result
    result.attrs = {"warnings": rows.log.warnings, "notes": rows.log.notes}
    return result


# `read_grid`: one variable of a grid, with its dates and in its unit.


def _following(first: Any, count: int) -> pd.Index:
    """Consecutive years, months or days, by how the first is spelt."""
    text = str(first).removesuffix(" 00:00:00")
    if re.fullmatch(r"\d{4}", text):
        return pd.Index(int(text) + np.arange(count))
    if re.fullmatch(r"\d{4}-\d\d(-\d\d)?", text) and not pd.isna(pd.to_datetime(text, errors="coerce")):
        return pd.period_range(text, periods=count, freq="M" if len(text) == 7 else "D")
    raise InputError(f"The first band's date is written 1983, 1983-01 or 1983-01-01, not {first!r}.")


def _check_agree(own: pd.Index, given: pd.Index) -> None:
    """Each of the grid's own dates must lie in the period that it is given, or near the stamp."""
    if not isinstance(own, pd.DatetimeIndex) or given.dtype.kind in "iu":
        years = [pd.Index([str(label)[:4] for label in index]) for index in (own, given)]
        agree = years[0] == years[1]
    elif isinstance(given, pd.PeriodIndex):
        agree = own.to_period(given.freq) == given
    else:
        stamps = pd.to_datetime(given.astype(str), errors="coerce", format="mixed")
        unit = "M" if own.to_period("M").is_unique else "D"
        agree = own.to_period(unit) == stamps.to_period(unit)
    if not agree.all():
        at = int(agree.argmin())
        raise InputError(
            f"The grid has its own dates, from its files or their names, and dates= gives {given[at]} for "
            f"its {own[at]}. Leave dates= out; if its own are wrong, replace them with .assign_coords()."
        )


def dated(array: Any, dates: Any) -> Any:
    """Label the bands; one date is the first of consecutive days, months or years."""
    steps = [dim for dim in array.dims if dim not in (map_dimensions(array) or ())]
    along = max(steps, key=array.sizes.get, default=None)
    count = array.sizes.get(along, 1)
    given = _following(dates, count) if np.ndim(dates) == 0 else pd.Index(dates)
    if len(given) != count:
        raise InputError(f"The grid has {count:,} bands, and dates= has {len(given):,}.")
    index = given.to_timestamp() if isinstance(given, pd.PeriodIndex) else given
    if along is None:
        return array.expand_dims(time=index)
    own = array.indexes.get(along)
    if isinstance(own, pd.DatetimeIndex) or along == "year":
        first = np.s_[: 1 if np.ndim(dates) == 0 else None]
        _check_agree(own[first], given[first])
        return array.rename({along: "time"}) if along == "year" else array
    array = without_reach(array, along).drop_vars(along, errors="ignore")
    return array.rename({along: "time"}).assign_coords(time=index.rename("time"))


@checked_keywords
def read_grid(
    source: GridLike,
    *,
    variable: str | None = None,
    dates: Any = None,
    units: str | None = None,
    combine: Literal["mean", "sum"] | None = None,
    chunks: Any = None,
) -> Any:
    """Open a gridded product without reading its values.

    Parameters
    ----------
    source : path, folder, pattern, list of paths, DataArray or Dataset
        netCDF, Zarr or GeoTIFF. Several files are joined in the order of time, and in the first one's unit.
        Dates are taken from the names of a GeoTIFF's bands, or of files with one band each.
    variable : str, optional
        Needed where a file has several.
    dates : sequence or str, optional
        For a grid without dates: a date or period for each band; or the first of consecutive days, months or
        years, written as "1983-01-01", "1983-01" or "1983".
    units : str, optional
        Such as "mm" or "degC". The values are converted from the file's own unit, and a rate is multiplied by
        its step's length. If the file states no unit, this is taken for it.
    combine : {"mean", "sum"}, optional
        What a field's longer period takes of the grid's steps, in place of what the file says.
    chunks : optional
        As in `xarray.open_dataset`. Values are then read through Dask.

    Returns
    -------
    xarray.DataArray
        Packed integers are unpacked, and fill values are NaN. A step with bounds is stamped at its start.
    """
    if chunks is not None:
        needs("dask.array")
    array = unpacked(chosen(open_variables(source, chunks), variable))
    array = array if dates is None else dated(array, dates)
    array = array if units is None else converted(array, check_unit(units), Log())
    return array if combine is None else array.assign_attrs(combine=combine)
