"""`read_grid`: one variable of a grid, with its dates and in its unit."""

import re
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.data.cf import without_reach
from bayes_misalign.data.grids.axes import map_dimensions
from bayes_misalign.data.grids.files import GridLike, chosen, needs, open_variables, unpacked
from bayes_misalign.data.grids.units import converted
from bayes_misalign.data.units import check_unit


def _following(first: Any, count: int) -> pd.Index:
    """Consecutive years, months or days, by how the first is spelt."""
    text = str(first).removesuffix(" 00:00:00")
    if re.fullmatch(r"\d{4}", text):
        return pd.Index(int(text) + np.arange(count))
    if re.fullmatch(r"\d{4}-\d\d(-\d\d)?", text) and not pd.isna(pd.to_datetime(text, errors="coerce")):
        return pd.period_range(text, periods=count, freq="M" if len(text) == 7 else "D")
    raise InputError(f"The first band's date is written 1983, 1983-01 or 1983-01-01, not {first!r}.")


def _check_agree(own: pd.Index, given: pd.Index) -> None:
    """Each of the grid's own dates must lie in the period that it is given, or near the stamp."""
    if not isinstance(own, pd.DatetimeIndex) or given.dtype.kind in "iu":
        years = [pd.Index([str(label)[:4] for label in index]) for index in (own, given)]
        agree = years[0] == years[1]
    elif isinstance(given, pd.PeriodIndex):
        agree = own.to_period(given.freq) == given
    else:
        stamps = pd.to_datetime(given.astype(str), errors="coerce", format="mixed")
        unit = "M" if own.to_period("M").is_unique else "D"
        agree = own.to_period(unit) == stamps.to_period(unit)
    if not agree.all():
        at = int(agree.argmin())
        raise InputError(
            f"The grid has its own dates, from its files or their names, and dates= gives {given[at]} for "
            f"its {own[at]}. Leave dates= out; if its own are wrong, replace them with .assign_coords()."
        )


def dated(array: Any, dates: Any) -> Any:
    """Label the bands; one date is the first of consecutive days, months or years."""
    steps = [dim for dim in array.dims if dim not in (map_dimensions(array) or ())]
    along = max(steps, key=array.sizes.get, default=None)
    count = array.sizes.get(along, 1)
    given = _following(dates, count) if np.ndim(dates) == 0 else pd.Index(dates)
    if len(given) != count:
        raise InputError(f"The grid has {count:,} bands, and dates= has {len(given):,}.")
    index = given.to_timestamp() if isinstance(given, pd.PeriodIndex) else given
    if along is None:
        return array.expand_dims(time=index)
    own = array.indexes.get(along)
    if isinstance(own, pd.DatetimeIndex) or along == "year":
        first = np.s_[: 1 if np.ndim(dates) == 0 else None]
        _check_agree(own[first], given[first])
        return array.rename({along: "time"}) if along == "year" else array
    array = without_reach(array, along).drop_vars(along, errors="ignore")
    return array.rename({along: "time"}).assign_coords(time=index.rename("time"))


@checked_keywords
def read_grid(
    source: GridLike,
    *,
    variable: str | None = None,
    dates: Any = None,
    units: str | None = None,
    combine: Literal["mean", "sum"] | None = None,
    chunks: Any = None,
) -> Any:
    """Open a gridded product without reading its values.

    Parameters
    ----------
    source : path, folder, pattern, list of paths, DataArray or Dataset
        netCDF, Zarr or GeoTIFF. Several files are joined in the order of time, and in the first one's unit.
        Dates are taken from the names of a GeoTIFF's bands, or of files with one band each.
    variable : str, optional
        Needed where a file has several.
    dates : sequence or str, optional
        For a grid without dates: a date or period for each band; or the first of consecutive days, months or
        years, written as "1983-01-01", "1983-01" or "1983".
    units : str, optional
        Such as "mm" or "degC". The values are converted from the file's own unit, and a rate is multiplied by
        its step's length. If the file states no unit, this is taken for it.
    combine : {"mean", "sum"}, optional
        What a field's longer period takes of the grid's steps, in place of what the file says.
    chunks : optional
        As in `xarray.open_dataset`. Values are then read through Dask.

    Returns
    -------
    xarray.DataArray
        Packed integers are unpacked, and fill values are NaN. A step with bounds is stamped at its start.
    """
    if chunks is not None:
        needs("dask.array")
    array = unpacked(chosen(open_variables(source, chunks), variable))
    array = array if dates is None else dated(array, dates)
    array = array if units is None else converted(array, check_unit(units), Log())
    return array if combine is None else array.assign_attrs(combine=combine)
