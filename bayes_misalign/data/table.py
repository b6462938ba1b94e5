"""The one place where a user's table is checked and cleaned. A column's role decides how it is read."""

import copy
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_misalign.core.arrays import distinct_rows, joined_label, label_of, sorted_labels
from bayes_misalign.core.errors import DataWarning, InputError, Log, first_few
from bayes_misalign.core.options import suggestion
from bayes_misalign.data.io import numbers
from bayes_misalign.data.io.files import names_files
from bayes_misalign.data.io.numbers import Codes, Missing
from bayes_misalign.data.io.reading import read_cells, wide_columns
from bayes_misalign.data.io.services import time_series

# A pandas, polars or Arrow frame, a mapping of columns, an xarray time series, or files' paths.
TableLike: TypeAlias = Any
Columns: TypeAlias = str | Sequence[str]
Keys: TypeAlias = Columns | Mapping[str, str]


def _folded(name: object) -> str:
    return " ".join(unicodedata.normalize("NFC", str(name)).casefold().split())


def column_names(option: str, value: Any) -> list[str]:
    """Read an option that names no column, one, or several."""
    names = [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
    if not all(isinstance(name, str | int) for name in names) or len(set(names)) < len(names):
        shown = repr(value) if isinstance(value, list | tuple) else f"a {type(value).__name__}"
        raise InputError(f"{option} takes the names of different columns of the table, not {shown}.")
    return names


def _as_frame(data: TableLike, role: str, missing: Missing) -> pd.DataFrame:
    """A pandas frame of our own, with any named index levels among its columns."""
    if not isinstance(data, pd.DataFrame) and names_files(data):
        return read_cells(data, missing=missing)
    if hasattr(data, "data_vars"):
        log = Log()
        frame = time_series(data, log)
        frame.attrs["notes"] = log.notes
        return frame
    if isinstance(data, pd.DataFrame):
        # From pandas 3 on, a later change to either frame makes the copy.
        frame = data.copy(deep=int(pd.__version__.split(".")[0]) < 3)
    elif isinstance(data, Mapping):
        try:
            frame = pd.DataFrame(dict(data))
        except ValueError as error:
            raise InputError(f"The {role} are no table: {error}.") from error
    else:
        import narwhals

        wrapped = narwhals.from_native(data, pass_through=True)
        wrapped = wrapped.collect() if isinstance(wrapped, narwhals.LazyFrame) else wrapped
        if not isinstance(wrapped, narwhals.DataFrame):
            raise InputError(f"The {role} must be a DataFrame or a file's path, not {type(data).__name__}.")
        # Objects keep long integers whole beside gaps.
        return wrapped.to_arrow().to_pandas(integer_object_nulls=True)
    for level, name in enumerate(frame.index.names):
        if name is not None and name not in frame.columns:
            frame[name] = frame.index.get_level_values(level)
    return frame


class Table:
    """The columns of one user table that an analysis needs, with messages that name table and rows.

    Attributes
    ----------
    frame, groups : DataFrame
        The columns taken as numbers, and those taken as labels, indexed by position in `source`.
    places : Table or None
        A joined table, which supplies the columns that this one lacks.
    """

    def __init__(self, data: TableLike, role: str, log: Log, missing: Missing = None) -> None:
        self.source = _as_frame(data, role, missing)
        attrs = self.source.attrs
        self.name = f"the {role} table" + (f" ({attrs['source']})" if attrs.get("source") else "")
        if self.source.empty:
            raise InputError(f"There are no rows in {self.name}.")
        Codes.of(missing, "")
        self.log = log
        self.missing = copy.deepcopy(missing)
        self.dropped = 0
        self.frame, self.groups = (pd.DataFrame(index=pd.RangeIndex(len(self.source))) for _ in range(2))
        self.places: Table | None = None
        self.place_rows = np.zeros(0, dtype=int)
        self._marks: dict[str, str] = {}
        log.inherit(Log(list(attrs.get("warnings", [])), list(attrs.get("notes", []))))

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def index(self) -> pd.Index:
        """The user's labels of the kept rows."""
        return self.source.index[self.frame.index]

    def rows(self, mask: Any) -> str:
        """Name the user's rows where `mask`, aligned with the kept rows, is true."""
        return first_few(self.index[np.asarray(mask)])

    def keep(self, mask: np.ndarray) -> None:
        """Leave out the other rows."""
        self.frame = self.frame[mask]
        self.groups = self.groups[mask]

    def copy(self, log: Log) -> "Table":
        """A table that can take more columns, or lose rows, without changing this one."""
        other = copy.copy(self)
        other.log = log
        other.frame = self.frame.copy(deep=False)
        other.groups = self.groups.copy(deep=False)
        return other

    def take(self, positions: np.ndarray) -> "Table":
        """A table of some of the kept rows."""
        other = copy.copy(self)
        other.frame = self.frame.take(positions)
        other.groups = self.groups.take(positions)
        return other

    def has(self, name: str) -> bool:
        """Whether some column goes by this name, in any letter case."""
        return self.spelling(name) in self.source.columns

    def spelling(self, name: str) -> str:
        """The table's own spelling of a column's name."""
        alike = [column for column in self.source.columns if _folded(column) == _folded(name)]
        return name if name in alike or not alike else alike[0]

    def holds_labels(self, name: str) -> bool:
        """Whether a column was taken as labels alone."""
        return name in self.groups and name not in self.frame

    def _column(self, name: str) -> pd.Series:
        if self.places is not None and not self.has(name) and self.places.has(name):
            column = self.places.source[self.places.spelling(name)].iloc[self.place_rows]
        else:
            columns = list(self.source.columns)
            found = [i for i, column in enumerate(columns) if column == name] or [
                i for i, column in enumerate(columns) if _folded(column) == _folded(name)
            ]
            if not found:
                hint = " For one column a period, read it with wide= (--station-wide, --outcome-wide)."
                raise InputError(
                    f"There is no column {name!r} in {self.name}. {suggestion(name, columns)}"
                    + hint * (len(wide_columns(columns)) > 2)
                )
            if len(found) > 1:
                raise InputError(f"More than one column of {self.name} is named {name!r}. Rename them.")
            column = self.source.iloc[:, found[0]]
        return column if len(self) == len(column) else column.iloc[self.frame.index]

    def distinct(self, name: str, as_labels: bool = False) -> tuple[np.ndarray, list[Any]]:
        """Each row's position among the column's distinct cells, or -1 for a gap or a declared code."""
        column = self._column(name)
        codes = Codes.of(self.missing, name).labels
        try:
            index, distinct = pd.factorize(column)
        except (TypeError, NotImplementedError) as error:
            raise InputError(f"Column {name!r} of {self.name} holds neither numbers nor labels.") from error
        cells = list(distinct.to_numpy() if column.dtype.kind == "f" else distinct)
        cells = [cell.strip() if isinstance(cell, str) else cell for cell in cells]
        gone = np.array(
            [
                (
                    isinstance(cell, str)
                    and numbers.is_gap(cell, as_labels)
                    and not (as_labels and cell == "NA")
                )
                or (isinstance(cell, float) and cell != cell)
                or (bool(codes) and label_of(cell) in codes)
                for cell in cells
            ],
            dtype=bool,
        )
        position = np.append(np.where(gone, -1, np.cumsum(~gone) - 1), -1)
        return position[index], [cell for cell, is_gone in zip(cells, gone, strict=True) if not is_gone]

    def _decimal_mark(self, name: str, cells: list[str]) -> str:
        """A column's own mark; if 1,234 leaves it open, that of the numbers in use."""
        attrs = self.source.attrs
        marks = numbers.possible_marks(cells)
        given = attrs.get("decimal")
        if not marks or (given and given not in marks):
            mark = given or max(".,", key=lambda item: sum(numbers.is_number(cell, item) for cell in cells))
            odd = next(cell for cell in cells if not numbers.is_number(cell, mark))
            raise InputError(
                f"Column {name!r} of {self.name} has {odd!r}, though its decimal mark is {mark!r}. Use one "
                "mark throughout."
            )
        if given or (cell := numbers.first_separated(cells)) is None:
            return given or marks[0]
        if len(marks) == 1:
            return self._marks.setdefault(name, marks)
        if len(used := set(self._marks.values())) == 1:
            return used.pop()
        # Other columns may confirm a decimal mark, but never make it a separator of thousands.
        own = "." if "." in cell else ","
        commas = attrs.get("separator", ",") == ","
        others = set() if commas else set(numbers.marks_in(self.source).values())
        if not used and (others == {own} or (own == "." and not others)):
            return own
        raise InputError(
            f"Column {name!r} of {self.name} has {cell!r}, which may be a decimal or a thousands separator. "
            'Give decimal="." or "," (--decimal).'
        )

    def _parsed(self, name: str) -> np.ndarray:
        index, cells = self.distinct(name)
        values = np.array([np.nan if isinstance(cell, str) else _as_float(cell) for cell in cells] + [np.nan])
        texts = {i: cell for i, cell in enumerate(cells) if isinstance(cell, str)}
        if all(cell.lower() in numbers.TRUTH for cell in texts.values()):
            values[list(texts)] = [numbers.TRUTH[cell.lower()] for cell in texts.values()]
        elif texts := {i: cell for i, cell in texts.items() if numbers.is_number(cell)}:
            values[list(texts)] = numbers.parse_numbers(
                texts.values(), self._decimal_mark(name, [*texts.values()])
            )
        if (odd := np.flatnonzero(np.isnan(values[:-1]))).size:
            trace = " T may be a trace of rain, which is nearly zero and not missing." * ("T" in cells)
            raise InputError(
                f"Column {name!r} of {self.name} must be numeric, but rows {self.rows(np.isin(index, odd))} "
                f"hold {first_few((repr(cells[i]) for i in odd), 3)}. Correct those cells, or declare codes "
                f"in missing= (--missing); a column of labels goes in C({name}) or after the bar.{trace}"
            )
        return values[index]

    def add_numbers(self, name: str, *, codes: bool = True) -> None:
        """Take a column that must be numeric; `codes` looks for undeclared missing-value codes."""
        if name in self.frame:
            return
        column = self._column(name)
        declared = Codes.of(self.missing, name)
        if column.dtype.kind in "mM":
            raise InputError(f"Column {name!r} of {self.name} holds dates. Turn them into numbers first.")
        plain = column.dtype.kind in "biuf"
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True) if plain else self._parsed(name)
        if (infinite := np.isinf(values)).any():
            raise InputError(
                f"Column {name!r} of {self.name} is infinite in rows {self.rows(infinite)}. "
                "Correct those cells, or empty them to drop the rows."
            )
        if declared.declared:
            values[declared.matches(values)] = np.nan
        if codes:
            declared.refuse_suspects(values, name, self.name, lambda coded: f"rows {self.rows(coded)}")
        if self._value_labels(name):
            self.log.note(
                f"{name!r} has value labels, and enters as its numbers. C({name}) takes the labels."
            )
        self.frame[name] = values

    def _value_labels(self, name: str) -> dict[str, str]:
        return self.source.attrs.get("value_labels", {}).get(self.spelling(name), {})

    def add_labels(self, name: str, *, named: bool = False) -> None:
        """Take a column of group labels; `named` prefers a Stata or SPSS value's label to its number."""
        if name in self.groups:
            return
        column = self._column(name)
        index, cells = self.distinct(name, as_labels=True)
        if (
            column.dtype.kind == "f"
            and cells
            and max(map(abs, cells)) >= 2 ** np.finfo(type(cells[0])).nmant * 2
        ):
            raise InputError(
                f"Column {name!r} of {self.name} holds ids as floats too long to keep their last digits. "
                "Read it as text or as integers."
            )
        spelt = [str(cell) if isinstance(cell, int) else label_of(cell) for cell in cells]
        if isinstance(column.dtype, pd.CategoricalDtype):
            used = set(spelt)
            order = [
                label for label in dict.fromkeys(map(label_of, column.dtype.categories)) if label in used
            ]
        else:
            numeric = all(numbers.is_number(label, ".") and "," not in label for label in spelt)
            order = sorted(
                sorted(set(spelt)), key=lambda label: numbers.parse_numbers([label], ".")[0] if numeric else 0
            )
        labels = pd.Categorical.from_codes(np.append(pd.Index(order).get_indexer(spelt), -1)[index], order)
        if named and (words := self._value_labels(name)):
            shown = pd.Index([words.get(label, label) for label in order])
            labels = labels.rename_categories(
                shown.where(~shown.duplicated(False), shown + " " + pd.Index(order))
            )
        if (clash := pd.Index([_folded(label) for label in order]).duplicated(keep=False)).any():
            self.log.warn(
                f"Column {name!r} of {self.name} has labels that differ only in case or spacing "
                f"({first_few(map(repr, sorted(pd.Index(order)[clash], key=_folded)))}). They were kept "
                "apart; spell them alike if they are one group.",
                DataWarning,
            )
        self.groups[name] = labels

    def add_variable(self, name: str) -> None:
        """Take a formula's variable: numbers if it is mostly numbers, so that a typo makes no category."""
        column = self._column(name)
        if column.dtype.kind in "biufmM":
            return self.add_numbers(name)
        index, cells = self.distinct(name)
        texts = [str(cell) for cell in cells]
        numeric = np.array(
            [numbers.is_number(text) or text.lower() in numbers.TRUTH for text in texts], dtype=bool
        )
        mostly = (index >= 0).sum() < 2 * numeric[index[index >= 0]].sum() or numeric.sum() > max(
            len(texts) / 2, 3
        )
        mostly = mostly or (numbers.share_a_unit(texts) and not isinstance(column.dtype, pd.CategoricalDtype))
        if not mostly or (numeric.all() and isinstance(column.dtype, pd.CategoricalDtype)):
            return self.add_labels(name)
        if any(re.fullmatch(r"0\d+", text) for text in texts) and len(set(map(len, texts))) == 1:
            said = f"Column {name!r} of {self.name} is padded with zeros, as ids are, so it enters as labels."
            # A frame declares its text, and a file's cells do not.
            self.log.warn(said, DataWarning) if "source" in self.source.attrs else self.log.note(said)
            return self.add_labels(name)
        return self.add_numbers(name)

    def _gaps(self) -> tuple[np.ndarray, str]:
        incomplete = np.zeros(len(self), dtype=bool)
        names: list[str] = []
        for name, column in (*self.frame.items(), *self.groups.items()):
            if (gaps := column.isna().to_numpy()).any():
                incomplete = incomplete | gaps
                names = [*names, repr(name)]
        return incomplete, first_few(dict.fromkeys(names))

    def drop_missing(self) -> None:
        """Drop and count the rows with a missing value in any column taken."""
        incomplete, columns = self._gaps()
        if incomplete.all():
            raise InputError(f"Every row of {self.name} has a missing value, in {columns}.")
        if incomplete.any():
            self.dropped += int(incomplete.sum())
            self.log.warn(
                f"Dropped {incomplete.sum():,} of {len(self):,} rows of {self.name} for missing values in "
                f"{columns} (rows {self.rows(incomplete)})."
                + " In a file, NA counts as missing."
                * ("source" in self.source.attrs),
                DataWarning,
            )
            self.keep(~incomplete)

    def refuse_missing(self) -> None:
        """Refuse gaps, where every row needs an answer."""
        incomplete, columns = self._gaps()
        if incomplete.any():
            raise InputError(
                f"Rows {self.rows(incomplete)} of {self.name} have missing values in {columns}. Drop or fill "
                "them first."
            )

    def labels(self, names: Columns, join: Any = joined_label) -> tuple[np.ndarray, list[str]]:
        """Return one column of labels, or several joined, as codes into their sorted spellings."""
        columns = [self.groups[name].array for name in column_names("labels", names)]
        first, codes = distinct_rows(np.column_stack([column.codes for column in columns]))
        spelt = [
            join(parts) for parts in zip(*(np.asarray(column[first]) for column in columns), strict=True)
        ]
        ordered = sorted_labels(spelt)
        return pd.Index(ordered).get_indexer(spelt)[codes], ordered


def _as_float(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return np.nan
