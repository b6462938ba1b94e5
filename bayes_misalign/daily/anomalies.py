"""`anomaly`: each reading against its own gauge's normal."""

import os
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bayes_misalign.core.errors import DataWarning, InputError, Log, first_few
from bayes_misalign.core.options import check_count, checked_keywords
from bayes_misalign.data.io.files import names_files
from bayes_misalign.data.io.numbers import Missing
from bayes_misalign.data.io.reading import read_table
from bayes_misalign.data.periods import Calendar
from bayes_misalign.data.places import Frame
from bayes_misalign.data.table import Columns, Table, TableLike, column_names

# A gauge that read this share of the baseline is taken as it is, and lends its years to others.
_WHOLE = 0.8
_REFERENCES = 8


def _reference(whole: np.ndarray, points: np.ndarray | None, is_whole: np.ndarray, gauge: int) -> np.ndarray:
    """By period, the mean standardised anomaly of the nearest gauges with whole records, or of all."""
    if points is not None:
        count = min(_REFERENCES, whole.shape[1])
        whole = whole[:, np.ravel(KDTree(points[is_whole]).query(points[gauge], k=count)[1])]
    return np.nansum(whole, axis=1) / np.isfinite(whole).sum(axis=1).clip(1)


def _normals(base: np.ndarray, points: np.ndarray | None, fewest: int) -> tuple[np.ndarray, np.ndarray]:
    """Each gauge's mean and standard deviation over all the baseline's periods; NaN where they cannot be had.

    A short record is extended by its regression on its neighbours, who know how its years stood among all.
    """
    table = pd.DataFrame(base)
    count = table.count().to_numpy()
    mean, sd = (np.where(count >= fewest, own, np.nan) for own in (table.mean(), table.std()))
    is_whole = count >= max(_WHOLE * len(base), fewest)
    whole = (base[:, is_whole] - mean[is_whole]) / np.where(sd[is_whole] > 0, sd[is_whole], np.nan)
    for gauge in np.flatnonzero(~is_whole & (count >= fewest)):
        if not is_whole.any():
            mean[gauge] = np.nan
            continue
        reference = _reference(whole, points, is_whole, int(gauge))
        read = np.isfinite(base[:, gauge])
        (spread, shared), _ = np.cov(reference[read], base[read, gauge])
        slope = max(shared / spread, 0.0) if spread > 0 else 0.0
        mean[gauge] += slope * (reference.mean() - reference[read].mean())
        sd[gauge] = np.sqrt(max(sd[gauge] ** 2 + slope**2 * (reference.var(ddof=1) - spread), 0.0))
    return mean, sd


