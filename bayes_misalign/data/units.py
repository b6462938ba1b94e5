"""Units: reading them as files spell them, converting between them, and what a variable can be."""

import functools
import math
import re
from typing import Any, Literal, NamedTuple

import numpy as np

from bayes_misalign.core.errors import DataWarning, InputError, Log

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
