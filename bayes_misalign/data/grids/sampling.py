"""`sample_grid`: a grid's values for the rows of a table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_misalign.core.errors import DataWarning, InputError, Log
from bayes_misalign.core.labels import distinct_rows
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.data.geo.coordinates import (
    GEOMETRY,
    Coordinates,
    add_coordinates,
    checked_positions,
    geometry_of,
)
from bayes_misalign.data.geo.joining import join_places
from bayes_misalign.data.geo.polygons import in_one_piece
from bayes_misalign.data.grids.density import open_density
from bayes_misalign.data.grids.files import GridLike, chosen, needs, open_variables
from bayes_misalign.data.grids.grid import Grid, Targets
from bayes_misalign.data.grids.rows import check_inside, why_empty
from bayes_misalign.data.io.codes import Missing
from bayes_misalign.data.tables.table import Columns, Keys, Table, TableLike, column_names
from bayes_misalign.data.time.frequencies import Frequency
from bayes_misalign.data.time.periods import Calendar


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
