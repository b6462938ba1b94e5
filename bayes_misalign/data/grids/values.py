"""From what a grid stores to what it means: codes are emptied first, and then units are converted."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import DataWarning, InputError, Log
from bayes_misalign.data.conventions import (
    Conversion,
    conversion,
    is_water_rate,
    possible_range,
    quantity_of,
    reach,
    wanted_unit,
    with_reach,
)
from bayes_misalign.data.grids.axes import map_dimensions
from bayes_misalign.data.grids.steps import Timing
from bayes_misalign.data.io.numbers import Codes
from bayes_misalign.data.periods import Calendar

# Some products use these for empty cells without saying so.
_CODES = (-99999.0, -32768.0, -32767.0, -9999.9, -9999.0, -999.9, -999.0)
_ABSURD = 1e19
_SAMPLED_STEPS = 6
_SAMPLED_SIDE = 40
# Packing and interpolation leave dry cells a hair under zero.
_HAIR = 0.05
# Rain in mm that never passes this on any sampled day was more likely given in metres.
_DRIEST_MM = 0.1


def stored(array: Any, *index: Any) -> np.ndarray:
    """Some of an array's values as floats, as they are."""
    try:
        values = np.asarray(array.variable[index].values)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"The grid's values could not be read; its file may be cut short: {error}"
        ) from error
    return values if values.dtype.kind == "f" else values.astype(float)


def widened(values: np.ndarray) -> np.ndarray:
    """In double precision. Single precision's 20.1 becomes 20.1, and so stays on a threshold."""
    if values.dtype != np.float32:
        return values
    wide = values.astype(float)
    short = wide.round(4)
    return np.where(np.abs(short - wide) <= 1.2e-7 * np.abs(wide), short, wide)


def _emptied(values: np.ndarray, low: float = -np.inf, high: float = np.inf) -> np.ndarray:
    """Without the usual codes, and without what lies outside a range."""
    least = np.fmin.reduce(values, axis=None)
    most = np.fmax.reduce(values, axis=None)
    if least <= max(_CODES) or most >= _ABSURD:
        empty = np.isin(values, np.array(_CODES, dtype=values.dtype)) | (np.abs(values) >= _ABSURD)
        values = np.where(empty, np.nan, values)
    return (
        np.where((values < low) | (values > high), np.nan, values) if least < low or most > high else values
    )


