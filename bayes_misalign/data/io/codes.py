"""Codes for missing values: those that the user declares, and those that look undeclared."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError
from bayes_misalign.core.labels import label_of
from bayes_misalign.data.io.numbers import is_number, parse_numbers

CodeList: TypeAlias = Sequence[float | str] | float | str
Missing: TypeAlias = CodeList | Mapping[str, CodeList] | None
_NINES = [10**digits - below for digits in range(2, 10) for below in range(1, 5 if digits == 2 else 7)]
_REPEATED = [int(digit * count) for digit in "678" for count in range(2, 8)]
_OTHERS = [99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99, 99999.9, 888.8, 32767, 32768, 65535, 2**31 - 1, 2**31]
_COMMON = np.array([*_NINES, *_REPEATED, *_OTHERS], dtype="float32")
_FILL_VALUES_FROM = 1e20
_NEAREST = 10
_HEAP = 8


def are_usual_codes(values: np.ndarray, least: float = 0.0) -> np.ndarray:
    """Which numbers are such as -9999 or 999.9, and at least of some size."""
    sizes = np.abs(values)
    found = sizes >= _FILL_VALUES_FROM
    large = (sizes >= max(_COMMON.min(), least)) & ~found
    found[large] = pd.Index(sizes[large].astype("float32")).isin(_COMMON)
    return found


def _heaped(code: float, count: int, others: np.ndarray) -> bool:
    """Whether a value recurs far more often than any of those nearest to it."""
    distinct, counts = np.unique(others, return_counts=True)
    nearest = np.argsort(np.abs(distinct - code))[:_NEAREST]
    return len(nearest) == _NEAREST and count >= _HEAP * int(counts[nearest].max())


@dataclass(frozen=True)
class Codes:
    """One column's declared codes. An empty declaration says that no value is a code."""

    declared: tuple[float | str, ...] | None

    @classmethod
    def of(cls, missing: Missing, column: str) -> "Codes":
        """Pick a column's codes from the `missing` option; the key "*" stands for every column."""
        lists = (
            [missing[key] for key in (column, "*") if key in missing]
            if isinstance(missing, Mapping)
            else [missing]
        )
        lists = [item for item in lists if item is not None]
        flat = [code for item in lists for code in np.ravel(np.array(item, dtype=object))]
        if not all(isinstance(code, str | int | float | np.number) for code in flat):
            raise InputError(f'missing must list numbers or text, such as [-9999, "M"], not {missing!r}.')
        return cls(tuple(flat) if lists else None)

    @property
    def labels(self) -> set[str]:
        """The codes as cells spell them."""
        return {label_of(code) for code in self.declared or ()}

    def matches(self, values: np.ndarray) -> np.ndarray:
        """Which numbers are declared codes. Single precision, in which Stata stores -999.9, still matches."""
        codes = parse_numbers([code for code in self.labels if is_number(code, ".")], ".")
        with np.errstate(over="ignore"):
            found = np.isin(values, np.r_[codes, codes.astype("float32")])
        for fill in codes[np.abs(codes) >= _FILL_VALUES_FROM]:
            found |= np.isclose(values, fill, rtol=1e-3)
        return found

    def suspects(self, values: np.ndarray, heaps_from: float = 999) -> np.ndarray:
        """Which numbers are usual codes, and lie far from all others or, from some size on, in a heap."""
        suspect = are_usual_codes(values) if self.declared != () else np.zeros(len(values), dtype=bool)
        if not suspect.any() or not (others := values[~suspect & ~np.isnan(values)]).size:
            return np.zeros(len(values), dtype=bool)
        low = others.min()
        high = others.max()
        negative = np.unique(others[others < 0]) if values[suspect].min() < 0 else others[:0]
        # One or two other codes, such as -1 for a trace, must not hide it.
        from_zero = low >= 0 or (
            0 < len(negative) <= 2 and len(np.unique(others)) > 30 and (others == 0).any()
        )
        reach = (high - low) * (1 if len(others) >= 30 else 2)
        codes, counts = np.unique(values[suspect], return_counts=True)
        found = (codes < low - (high - low)) | (codes > high + reach) | ((codes < 0) & from_zero)
        for at in np.flatnonzero(~found & (np.abs(codes) >= heaps_from) & (counts >= _HEAP)):
            side = others[others * np.sign(codes[at]) > abs(codes[at]) / 2]
            found[at] = _heaped(codes[at], counts[at], side if len(np.unique(side)) >= _NEAREST else others)
        suspect[suspect] = np.isin(values[suspect], codes[found])
        return suspect

    def refuse_suspects(
        self,
        values: np.ndarray,
        column: str,
        table: str,
        where: Callable[[np.ndarray], str],
        heaps_from: float = 999,
    ) -> None:
        """Ask what those mean; `where` names the cells that a mask marks."""
        if not (coded := self.suspects(values, heaps_from)).any():
            return
        found = [f"{code:.7g}" if code % 1 else f"{code:.10g}" for code in np.unique(values[coded])]
        others = values[~coded]
        flags = " ".join(f"--missing={code}" for code in found)
        raise InputError(
            f"Column {column!r} of {table} has {', '.join(found)} in {where(coded)}, unlike its other values "
            f"({np.nanmin(others):g} to {np.nanmax(others):g}). If that marks missing values, give "
            f"missing=[{', '.join(found)}] ({flags}); if it is real, missing=[] (--missing=none)."
        )
