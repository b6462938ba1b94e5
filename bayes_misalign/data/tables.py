"""The one place where a user's table is checked and cleaned."""

import datetime
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import DataWarning, InputError, Log, first_few
from bayes_misalign.core.files import PathLike
from bayes_misalign.core.options import suggestion
from bayes_misalign.data.numbers import MISSING_WORDS, is_number
from bayes_misalign.data.reading import read_table

TableLike: TypeAlias = pd.DataFrame | PathLike
_COMMON_CODES = [
    sign * code
    for code in (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 32767, 32768)
    for sign in (-1, 1)
]


def _folded(name: object) -> str:
    return " ".join(unicodedata.normalize("NFC", str(name)).casefold().split())


def label_of(value: Any) -> str:
    """Spell a period or id so that 1990, 1990.0 and "1990" are one label."""
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value).isoformat().removesuffix("T00:00:00")
    # Only a zero fraction goes: 1990.10 may be a month, and 007 is an id.
    return re.sub(r"^(-?\d+)\.0*$", r"\1", str(value).strip())


def sorted_labels(labels: Iterable[str]) -> list[str]:
    """Order distinct labels, whole numbers by value."""
    return sorted(set(labels), key=lambda text: (0, int(text), text) if text.isdecimal() else (1, 0, text))


