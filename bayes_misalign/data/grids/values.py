"""From what a grid stores to what it means: codes are emptied first, and then units are converted."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_misalign.core.errors import DataWarning, InputError, Log
from bayes_misalign.data.io.codes import Codes
from bayes_misalign.data.units import (
    Conversion,
    is_water_rate,
    possible_range,
    quantity_of,
    wanted_unit,
)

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
