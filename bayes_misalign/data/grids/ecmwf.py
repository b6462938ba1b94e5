"""ECMWF's accumulations, as its "Conversion table for accumulated variables" describes them.

A monthly mean is an amount a day. An hour's amount is stamped at its end. ERA5-Land's hours hold the total
since 00 UTC, and midnight's is that of the day before.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.data.cf import reach, with_reach

_ACCUMULATED = "tp|cp|lsp|sf|csf|lsf|e|pev|ro|sro|ssro|smlt|es|ssrd|ssr|strd|str|sshf|slhf|tisr"
_HOUR = pd.Timedelta(hours=1)
_DAY = pd.Timedelta(days=1)


def _keeps_running(array: Any, stamps: pd.DatetimeIndex, origins: pd.DatetimeIndex) -> bool:
    """Whether totals run through the day, as ERA5-Land's do.

    No attribute says so but its cells of 0.1 degrees, which a request may change. A running total never
    falls within its day, though, and an hour's amount does.
    """
    starts = np.linspace(0, max(len(stamps) - 50, 0), 8).astype(int)
    steps = np.unique(np.minimum(starts[:, None] + np.arange(50), len(stamps) - 1))
    cells = [slice(None, None, size // 20 + 1) for size in array.shape[1:]]
    values = np.nan_to_num(array.variable[steps, *cells].values).reshape(len(steps), -1)
    # Packing leaves some noise.
    noise = 2e-3 * np.abs(values).max()
    falls = (np.diff(values, axis=0) < -noise).any(axis=1) & (np.diff(steps) == 1)
    same_day = origins[steps[1:]] == origins[steps[:-1]]
    if values.min() >= -noise and falls.any() and same_day.any():
        return not falls[same_day].any()
    declared = array.attrs.get("GRIB_iDirectionIncrementInDegrees")
    return bool(np.isclose(declared or abs(np.ptp(array[array.dims[-1]].values[:2])), 0.1, atol=1e-3))


def _lazily(array: Any) -> Any:
    return array if array.chunks or array.variable._in_memory else array.chunk("auto")


def _per(array: Any, step: str, steps: Any) -> Any:
    """An amount in one such step, of which each value's period has `steps`."""
    if re.fullmatch("m( of water equivalent)?", array.attrs["units"]):
        return array.assign_attrs(units=f"m/{step}", cell_methods="time: mean")
    return (_lazily(array) * steps).rename(array.name).assign_attrs(array.attrs, cell_methods="time: sum")


def _by_hour(array: Any, dim: Any, stamps: pd.DatetimeIndex, history: str) -> Any:
    origins = (stamps - _HOUR).floor("D")
    starts = stamps - (3 if "enda" in history else 1) * _HOUR
    attrs = array.attrs | {"cell_methods": "time: sum"}
    if _keeps_running(array, stamps, origins):
        follows = np.r_[False, origins[1:] == origins[:-1]]
        starts = origins.where(~follows, stamps[np.arange(len(stamps)) - 1])
        array = _lazily(array)
        array = array - array.shift({dim: 1}).where(array[dim].copy(data=follows), 0)
    array = array.assign_coords({dim: starts}).assign_attrs(attrs)
    return with_reach(array, dim, np.zeros(len(stamps)), (stamps - starts) / _DAY)


def as_documented(array: Any, history: str) -> Any:
    """The array with each accumulation's unit and interval stated. `history` is its file's."""
    attrs = array.attrs
    kind = attrs.get("GRIB_stepType")
    times = [dim for dim in array.dims if array[dim].dtype.kind == "M" and reach(array, dim) is None]
    ours = "GRIB_paramId" in attrs or "grib_to_netcdf" in history
    accumulated = kind in ("accum", "avgad", "avgas") or re.fullmatch(_ACCUMULATED, str(array.name))
    # Another unit shows that it was read already, by us or by the user.
    untouched = (
        attrs.get("units", "") == attrs.get("GRIB_units", attrs.get("units")) and "cell_methods" not in attrs
    )
    if not (ours and accumulated and untouched and len(times) == 1):
        return array
    (dim,) = times
    array = array.transpose(dim, ...)
    stamps = array.indexes[dim]
    if re.search(r"daily_reduce\(.*how=mean", history):
        return _per(array, "h", 24)
    # Sums that xarray has taken over time keep the attributes, but lose these coordinates.
    raw = bool({"expver", "step"} & set(array.coords)) or "grib_to_netcdf" in history
    monthly = stamps.to_period("M").is_unique and (stamps.day == 1).all()
    if kind == "avgad" or (monthly and raw and kind is None and "mnth" not in history):
        return _per(array, "day", array[dim].dt.days_in_month)
    hourly = len(stamps) > 1 and np.diff(stamps).min() <= _HOUR
    return (
        _by_hour(array, dim, stamps, history) if hourly or (raw and "daily_reduce" not in history) else array
    )