class Table:
    """The columns of one user table that an analysis needs, with messages that name table and rows."""

    def __init__(
        self, data: TableLike, role: str, log: Log, missing: Sequence[float] | np.ndarray | None = None
    ) -> None:
        if isinstance(data, str | os.PathLike):
            data = read_table(data)
        elif isinstance(data, Mapping):
            data = pd.DataFrame(data)
        if not isinstance(data, pd.DataFrame):
            raise InputError(f"The {role} must be a DataFrame or a file's path, not {type(data).__name__}.")
        source = data.attrs.get("source")
        self.name = f"the {role} table" + (f" ({source})" if source else "")
        if data.empty:
            raise InputError(f"There are no rows in {self.name}.")
        self.source, self.log = data, log
        try:
            self.missing = None if missing is None else np.atleast_1d(np.asarray(missing, dtype=float))
        except ValueError as error:
            raise InputError(f"missing must list numbers, such as [-9999], not {missing!r}.") from error
        self.frame = pd.DataFrame(index=pd.RangeIndex(len(data)))
        self.dropped = 0
        log.inherit(Log(list(data.attrs.get("warnings", [])), list(data.attrs.get("notes", []))))

    def rows(self, mask: Any) -> str:
        """Name the user's rows where `mask`, aligned with the kept rows, is true."""
        return first_few(self.source.index[self.frame.index[np.asarray(mask)]])

    def has(self, name: str) -> bool:
        """Whether some column goes by this name, in any letter case."""
        return self.spelling(name) in self.source.columns

    def spelling(self, name: str) -> str:
        """The table's own spelling of a column's name."""
        alike = [column for column in self.source.columns if _folded(column) == _folded(name)]
        return name if name in alike or not alike else alike[0]

    def _column(self, name: str) -> pd.Series:
        columns = list(self.source.columns)
        found = [i for i, column in enumerate(columns) if column == name] or [
            i for i, column in enumerate(columns) if _folded(column) == _folded(name)
        ]
        if not found:
            raise InputError(f"There is no column {name!r} in {self.name}. {suggestion(name, columns)}")
        if len(found) > 1:
            raise InputError(f"More than one column of {self.name} is named {name!r}. Rename them.")
        if problem := self.source.attrs.get("problems", {}).get(columns[found[0]]):
            raise InputError(f"Column {name!r} of {self.name} {problem}.")
        column = self.source.iloc[:, found[0]].reset_index(drop=True).loc[self.frame.index]
        if column.dtype == object or isinstance(column.dtype, pd.StringDtype):
            column = column.astype(object).infer_objects()
        if column.dtype == object or isinstance(column.dtype, pd.StringDtype):
            column = column.astype(str).str.strip().where(column.notna())
            column = column.mask(column.str.lower().isin(MISSING_WORDS))
        return column

    def add_numbers(self, name: str, *, codes: bool = True) -> None:
        """Take a column that must be numeric; `codes` looks for undeclared missing-value codes."""
        column = self._column(name)
        if column.dtype.kind in "mM":
            raise InputError(f"Column {name!r} of {self.name} holds dates. Turn them into numbers first.")
        if not pd.api.types.is_numeric_dtype(column):
            parsed = pd.to_numeric(column.astype(object), errors="coerce")
            if (bad := parsed.isna() & column.notna()).any():
                raise InputError(
                    f"Column {name!r} of {self.name} must be numeric, but rows {self.rows(bad)} hold "
                    f"{first_few(map(repr, column[bad].unique()), 3)}. Correct or empty those cells; a "
                    "column of labels goes in C(...) or after the bar."
                )
            column = parsed
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if (infinite := np.isinf(values)).any():
            raise InputError(
                f"Column {name!r} of {self.name} is infinite in rows {self.rows(infinite)}. "
                "Correct those cells, or empty them to drop the rows."
            )
        if self.missing is not None:
            # Single precision, in which Stata stores -999.9, still matches.
            values[np.isin(values.astype("float32"), self.missing.astype("float32"))] = np.nan
        if codes and (self.missing is None or self.missing.size):
            self._refuse_codes(name, values)
        self.frame[name] = values

    def _refuse_codes(self, name: str, values: np.ndarray) -> None:
        suspect = np.isin(values.astype("float32"), np.array(_COMMON_CODES, dtype="float32"))
        others = values[~suspect & ~np.isnan(values)]
        if not suspect.any() or not others.size:
            return
        low, high = others.min(), others.max()
        far = (values < low - (high - low)) | (values > high + 2 * (high - low)) | ((values < 0) & (low >= 0))
        if (coded := suspect & far).any():
            code = f"{values[coded][0]:g}"
            raise InputError(
                f"Column {name!r} of {self.name} has {code} in rows {self.rows(coded)}, far from its other "
                f"values ({low:g} to {high:g}). If that marks missing values, give missing=[{code}] "
                f"(--missing={code}); if it is real, missing=[] (--missing=none)."
            )

    def add_labels(self, name: str) -> None:
        """Take a column of group labels."""
        if name in self.frame:
            return
        column = self._column(name)
        if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
            if pd.api.types.is_integer_dtype(column) and self.missing is None and column.notna().all():
                self.frame[name] = column.astype("int64")
            else:
                self.add_numbers(name, codes=False)
                values = self.frame[name]
                if values.notna().all() and (values % 1 == 0).all() and values.abs().max() < 2**53:
                    self.frame[name] = values.astype("int64")
            return
        distinct = pd.Series(column.dropna().unique()).astype(str)
        if (clash := distinct.map(_folded).duplicated(keep=False)).any():
            self.log.warn(
                f"Column {name!r} of {self.name} has labels that differ only in case or spacing "
                f"({first_few(map(repr, sorted(distinct[clash], key=_folded)))}). They were kept apart; "
                "spell them alike if they are one group.",
                DataWarning,
            )
        self.frame[name] = column

    def add_variable(self, name: str) -> None:
        """Take a formula's variable: numbers if it is mostly numbers, so that a typo makes no category."""
        column = self._column(name)
        if isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.is_bool_dtype(column):
            return self.add_labels(name)
        if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM":
            return self.add_numbers(name)
        text = column.dropna().astype(str)
        if text.str.fullmatch(r"0\d+").any() or not is_number(text).mean() > 0.5:
            return self.add_labels(name)
        return self.add_numbers(name)

    def drop_missing(self) -> None:
        """Drop and count the rows with a missing value in any column taken."""
        gaps = self.frame.isna()
        incomplete = gaps.any(axis=1)
        if not incomplete.any():
            return
        columns = first_few(map(repr, gaps.columns[gaps.any()]))
        if incomplete.all():
            raise InputError(f"Every row of {self.name} has a missing value, in {columns}.")
        self.dropped += int(incomplete.sum())
        self.log.warn(
            f"Dropped {incomplete.sum():,} of {len(gaps):,} rows of {self.name} for missing values in "
            f"{columns} (rows {self.rows(incomplete)}).",
            DataWarning,
        )
        self.frame = self.frame[~incomplete]
        for name in self.frame.select_dtypes("category"):
            self.frame[name] = self.frame[name].cat.remove_unused_categories()

    def refuse_missing(self) -> None:
        """Refuse gaps, where every row needs an answer."""
        gaps = self.frame.isna()
        if gaps.any(axis=None):
            raise InputError(
                f"Rows {self.rows(gaps.any(axis=1))} of {self.name} have missing values in "
                f"{first_few(map(repr, gaps.columns[gaps.any()]))}. Drop or fill them first."
            )

    def labels(self, name: str) -> tuple[np.ndarray, list[str]]:
        """Return a column as codes into its sorted, canonically spelt labels."""
        codes, distinct = pd.factorize(self.frame[name])
        spelt = [label_of(value) for value in distinct]
        ordered = sorted_labels(spelt)
        return pd.Index(ordered).get_indexer(spelt)[codes], ordered
