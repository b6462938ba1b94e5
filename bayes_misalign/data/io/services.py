"""The weather services' tables. Each keeps its own columns, and gains ours, such as rain_mm."""

import io
import math
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError, Log, check_size, first_few
from bayes_misalign.core.options import check_choice
from bayes_misalign.data.conventions import (
    COLDEST_C,
    HOTTEST_C,
    WETTEST_DAY_MM,
    Conversion,
    interpreted,
    without_reach,
)
from bayes_misalign.data.io.numbers import Codes, Missing, are_usual_codes

# GHCN-Daily: its fixed-width files, its CSV with a row for each element, and its list of stations.

_ID = r"[A-Z]{2}[0-9A-Z_-]{9}"
_MONTH_OF_DAYS = re.compile(rf"{_ID}\d{{6}}[A-Z0-9*]{{4}}[ \d-]{{5}}")
_ELEMENT_ROW = re.compile(rf'(?:"?ID"?,[^\n]*\n)?"?{_ID}"?,"?\d{{8}}"?,"?[A-Z0-9*]{{4}}"?,')
_STATION_ROW = re.compile(rf"{_ID} [ \d.-]{{8}} [ \d.-]{{9}} [ \d.-]{{6}} ")
_WIDTH = 269
_DAYS = 31
_MISSING = -9999
# The elements that are stored in tenths, and their units afterwards.
IN_TENTHS = dict.fromkeys(
    ["TMAX", "TMIN", "TAVG", "TOBS", "MNPN", "MXPN", "ADPT", "AWBT", "MDTN", "MDTX"], "C"
)
IN_TENTHS |= {f"S{end}{cover}{depth}": "C" for end in "NX" for cover in range(9) for depth in range(1, 8)}
IN_TENTHS |= dict.fromkeys(["ASLP", "ASTP"], "hPa")
IN_TENTHS |= dict.fromkeys(["PRCP", "EVAP", "MDPR", "MDEV", "THIC", "WESD", "WESF"], "mm")
IN_TENTHS |= dict.fromkeys(["AWND", "WSF1", "WSF2", "WSF5", "WSFG", "WSFI", "WSFM"], "m/s")


def _by_element(rows: pd.DataFrame, name: str, log: Log) -> pd.DataFrame:
    """From station, date, element, value and whether it was flagged, to a column for each element."""
    rows = rows[(rows["value"] != _MISSING) & rows["date"].notna()]
    if flagged := int(rows["flagged"].sum()):
        log.note(f"{name}: dropped {flagged:,} readings that failed quality checks, or are only presumed.")
    days = rows.groupby(["station", "date"]).ngroups
    check_size("A service's file", "cells in a table", days * rows["element"].nunique(), "Read it in parts.")
    values = rows["value"].mask(rows["flagged"]) / np.where(rows["element"].isin(list(IN_TENTHS)), 10, 1)
    table = values.groupby([rows["station"], rows["date"], rows["element"]]).first().unstack()
    units = ", ".join(f"{element} in {unit}" for element, unit in IN_TENTHS.items() if element in table)
    log.note(f"Read as GHCN-Daily, from tenths: {units or 'no element'}.")
    return table.rename_axis(columns=None).reset_index()


def _fixed_width(text: str) -> pd.DataFrame:
    lines = [line.ljust(_WIDTH)[:_WIDTH] for line in text.splitlines() if line.strip()]
    cells = np.frombuffer("".join(lines).encode("ascii", "replace"), dtype="S1").reshape(-1, _WIDTH)
    days = cells[:, 21:].reshape(-1, _DAYS, 8)
    numbers = np.char.strip(np.ascontiguousarray(days[..., :5]).view("S5").ravel())
    months = np.repeat(
        np.array([f"{line[11:15]}-{line[15:17]}" for line in lines], dtype="datetime64[M]"), _DAYS
    )
    dates = months.astype("datetime64[D]") + np.tile(np.arange(_DAYS), len(lines)).astype("timedelta64[D]")
    return pd.DataFrame(
        {
            "station": np.repeat([line[:11] for line in lines], _DAYS),
            "date": pd.Series(dates.astype("datetime64[s]")).where(dates.astype("datetime64[M]") == months),
            "element": np.repeat([line[17:21] for line in lines], _DAYS),
            "value": np.where(numbers == b"", str(_MISSING).encode(), numbers).astype(float),
            "flagged": ((days[..., 6] != b" ") | (days[..., 5] == b"P")).ravel(),
        }
    )


