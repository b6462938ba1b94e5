"""The weather services' tables. Each keeps its own columns, and gains ours, such as rain_mm."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.data.io.ghcn import read_ghcn

_NOAA = {"PRCP": "rain_mm", "TMAX": "tmax_c", "TMIN": "tmin_c", "TAVG": "tavg_c"}
_ECAD = {"RR": "rain_mm", "TX": "tmax_c", "TN": "tmin_c", "TG": "tavg_c"}
_DWD = {"RSK": "rain_mm", "RS": "rain_mm", "TXK": "tmax_c", "TNK": "tmin_c", "TMK": "tavg_c"}
_DWD_STATION = re.compile(
    r"^ *(\d+) +(\d{8}) +(\d{8}) +(-?\d+) +(-?[\d.]+) +(-?[\d.]+) +(.*?)(?: {2,}(\S.*?))?(?: {2,}.*)?\s*$",
    re.M,
)
Columns = dict[str, Any]


def _numbers(column: pd.Series) -> pd.Series:
    return pd.to_numeric(column, errors="coerce").astype(float)


def _plain_ids(column: pd.Series) -> pd.Series:
    """One of a service's files pads its ids with zeros, and another does not."""
    return column.astype(str).str.lstrip("0")


def _dates(column: pd.Series, layout: str) -> pd.Series:
    return pd.to_datetime(column.astype(str), format=layout, errors="coerce")


def _blank(table: pd.DataFrame, column: str, gone: pd.Series, why: str, log: Log) -> None:
    if count := int((gone & table[column].notna()).sum()):
        table[column] = table[column].mask(gone)
        log.note(f"Dropped {count:,} values of {column} that the service marks as {why}.")


def _noaa_units(
    table: pd.DataFrame, monthly: bool
) -> tuple[str, Callable[[str, pd.Series], pd.Series]] | None:
    """NOAA serves one layout in three sets of units, which only the decimals tell apart."""
    decimals = {
        name: table[name].dropna().str.partition(".")[2].str.len().max()
        for name in _NOAA
        if name in table and table[name].notna().any()
    }
    rain = decimals.pop("PRCP", None)
    heat = max(decimals.values(), default=None)
    if rain == 2 or (rain is None and heat == 0 and "LATITUDE" not in table):
        return "inches and degrees Fahrenheit", lambda name, x: 25.4 * x if name == "PRCP" else (x - 32) / 1.8
    if rain == 0 and not heat and not monthly:
        return "tenths of mm and of degrees Celsius", lambda name, x: x / 10
    if rain == 1 or (heat and not monthly):
        return "mm and degrees Celsius", lambda name, x: x
    return None


def _noaa(table: pd.DataFrame, log: Log) -> Columns:
    monthly = len(str(table["DATE"].iloc[0])) <= 7
    for name in (name for name in table if f"{name}_ATTRIBUTES" in table):
        flags = table[f"{name}_ATTRIBUTES"].fillna("").str.split(",")
        # A month's flags begin with its missing days, and only those with four parts hold a quality flag.
        quality = flags.str[2].where(flags.str.len() == 4) if monthly else flags.str[1]
        if name in _NOAA or not monthly:
            _blank(
                table,
                name,
                quality.astype("string").fillna("").str.strip().ne("").astype(bool),
                "failing its quality checks",
                log,
            )
    added = {
        ours: table[theirs]
        for theirs, ours in {"LONGITUDE": "lon", "LATITUDE": "lat"}.items()
        if theirs in table
    }
    if (units := _noaa_units(table, monthly)) is None:
        log.note("Read as NOAA's, but its units cannot be told, so its columns are as they were.")
        return added
    present = [name for name in _NOAA if name in table]
    log.note(
        f"Read as NOAA's, with {', '.join(present)} in {units[0]}; "
        f"{', '.join(map(_NOAA.__getitem__, present))} are added."
    )
    return added | {_NOAA[name]: units[1](name, _numbers(table[name])).round(6) for name in present}


def _ecad(table: pd.DataFrame, name: str, log: Log) -> Columns:
    added: Columns = {}
    if "STAID" in table or not (named := re.search(r"STAID(\d+)", name)):
        added["station"] = _plain_ids(table["STAID" if "STAID" in table else "SOUID"])
    else:
        added["station"] = named[1].lstrip("0")
    for element in (element for element in table if f"Q_{element}" in table):
        _blank(
            table,
            element,
            (_numbers(table[element]) == -9999) | (_numbers(table[f"Q_{element}"]) == 9),
            "missing",
            log,
        )
        _blank(table, element, _numbers(table[f"Q_{element}"]) == 1, "suspect", log)
        if element in _ECAD:
            added[_ECAD[element]] = _numbers(table[element]) / 10
            log.note(f"Read as ECA&D's, with {element} in tenths; {_ECAD[element]} is added.")
    return added


