"""A study's rows, each with its place and period, and those that must be left out."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bayes_misalign.core.arrays import distinct_rows
from bayes_misalign.core.errors import DataWarning, IdentificationError, InputError, Log, first_few
from bayes_misalign.core.projection import Effect
from bayes_misalign.data.formula.design import add_variables, check_not_labels
from bayes_misalign.data.formula.expressions import Between, substitute
from bayes_misalign.data.formula.parser import Factor, FixedEffect, ParsedFormula, factors_of
from bayes_misalign.data.grids.grid import Grid
from bayes_misalign.data.places import Coordinates
from bayes_misalign.data.table import Columns, Table, TableLike, column_names
from bayes_misalign.field.exact import GridField, TableField
from bayes_misalign.field.kriged import Field
from bayes_misalign.field.products import Product
from bayes_misalign.study.features import FieldLag, Span, exact, gridded, lags_in, spans_in
from bayes_misalign.study.support import (
    Locator,
    Placing,
    Support,
    among_cells,
    as_pieces,
    average_over_places,
)
from bayes_misalign.study.timeline import Timeline, build_timeline, period_option
from bayes_misalign.study.trends import FromGrid, Source, Trend, in_periods

# Fixed effects and clusters, and the rows that they leave without information.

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


# What a study was asked to be, apart from its rows.

AnyField = Field | GridField | TableField


@dataclass(frozen=True, eq=False)
class Recipe:
    """The formula, the fields, and the options that say how to read rows.

    Attributes
    ----------
    trees : dict
        The factors that read a field, in field lags.
    grids : dict
        All that the study and its fields were given.
    sources : list of dict
        By field, the variables that are looked up by place and period.
    """

    formula: str
    parsed: ParsedFormula
    fields: list[AnyField]
    trees: dict[Factor, ast.expr]
    placing: Placing
    period: Columns | None
    frequency: str | None
    weights: str | None
    grids: dict[str, Grid]
    sources: list[dict[str, Source]]

    @property
    def field_lags(self) -> list[FieldLag]:
        """All that the formula reads of the fields, other than between dates."""
        outside = (
            substitute(tree, lambda node: ast.Constant(0) if isinstance(node, Between) else None)
            for tree in self.trees.values()
        )
        return list(dict.fromkeys(field_lag for tree in outside for field_lag in lags_in(tree)))

    @property
    def spans(self) -> list[Span]:
        """The formula's calls of `between`."""
        return list(dict.fromkeys(span for tree in self.trees.values() for span in spans_in(tree)))


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows, where they lie and when.

    Attributes
    ----------
    trends : list of Trend
        By field.
    period, kind : ndarray
        Each row's on the timeline.
    grid_places : (points, 2)
        The distinct points at which exact grids are read. They stay when rows go, and so do knots.
    left_out : dict
        How many rows were left out, by reason.
    """

    table: Table
    coordinates: Coordinates
    support: Support
    trends: list[Trend]
    timeline: Timeline
    period: np.ndarray
    kind: np.ndarray
    grid_places: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    left_out: dict[str, int] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.table)

    @property
    def know_their_trends(self) -> np.ndarray:
        """Which rows find their place's trend variables in all the periods that they lag into."""
        known = np.ones(len(self), dtype=bool)
        for field_lag, blocks in self.timeline.reads.items():
            if field_lag.lag:
                known &= self.trends[field_lag.field].knows(self.support.of_row, blocks[self.period])
        for span, own in self.timeline.spans.items():
            if self.trends[span.field].known is not None:
                read = own.weights[self.kind].tocoo()
                block = self.timeline.domains[span.field].at_positions(read.col)[0]
                known[read.row[~self.trends[span.field].knows(self.support.of_row[read.row], block)]] = False
        return known

    @property
    def complete(self) -> np.ndarray:
        """Which rows have readings in all the periods that they read."""
        lacking = [own.lacking[self.kind] for own in self.timeline.spans.values()]
        return ~np.any([~self.timeline.complete[self.period], *lacking], axis=0)

    def with_log(self, log: Log) -> "Rows":
        """The same rows, with further messages going to `log`."""
        return replace(self, table=self.table.copy(log))

    def without(self, gone: np.ndarray, key: str, reason: str, warn: bool = False) -> "Rows":
        """Leave rows out and count them under `key`; `reason` says what they do."""
        if not gone.any():
            return self
        table = self.table
        kept = np.flatnonzero(~gone)
        if gone.all():
            raise IdentificationError(f"The slopes are not identified: all rows of {table.name} {reason}.")
        message = f"Left out {gone.sum():,} rows of {table.name} that {reason} (rows {table.rows(gone)})."
        table.log.warn(message, DataWarning) if warn else table.log.note(message)
        support, places = self.support.take(kept)
        return replace(
            self,
            table=table.take(kept),
            support=support,
            trends=[trend.take(kept, places) for trend in self.trends],
            period=self.period[kept],
            kind=self.kind[kept],
            left_out=self.left_out | {key: self.left_out.get(key, 0) + int(gone.sum())},
        )