def _percentiles(
    values: np.ndarray, gauge: np.ndarray, base: np.ndarray, mean: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """The share of the baseline that lies below, with ties as halves."""
    found = np.full(len(values), np.nan)
    for own, rows in pd.Series(gauge).groupby(gauge).indices.items():
        if np.isfinite(mean[own]):
            sample = np.sort(base[np.isfinite(base[:, own]), own])
            if len(sample) < _WHOLE * len(base) and sample.std() > 0:
                sample = mean[own] + (sample - sample.mean()) * sd[own] / sample.std(ddof=1)
            ranks = sum(np.searchsorted(sample, values[rows], side) for side in ("left", "right"))
            found[rows] = 50 * ranks / len(sample)
    return found


def _in_baseline(
    table: Table, columns: list[str], baseline: Sequence[int] | None, log: Log
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's period by number, and whether it lies in the baseline."""
    codes, labels = table.labels(columns)
    if baseline is None:
        return codes, np.ones(len(codes), dtype=bool)
    reading = Calendar.of(labels, columns).ordering
    if np.shape(baseline) != (2,) or np.asarray(baseline).dtype.kind not in "iu" or reading is None:
        raise InputError(
            "baseline is a first and a last year, such as (1981, 2010), and period must hold years or dates."
        )
    years = np.asarray(reading.ordinals if reading.dates is None else reading.dates.year)
    inside = (years >= baseline[0]) & (years <= baseline[1])
    covered = len(set(years[inside]))
    asked = baseline[1] - baseline[0] + 1
    if not covered:
        raise InputError(f"{table.name} has no period in the baseline {baseline[0]} to {baseline[1]}.")
    if covered < _WHOLE * asked:
        log.warn(
            f"{table.name} covers only {covered} of the baseline's {asked} years, so the normals are of "
            "those.",
            DataWarning,
        )
    return codes, inside[codes]


def _points(table: Table, gauge: np.ndarray) -> np.ndarray | None:
    for names in (("lon", "lat"), ("longitude", "latitude"), ("x", "y")):
        if all(map(table.has, names)):
            raw = table.source.iloc[table.frame.index][list(map(table.spelling, names))].apply(
                pd.to_numeric, errors="coerce"
            )
            raw = raw.groupby(gauge).first().to_numpy(dtype=float)
            return Frame.around(raw, names[0] != "x").points(raw) if np.isfinite(raw).all() else None
    return None


@checked_keywords
def anomaly(
    table: TableLike,
    column: str,
    *,
    station: Columns = "station",
    kind: Literal["difference", "ratio", "log", "z", "percentile"] = "difference",
    name: str | None = None,
    baseline: Sequence[int] | None = None,
    period: Columns = "year",
    within: str | None = None,
    min_periods: int | None = None,
    missing: Missing = None,
) -> pd.DataFrame:
    """Add each reading's anomaly from its own gauge's normal.

    A gauge that read under 80% of the baseline has its normal corrected for the years that it lacks, from the
    nearest gauges with whole records (or from all of them, without columns lon and lat, or x and y).

    Parameters
    ----------
    table : DataFrame or path
        A row for each gauge and period, as `aggregate` returns.
    column : str
    station : str or list of str
    kind : {"difference", "ratio", "log", "z", "percentile"}
        "log" is that of the ratio. If some reading is zero, 1% of the mean reading is first added to all
        readings and normals. Percentiles run from 0 to 100.
    name : str, optional
        The new column; by default `column` followed by ``_anomaly``.
    baseline : pair of int, optional
        The first and last year of the normal; by default all.
    period : str or list of str
    within : str, optional
        A column, such as ``"month"``, each of whose values has a normal of its own.
    min_periods : int, optional
        A gauge with fewer readings in the baseline has no normal. By default 10, or most of a shorter
        baseline.
    missing : list or dict, optional
        As in `fit_field`.

    Returns
    -------
    DataFrame
        A copy of the table with the new column, which is missing where there is no reading or no normal.
    """
    log = Log()
    own = Table(read_table(table) if names_files(table) else table, "readings", log, missing)
    keys = column_names("station", station)
    periods = column_names("period", period)
    derived = within == "month" and not own.has("month")
    own.add_numbers(column)
    for key in [*keys, *periods, *column_names("within", None if derived else within)]:
        own.add_labels(key)
    own.keep((own.frame[column].notna() & own.groups.notna().all(axis=1)).to_numpy())
    values = own.frame[column].to_numpy()
    gauge, gauges = own.labels(keys, "/".join)
    time, inside = _in_baseline(own, periods, baseline, log)
    group = _months(own, periods)[time] if derived else own.labels(within)[0] if within else 0 * time
    if pd.MultiIndex.from_arrays([gauge, time, group]).duplicated().mean() > 0.1:
        raise InputError(
            f"{own.name} has several rows for a gauge and period. Name them all in period=, or give "
            'within="month".'
        )
    if kind in ("ratio", "log") and (values < 0).any():
        raise InputError(
            f"{column!r} is negative in rows {own.rows(values < 0)} of {own.name}, so it has no {kind}."
        )
    shift = 0.01 * values.mean() * (kind == "log" and (values == 0).any())
    if shift:
        log.note(
            f"{column} is zero in some rows, so {shift:.3g} was added to readings and normals before the log."
        )

    points = _points(own, gauge)
    found = np.full(len(own.source), np.nan)
    for rows in (np.flatnonzero(group == level) for level in np.unique(group)):
        used = rows[inside[rows]]
        base = np.full((len(np.unique(time[used])), len(gauges)), np.nan)
        base[np.unique(time[used], return_inverse=True)[1], gauge[used]] = values[used]
        fewest = (
            max(min(10, int(np.ceil(_WHOLE * len(base)))), 2)
            if min_periods is None
            else check_count("min_periods", min_periods, 2)
        )
        mean, sd = _normals(base, points, fewest)
        x = values[rows]
        normal = mean[gauge[rows]]
        spread = sd[gauge[rows]]
        with np.errstate(all="ignore"):
            ratio = (x + shift) / (normal + shift)
            kinds = {
                "difference": x - normal,
                "ratio": ratio,
                "log": np.log(ratio),
                "z": (x - normal) / spread,
            }
        found[own.frame.index[rows]] = (
            _percentiles(x, gauge[rows], base, mean, sd) if kind == "percentile" else kinds[kind]
        )
    lacking = ~np.isfinite(found[own.frame.index])
    if lacking.all():
        raise InputError(
            f"No gauge of {own.name} has enough of the baseline for a normal. Shorten it, or lower "
            "min_periods."
        )
    if lacking.any():
        log.warn(
            f"{lacking.sum():,} readings have no anomaly, since their gauge has too short a baseline or one "
            f"that never varies ({first_few(np.array(gauges)[np.unique(gauge[lacking])])}).",
            DataWarning,
        )
    result = own.source.copy()
    result[own.spelling(name or f"{column}_anomaly")] = np.where(np.isfinite(found), found, np.nan)
    result.attrs.update(warnings=log.warnings, notes=log.notes)
    return result


def _months(table: Table, columns: list[str]) -> np.ndarray:
    reading = Calendar.of(table.labels(columns)[1], columns).ordering
    if reading is None or reading.dates is None or reading.frequency == "year":
        raise InputError(f'within="month" needs a column month in {table.name}, or dates in period=.')
    return np.asarray(reading.dates.month)


# Transforms of station readings.


@checked_keywords
def log_anomaly(
    stations: TableLike,
    column: str,
    *,
    station: str | Sequence[str],
    min_periods: int = 2,
    name: str | None = None,
    missing: Missing = None,
) -> pd.DataFrame:
    """Add the log of each reading over its gauge's long-run mean, the paper's rainfall shock.

    Parameters
    ----------
    stations : DataFrame or path
        One row per gauge and period. Every row counts towards the mean, so pass the whole record.
    column : str
        The readings, all above zero.
    station : str or list of str
        The column, or the coordinate columns, that identify a gauge.
    min_periods : int
        Gauges with fewer readings are left out.
    name : str, optional
        The new column; by default `column` followed by ``_anomaly``.
    missing : list or dict, optional
        Codes for missing readings.

    Returns
    -------
    DataFrame
        A copy of the usable rows with the new column.
    """
    check_count("min_periods", min_periods)
    table = Table(
        read_table(stations) if isinstance(stations, str | os.PathLike) else stations,
        "stations",
        log := Log(),
        missing,
    )
    keys = column_names("station", station)
    table.add_numbers(column)
    for key in keys:
        table.add_labels(key)
    table.drop_missing()
    readings = table.frame[column]
    if (dry := readings <= 0).any():
        raise InputError(
            f"Column {column!r} of {table.name} is zero or negative in rows {table.rows(dry)}, so it has "
            "no log. Remove those rows, or model the readings on another scale."
        )
    # A row that is in the table twice is still one reading.
    repeated = table.source.iloc[table.frame.index].duplicated().to_numpy()
    gauges = readings.mask(repeated).groupby([table.groups[key] for key in keys], observed=True)
    enough = gauges.transform("count") >= min_periods
    if not enough.any():
        raise InputError(f"No gauge in {table.name} has {min_periods} readings. Lower min_periods.")
    if not enough.all():
        log.note(f"Left out {(~enough).sum():,} readings of gauges with fewer than {min_periods} periods.")
    result = table.source.iloc[table.frame.index[enough]].copy()
    name = name or f"{column}_anomaly"
    result[table.spelling(name)] = np.log(readings / gauges.transform("mean"))[enough].to_numpy()
    result.attrs.update(warnings=log.warnings, notes=log.notes)
    return result