def _element_rows(text: str) -> pd.DataFrame:
    header = int(text.lstrip('"').startswith("ID"))
    cells = pd.read_csv(io.StringIO(text), header=None, skiprows=header, dtype=str, keep_default_na=False)
    columns = {"station": cells[0], "date": pd.to_datetime(cells[1], format="%Y%m%d"), "element": cells[2]}
    flagged = (cells[5].str.strip() != "") | (cells[4] == "P") if 5 in cells else False
    return pd.DataFrame(columns | {"value": cells[3].astype(float), "flagged": flagged})


def read_ghcn(text: str, name: str, log: Log) -> pd.DataFrame | None:
    """The readings or the stations in a text of one of these layouts; None for any other."""
    if _MONTH_OF_DAYS.match(text):
        return _by_element(_fixed_width(text), name, log)
    if _ELEMENT_ROW.match(text):
        return _by_element(_element_rows(text), name, log)
    if not _STATION_ROW.match(text):
        return None
    spans = {
        "station": (0, 11),
        "lat": (12, 20),
        "lon": (21, 30),
        "elevation_m": (31, 37),
        "state": (38, 40),
        "name": (41, 71),
    }
    table = pd.read_fwf(
        io.StringIO(text), colspecs=list(spans.values()), names=list(spans), keep_default_na=False
    )
    return table.assign(elevation_m=table["elevation_m"].mask(table["elevation_m"] == -999.9))


# NOAA's tables: its flags, its totals of several days, and the three sets of units in one layout.

OURS = {"PRCP": "rain_mm", "TMAX": "tmax_c", "TMIN": "tmin_c", "TAVG": "tavg_c"}
# The Global Summary of the Day is always in inches and degrees Fahrenheit.
_SUMMARY = {"PRCP": "rain_mm", "MAX": "tmax_c", "MIN": "tmin_c", "TEMP": "tavg_c"}
_MOST_DAYS = 62
# How much likelier than any other a set of units must be, to be taken unasked.
_ODDS = 50


class UnitSet(NamedTuple):
    """Conversions to mm and Celsius, and the steps in which NOAA gives each."""

    words: str
    rain: Conversion
    heat: Conversion
    rain_step: float
    heat_step: float


UNIT_SETS = {
    "metric": UnitSet("mm and degrees Celsius", Conversion(), Conversion(), 0.1, 0.1),
    "standard": UnitSet(
        "inches and degrees Fahrenheit", Conversion(25.4), Conversion(1 / 1.8, -32 / 1.8), 0.01, 1
    ),
    "tenths": UnitSet("tenths of mm and of degrees Celsius", Conversion(0.1), Conversion(0.1), 1, 1),
}


def numbers_in(column: pd.Series) -> pd.Series:
    """A column of text as numbers, whichever its decimal mark, or NaN."""
    return pd.to_numeric(column.astype(str).str.replace(",", "."), errors="coerce").astype(float)


def blank(table: pd.DataFrame, column: str, gone: pd.Series, why: str, log: Log) -> None:
    """Empty some cells of a service's column, and count them."""
    if count := int((gone & table[column].notna()).sum()):
        table[column] = table[column].mask(gone)
        log.note(f"Dropped {count:,} values of {column} that the service marks as {why}.")


def _on_steps(values: np.ndarray, step: float) -> bool:
    return bool(np.allclose(values / step, np.round(values / step), rtol=0, atol=1e-3))


def _likelihood(units: UnitSet, rain: np.ndarray, heat: np.ndarray, days: int, monthly: bool) -> float:
    """Roughly how likely these units are to give the distinct values. How they were typed plays no part."""
    mm = units.rain(rain)
    celsius = units.heat(heat)
    series = [(rain[rain > 0], units.rain_step)] + [(heat[heat != 0], units.heat_step)] * (not monthly)
    rounder = sum(len(own) for own, step in series if step < 1 and _on_steps(own, 10 * step))
    long = days >= 180 and not monthly
    doubts = {
        "finer than NOAA gives them": 1e-4 if not all(_on_steps(*own) for own in series) else 1,
        "rounder by chance, or rounded": max(0.1**rounder, 0.01),
        "beyond the records": 0.0
        if len(heat) and np.mean((celsius > HOTTEST_C) | (celsius < COLDEST_C)) > 0.05
        else 1,
        "a deluge": 1e-5 if len(rain) and np.quantile(mm, 0.9) > (2500 if monthly else 400) else 1,
        "a furnace": 1e-3 if len(heat) and np.quantile(celsius, 0.9) > 47 else 1,
        "frost all the time": 0.02 if len(heat) and np.median(celsius) < 0 else 1,
        "cool and without seasons": 1e-3
        if long and len(heat) and np.ptp(celsius) < 12.5 and celsius.max() < 15
        else 1,
        "drizzle alone": 0.02 if long and len(rain) > 20 and mm.max() < 10 else 1,
    }
    return math.prod(doubts.values())


