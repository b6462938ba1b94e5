"""What files declare: units, and the CF conventions."""

import functools
import math
import re
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import DataWarning, InputError, Log
from bayes_misalign.data.period_labels import month_starts

# Units: reading them as files spell them, converting between them, and what a variable can be.

Quantity = Literal["water", "temperature"]
_IN_NAMES = {"mm": "mm", "cm": "cm", "in": "inch", "c": "degC", "f": "degF", "k": "K"}
# Pint takes C for a coulomb, and knows none of the files' longer spellings.
_SPELLINGS = {
    r"(°|deg(ree)?s?)?[ _.]*(c|cel[cs]ius|centigrade)": "degC",
    r"(°|deg(ree)?s?)?[ _.]*(f|fahrenheit)": "degF",
    r"(°|deg(ree)?s?)?[ _.]*(k|kelvins?)": "kelvin",
    r"m of water( equivalent)?": "m",
}
_WATER_NAMES = r"Rain|(?i:(?<![a-z])(total|daily|monthly|annual)?rain|prcp|precip|^ppt|^rr$|^rsk?$|snow)"
# The records of the Earth, with some room.
HOTTEST_C = 60.0
COLDEST_C = -92.0
WETTEST_DAY_MM = 2_000.0
# Steps of uneven length: their mean in days, and by what share one may differ from it.
_UNEVEN = {"month": (365.25 / 12, 0.1), "dekad": (365.25 / 36, 0.25), "pentad": (365.25 / 72, 0.45)}


class Conversion(NamedTuple):
    """A value times `factor`, times its step's length in `per` to the power `lengths`, plus `shift`."""

    factor: float = 1.0
    shift: float = 0.0
    lengths: int = 0
    per: str = "day"

    def factors(self, days: Any) -> Any:
        """For steps of so many days."""
        if self.per == "day":
            return self.factor * days**self.lengths
        # A month's rate is its total, however long the month.
        usual, slack = _UNEVEN[self.per]
        whole = np.round(steps := days / usual)
        return (
            self.factor * np.where((whole > 0) & (abs(steps - whole) < slack), whole, steps) ** self.lengths
        )

    def __call__(self, values: np.ndarray, days: Any = 1.0) -> np.ndarray:
        """The values, of steps of so many days, in the other unit."""
        if self == Conversion():
            return values
        # A reading that lay on a threshold, such as 302.15 K, must come to lie on it again.
        return np.round(values.astype(float) * self.factors(days) + self.shift, 4 if self.shift else 12)


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("dekad = month / 3")
    registry.define("pentad = month / 6")
    return registry


@functools.cache
def _parsed(text: str) -> tuple[float, Any] | None:
    """A multiple and a unit, from Pint's spelling or that of the CF conventions."""
    multiple, rest = re.fullmatch(r"(?:(\d*\.?\d+(?:e-?\d+)?)[ *]+)?(.*)", text.strip(), re.S).groups()  # type: ignore[union-attr]
    rest = next((name for known, name in _SPELLINGS.items() if re.fullmatch(known, rest, re.I)), rest)
    rest = re.sub(r"(?<=[A-Za-z])(-?\d)\b", r"**\1", rest.replace("^", "**"))
    rest = re.sub(r"\bmon\b", "month", re.sub(r"(?<=\w)\.(?=[A-Za-z])", " ", rest))
    if not re.fullmatch(r"([A-Za-z_ /()]|\*\*-?\d(?![\d*])|\*(?!\*)){1,60}", rest):
        return None
    for spelling in (rest, rest.lower()):
        try:
            return float(multiple or 1), _registry().Unit(spelling)
        except Exception:  # Pint raises whatever its evaluator meets.
            continue
    return None


def check_unit(text: Any) -> str:
    """Refuse a unit that the user gave and that cannot be read."""
    if not isinstance(text, str) or _parsed(text) is None:
        raise InputError(f'{text!r} is no unit. Write such as "mm", "mm/day", "kg m-2 s-1", "degC" or "K".')
    return text


