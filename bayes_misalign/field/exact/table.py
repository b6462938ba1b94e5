"""`table_field`: weather that is already a column, at the outcomes' own places."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.files import PathLike
from bayes_misalign.core.labels import distinct_rows
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.netcdf import write_file
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.data.geo.coordinates import Coordinates, add_coordinates, checked_positions
from bayes_misalign.data.io.codes import Missing
from bayes_misalign.data.tables.table import Columns, Table, TableLike, column_names
from bayes_misalign.data.time.frequencies import Frequency
from bayes_misalign.data.time.periods import Calendar
from bayes_misalign.field.domain import SINGLE_PERIOD
from bayes_misalign.field.exact.domain import ExactDomain
from bayes_misalign.field.exact.model import ExactField

# As a share of the places' spacing: coordinates that were rounded for one of the tables still match.
_SAME_PLACE = 0.01


class TableField(ExactField):
    """Values at some places, taken as exact. Made by `table_field` or `load`.

    Attributes
    ----------
    term : str
        Its name in a study.
    settings : dict
    """

    def __init__(
        self, raw: np.ndarray, values: np.ndarray, labels: list[str], settings: Mapping[str, Any], log: Log
    ) -> None:
        if values.shape != (len(raw), len(labels)):
            raise ValueError("its values do not match its places and periods")
        self.settings = dict(settings)
        self.log = log
        self._values = values
        columns = column_names("period", settings["period"])
        calendar = Calendar.of(labels, columns, settings["frequency"])
        coordinates = Coordinates(tuple(settings["coordinates"]), settings["geographic"], settings["crs"])
        self.domain = ExactDomain(settings["name"], columns, calendar, coordinates, raw)
        self.term = self.domain.term
        self._tree = KDTree(self.domain.frame.points(raw))
        self.spacing = float(np.median(self._tree.query(self._tree.data, [2])[0])) if len(raw) > 1 else 1.0

    def maps(self, raw: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """The values, (places, periods); NaN at a place that is not one of its own."""
        gap, place = self._tree.query(self.domain.frame.points(raw))
        return np.where(
            gap[:, None] <= _SAME_PLACE * self.spacing, self._values[np.ix_(place, periods)], np.nan
        )

    def save(self, path: PathLike) -> Path:
        """Write it to netCDF, atomically; `load` reads it back."""
        import xarray as xr

        saved = xr.Dataset(
            {"raw": (("place", "axis"), self.domain.landmarks), "values": (("place", "period"), self._values)}
        )
        log = {"warnings": self.log.warnings, "notes": self.log.notes}
        return write_file(
            path,
            "table",
            {"labels": self.domain.periods, "settings": self.settings, "log": log},
            {"table": saved},
        )

    @classmethod
    def read(cls, metadata: dict[str, Any], groups: dict[str, Any]) -> "TableField":
        """Rebuild what `save` wrote."""
        raw, values = (groups["table"][name].values for name in ("raw", "values"))
        return cls(raw, values, metadata["labels"], metadata["settings"], Log(**metadata["log"]))

    def __repr__(self) -> str:
        places, periods = self._values.shape
        head = f"Table {self.term}, taken as exact\n{places:,} places" + f" in {periods:,} periods" * (
            periods > 1
        )
        return "\n".join([head, *(f"Warning: {text}" for text in self.warnings)])


@checked_keywords
def table_field(
    name: str,
    data: TableLike,
    *,
    lonlat: Sequence[str] | None = None,
    xy: Sequence[str] | None = None,
    period: Columns | None = None,
    frequency: Frequency | None = None,
    missing: Missing = None,
) -> TableField:
    """Take a column that is known at the outcomes' own places as a field with no error.

    A study then gets lags, windows and field errors, which allow for weather and errors that neighbours
    share.

    Parameters
    ----------
    name : str
        The column, and the field's name in a study.
    data : DataFrame, GeoDataFrame or path
        It may be the outcomes' own table. Rows of one place and period must agree.
    lonlat, xy, period, frequency, missing : optional
        As in `fit_field`.

    Returns
    -------
    TableField
    """
    table = Table(data, f"the table of {name}", Log(), missing)
    coordinates = add_coordinates(table, lonlat, xy)
    table.add_numbers(name)
    for column in (columns := column_names("period", period)):
        table.add_labels(column)
    table.drop_missing()
    raw = checked_positions(table, coordinates)
    codes, labels = table.labels(columns) if columns else (np.zeros(len(table), dtype=int), [SINGLE_PERIOD])
    first, place = distinct_rows(raw)
    check_size("table_field", "cells in a table", len(first) * len(labels), "Use fewer places or periods.")
    given = table.frame[name].to_numpy()
    values = np.full((len(first), len(labels)), np.nan)
    values[place, codes] = given
    if (differs := ~np.isclose(values[place, codes], given, rtol=1e-6, atol=0)).any():
        raise InputError(
            f"Rows {table.rows(differs)} of {table.name} differ from others of their place and period. Give "
            "the columns of periods in period=, or each row its own coordinates."
        )
    settings = {
        "exact": True,
        "name": name,
        "period": columns or None,
        "frequency": frequency,
        "crs": coordinates.crs,
    }
    settings |= {"coordinates": list(coordinates.columns), "geographic": coordinates.geographic}
    return TableField(raw[first], values, list(labels), settings, table.log)
