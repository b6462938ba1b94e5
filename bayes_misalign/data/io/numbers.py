"""Cells as numbers, and the codes that stand for missing ones."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayes_misalign.core.arrays import label_of
from bayes_misalign.core.errors import InputError

# Turning text cells into numbers, without guessing where a separator is ambiguous.

MISSING_WORDS = {"", "na", "n/a", "nan", "null", "#n/a", "<na>", ".", "-", "--", "—", "–"}
TRUTH = {"true": 1.0, "false": 0.0}
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_GAPS = "[ '’\u00a0\u202f]"


def _pattern(decimal: str) -> re.Pattern[str]:
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d{{0,2}}(?:{_GAPS}\d{{3}})+)"
    number = rf"(?:{whole}(?:{point}\d*)?|{point}\d+){_EXPONENT}"
    return re.compile(rf"[+−-]?(?:{number}|(?i:inf|infinity))", re.ASCII)


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}


def is_gap(cell: str, among_names: bool = False) -> bool:
    """Whether a cell stands for a missing value. No program writes that as Nan or Na, which are names."""
    return cell.lower() in MISSING_WORDS and not (among_names and cell in ("Nan", "Na", "Null"))


def is_number(cell: str, marks: str = ".,") -> bool:
    """Whether a cell is a number under one of these decimal marks."""
    return any(_PATTERNS[mark].fullmatch(cell) for mark in marks)


def possible_marks(cells: Iterable[str]) -> str:
    """The decimal marks under which every cell is a number."""
    distinct = list(cells)
    return "".join(mark for mark, pattern in _PATTERNS.items() if all(map(pattern.fullmatch, distinct)))


def first_separated(cells: Iterable[str]) -> str | None:
    """The first cell with a point or a comma."""
    return next((cell for cell in cells if "." in cell or "," in cell), None)


def parse_numbers(cells: Iterable[str], mark: str) -> np.ndarray:
    """Read cells that are numbers under this mark. Python rounds correctly, so a round trip is exact."""
    plain = str.maketrans({"−": "-", mark: "."} | dict.fromkeys(_GAPS[1:-1] + ".,".replace(mark, "")))
    return np.array([float(cell.translate(plain)) for cell in cells])


def marks_in(cells: pd.DataFrame) -> dict[str, str]:
    """The decimal mark of each column of text that allows only one."""
    found = {name: possible_marks(map(str, cells[name].dropna().unique())) for name in cells}
    return {name: marks for name, marks in found.items() if len(marks) == 1}


def _are_labels(cells: list[str], values: np.ndarray) -> bool:
    """Whether numbers would lose what tells these cells apart: leading zeros, digits, or 1.1 from 1.10."""
    if any(re.fullmatch(r"0\d+|\d{16,}", cell) for cell in cells):
        return True
    return len({re.sub(r"^\+|[.,]0*$|^-(?=0[.,]?0*$)", "", cell) for cell in cells}) > len(set(values))


def convert_columns(table: pd.DataFrame, decimal: str | None, commas: bool) -> tuple[pd.DataFrame, list[str]]:
    """Convert each column of text that is plainly numeric, and say where other columns decided how.

    `commas` tells that the file is comma-separated, where a point is never taken to group thousands.
    """
    table, notes, evidence = table.copy(), [], marks_in(table)
    for name in (name for name in table if table[name].dtype.kind != "f"):
        codes, distinct = pd.factorize(table[name])
        cells = [str(cell) for cell in distinct]
        marks = "".join(mark for mark in possible_marks(cells) if mark in (decimal or ".,"))
        if len(marks) == 2 and (cell := first_separated(cells)):
            others = set(evidence.values())
            if "." in cell and (commas or not others):
                marks = "."
            elif len(others) == 1:
                marks = others.pop()
                notes.append(
                    f"{cell} in {name!r} was read with the decimal mark of {next(iter(evidence))!r}."
                )
            else:
                continue
        if not marks or _are_labels(cells, values := parse_numbers(cells, marks[0])):
            continue
        whole = codes.min() >= 0 and not any(re.search(rf"[{marks[0]}a-zA-Z]", cell) for cell in cells)
        table[name] = values.astype("int64")[codes] if whole else np.append(values, np.nan)[codes]
    return table, notes


def share_a_unit(cells: Sequence[str]) -> bool:
    """Whether most of many distinct cells are a number with one unit or currency: amounts, and not labels."""
    found = (re.fullmatch(r"([$€£¥(]?) ?[-+]?[\d.,]*\d ?([^\d]{0,8})", cell) for cell in cells)
    units = Counter(match.groups() for match in found if match)
    return max(units.values(), default=0) > max(len(cells) / 2, 10)


# Codes for missing values: those that the user declares, and those that look undeclared.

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