def conversion(source: str, target: str) -> Conversion | None:
    """None if there is none. A mass of water on an area is a depth, and a rate times its step an amount."""
    if source == target:
        return Conversion()
    if (ours := _parsed(source)) is None or (theirs := _parsed(target)) is None:
        return None
    units = _registry()
    if ours[1].is_compatible_with("K") and theirs[1].is_compatible_with("K"):
        zero, one = (units.Quantity(ours[0] * value, ours[1]).m_as(theirs[1]) / theirs[0] for value in (0, 1))
        return Conversion(round(one - zero, 12), round(zero, 12))
    if ours[1].is_compatible_with("K") or theirs[1].is_compatible_with("K"):
        return None
    per = next((own for own in _UNEVEN if own in f"{ours[1]} {theirs[1]}".replace("year", "month")), "day")
    ratio = ours[0] / theirs[0] * ours[1] / theirs[1]
    for density, lengths in ((a, b) for a in (0, -1, 1) for b in (0, 1, -1)):
        whole = ratio * units.Quantity(1000.0, "kg / m**3") ** density * units.Quantity(1.0, per) ** lengths
        if whole.dimensionless:
            return Conversion(float(f"{whole.m_as(''):.14g}"), 0.0, lengths, per if lengths else "day")
    return None


def unit_in_name(name: str) -> str | None:
    """The unit that a name such as rain_mm or tmax_c asks for."""
    stem, _, ending = str(name).lower().rpartition("_")
    unit = _IN_NAMES.get(ending) if stem else None
    return None if unit in ("degC", "degF", "K") and not stem.startswith("t") and "temp" not in stem else unit


def is_water_rate(unit: str | None) -> bool:
    """Whether it is a depth or a mass of water in a time. A speed of so many metres a second is none."""
    found = conversion(unit, "mm") if unit else None
    return found is not None and found.lengths == 1 and not math.isclose(found.factor, 86_400_000)


def quantity_of(name: str, unit: str | None = None) -> Quantity | None:
    """What a variable is, as far as its name and its unit tell."""
    unit = unit or unit_in_name(name)
    if re.search(_WATER_NAMES, str(name)) or (re.fullmatch("pr|tp", str(name)) and unit):
        return "water"
    return "temperature" if unit in ("degC", "degF", "K") or (unit and conversion(unit, "K")) else None


def possible_range(name: str, unit: str | None, days: float) -> tuple[float, float]:
    """The values that a step of so many days can have."""
    unit = unit or unit_in_name(name)
    quantity = quantity_of(name, unit)
    if quantity == "temperature" and unit_in_name(name) and (back := conversion("degC", str(unit))):
        return back.factor * COLDEST_C + back.shift, back.factor * HOTTEST_C + back.shift
    if quantity == "water":
        return 0.0, WETTEST_DAY_MM * math.sqrt(days) if unit == "mm" else math.inf
    return -math.inf, math.inf


def wanted_unit(
    name: str, declared: str | None, given: str | None, log: Log
) -> tuple[str | None, Conversion]:
    """The unit that a variable's name, or else the option `units`, asks for, and the way from its file's."""
    named = unit_in_name(name)
    if (
        declared
        and given
        and named
        and Conversion() not in (conversion(given, declared), conversion(given, named))
    ):
        raise InputError(f"{name} is in {declared}, as its file says, but units= gives it {given}.")
    source, target = declared or given or named, named or given or declared
    found = conversion(source, target) if source and target else Conversion()
    if found is None and given:
        raise InputError(f"{name} is in {source}, which cannot be converted to {target}.")
    if found is None:
        log.warn(f"{name} is in {source!r}, and is taken to be in {target} as it is.", DataWarning)
    elif found != Conversion():
        log.note(f"{name} was converted from {source} to {target}.")
    return target, found or Conversion()


# What the CF conventions say of a dataset's time and cells, kept on coordinates that its arrays retain.
# Bounds have two dimensions, so an array that is taken out of its dataset loses them. They become the
# coordinates ``<dimension>_before`` and ``<dimension>_after``: how far a cell or a step, in days, reaches.

