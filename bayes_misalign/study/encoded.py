"""Rows under a study's fitted encoding: its own, or new ones to predict."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.core.options import check_count
from bayes_misalign.core.projection import Effect
from bayes_misalign.data.table import Table, TableLike
from bayes_misalign.study.features import FieldLag
from bayes_misalign.study.imputation import Imputation
from bayes_misalign.study.linear import offset_of
from bayes_misalign.study.rows import add_known_columns, gridded_controls, groups_of, locate_rows
from bayes_misalign.study.study import Study
from bayes_misalign.study.support import Locator


@dataclass(frozen=True, eq=False)
class EncodedRows:
    """All that a regression reads of some rows.

    `period` and `points` are by cell, with periods numbered as in the study and new ones after them.
    `effects` holds each fixed effect's levels and values, and `cluster` numbers unseen groups last.
    """

    table: Table
    imputation: Imputation
    period: np.ndarray
    points: np.ndarray
    modifiers: np.ndarray
    controls: np.ndarray
    effects: list[tuple[np.ndarray, np.ndarray]]
    cluster: np.ndarray
    offset: np.ndarray
    root_weights: np.ndarray
    trials: np.ndarray


def trials_of(table: Table, trials: str | int | None) -> np.ndarray:
    """Each row's trials, from a column or one number."""
    if not isinstance(trials, str):
        return np.full(len(table), check_count("trials", 1 if trials is None else trials), dtype=float)
    table.add_numbers(trials)
    table.refuse_missing()
    return table.frame[trials].to_numpy()


def _among(labels: list[str], known: list[str]) -> np.ndarray:
    """Each label's position among the known ones; the others are numbered on from there."""
    return pd.Index(list(dict.fromkeys([*known, *labels]))).get_indexer(labels)


def positions_among(labels: list[str], known: list[str], column: str) -> np.ndarray:
    """The same for a column's groups, none of which may be a known one in another spelling."""
    positions = _among(labels, known)
    spellings = {label.lstrip("0").casefold(): label for label in known}
    for label in np.array(labels, dtype=object)[positions >= len(known)]:
        if (fitted := spellings.get(label.lstrip("0").casefold())) is not None:
            raise InputError(
                f"Column {column!r} has {label!r} where the fitted rows have {fitted!r}. Spell them alike; "
                "ids keep their zeros when they are read as text."
            )
    return positions


def _effects(study: Study, table: Table, new_levels: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    found = []
    for written, fitted in zip(study.recipe.parsed.effects, study.linear.effects, strict=True):
        codes, labels = table.labels(list(dict.fromkeys(written.groups)), "^".join)
        levels = positions_among(labels, fitted.labels, fitted.name)
        unseen = levels >= len(fitted.labels)
        if unseen.any() and not new_levels:
            raise InputError(
                f"The fixed effect {fitted.name} was not fitted for {first_few(np.array(labels)[unseen])} "
                f"(rows {table.rows(unseen[codes])} of {table.name}). A random intercept, cluster=, can "
                "predict new groups."
            )
        trends = [table.frame[name] - study.table.frame[name].mean() for name in written.slopes]
        found.append((levels[codes], np.column_stack([np.ones(len(table)), *trends])))
    return found


def _encoded(
    study: Study,
    table: Table,
    imputation: Imputation,
    groups: Effect | None,
    trials: str | int | None,
    new_levels: bool = False,
) -> EncodedRows:
    cluster = np.zeros(0, dtype=int)
    weights = np.full(len(table), study.linear.mean_weight)
    if groups is not None:
        codes, labels = groups_of(table, groups.name)
        cluster = positions_among(labels, groups.labels, groups.name)[codes]
    if study.linear.weight_column in table.frame:
        weights = table.frame[study.linear.weight_column].to_numpy()
    design = study.encoding.design
    cells = imputation.cells
    matrix = design.matrix(table)
    return EncodedRows(
        table,
        imputation,
        _among(imputation.timeline.labels, study.imputation.timeline.labels)[cells.period],
        imputation.points[cells.place],
        matrix[:, study.encoding.feature_of >= 0],
        matrix[:, [design.names.index(name) for name in study.linear.control_names]],
        _effects(study, table, new_levels),
        cluster,
        offset_of(study.recipe.parsed, table),
        np.sqrt(weights / study.linear.mean_weight),
        trials_of(table, trials),
    )


def fitted_rows(study: Study, groups: Effect | None, trials: str | int | None) -> EncodedRows:
    """The study's own rows."""
    return _encoded(study, study.table.copy(Log()), study.imputation, groups, trials)


def new_rows(
    study: Study,
    data: TableLike,
    places: TableLike,
    groups: Effect | None = None,
    trials: str | int | None = None,
    new_levels: bool = False,
) -> EncodedRows:
    """Other rows, with the study's levels, knots and centres. They need no outcome.

    With `new_levels`, an effect may have levels that were not fitted.
    """
    recipe = study.recipe
    table = Table(data, "new rows", Log().inherit(study.log), study.table.missing or [])
    if places is None and study.table.places is not None:
        places = study.table.places.source
    locator = Locator.take(table, places, recipe.placing, study.coordinates_of_fields)
    study.encoding.design.add_columns(table, skip=gridded_controls(recipe, table))
    add_known_columns(recipe, table)
    if recipe.weights is not None and table.has(recipe.weights):
        table.add_numbers(recipe.weights)
    table.refuse_missing()
    rows = locate_rows(recipe, table, locator, required=False)
    if table.dropped or not (rows.complete & rows.know_their_trends).all():
        raise InputError(
            f"Some rows of {table.name} lack their key, or lag into a period without readings or trend "
            "variables."
        )
    return _encoded(study, table, Imputation(study.fields, study.encoding, rows), groups, trials, new_levels)


def change_in_regressors(
    study: Study, rows: EncodedRows, features: np.ndarray, given: Mapping[int, np.ndarray]
) -> np.ndarray:
    """How far the slopes' columns move from `features` if fields take the `given` values at lag zero."""
    imputation = rows.imputation
    moved = [any(FieldLag(field, 0) in own.field_lags for field in given) for own in imputation.features]
    change = (imputation.given(given) - features) * moved if given else np.zeros_like(features)
    return rows.modifiers * change[:, study.linear.feature_of]
