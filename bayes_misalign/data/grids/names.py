"""What the names of a grid's files, or of its bands, say of their order and their dates."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.data.time.periods import Calendar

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