def _unit_set(columns: dict[str, pd.Series], days: int, monthly: bool) -> str | None:
    """The one set that the values leave."""
    distinct = {name: np.unique(own.dropna()) for name, own in columns.items()}
    distinct = {name: own[~are_usual_codes(own, 999)] for name, own in distinct.items()}
    rain = distinct.pop("PRCP", np.zeros(0))
    rain = rain[rain >= 0]
    heat = np.unique(np.concatenate([*distinct.values(), []]))
    if not rain.any() and not len(heat):
        return "metric"
    names = [name for name in UNIT_SETS if name != "tenths" or not monthly]
    likelihoods = {name: _likelihood(UNIT_SETS[name], rain, heat, days, monthly) for name in names}
    best, second = sorted(names, key=likelihoods.__getitem__, reverse=True)[:2]
    return best if likelihoods[best] >= _ODDS * likelihoods[second] and likelihoods[best] else None


def _flags(table: pd.DataFrame, name: str, monthly: bool) -> tuple[pd.Series, pd.Series]:
    """An element's flags of measurement and of quality."""
    none = pd.Series("", table.index)
    if f"{name}_ATTRIBUTES" in table:
        flags = table[f"{name}_ATTRIBUTES"].fillna("").astype(str).str.split(",")
        # A month's flags begin with its missing days, and only those with four parts hold a quality flag.
        found = [none, flags.str[2].where(flags.str.len() == 4)] if monthly else [flags.str[0], flags.str[1]]
    else:
        # Older downloads follow each element with a column for each flag.
        at = list(table).index(name)
        after = {str(own).partition(".")[0]: table[own] for own in list(table)[at + 1 : at + 3]}
        after = after if str(next(iter(after), "")).endswith(" Flag") else {}
        found = [after.get(f"{kind} Flag", none) for kind in ("Measurement", "Quality")]
    measurement, quality = (own.astype("string").fillna("").str.strip() for own in found)
    return measurement, quality


def _apply_flags(table: pd.DataFrame, monthly: bool, summary: bool, log: Log) -> None:
    if summary:
        flags = table.get("PRCP_ATTRIBUTES", pd.Series("", table.index)).astype(str).str.strip()
        return blank(table, "PRCP", flags.isin(["H", "I"]), "incomplete or not reported", log)
    for name in [
        own for own in table if own in (*OURS, "MDPR") or (f"{own}_ATTRIBUTES" in table and not monthly)
    ]:
        measurement, quality = _flags(table, name, monthly)
        blank(table, name, quality.ne("").astype(bool), "failing its quality checks", log)
        blank(table, name, measurement.eq("P").astype(bool), "missing, and only presumed to be zero", log)


def _uncoded(values: pd.Series, names: list[str], missing: Missing, summary: bool) -> pd.Series:
    """Without the codes that the user or NOAA declares."""
    coded = values.isin([99.99] if names[0] == "PRCP" else [9999.9]) if summary else values.abs().eq(9999)
    for name in names:
        coded |= Codes.of(missing, name).matches(values.to_numpy())
    return values.mask(coded)


def _in_our_unit(
    values: pd.Series, name: str, units: UnitSet, missing: Missing, monthly: bool, log: Log
) -> pd.Series:
    """Other codes are sought before the conversion disguises them."""
    rain = name in ("PRCP", "MDPR")
    converted = pd.Series((units.rain if rain else units.heat)(values.to_numpy()), values.index).round(6)
    low, high = (0, WETTEST_DAY_MM * (6 if monthly else 1)) if rain else (COLDEST_C, HOTTEST_C)
    impossible = (converted < low) | ((converted > high) & are_usual_codes(values.to_numpy()))
    if impossible.any():
        log.note(
            f"Dropped {impossible.sum():,} values of {name} that cannot be real "
            f"({first_few(values[impossible].unique(), 3)})."
        )
    values = values.mask(impossible)
    Codes.of(missing, name).refuse_suspects(
        values.to_numpy(), name, "NOAA's table", lambda at: f"rows {first_few(values.index[at])}"
    )
    return converted.mask(impossible)