_DAY = pd.Timedelta(days=1)
_CALENDARS = {"360": "360_day", "365": "noleap", "366": "all_leap"}
_SIDES = ("before", "after")


def reach(array: Any, dim: Any) -> np.ndarray | None:
    """How far each cell or step reaches before and after its coordinate, if that was declared."""
    names = [f"{dim}_{side}" for side in _SIDES]
    return np.array([array[name].values for name in names]) if set(names) <= set(array.coords) else None


def without_reach(array: Any, dim: Any) -> Any:
    """The array, once a dimension has other labels."""
    return array.drop_vars([f"{dim}_{side}" for side in _SIDES], errors="ignore")


def with_reach(dataset: Any, dim: Any, before: Any, after: Any) -> Any:
    """Declare that."""
    sides = zip(_SIDES, (before, after), strict=True)
    return dataset.assign_coords({f"{dim}_{side}": (dim, np.asarray(own, float)) for side, own in sides})


def _real_dates(moments: np.ndarray) -> pd.DatetimeIndex:
    """A model's dates on the real calendar. A month of 30 days is stretched to the real one's length."""
    if moments.dtype.kind == "M":
        return pd.DatetimeIndex(moments)
    years, months, seconds = np.array(
        [
            (own.year, own.month - 1, 86_400 * (own.day - 1) + 3600 * own.hour + 60 * own.minute)
            for own in moments
        ]
    ).T
    first = month_starts(years, months)
    if moments[0].calendar in ("360_day", "all_leap"):
        seconds = seconds * first.days_in_month / np.array([own.daysinmonth for own in moments])
    return first + pd.to_timedelta(np.round(np.asarray(seconds)).astype(int), "s")


def _decoded(values: np.ndarray, attrs: dict[str, Any]) -> np.ndarray:
    """Numbers of days, hours or months since a date, as dates."""
    from xarray.coding.times import decode_cf_datetime

    calendar = str(attrs.get("calendar", "standard")).lower()
    if months := re.match(r"\s*(month|year)s? since (\d+)-(\d+)", attrs["units"]):
        count = np.floor(values.ravel() * (12 if months[1] == "year" else 1) + 1e-6).astype(int)
        return (
            month_starts(np.array(int(months[2])), count + int(months[3]) - 1)
            .to_numpy()
            .reshape(values.shape)
        )
    return decode_cf_datetime(values, attrs["units"], _CALENDARS.get(calendar, calendar))


