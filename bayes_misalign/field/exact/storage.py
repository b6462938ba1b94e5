"""Saving and restoring a grid: its values as they were read, with its cells and its steps."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayes_misalign.core.errors import Log
from bayes_misalign.core.files import PathLike
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.netcdf import write_file
from bayes_misalign.data.grids.axes import Axes, Axis
from bayes_misalign.data.grids.grid import Grid
from bayes_misalign.data.grids.steps import Timing
from bayes_misalign.data.grids.values import Values
from bayes_misalign.data.io.codes import Codes
from bayes_misalign.data.time.periods import Calendar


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
