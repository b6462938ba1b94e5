"""The arrays by row that a user put into their model, and what they are at other rows.

A graph keeps an array's values and not its source, so each is looked for among the table's columns.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from bayes_misalign.bayesian.pymc_compat import ancestors, value_of
from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.core.labels import is_determined
from bayes_misalign.data.tables.table import Table
from bayes_misalign.study.encoded import positions_among
from bayes_misalign.study.rows.effects import groups_of

T = TypeVar("T")


def row_inputs(outcome: Any, count: int, ours: Iterable[Any]) -> dict[Any, bool]:
    """The outcome's constants and data that go by row, other than ours, and whether each is an index."""
    found: dict[Any, bool] = {}
    skipped = set(ours)
    for node in (item.owner for item in ancestors([outcome]) if item.owner):
        kind = type(node.op).__name__
        for position, item in enumerate(node.inputs):
            values = None if item in skipped or kind.startswith("Shape") else value_of(item)
            if (
                values is not None
                and values.shape[:1] == (count,)
                and np.ptp(values.astype(float), axis=0).any()
            ):
                found[item] = "Subtensor" in kind and position > 0
    return found


def _readable(table: Table, read: Callable[[Table, str], T]) -> Iterator[tuple[str, T]]:
    names = [*table.source.columns, *(() if table.places is None else table.places.source.columns)]
    for name in dict.fromkeys(names):
        with contextlib.suppress(InputError):
            yield name, read(table.copy(Log(silent=True)), name)


def _numbers(table: Table, name: str) -> np.ndarray:
    table.add_numbers(name, codes=False)
    table.refuse_missing()
    return table.frame[name].to_numpy()


def _the_one(columns: list[str], new: Table, read: Callable[[str], np.ndarray]) -> tuple[str, np.ndarray]:
    """What the new rows hold in columns that were all alike in the fitted ones."""
    if not columns:
        raise InputError(
            "The model has an array by row that is no column of the study's table, so it has no value at new "
            "rows. Take indices from study.codes and numbers from columns as they are, and do any arithmetic "
            "on them in the model, through pm.Data."
        )
    present = [name for name in columns if new.has(name) or (new.places and new.places.has(name))]
    found = [read(name) for name in present or columns[:1]]
    if any((own != found[0]).any() for own in found):
        raise InputError(
            f"The model reads one of {first_few(present)}, which are alike in the fitted rows but not in "
            f"{new.name}. Leave the others out of it."
        )
    return present[0], found[0]


def numbers_at(values: np.ndarray, fitted: Table, new: Table) -> np.ndarray:
    """The same columns of numbers at the new rows."""
    known = dict(_readable(fitted, _numbers))
    found = []
    for column in values.reshape(len(values), -1).T:
        names = [name for name, own in known.items() if np.array_equal(own, column)]
        if np.ptp(column.astype(float)):
            found.append(_the_one(names, new, lambda name: _numbers(new.copy(Log()), name))[1])
        else:
            found.append(np.full(len(new), column[0]))
    return np.column_stack(found).reshape(len(new), *values.shape[1:])


def indices_at(values: np.ndarray, fitted: Table, new: Table) -> tuple[str, np.ndarray]:
    """The column whose groups these indices number, and the new rows' indices; -1 for an unseen group."""
    count = len(np.unique(values))
    known = {
        name: groups
        for name, groups in _readable(fitted, groups_of)
        if values.ndim == 1 and len(groups.labels) == count and is_determined(values, groups.codes, count)
    }

    def read(name: str) -> np.ndarray:
        index = np.full(count + 1, -1)
        index[known[name].codes] = values
        codes, labels = groups_of(new.copy(Log()), name)
        return index[positions_among(labels, known[name].labels, name).clip(max=count)][codes]

    numbered_alike = [name for name, groups in known.items() if np.array_equal(groups.codes, values)]
    return _the_one(numbered_alike or list(known), new, read)