def with_totals_spread(
    table: pd.DataFrame, keys: list[str], totals: pd.Series, days: pd.Series, log: Log
) -> pd.DataFrame:
    """Share each total of several days, in mm, among those of its days that have no reading of their own.

    `keys` are the columns of the gauge and the date, then any that a day without a row takes over.
    """
    dates = pd.to_datetime(table[keys[1]].astype(str), errors="coerce", format="ISO8601")
    usable = (totals.notna() & days.between(1, _MOST_DAYS) & dates.notna()).to_numpy()
    if lost := int(totals.notna().sum() - usable.sum()):
        log.note(f"{lost:,} totals of several days (MDPR) lack a usable number of days, and are not used.")
    if not usable.any():
        return table
    source = np.repeat(np.flatnonzero(usable), days[usable].astype(int))
    check_size("A service's file", "cells in a table", len(source) * table.shape[1], "Read it in parts.")
    when = dates.iloc[source] - pd.to_timedelta(np.arange(len(source)) - np.searchsorted(source, source), "D")
    rows = pd.Series(np.arange(len(table)), pd.MultiIndex.from_arrays([table[keys[0]], dates]))
    wanted = pd.MultiIndex.from_arrays([table[keys[0]].iloc[source], when])
    row = rows[~rows.index.duplicated()].reindex(wanted, fill_value=-1).to_numpy()
    rain = np.append(
        table["rain_mm"].to_numpy(float) if "rain_mm" in table else np.full(len(table), np.nan), np.nan
    )
    unread = np.isnan(rain[row])
    left = totals.to_numpy()[source] - np.bincount(source, np.nan_to_num(rain[row]))[source]
    share = left.clip(0) / np.bincount(source, unread).clip(1)[source]
    rain[row[unread]] = share[unread]
    spelt = (
        when
        if table[keys[1]].dtype.kind == "M"
        else when.dt.strftime("%Y-%m-%d" if "-" in str(table[keys[1]].iloc[0]) else "%Y%m%d")
    )
    added = table[keys].iloc[source].assign(**{keys[1]: spelt.to_numpy(), "rain_mm": share})[row < 0]
    log.note(f"{usable.sum():,} totals of several days (MDPR) were shared evenly among their days.")
    return pd.concat([table.assign(rain_mm=rain[:-1]), added])


def read_noaa(table: pd.DataFrame, units: str | None, missing: Missing, log: Log) -> pd.DataFrame:
    """A daily or monthly download, with our columns added."""
    check_choice("set of NOAA's units", units, [None, *UNIT_SETS])
    monthly = len(str(table["DATE"].iloc[0])) <= 7
    summary = "FRSHTT" in table or {"TEMP", "MAX", "MIN"} <= set(table)
    ours = {name: own for name, own in (_SUMMARY if summary else OURS).items() if name in table}
    taken = {str(name).lower() for name in table}
    read = {
        name: _uncoded(numbers_in(table[name]), [name, own], missing, summary) for name, own in ours.items()
    }
    units = "standard" if summary else units or _unit_set(read, table["DATE"].nunique(), monthly)
    _apply_flags(table, monthly, summary, log)
    places = {
        own: table[name] for name, own in {"LONGITUDE": "lon", "LATITUDE": "lat"}.items() if name in table
    }
    table = table.assign(**{own: values for own, values in places.items() if own not in taken})
    if units is None:
        message = (
            "The file is NOAA's, which states no units, and its values fit several. Give units= (--units) "
            f"as {first_few(map(repr, UNIT_SETS))}."
        )
        if "PRCP" in table or not monthly:
            raise InputError(message)
        log.note(message)
        return table
    chosen = UNIT_SETS[units]
    log.note(
        f"Read as NOAA's, with {', '.join(ours)} in {chosen.words}; {', '.join(ours.values())} are added."
    )
    for name, own in ours.items():
        if own not in taken:
            table[own] = _in_our_unit(
                read[name].where(table[name].notna()), name, chosen, missing, monthly, log
            )
    if "MDPR" not in table or monthly or "rain_mm" in taken:
        return table
    totals = _uncoded(numbers_in(table["MDPR"]), ["MDPR"], missing, False)
    totals = _in_our_unit(totals, "MDPR", chosen, missing, monthly, log)
    keys = [name for name in ("STATION", "DATE", "LONGITUDE", "LATITUDE", "lon", "lat") if name in table]
    return with_totals_spread(table, keys, totals, numbers_in(table.get("DAPR", totals * np.nan)), log)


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


# Stations' time series in netCDF, under the CF conventions.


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
