"""NOAA's tables: its flags, its totals of several days, and the three sets of units in one layout."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.options import check_choice
from bayes_misalign.data.io.codes import Codes, Missing, are_usual_codes
from bayes_misalign.data.units import COLDEST_C, HOTTEST_C, WETTEST_DAY_MM, Conversion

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