def add_known_columns(recipe: Recipe, table: Table) -> None:
    """Take the columns that fitted rows and new ones both need, other than the terms' own."""
    parsed = recipe.parsed
    for name in (name for factor in parsed.offsets for name in factor.variables):
        table.add_numbers(name)
    for index, (item, sources) in enumerate(zip(recipe.fields, recipe.sources, strict=True)):
        spans = [span for span in recipe.spans if span.field == index]
        dates = list(dict.fromkeys(name for span in spans for name in (span.first, span.last)))
        for name in dates:
            table.add_labels(name)
        by_period = any(own.field == index for own in recipe.field_lags)
        item.domain.add_site_columns(
            table, period_option(recipe.fields, item, recipe.period) if by_period else dates, sources
        )
    for effect in parsed.effects:
        for name in effect.slopes:
            table.add_numbers(name)
        for name in effect.groups:
            table.add_labels(name)


def gridded_controls(recipe: Recipe, table: Table) -> list[str]:
    """The controls that only a grid holds."""
    factors = [factor for factor in factors_of(recipe.parsed.terms) if factor not in recipe.trees]
    read = {name for factor in factors for name in factor.variables}
    holders = [table] if table.places is None else [table, table.places]
    names = [name for name in recipe.grids if name in read and not any(own.has(name) for own in holders)]
    check_not_labels(factors, names)
    return names


def _control_from_grid(
    recipe: Recipe, name: str, table: Table, support: Support, positions: list[np.ndarray]
) -> np.ndarray:
    """A grid's mean over each row's place, by the periods of a field or, if they are finer, the rows' own."""
    fields = recipe.fields
    index = max(range(len(fields)), key=lambda k: (name in recipe.sources[k], bool(fields[k].domain.period)))
    source = recipe.sources[index].get(name) or FromGrid.of(
        Product(recipe.grids[name], recipe.grids[name].array.attrs.get("combine") == "sum"),
        fields[index].domain,
        recipe.placing.density,
    )
    position = positions[index]
    domain = fields[index].domain
    if isinstance(source, FromGrid) and domain.period:
        codes, own = domain.site_calendar(table, recipe.period, recipe.frequency)
        if own.days and domain.calendar.days and own.days < domain.calendar.days:
            source = replace(source, periods=own)
            position = codes
    values = in_periods(support.weights @ source.at(support, table), support.of_row, position)
    if np.isnan(values).any():
        raise source.lacking(table, np.isnan(values), position)
    return values


def _trends(recipe: Recipe, table: Table, support: Support, positions: list[np.ndarray]) -> list[Trend]:
    return [
        Trend.of_grid(support)
        if not isinstance(item, Field)
        else Trend.read(table, item.stations, support, position, sources)
        for item, position, sources in zip(recipe.fields, positions, recipe.sources, strict=True)
    ]


def _times(recipe: Recipe, table: Table) -> tuple[Timeline, np.ndarray, np.ndarray, list[np.ndarray]]:
    """The timeline, each row's period and kind, and its position on each field's calendar."""
    timeline, period, kind = build_timeline(
        table, recipe.fields, recipe.field_lags, recipe.period, recipe.frequency, recipe.spans
    )
    return (
        timeline,
        period,
        kind,
        [timeline.positions[FieldLag(index, 0)][period] for index in range(len(recipe.fields))],
    )


