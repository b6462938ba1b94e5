"""Rows under a study's fitted encoding: its own, or new ones to predict."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.core.options import check_count
from bayes_misalign.data.design import response
from bayes_misalign.data.joining import join_places
from bayes_misalign.data.projection import Effect
from bayes_misalign.data.tables import Table, TableLike
from bayes_misalign.study.imputation import Imputation
from bayes_misalign.study.study import Study
from bayes_misalign.study.support import Locator
from bayes_misalign.study.timeline import build_timeline, period_option


@dataclass(frozen=True, eq=False)
class Rows:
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


def _trials(table: Table, trials: str | int | None) -> np.ndarray:
    if not isinstance(trials, str):
        return np.full(len(table), check_count("trials", 1 if trials is None else trials), dtype=float)
    table.add_numbers(trials)
    table.refuse_missing()
    return table.frame[trials].to_numpy()


def _points(study: Study, imputation: Imputation) -> np.ndarray:
    return study.field.stations.frame.points(imputation.support.centre)[imputation.cells.unit]


def fitted_rows(study: Study, groups: Effect | None, trials: str | int | None) -> Rows:
    """The study's own rows."""
    table, imputation = study.table.copy(Log()), study.imputation
    effects, cluster = (
        [(e.codes, e.values) for e in study.effects],
        np.zeros(0, int) if groups is None else groups.codes,
    )
    columns = study.modifiers, study.controls, effects, cluster, study.offset, study.root_weights
    return Rows(
        table,
        imputation,
        imputation.cells.period,
        _points(study, imputation),
        *columns,
        _trials(table, trials),
    )


def _among(labels: list[str], known: list[str]) -> np.ndarray:
    """Each label's position among the known ones; the others are numbered on from there."""
    return pd.Index([*known, *(label for label in labels if label not in set(known))]).get_indexer(labels)


def new_rows(
    study: Study, data: TableLike, places: TableLike, groups: Effect | None, trials: str | int | None
) -> Rows:
    """Other rows, with the study's levels, knots and centres. They need no outcome."""
    table, placing, encoding = (
        Table(data, "new rows", Log(), study.table.missing or []),
        study.placing,
        study.encoding,
    )
    if places is None and study.table.places is not None:
        places = study.table.places.source
    keys, like = join_places(table, places, placing["on"]), study.field.stations.coordinates
    locator = Locator.take(
        table,
        like,
        (placing["lonlat"], placing["xy"]),
        keys,
        placing["place_weights"],
        placing["displacement"],
    )
    encoding.design.add_columns(table)
    for field in study.fields:
        field.stations.add_site_columns(table, period_option(study.fields, field, study.period))
    weighted = study.weight_column is not None and table.has(study.weight_column)
    numbers = [name for factor in study.parsed.offsets for name in factor.variables] + [
        study.weight_column
    ] * weighted
    for name in numbers + [name for effect in study.parsed.effects for name in effect.slopes]:
        table.add_numbers(str(name))
    for name in [name for effect in study.parsed.effects for name in effect.groups] + (
        [groups.name] if groups else []
    ):
        table.add_labels(name)
    table.refuse_missing()

    timeline, period = build_timeline(
        table, study.fields, list(study.imputation.timeline.blocks), study.period
    )
    if table.dropped or not timeline.complete[period].all():
        raise InputError(f"Some rows of {table.name} lack their key, or lag into a period without readings.")
    support = locator.support(table, study.fields, required=False)
    imputation, effects = (
        Imputation(study.fields, encoding.features, encoding.evaluator, support, timeline, period),
        [],
    )
    for written, fitted in zip(study.parsed.effects, study.effects, strict=True):
        codes, labels = table.labels(list(dict.fromkeys(written.groups)), "^".join)
        if (unseen := (levels := _among(labels, fitted.labels)) >= len(fitted.labels)).any():
            raise InputError(
                f"The fixed effect {fitted.name} was not fitted for {first_few(np.array(labels)[unseen])} "
                f"(rows {table.rows(unseen[codes])} of {table.name}). A random intercept, cluster=, can "
                "predict new groups."
            )
        trends = [table.frame[name] - study.table.frame[name].mean() for name in written.slopes]
        effects.append((levels[codes], np.column_stack([np.ones(len(table)), *trends])))
    cluster = np.zeros(0, int)
    if groups is not None:
        codes, labels = table.labels(groups.name)
        cluster = _among(labels, groups.labels)[codes]
    matrix, names = encoding.design.matrix(table), encoding.design.names
    return Rows(
        table,
        imputation,
        _among(timeline.calendar.labels, study.imputation.timeline.calendar.labels)[imputation.cells.period],
        _points(study, imputation),
        matrix[:, encoding.feature_of >= 0],
        matrix[:, [names.index(name) for name in study.control_names]],
        effects,
        cluster,
        sum((response(table, factor) for factor in study.parsed.offsets), np.zeros(len(table))),
        np.sqrt(table.frame[study.weight_column].to_numpy() / study.mean_weight)
        if weighted
        else np.ones(len(table)),
        _trials(table, trials),
    )
