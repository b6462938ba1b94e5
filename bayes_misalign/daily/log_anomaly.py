"""Transforms of station readings."""

import os
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.options import check_count, checked_keywords
from bayes_misalign.data.io.codes import Missing
from bayes_misalign.data.io.reading import read_table
from bayes_misalign.data.tables.table import Table, TableLike, column_names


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
