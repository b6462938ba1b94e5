"""Codes for missing values: those that the user declares, and those that look undeclared."""

from collections.abc import Mapping, Sequence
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

    def suspects(self, values: np.ndarray) -> np.ndarray:
        """Which numbers are common codes and lie far from all the values that are not."""
        if self.declared == ():
            return np.zeros(len(values), dtype=bool)
        sizes = np.abs(values)
        suspect = sizes >= _FILL_VALUES_FROM
        large = (sizes >= _COMMON.min()) & ~suspect
        suspect[large] = pd.Index(sizes[large].astype("float32")).isin(_COMMON)
        if not suspect.any() or not (others := values[~suspect & ~np.isnan(values)]).size:
            return np.zeros(len(values), dtype=bool)
        low = others.min()
        high = others.max()
        reach = (high - low) * (1 if len(others) >= 30 else 2)
        far = (values < low - (high - low)) | (values > high + reach) | ((values < 0) & (low >= 0))
        return suspect & far
