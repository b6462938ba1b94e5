"""Fixed effects and clusters, and the rows that they leave without information."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_misalign.core.errors import InputError
from bayes_misalign.core.projection import Effect
from bayes_misalign.data.formula.parser import FixedEffect
from bayes_misalign.data.tables.table import Table

FEW_CLUSTERS = 30


class Groups(NamedTuple):
    """Each row's position among some labels, and those."""

    codes: np.ndarray
    labels: list[str]


def groups_of(table: Table, column: str) -> Groups:
    """Group the rows by a column that has no gaps."""
    table.add_labels(column)
    table.refuse_missing()
    return Groups(*table.labels(column))


def build_effect(table: Table, effect: FixedEffect) -> Effect:
    """An effect at the table's kept rows."""
    codes, labels = table.labels(list(dict.fromkeys(effect.groups)), "^".join)
    trends = [table.frame[name].to_numpy() for name in effect.slopes]
    return Effect(
        effect.name, codes, labels, np.column_stack([np.ones(len(codes)), *(t - t.mean() for t in trends)])
    )


def informative_rows(effects: Sequence[Effect], count: int, ends: Sequence[np.ndarray] = ()) -> np.ndarray:
    """Leave out, again and again, rows alone in a group and groups wholly marked in one of `ends`."""
    kept = np.ones(count, dtype=bool)
    while True:
        before = kept.sum()
        for effect in effects:
            sizes = np.bincount(effect.codes, kept)
            alive = np.all(
                [sizes > 1, *(np.bincount(effect.codes, kept & end) < sizes for end in ends)], axis=0
            )
            kept &= alive[effect.codes]
        if kept.sum() == before:
            return kept


def build_clusters(table: Table, column: str) -> Effect:
    """Group the rows by a column, warning if the groups are few."""
    codes, labels = groups_of(table, column)
    if len(labels) < 2:
        raise InputError(f"Column {column!r} of {table.name} has one cluster; at least two are needed.")
    if len(labels) < FEW_CLUSTERS:
        table.log.warn(
            f"There are only {len(labels)} clusters in {column!r}; clustered intervals may be too short."
        )
    return Effect(column, codes, labels, np.ones((len(codes), 1)))
