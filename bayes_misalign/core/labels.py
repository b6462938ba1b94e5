"""Ids, groups and periods as text, so that none passes through a float."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd


def label_of(value: Any) -> str:
    """Spell a period or id so that 1990, 1990.0 and "1990" are one label; a tuple is several columns."""
    if isinstance(value, tuple):
        return joined_label(map(label_of, value))
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value).isoformat().removesuffix("T00:00:00")
    # Only a zero fraction goes: 1990.10 may be a month, and 007 is an id.
    text = str(value).strip()
    return re.sub(r"^(-?\d+)\.0*$", r"\1", text) if "." in text else text


def joined_label(parts: Iterable[str]) -> str:
    """One period from several columns, spelt as a date is: 1990-07."""
    first, *rest = parts
    return "-".join([first, *(part.lstrip("0").zfill(2) if part.isdecimal() else part for part in rest)])


def sorted_labels(labels: Iterable[str]) -> list[str]:
    """Order distinct labels, whole numbers by value. Saved fits by period rely on this order."""
    return sorted(set(labels), key=lambda text: (0, int(text), text) if text.isdecimal() else (1, 0, text))


def _ranks(column: np.ndarray, low: Any, high: Any) -> tuple[np.ndarray, int]:
    """Each value's position among the sorted distinct ones, and their number."""
    if column.dtype.kind != "i" or int(high) - int(low) > 4 * len(column):
        codes, values = pd.factorize(column, sort=True)
        return codes, len(values)
    # Whole numbers in a short range need no hashing.
    shifted = column.astype(np.int64) - low
    present = np.zeros(int(high) - int(low) + 1, dtype=bool)
    present[shifted] = True
    rank = np.cumsum(present) - 1
    return rank[shifted], int(rank[-1]) + 1


def is_determined(column: np.ndarray, index: np.ndarray, count: int) -> bool:
    """Whether rows that share an index, one of `count`, share their value in `column`."""
    by_index = np.empty(count, dtype=column.dtype)
    by_index[index] = column
    return bool((by_index[index] == column).all())


def distinct_rows(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one row number for each distinct row, in sorted order, and each row's position among them."""
    index = np.zeros(len(keys), dtype=np.int64)
    count = 1
    for column in map(np.ascontiguousarray, keys.T if len(keys) else ()):
        low = column.min()
        high = column.max()
        # A key that the earlier ones determine, as longitude mostly does latitude, splits no rows.
        if low == high or (count > 1 and is_determined(column, index, count)):
            continue
        codes, size = _ranks(column, low, high)
        index, count = (codes, size) if count == 1 else _ranks(index * size + codes, 0, count * size - 1)
    first = np.empty(index.max(initial=-1) + 1, dtype=np.int64)
    first[index[::-1]] = np.arange(len(keys))[::-1]
    return first, index