def under_other_fields(recipe: Recipe, rows: Rows) -> Rows:
    """The same rows and points, for a recipe whose fields were replaced."""
    table = rows.table.copy(Log())
    add_known_columns(recipe, table)
    table.refuse_missing()
    timeline, period, kind, positions = _times(recipe, table)
    support = rows.support
    if (grids := gridded(recipe.fields)) and support.shapes is not None:
        # The new grids may have other cells.
        read_in = {item: timeline.blocks_of(index) for index, item in grids.items()}
        support = among_cells(as_pieces(support), read_in, recipe.placing.density, table)
    trends = _trends(recipe, table, support, positions)
    return replace(
        rows, support=support, table=table, trends=trends, timeline=timeline, period=period, kind=kind
    )


def locate_rows(recipe: Recipe, table: Table, locator: Locator, required: bool = True) -> Rows:
    """Find the rows' periods, places and trend variables. Unless `required`, far places only warn."""
    timeline, period, kind, positions = _times(recipe, table)
    support = locator.support(table, recipe.fields, required)
    read_in = {item: timeline.blocks_of(index) for index, item in gridded(recipe.fields).items()}
    support = among_cells(support, read_in, locator.density, table)
    trends = _trends(recipe, table, support, positions)
    controls = {name for factor in factors_of(recipe.parsed.terms) for name in factor.variables}
    by_point = {name for item in recipe.fields for name in item.domain.trend_variables}
    average_over_places(table, support, controls, by_point)
    for name in gridded_controls(recipe, table):
        table.frame[name] = _control_from_grid(recipe, name, table, support, positions)
    grid_places = support.for_grids[distinct_rows(support.for_grids)[0] if exact(recipe.fields) else []]
    return Rows(table, locator.coordinates, support, trends, timeline, period, kind, grid_places)


def locator_for(fields: Sequence[AnyField], table: Table, places: TableLike, placing: Placing) -> Locator:
    """Rows must be in the gauges' kind of coordinates. A grid can be read in any."""
    kriged = [own for own in fields if not isinstance(own, GridField)]
    return Locator.take(
        table, places, placing, (kriged or fields)[0].domain.coordinates, binding=bool(kriged)
    )


def read_rows(recipe: Recipe, table: Table, locator: Locator) -> Rows:
    """Read a table of outcomes, less its rows with missing values."""
    log = table.log
    for name in recipe.parsed.left[0].variables + column_names("weights", recipe.weights):
        table.add_numbers(name)
    controls = [factor for factor in factors_of(recipe.parsed.terms) if factor not in recipe.trees]
    add_variables(table, controls, skip=gridded_controls(recipe, table))
    add_known_columns(recipe, table)
    for item in recipe.fields:
        if any(map(table.has, item.domain.variables)) and not isinstance(item, TableField):
            log.note(f"{item.term} comes from its field; the outcomes' own column is not used.")
    table.drop_missing()
    if recipe.weights is None:
        return locate_rows(recipe, table, locator)

    weights = table.frame[recipe.weights].to_numpy()
    if (weights < 0).any() or not weights.any():
        raise InputError(
            f"The weights in column {recipe.weights!r} of {table.name} must be positive, but are not in rows "
            f"{table.rows(weights < 0) or table.rows(weights == 0)}. Remove those rows."
        )
    # Rows without weight need no place or period, so they go first.
    if count := int((weights == 0).sum()):
        log.note(
            f"Left out {count:,} rows of {table.name} that have zero weight (rows "
            f"{table.rows(weights == 0)})."
        )
    rows = locate_rows(recipe, table.take(np.flatnonzero(weights)), locator)
    return replace(rows, left_out={"zero_weight": count} if count else {})


def usable_rows_of(recipe: Recipe, rows: Rows) -> Rows:
    """Leave out the rows that lag into the unknown, then those that their fixed effects fit exactly."""
    gone = ~rows.complete
    lacking = first_few(rows.timeline.labels[t] for t in np.unique(rows.period[gone]))
    rows = rows.without(gone, "lag", f"lag into a period without readings, from {lacking}", warn=True)
    reason = "lag into a period in which no row or grid gives their place's trend variables"
    rows = rows.without(~rows.know_their_trends, "lag", reason, warn=True)
    effects = [build_effect(rows.table, effect) for effect in recipe.parsed.effects]
    reason = f"are alone in a fixed effect ({first_few(effect.name for effect in effects)})"
    return rows.without(~informative_rows(effects, len(rows)), "singleton", reason)
