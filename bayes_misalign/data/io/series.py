"""Stations' time series in netCDF, under the CF conventions."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.limits import check_size
from bayes_misalign.data.cf import interpreted, without_reach


def time_series(dataset: Any, log: Log) -> pd.DataFrame:
    """A CF time series as a row for each station and time, with station, date, lon and lat."""
    dataset = interpreted(dataset)
    roles = {"timeseries_id": "station", "time": "date", "longitude": "lon", "latitude": "lat"}
    known = {
        name: roles.get(item.attrs.get("cf_role") or item.attrs.get("standard_name") or name)
        for name, item in dataset.variables.items()
    }
    times = [
        name
        for name, item in dataset.variables.items()
        if item.dtype.kind == "M" and item.ndim <= 2 and not str(name).endswith(("bnds", "bounds"))
    ]
    if not times:
        raise InputError(
            "The dataset has no dates of the ordinary calendar, so it is no time series of stations."
        )
    # Ragged layouts say which observations are each station's, by counts or by an index.
    for item in list(dataset.variables.values()):
        if (along := item.attrs.get("sample_dimension")) and item.dims[0] in dataset.dims:
            if item.values.sum() != dataset.sizes.get(along):
                raise InputError(f"The stations' counts in the dataset do not add up to its {along}.")
            dataset = dataset.isel(
                {item.dims[0]: type(item)(along, np.repeat(np.arange(item.size), item.values))}
            )
        elif (owner := item.attrs.get("instance_dimension")) in dataset.dims:
            dataset = dataset.isel({owner: item.astype(int)})
    measured = [
        name
        for name, item in dataset.data_vars.items()
        if set(dataset[times[0]].dims) <= set(item.dims) and not str(name).endswith(("bnds", "bounds"))
    ]
    dims = {dim for name in measured for dim in dataset[name].dims}
    if not measured or len(dims) > 2:
        raise InputError(
            "The dataset is no time series of stations: its variables do not run by station and time alone."
        )
    check_size(
        "A time series",
        "cells in a table",
        math.prod(dataset.sizes[dim] for dim in dims) * len(dataset.variables),
        "Take a part.",
    )
    for dim in dims:
        dataset = without_reach(dataset, dim)
    table = dataset.drop_dims([dim for dim in dataset.dims if dim not in dims]).to_dataframe().reset_index()
    names = {name: role for name, role in (known | {times[0]: "date"}).items() if role and name in table}
    table = table.drop(
        columns=[role for name, role in names.items() if role != name and role in table]
    ).rename(columns=names)
    if "station" in table:
        table["station"] = table["station"].map(
            lambda cell: cell.decode().strip() if isinstance(cell, bytes) else cell
        )
    units = ", ".join(f"{name} in {dataset[name].attrs.get('units', 'no stated unit')}" for name in measured)
    log.note(f"Read as a time series of stations, with {units}.")
    stated = {name: dataset[name].attrs.get("units") for name in measured}
    table.attrs = {"units": {name: unit for name, unit in stated.items() if isinstance(unit, str)}}
    return table