def _whole_days(start: pd.DatetimeIndex, end: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """A day from 9 to 9 is the date that holds most of it. Some files give a step's last day as its end."""
    if len(start) > 1 and (start[1:] - end[:-1] == _DAY).mean() > 0.5:
        end = end + _DAY
    if (end - start).min() < 0.9 * _DAY:
        return start, end
    return (start + _DAY / 2).floor("D"), (end + _DAY / 2).floor("D")


def _with_steps(dataset: Any, dim: Any, bounds: Any) -> Any:
    """Real dates, each within the interval that its step covers."""
    attrs = dataset[dim].attrs
    moments = dataset[dim].values
    edges = None if bounds is None else bounds.values
    if moments.dtype.kind in "iuf":
        try:
            moments = _decoded(moments, attrs)
            edges = edges if edges is None or edges.dtype.kind not in "iuf" else _decoded(edges, attrs)
        except (ValueError, OverflowError, ImportError):
            # The steps are then bands without dates, which the user can give.
            return dataset.drop_vars(dim)
    stamps = _real_dates(moments)
    stretched = getattr(moments[0], "calendar", None) in ("360_day", "all_leap")
    if edges is None and stretched and len(moments) > 1 and np.diff(moments).min().days == 1:
        days = np.array([own.replace(hour=0, minute=0, second=0) for own in moments])
        edges = np.column_stack([days, days + _DAY.to_pytimedelta()])
    elif edges is None and stretched:
        stamps = stamps.to_period("M").to_timestamp() if stamps.to_period("M").is_unique else stamps
    kept = {key: value for key, value in attrs.items() if key not in ("units", "calendar", "bounds")}
    if edges is None or edges.dtype.kind not in "MO" or pd.isna(edges).any():
        return dataset.assign_coords({dim: (dim, stamps, kept)})
    start, end = (_real_dates(own) for own in np.sort(edges, axis=1).T)
    start, end = (start, end) if stretched else _whole_days(start, end)
    if (end > start).all() and start.is_unique:
        aligned = (end - start).max() <= 31 * _DAY or start.is_quarter_start.all()
        inside = ((stamps >= start) & (stamps < end)).all()
        stamps = start if aligned else stamps if inside else start + (end - start) / 2
        dataset = with_reach(dataset, dim, (stamps - start) / _DAY, (end - stamps) / _DAY)
    return dataset.assign_coords({dim: (dim, stamps, kept)})


def _on_its_own_clock(times: Any) -> Any:
    """Times whose units name a zone, as local ones: a day or a month there is not UTC's. Else None."""
    units = str(times.attrs.get("units") or times.encoding.get("units"))
    if not (zone := re.fullmatch(r"(.* since .*\d:\d\d(?:\.\d+)?) ?([+-])(\d\d?):?(\d\d)?", units.strip())):
        return None
    if times.dtype.kind != "M":
        return type(times)(times.dims, times.values, times.attrs | {"units": zone[1]})
    minutes = int(f"{zone[2]}1") * (60 * int(zone[3]) + int(zone[4] or 0))
    return type(times)(times.dims, times.values + np.timedelta64(minutes, "m"), times.attrs)


def _is_time(coordinate: Any) -> bool:
    counted = " since " in str(coordinate.attrs.get("units", "")) and coordinate.dtype.kind in "iuf"
    return coordinate.dtype.kind == "M" or counted or hasattr(coordinate.to_index(), "calendar")


def interpreted(dataset: Any) -> Any:
    """The dataset with real dates, its bounds as reaches, and any maps of degrees as coordinates."""
    import cf_xarray  # noqa: F401

    bounds = {name: dataset[found[0]] for name, found in dataset.cf.bounds.items() if name in dataset.indexes}
    bounds = {
        dim: own.transpose(dim, ...)
        for dim, own in bounds.items()
        if own.ndim == 2 and own.size == 2 * dataset.sizes[dim]
    }
    dataset = dataset.drop_vars([own.name for own in bounds.values()])
    dataset = dataset.assign_coords(
        {
            name: local
            for name, own in dataset.variables.items()
            if (local := _on_its_own_clock(own)) is not None
        }
    )
    bounds = {
        dim: own if (local := _on_its_own_clock(own.variable)) is None else local
        for dim, own in bounds.items()
    }
    for dim in [dim for dim in dataset.dims if dim in dataset.indexes and dataset.sizes[dim]]:
        plain = dataset[dim].dtype.kind == "M" and dim not in bounds
        if not plain and _is_time(dataset[dim]):
            dataset = _with_steps(dataset, dim, bounds.get(dim))
        elif dim in bounds and dataset[dim].dtype.kind in "iuf":
            before, after = np.sort(bounds[dim].values - dataset[dim].values[:, None], axis=1).T
            if (after > before).all() and (after - before).max() < 180 + 1e9 * (
                "degree" not in str(dataset[dim].attrs)
            ):
                dataset = with_reach(dataset, dim, -before, after)
    return dataset.set_coords([name for name in maps_of_degrees(dataset) if name in dataset.data_vars])


def maps_of_degrees(data: Any) -> list[Any]:
    """The variables that give each cell's longitude or latitude, as a curvilinear grid's do."""
    import cf_xarray  # noqa: F401

    declared = [name for key in ("longitude", "latitude") for name in data.cf.coordinates.get(key, ())]
    variables = getattr(data, "variables", data.coords)
    named = [
        name
        for name in variables
        if re.fullmatch("(?i)(x|nav_)?(lon|long|longitude|lat|latitude)", str(name))
    ]
    return [name for name in dict.fromkeys([*declared, *named]) if data[name].ndim > 1]
