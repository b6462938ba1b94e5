"""Turning text cells into numbers, without guessing where a separator is ambiguous."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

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