def _degrees(column: pd.Series) -> pd.Series:
    parts = column.str.lstrip("+-").str.split(":", expand=True).astype(float)
    return np.where(column.str.startswith("-"), -1, 1) * (parts[0] + parts[1] / 60 + parts[2] / 3600)


def _dwd(table: pd.DataFrame, log: Log) -> Columns:
    for name in table:
        table[name] = table[name].mask(_numbers(table[name]) == -999)
    present = [name for name in _DWD if name in table]
    log.note(
        "Read as DWD's, in mm and degrees Celsius, with -999 as missing; "
        f"{first_few(map(_DWD.get, present))} are added."
    )
    added = {"station": _plain_ids(table["STATIONS_ID"]), "date": table["MESS_DATUM"]}
    return added | {_DWD[name]: _numbers(table[name]) for name in present}


def _epa(table: pd.DataFrame, measure: str, log: Log) -> Columns:
    named = {name.lower().replace("_", " "): table[name] for name in table}
    partial = (
        _numbers(named["percent complete"]) < 75
        if "percent complete" in named
        else pd.Series(False, table.index)
    )
    units = first_few(named["units"].dropna().unique()) if "units" in named else "its own units"
    log.note(
        f"Read as the EPA's, in {units}. concentration is added, less {partial.sum():,} days that are under "
        "75% complete."
    )
    # Its dates put the month first, which a few days alone would not show.
    table["Date"] = _dates(table["Date"], "%m/%d/%Y").dt.strftime("%Y-%m-%d").fillna(table["Date"])
    added = {
        ours: named[theirs]
        for theirs, ours in {"site longitude": "lon", "site latitude": "lat"}.items()
        if theirs in named
    }
    return added | {"station": table["Site ID"], "concentration": _numbers(table[measure]).mask(partial)}


def with_our_columns(table: pd.DataFrame, name: str, log: Log) -> pd.DataFrame:
    """Recognise a service's table by its columns, apply its codes and flags, and say what units were read."""
    columns = set(table)
    measures = [name for name in table if str(name).endswith("Concentration")]
    if {"STATION", "DATE"} <= columns and columns & set(_NOAA):
        added = _noaa(table, log)
    elif {"SOUID", "DATE"} <= columns:
        added = _ecad(table, name, log)
    elif {"STAID", "LAT", "LON"} <= columns and table["LAT"].str.count(":").eq(2).all():
        table = table.assign(LAT=_degrees(table["LAT"]), LON=_degrees(table["LON"]))
        added = {"station": _plain_ids(table["STAID"])}
    elif {"STATIONS_ID", "MESS_DATUM"} <= columns:
        added = _dwd(table, log)
    elif {"Date", "Site ID"} <= columns and measures:
        added = _epa(table, measures[0], log)
    else:
        return table
    taken = {str(column).lower() for column in table}
    return table.assign(**{key: values for key, values in added.items() if key not in taken})


def read_own_layout(text: str, name: str, log: Log) -> pd.DataFrame | None:
    """A text that is no delimited table with a header: GHCN-Daily's, or DWD's list of stations."""
    if text.startswith("Stations_id von_datum"):
        names = ["station", "first_date", "last_date", "elevation_m", "lat", "lon", "name", "state"]
        table = pd.DataFrame(_DWD_STATION.findall(text), columns=names)
        return table.assign(station=_plain_ids(table["station"])).astype(dict.fromkeys(names[3:6], float))
    if (table := read_ghcn(text, name, log)) is None:
        return None
    return table.assign(**{ours: table[theirs] for theirs, ours in _NOAA.items() if theirs in table})


def is_service_header(names: list[str]) -> bool:
    """Whether a table with these columns must be read whole, for its flags and units."""
    return any(
        keys <= set(names) for keys in ({"STATION", "DATE"}, {"SOUID"}, {"Site ID"}, {"ID", "ELEMENT"})
    )


def time_series(dataset: Any, log: Log) -> pd.DataFrame:
    """A CF time series as a row for each station and time, with station, date, lon and lat."""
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
    return table
