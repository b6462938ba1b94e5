"""GHCN-Daily: its fixed-width files, its CSV with a row for each element, and its list of stations."""

import io
import re

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import Log
from bayes_misalign.core.limits import check_size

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
