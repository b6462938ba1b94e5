"""The weather services' tables. Each keeps its own columns, and gains ours, such as rain_mm."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import Log, first_few
from bayes_misalign.data.io.codes import Missing
from bayes_misalign.data.io.ghcn import read_ghcn
from bayes_misalign.data.io.noaa import OURS, blank, numbers_in, read_noaa, with_totals_spread

_ECAD = {"RR": "rain_mm", "TX": "tmax_c", "TN": "tmin_c", "TG": "tavg_c"}
_DWD = {"RSK": "rain_mm", "RS": "rain_mm", "TXK": "tmax_c", "TNK": "tmin_c", "TMK": "tavg_c"}
_DWD_STATION = re.compile(
    r"^ *(\d+) +(\d{8}) +(\d{8}) +(-?\d+) +(-?[\d.]+) +(-?[\d.]+) +(.*?)(?: {2,}(\S.*?))?(?: {2,}.*)?\s*$",
    re.M,
)
Columns = dict[str, Any]


def _plain_ids(column: pd.Series) -> pd.Series:
    """One of a service's files pads its ids with zeros, and another does not."""
    return column.astype(str).str.lstrip("0")


def _dates(column: pd.Series, layout: str) -> pd.Series:
    return pd.to_datetime(column.astype(str), format=layout, errors="coerce")


def _ecad(table: pd.DataFrame, name: str, log: Log) -> Columns:
    added: Columns = {}
    if "STAID" in table or not (named := re.search(r"STAID(\d+)", name)):
        added["station"] = _plain_ids(table["STAID" if "STAID" in table else "SOUID"])
    else:
        added["station"] = named[1].lstrip("0")
    for element in (element for element in table if f"Q_{element}" in table):
        blank(
            table,
            element,
            (numbers_in(table[element]) == -9999) | (numbers_in(table[f"Q_{element}"]) == 9),
            "missing",
            log,
        )
        blank(table, element, numbers_in(table[f"Q_{element}"]) == 1, "suspect", log)
        if element in _ECAD:
            added[_ECAD[element]] = numbers_in(table[element]) / 10
            log.note(f"Read as ECA&D's, with {element} in tenths; {_ECAD[element]} is added.")
    return added


def _degrees(column: pd.Series) -> pd.Series:
    parts = column.str.lstrip("+-").str.split(":", expand=True).astype(float)
    return np.where(column.str.startswith("-"), -1, 1) * (parts[0] + parts[1] / 60 + parts[2] / 3600)


def _dwd(table: pd.DataFrame, log: Log) -> Columns:
    for name in table:
        table[name] = table[name].mask(numbers_in(table[name]) == -999)
    present = [name for name in _DWD if name in table]
    log.note(
        "Read as DWD's, in mm and degrees Celsius, with -999 as missing; "
        f"{first_few(map(_DWD.get, present))} are added."
    )
    added = {"station": _plain_ids(table["STATIONS_ID"]), "date": table["MESS_DATUM"]}
    return added | {_DWD[name]: numbers_in(table[name]) for name in present}


def _epa(table: pd.DataFrame, measure: str, log: Log) -> Columns:
    named = {name.lower().replace("_", " "): table[name] for name in table}
    partial = (
        numbers_in(named["percent complete"]) < 75
        if "percent complete" in named
        else pd.Series(False, table.index)
    )
    units = first_few(named["units"].dropna().unique()) if "units" in named else "its own units"
    log.note(
        f"Read as the EPA's, in {units}. concentration is added, less {partial.sum():,} days that are under "
        "75% complete, and is the mean of a site's monitors."
    )
    # Its dates put the month first, which a few days alone would not show.
    table["Date"] = _dates(table["Date"], "%m/%d/%Y").dt.strftime("%Y-%m-%d").fillna(table["Date"])
    added = {
        ours: named[theirs]
        for theirs, ours in {"site longitude": "lon", "site latitude": "lat"}.items()
        if theirs in named
    }
    monitors = numbers_in(table[measure]).mask(partial).groupby([table["Site ID"], table["Date"]])
    return added | {"station": table["Site ID"], "concentration": monitors.transform("mean")}


def without_title(text: str, name: str) -> tuple[str, str]:
    """ECA&D's or Open-Meteo's text with its title emptied; the file's name, or the station in that title."""
    meteo = re.match(r"\W?(location_id,)?latitude,longitude,elevation,utc_offset", text)
    header = re.search(
        r"(?m)^(location_id,)?time," if meteo else r"(?m)^ *(STAID|SOUID) *, *[A-Z]+ *,", text[:10_000]
    )
    if header is None:
        return text, name
    title = text[: header.start()]
    station = re.search(r"STAID: *(\d+)", title)
    return "\n" * title.count("\n") + text[header.start() :], f"STAID{station[1]}" if station else name


def with_our_columns(
    table: pd.DataFrame, name: str, units: str | None, missing: Missing, log: Log
) -> pd.DataFrame:
    """Recognise a service's table by its columns, apply its codes and flags, and say what units were read."""
    columns = set(table)
    measures = [name for name in table if str(name).endswith("Concentration")]
    if {"STATION", "DATE"} <= columns and columns & set(OURS):
        return read_noaa(table, units, missing, log)
    if {"SOUID", "DATE"} <= columns:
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
        table = pd.DataFrame(_DWD_STATION.findall(re.sub(r"(?m)^(.{200}).+", r"\1", text)), columns=names)
        return table.assign(station=_plain_ids(table["station"])).astype(dict.fromkeys(names[3:6], float))
    if (table := read_ghcn(text, name, log)) is None:
        return None
    table = table.assign(**{ours: table[theirs] for theirs, ours in OURS.items() if theirs in table})
    if "MDPR" not in table:
        return table
    return with_totals_spread(
        table, ["station", "date"], table["MDPR"], table.get("DAPR", table["MDPR"] * np.nan), log
    )


def is_service_header(names: list[str]) -> bool:
    """Whether a table with these columns must be read whole, for its flags and units."""
    return any(
        keys <= set(names) for keys in ({"STATION", "DATE"}, {"SOUID"}, {"Site ID"}, {"ID", "ELEMENT"})
    )