def _sample(array: Any) -> tuple[Any, np.ndarray]:
    """Which steps were sampled, and a few of their cells."""
    steps = np.unique(np.linspace(0, len(array) - 1, _SAMPLED_STEPS).astype(int))
    cells = [slice(None, None, size // _SAMPLED_SIDE + 1) for size in array.shape[-2:]]
    return steps, _emptied(stored(array, *[steps] * (array.ndim == 3), *cells))


def _mostly_outside(values: np.ndarray, low: float, high: float) -> bool:
    """Judged by distinct values, so that neither a code nor dry days decide."""
    distinct = np.unique(values[np.isfinite(values)])
    return bool(len(distinct)) and bool(np.mean((distinct < low) | (distinct > high)) > 0.5)


def _valid_range(array: Any) -> tuple[float, float]:
    """On the unpacked scale. Whole numbers in a packed file are packed too."""
    attrs = array.attrs
    ends = np.ravel(
        attrs.get("valid_range", [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)])
    )
    if ends.dtype.kind not in "iuf" or len(ends) != 2:
        return -np.inf, np.inf
    given = [attrs[key] for key in ("valid_range", "valid_min", "valid_max") if key in attrs]
    step = array.encoding.get("scale_factor", 1.0)
    if all(np.asarray(own).dtype.kind in "iu" for own in given):
        ends = np.sort(ends * float(step) + array.encoding.get("add_offset", 0.0))
    slack = 1e-6 * np.abs(ends[np.isfinite(ends)]).max(initial=0.0)
    return float(ends[0] - slack), float(ends[1] + slack)


@dataclass(frozen=True, eq=False)
class Values:
    """A grid's array, with time first, and how to read it.

    Attributes
    ----------
    days : ndarray
        Each step's length.
    valid, possible : pair of float
        The range that the file declares, and that which the quantity can have once it is in `unit`.
    """

    array: Any
    days: np.ndarray
    unit: str | None
    codes: Codes
    valid: tuple[float, float]
    conversion: Conversion = Conversion()
    possible: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def of(cls, array: Any, name: str, days: np.ndarray, codes: Codes, log: Log) -> "Values":
        """In the unit that it is stored in."""
        valid = _valid_range(array)
        if np.isfinite(valid).any() and _mostly_outside(_sample(array)[1], *valid):
            log.warn(
                f"Most of the grid {name} lies outside its own valid range, which is ignored.", DataWarning
            )
            valid = (-np.inf, np.inf)
        declared = array.attrs.get("units")
        unit = declared.strip() or None if isinstance(declared, str) else None
        return cls(array, days, unit, codes, valid)._with_water_from_zero(name)

    def _with_water_from_zero(self, name: str) -> "Values":
        if "water" not in (quantity_of(name, self.unit), quantity_of(str(self.array.name), self.unit)):
            return self
        sample = _sample(self.array)[1]
        # Anomalies take many values under zero, and codes a few.
        anomalies = (
            len(np.unique(sample[sample < -_HAIR])) > 3 or "anom" in f"{name} {self.array.name}".lower()
        )
        return self if anomalies else replace(self, possible=(0.0, np.inf))

    def in_unit(self, name: str, given: str | None, log: Log) -> "Values":
        """In the unit that the variable's name, or else the user, asks for."""
        said = Log(silent=log.silent)
        target, found = wanted_unit(name, self.unit, given, said)
        if target is None or said.warnings:
            log.inherit(said)
            return self
        low, high = possible_range(name, target, float(self.days.max()))
        low = self.possible[0] if low == 0 else low
        steps, sample = _sample(self.array)
        sample = np.where(self.codes.matches(sample), np.nan, _emptied(sample, *self.valid))
        sample = np.where(sample < self.possible[0], np.nan, sample)
        converted = found(sample, self.days[steps, None, None] if sample.ndim == 3 else 1.0)
        if _mostly_outside(np.where(sample == 0, np.nan, converted), low, high):
            if found == Conversion() or given or _mostly_outside(sample, low, high):
                raise InputError(
                    f"The grid {name} has values such as {np.nanmedian(converted):.4g}, which cannot be "
                    f"{target}. "
                    f'Say what it is in, as in units={{"{name}": "K"}} (--units), or give its codes in '
                    "missing=."
                )
            # Arithmetic in xarray keeps an array's attributes.
            log.warn(
                f"The grid {name} says that it is in {self.unit}, but its values are in {target} already.",
                DataWarning,
            )
            found = Conversion()
        elif found != Conversion():
            log.inherit(said)
        elif (
            not (self.unit or given)
            and target == "mm"
            and low == 0
            and 0 < np.nanmax(sample, initial=0) < _DRIEST_MM
        ):
            log.warn(
                f"The grid {name} states no unit, and is very dry for mm. Give its unit in units=.",
                DataWarning,
            )
        return replace(self, unit=target, conversion=found, possible=(low, high))

    def adds_up(self, name: str) -> bool | None:
        """Whether a longer period takes its steps' sum, if the user, its unit or its cell methods say."""
        attrs = self.array.attrs
        if "combine" in attrs:
            return bool(attrs["combine"] == "sum")
        if is_water_rate(self.unit) or self.conversion.lengths == 1:
            return True
        if method := re.search(
            r"\bt(?:ime)?: *(sum|mean|maximum|minimum|point)", str(attrs.get("cell_methods"))
        ):
            return method[1] == "sum"
        quantities = {quantity_of(own, self.unit) for own in (name, self.array.name)} if self.unit else set()
        return False if "temperature" in quantities else "water" in quantities or None

    def uncoded(self, values: np.ndarray) -> np.ndarray:
        """Stored values without their codes."""
        values = _emptied(values, *self.valid)
        return np.where(self.codes.matches(values), np.nan, values) if self.codes.declared else values

    def meant(self, values: np.ndarray, days: Any) -> np.ndarray:
        """Those in the unit, without any that are impossible."""
        values = self.conversion(values, days)
        low, high = self.possible
        if low == 0 and np.fmin.reduce(values, axis=None) < 0:
            values = np.where((values < 0) & (values > -_HAIR), 0.0, values)
        return _emptied(values, low, high) if np.isfinite(self.possible).any() else values

    def read(self, *index: Any) -> np.ndarray:
        """Some values, with NaN in empty cells."""
        days = self.days[index[0], None, None] if self.array.ndim == 3 else 1.0
        return self.meant(self.uncoded(stored(self.array, *index)), days)


# A grid in another unit, still unread.

_OF_THE_OLD_UNIT = ("valid_range", "valid_min", "valid_max", "actual_range")


def converted(array: Any, unit: str, log: Log) -> Any:
    """From the array's own unit, if it states one."""
    import xarray as xr

    name = str(array.name or "value")
    source = str(array.attrs.get("units") or "").strip() or unit
    if (found := conversion(source, unit)) is None:
        raise InputError(f"The grid {name} is in {source!r}, which cannot be converted to {unit}.")
    if found == Conversion():
        return array.assign_attrs(units=unit)
    if (dims := map_dimensions(array)) is None:
        raise InputError(f"The grid {name} does not run over longitude and latitude, or x and y.")
    along = max((dim for dim in array.dims if dim not in dims), key=array.sizes.get, default=None)
    lengths: Any = 1.0
    if found.lengths:
        timing = None if along is None else Timing.of(array.transpose(along, ...), name)
        if timing is None or timing.intervals is None:
            raise InputError(f"The grid {name} is in {source}, and needs dates to become {unit}.")
        lengths = xr.DataArray(timing.days, dims=along)
    others = {dim: 0 for dim in array.dims if dim not in (*dims, along)}
    values = Values.of(array.isel(others).transpose(..., *dims), name, np.ones(1), Codes(None), log)

    def convert(stored: np.ndarray, days: Any) -> np.ndarray:
        uncoded = values.uncoded(stored.astype(float))
        return found(values.meant(uncoded, 1.0), days) if stored.size else uncoded

    lazy = array if array.chunks or isinstance(array.variable._data, np.ndarray) else array.chunk("auto")
    result = xr.apply_ufunc(convert, lazy, lengths, dask="parallelized", output_dtypes=[float]).rename(
        array.name
    )
    result.attrs = {key: own for key, own in array.attrs.items() if key not in _OF_THE_OLD_UNIT} | {
        "units": unit
    }
    result.attrs |= {"cell_methods": "time: sum"} if found.lengths == 1 else {}
    return result


# What the names of a grid's files, or of its bands, say of their order and their dates.

_DATE = re.compile(r"(?<!\d)((?:18|19|20|21)\d\d)[-._]?(0[1-9]|1[0-2])(?:[-._]?([0-3]\d))?(?!\d)")
_YEAR = re.compile(r"(18|19|20|21)\d\d")


def _differing_parts(names: Sequence[str]) -> list[str]:
    """The names without the words and signs that they all begin or end with. A year stays."""
    words = [re.findall(r"\d+|[^\W\d_]+|.", name) for name in names]
    for _ in range(2):
        shared = list(os.path.commonprefix(words))
        count = next((at for at, word in enumerate(shared) if _YEAR.fullmatch(word)), len(shared))
        words = [own[count:][::-1] for own in words]
    return ["".join(own).replace("_", "-") for own in words]


def _year_first_dates(names: Sequence[str]) -> pd.DatetimeIndex | None:
    found = [_DATE.search(name) for name in names]
    spelt = [f"{own[1]}-{own[2]}-{own[3] or '01'}" for own in found if own]
    dates = pd.to_datetime(spelt, format="%Y-%m-%d", errors="coerce")
    return dates if len(dates) == len(names) and dates.is_unique and not dates.hasnans else None


def times_in(texts: Sequence[Any]) -> tuple[np.ndarray | None, pd.Index | None]:
    """Numbers that rise with time, and dates or years; each None if the names do not tell."""
    names = list(map(str, texts))
    if (dates := _year_first_dates(names)) is not None:
        return dates.to_numpy(), dates
    labels = _differing_parts(names)
    if len(set(labels)) < len(labels) or (ordering := Calendar.of(labels).ordering) is None:
        return None, None
    # In 2001.01.6 the last number may count pentads, and a bare 30000 is no spreadsheet's date.
    plain = all(_YEAR.search(label) and not re.search(r"\d\d\D\d$", label) for label in labels)
    if ordering.dates is None or not plain:
        return ordering.ordinals, None
    return ordering.ordinals, ordering.dates.year if ordering.stands_for == "year" else ordering.dates


# ECMWF's accumulations, as its "Conversion table for accumulated variables" describes them.
# A monthly mean is an amount a day. An hour's amount is stamped at its end. ERA5-Land's hours hold the total
# since 00 UTC, and midnight's is that of the day before.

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
