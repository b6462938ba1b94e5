"""A formula's right-hand side: which columns are slopes on the fields, and what each of them multiplies."""

import ast
import functools
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bayes_misalign.core.arrays import distinct_rows
from bayes_misalign.core.errors import IdentificationError, InputError, Log, first_few
from bayes_misalign.data.formula.design import CrossBasis, Design, Parts
from bayes_misalign.data.formula.expressions import (
    Between,
    Evaluator,
    constant,
    function_of,
    names_in,
    operands,
    substitute,
    total,
    walk,
    written_out,
)
from bayes_misalign.data.formula.parser import Factor, ParsedFormula, factors_of
from bayes_misalign.data.table import Table
from bayes_misalign.field.domain import Prediction
from bayes_misalign.field.exact import ExactField, evenly
from bayes_misalign.field.held_out import can_hold_out, held_out
from bayes_misalign.field.kriged import Field, gauged
from bayes_misalign.study.expectation import as_meant, at_values
from bayes_misalign.study.features import (
    Feature,
    FieldLag,
    exact,
    is_affine,
    lagged,
    lags_in,
    rewrite,
    spans_in,
    within_domain,
)
from bayes_misalign.study.rows import AnyField, Rows
from bayes_misalign.study.timeline import Timeline
from bayes_misalign.study.windows import Last, Split, Sums, Window, law_of, source_table, with_levels

# The gauges as a validation sample: each feature's true value, and its expectation from the other gauges.

_MOST_FOLDS = 8


def _lined_up(
    field: AnyField, blocks: np.ndarray, raw: np.ndarray, of_reading: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """A field's values, with a last NaN, and their positions by block and gauge. A grid's are in `blocks`."""
    positions = np.full((len(field.domain.periods) + 1, len(raw)), -1, dtype=np.int32)
    values = np.zeros(0)
    if isinstance(field, ExactField):
        values = field.maps(raw, blocks).T.ravel()
        positions[blocks] = np.arange(len(values)).reshape(len(blocks), -1)
    elif of_reading is not None:
        readings = field.stations.readings
        values = readings.values
        positions[readings.period, of_reading[readings.row]] = np.arange(len(readings))
    return np.append(values, np.nan), positions


@dataclass(frozen=True, eq=False)
class Gauges:
    """Every place and period at which some field has a reading.

    Attributes
    ----------
    raw : (gauges, 2)
    gauge, period : ndarray
        By cell; the period is the timeline's.
    values : list of ndarray
        By field, its usable readings and then NaN. An exact grid has one at every gauge.
    positions : list of (blocks + 1, gauges)
        By field, the position of a reading among those, or -1. The last row stands for no block.
    of_reading : dict
        By Kriged field, the gauge of each row of its stations.
    """

    fields: Sequence[AnyField]
    timeline: Timeline
    raw: np.ndarray
    gauge: np.ndarray
    period: np.ndarray
    values: Sequence[np.ndarray]
    positions: Sequence[np.ndarray]
    of_reading: dict[int, np.ndarray]

    @classmethod
    def in_cells(
        cls,
        fields: Sequence[AnyField],
        timeline: Timeline,
        raw: np.ndarray,
        of_reading: dict[int, np.ndarray] | None = None,
    ) -> "Gauges":
        """At these places. Without `of_reading` only the grids are known there."""
        of_reading = of_reading or {}
        values, positions = zip(
            *(
                _lined_up(field, timeline.blocks_of(k), raw, of_reading.get(k))
                for k, field in enumerate(fields)
            ),
            strict=True,
        )
        present = {k: own >= 0 for k, own in enumerate(positions) if k in of_reading or not of_reading}
        read = functools.reduce(
            np.logical_or,
            (present[lag.field][own] for lag, own in timeline.reads.items() if lag.field in present),
        )
        dry = np.any([np.isfinite(levels) for levels in timeline.levels.values()], axis=0)
        period, gauge = np.nonzero((read | dry[:, None]) & timeline.complete[:, None])
        return cls(fields, timeline, raw, gauge, period, values, positions, of_reading)

    @classmethod
    def of(cls, fields: Sequence[AnyField], timeline: Timeline) -> "Gauges":
        """Line the fields' readings up by place and period."""
        networks = {index: field.stations for index, field in gauged(fields).items()}
        raw = np.vstack([own.gauge_raw for own in networks.values()])
        first, shared = distinct_rows(raw)
        of_gauges = np.split(shared, np.cumsum([len(own.gauge_raw) for own in networks.values()])[:-1])
        of_reading = {
            index: own[networks[index].gauge] for index, own in zip(networks, of_gauges, strict=True)
        }
        return cls.in_cells(fields, timeline, raw[first], of_reading)

    @cached_property
    def kriged(self) -> dict[int, Field]:
        """The fields that have gauges, by position."""
        return gauged(self.fields)

    def only(self, cells: np.ndarray) -> "Gauges":
        """Some of the places and periods."""
        return replace(self, gauge=self.gauge[cells], period=self.period[cells])

    def rows_of(self, field_lag: FieldLag) -> np.ndarray:
        """In each cell, the position of the reading among the field's usable ones, or -1."""
        return self.positions[field_lag.field][self.timeline.reads[field_lag][self.period], self.gauge]

    def reading(self, field_lag: FieldLag) -> np.ndarray:
        """A field lag's true value in each cell, or NaN."""
        level = self.timeline.levels[field_lag][self.period]
        return np.where(np.isnan(level), self.values[field_lag.field][self.rows_of(field_lag)], level)

    def _everywhere(self, field_lags: Sequence[FieldLag], passes: Sequence[np.ndarray]) -> np.ndarray:
        """Whether all of a cell's readings pass; `passes` is by field and position, and -1 last."""
        tables = [own[positions] for own, positions in zip(passes, self.positions, strict=True)]
        for table in tables:
            # A cell without a block lies in a period whose gauges all read the same.
            table[-1] = True
        each = (tables[field_lag.field][self.timeline.reads[field_lag]] for field_lag in field_lags)
        return functools.reduce(np.logical_and, each)[self.period, self.gauge]

    def all_read(self, feature: Feature) -> np.ndarray:
        """Whether each cell has all the readings of a feature."""
        windows = Split.taking(feature.tree, lambda own: own.span is not None).windows.values()
        spanned = [np.isfinite(self.sums(own).of(self.at_sources(own.field))) for own in windows]
        return np.all(
            [self._everywhere(feature.field_lags, [np.isfinite(own) for own in self.values]), *spanned],
            axis=0,
        )

    def truth(self, feature: Feature, evaluator: Evaluator) -> np.ndarray:
        """A feature in each cell whose readings were read well enough to check others by, or NaN."""
        # What is taken as exact needs no check.
        checked = any(field_lag.field in self.kriged for field_lag in feature.field_lags)
        good = [np.full(len(own), checked) for own in self.values]
        for index, field in self.kriged.items():
            good[index] = np.append(field.stations.well_read[field.stations.readings.row], True)
        return np.where(
            self._everywhere(feature.field_lags, good), self.true(feature.tree, evaluator), np.nan
        )

    def sums(self, window: Window) -> Sums:
        """A window in each cell. For a span, that of a typical row of the period."""
        blocks, levels = self.timeline.sources[window.field]
        positions = self.positions[window.field][blocks]
        table = source_table(
            positions >= 0, positions[positions >= 0], len(self.values[window.field]) - 1, levels
        )
        matrix = window.matrix(self.timeline)
        return Sums(matrix[self.timeline.typical] if window.span else matrix, table, self.period, self.gauge)

    def at_sources(self, field: int) -> np.ndarray:
        """A field's readings, `with_levels`."""
        return np.r_[self.values[field][:-1], self.timeline.sources[field][1], np.nan]

    def reader(self, split: Split, evaluator: Evaluator) -> Callable[[FieldLag], np.ndarray]:
        """The true values of all that an outer function reads."""

        @functools.cache
        def read(field_lag: FieldLag) -> np.ndarray:
            if (window := split.windows.get(field_lag)) is None:
                return self.reading(field_lag)
            return self.sums(window).of(
                at_values(window.inner, lambda own: self.at_sources(own.field), evaluator)
            )

        return read

    def true(self, tree: ast.expr, evaluator: Evaluator) -> np.ndarray:
        """A function of the readings in each cell, or NaN."""
        split = Split.of(tree, evaluator)
        return at_values(split.outer, self.reader(split, evaluator), evaluator)

    @cached_property
    def partitions(self) -> list[np.ndarray | None]:
        """Fixed ways to split the gauges into folds; None leaves them out one at a time.

        Gauges are dealt out by the rank of their readings, which no choice of coordinates changes.
        """
        if not all(map(can_hold_out, self.kriged.values())):
            return [None]
        means = {
            field.term: np.bincount(own, field.stations.values, len(self.raw))
            / np.bincount(own, minlength=len(self.raw)).clip(1)
            for field, own in zip(self.kriged.values(), self.of_reading.values(), strict=True)
        }
        rank = np.argsort(np.lexsort([means[term] for term in sorted(means)]))
        size = min(np.median(field.stations.readings.counts) for field in self.kriged.values())
        folds = int(np.clip(size // 3, 2, _MOST_FOLDS))
        # Few gauges make one partition noisy, and many make several needless.
        count = 1 if size > 150 or len(self.gauge) > 100_000 else 2 if size > 60 else 5
        rng = np.random.default_rng(0)
        return [rng.permutation(len(rank))[rank] % folds for _ in range(count)]

    def folds_of(self, field: int, fold: np.ndarray) -> np.ndarray:
        """A partition, for one field's own gauges."""
        stations = self.kriged[field].stations
        own = np.zeros(len(stations.gauge_raw), dtype=int)
        own[stations.gauge] = fold[self.of_reading[field]]
        return own

    def _hidden(
        self, index: int, block: np.ndarray, gauge: np.ndarray, held: dict[int, Prediction]
    ) -> Prediction:
        """A field's law at pairs of a block and a gauge; `held` gives the Kriged ones' at their readings."""
        rows = self.positions[index][block, gauge]
        if index not in held:
            return Prediction.certain(self.values[index][rows])
        field = self.kriged[index]
        prediction = Prediction(*(np.append(part, np.nan)[rows] for part in held[index]))
        # Another field's gauge is, to this one, a place like any other.
        foreign = (np.bincount(self.of_reading[index], minlength=len(self.raw)) == 0)[gauge] & (block >= 0)
        if foreign.any() and len(field.stations.design.names) == 1:
            sites = field.stations.sites(
                block[foreign], self.raw, np.ones((len(self.raw), 1)), gauge[foreign]
            )
            for part, values in zip(prediction, field.prediction(sites).take(sites.of_row), strict=True):
                part[foreign] = values
        return prediction

    def expected(
        self, features: Sequence[Feature], evaluator: Evaluator, fold: np.ndarray | None
    ) -> np.ndarray:
        """The features' expectations from the gauges outside each one's fold, (cells, features)."""
        held = {
            index: held_out(field, None if fold is None else self.folds_of(index, fold))
            for index, field in self.kriged.items()
        }

        @functools.cache
        def law(field_lag: FieldLag) -> Prediction:
            block = self.timeline.reads[field_lag][self.period]
            level = self.timeline.levels[field_lag][self.period]
            return self._hidden(field_lag.field, block, self.gauge, held).known_at(level)

        @functools.cache
        def at_sources(field: int) -> Prediction:
            if field not in held:
                return Prediction.certain(self.at_sources(field))
            return with_levels(held[field], self.timeline.sources[field][1])

        inner = Last(
            lambda window, spread: law_of(window.inner, lambda _: at_sources(window.field), evaluator, spread)
        )

        def expectation(split: Split) -> np.ndarray:
            spread = not is_affine(split.outer)
            sums = {name: self.sums(own).law(inner(own, spread)) for name, own in split.windows.items()}
            return split.expected(lambda own: sums[own] if own in sums else law(own), evaluator)

        return np.column_stack([expectation(Split.of(feature.tree, evaluator)) for feature in features])


# The true values that are known of a study's fields, from which its terms take knots and centres.

_MOST_VALUES = 5_000_000
_FEWEST_MET = 200


@dataclass(frozen=True, eq=False)
class Readings:
    """Those at the gauges, and an exact grid's at the outcomes' own cells.

    Terms are fitted to those that the outcomes meet: in their `periods`, and near their `places`.
    """

    fields: Sequence[AnyField]
    timeline: Timeline
    grid_places: np.ndarray
    periods: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, fields: Sequence[AnyField], rows: Rows) -> "Readings":
        """Nothing is read until it is needed."""
        return cls(fields, rows.timeline, rows.grid_places, np.unique(rows.period), rows.support.raw)

    @cached_property
    def at_gauges(self) -> Gauges:
        """Every field's values there, the grids' too."""
        return Gauges.of(self.fields, self.timeline)

    @cached_property
    def in_cells(self) -> Gauges:
        """The grids' values alone, as if a gauge stood in each cell."""
        periods = max(len(field.domain.periods) for field in exact(self.fields).values())
        some = evenly(len(self.grid_places), max(_MOST_VALUES // periods, 100))
        cells = Gauges.in_cells(self.fields, self.timeline, self.grid_places[some])
        return cells.only(np.isin(cells.period, self.periods))

    @cached_property
    def _met(self) -> Gauges:
        gauges = self.at_gauges
        field = next(iter(gauges.kriged.values()))
        points = field.domain.frame.points
        apart = KDTree(points(self.places)).query(points(gauges.raw))[0][gauges.gauge]
        when = np.isin(gauges.period, self.periods)
        nearest = np.sort(apart[when])[:_FEWEST_MET].max(initial=0.0)
        return gauges.only(when & (apart <= max(3 * field.spacing, nearest)))

    def of_tree(self, tree: ast.expr) -> Gauges:
        """Those that a term is fitted to."""
        on_grids = {field_lag.field for field_lag in lags_in(tree)} <= set(exact(self.fields))
        return self.in_cells if on_grids else self._met

    def values(self, index: int) -> np.ndarray:
        """Those of one field that the outcomes meet, on its own scale."""
        met = self.in_cells if isinstance(self.fields[index], ExactField) else self._met
        lags = [field_lag for field_lag in self.timeline.reads if field_lag.field == index]
        if any(span.field == index for span in self.timeline.spans):
            reached = met.positions[index][self.timeline.blocks_of(index)][:, np.unique(met.gauge)]
            values = met.values[index][reached]
        else:
            values = met.reading(min(lags, key=lambda field_lag: abs(field_lag.lag)))
        return values[np.isfinite(values)]


_FEWEST_CROSSINGS = 20


def fields_in(parsed: ParsedFormula, fields: Sequence[AnyField]) -> list[AnyField]:
    """Those that the formula reads."""
    used = {field_lag.field for tree in field_factors(parsed, fields).values() for field_lag in lags_in(tree)}
    if not used:
        raise InputError(
            f"The field {fields[0].term} is not right of ~ in the study's formula. It goes by the name left "
            "of its own ~."
        )
    return [fields[index] for index in sorted(used)]


def field_factors(parsed: ParsedFormula, fields: Sequence[AnyField]) -> dict[Factor, ast.expr]:
    """The factors that read a field, in field lags."""
    names = [field.term for field in fields]
    if len(set(names)) < len(names):
        raise InputError(f"Two fields have the same name, in {first_few(names)}. Rename a column.")
    if any(rewrite(offset, fields) is not None for offset in parsed.offsets):
        raise InputError("An offset is a known column of the outcomes, and cannot hold a field.")
    return {
        factor: tree for factor in factors_of(parsed.terms) if (tree := rewrite(factor, fields)) is not None
    }


@dataclass(frozen=True, eq=False)
class Terms:
    """The fitted encoding of the right-hand side.

    Attributes
    ----------
    design : Design
        In its matrix, a slope's column holds what its feature is multiplied by.
    features : list of Feature
    feature_of : ndarray
        By column of the design, its feature, or -1 for a control.
    factors : dict
        Those that read a field, as they were fitted.
    columns : list of (rows,)
        What a scenario's features read of the rows, as the fields -1, -2 and so on.
    """

    design: Design
    evaluator: Evaluator
    features: list[Feature]
    feature_of: np.ndarray
    factors: dict[Factor, "_Fitted"]
    columns: Sequence[np.ndarray] = ()

    @property
    def knots(self) -> dict[str, dict[str, list[float]]]:
        """By term that has a spline of a field, its knots and boundary."""
        return {factor.expr: own.knots for factor, own in self.factors.items() if own.knots}

    @cached_property
    def splits(self) -> list[Split]:
        """Each feature, as a function of its windows."""
        return [Split.of(feature.tree, self.evaluator) for feature in self.features]

    @classmethod
    def fit(
        cls, parsed: ParsedFormula, trees: dict[Factor, ast.expr], table: Table, readings: Readings
    ) -> "Terms":
        """Knots and centres of a field's functions come from its readings; all others from the table."""
        evaluator = Evaluator()
        fitted = {
            factor: _fit_factor(factor, tree, readings.of_tree(tree), evaluator, table.log)
            for factor, tree in trees.items()
        }
        terms = cls._laid_out(parsed, fitted, evaluator, table)
        for feature in terms.features:
            _check_at_gauges(feature, readings.of_tree(feature.tree), evaluator, table.log)
        return terms

    def for_rows(self, parsed: ParsedFormula, table: Table) -> "Terms":
        """The same functions of the fields, with the levels, knots and centres of another table's columns."""
        return self._laid_out(parsed, self.factors, self.evaluator, table)

    @classmethod
    def _laid_out(
        cls, parsed: ParsedFormula, fitted: dict[Factor, "_Fitted"], evaluator: Evaluator, table: Table
    ) -> "Terms":
        design = Design(table, parsed.terms, outside={factor: own.parts for factor, own in fitted.items()})
        features: dict[str, Feature] = {}
        feature_of = np.full(len(design.columns), -1)
        for index, column in enumerate(design.columns):
            if own := [(factor, part) for factor, part in column.parts if factor in fitted]:
                name = ":".join(factor.expr + f"[{part}]" * bool(part) for factor, part in own)
                trees = [(fitted[factor].trees[part], "") for factor, part in own]
                features.setdefault(name, Feature.product(name, trees))
                feature_of[index] = list(features).index(name)
        _note_lost_columns(design, table.log)
        return cls(design, evaluator, list(features.values()), feature_of, fitted)


class _Fitted(NamedTuple):
    """A factor's columns, each one's tree, and the knots of any spline."""

    parts: Parts
    trees: dict[str, ast.expr]
    knots: dict[str, list[float]]


def _fit_factor(factor: Factor, tree: ast.expr, gauges: Gauges, evaluator: Evaluator, log: Log) -> _Fitted:
    def at_gauges(part: ast.expr) -> np.ndarray:
        return gauges.true(part, Evaluator())

    cross = CrossBasis.of(tree) if isinstance(tree, ast.Call) and function_of(tree) == "crossbasis" else None
    tree = cross.in_field(operands(tree)[0]) if cross else tree
    tree = within_domain(as_meant(factor, tree, at_gauges, log), at_gauges)
    tree, parts = _fit_parts(factor, tree, gauges, evaluator)
    knots = _knots_in(tree, evaluator) | ({"lag_knots": cross.lag_knots} if cross and cross.lag_knots else {})
    if knots and not re.search(r"\bknots=.*\bboundary=|\bboundary=.*\bknots=", factor.expr):
        words = (f"{name}={[float(f'{knot:.5g}') for knot in own]}" for name, own in knots.items())
        log.note(f"{factor.expr} has {', '.join(words)}.")
    if cross is None:
        return _Fitted(parts, {part: _column(tree, part) for part in parts.names}, knots)
    trees = _crossed(cross, written_out(tree, evaluator), parts.names)
    for own in trees.values():
        # Every lag's copy of the basis is then known, with its breaks.
        at_values(own, lambda _: np.zeros(1), evaluator)
    return _Fitted(Parts(list(trees)), trees, knots)


def _column(tree: ast.expr, part: str) -> ast.expr:
    return Feature.product("", [(tree, part)]).tree


def _crossed(cross: CrossBasis, first: ast.expr, parts: list[str]) -> dict[str, ast.expr]:
    """Each column of the field's basis, which `first` gives at the first lag, under each of the lag's."""
    at_lags = [lagged(first, step) for step in range(len(cross.lags))]
    trees: dict[str, ast.expr] = {}
    for (v, part), (k, weights) in itertools.product(enumerate(parts, 1), enumerate(cross.mix.T, 1)):
        products = [
            ast.BinOp(constant(weight), ast.Mult(), _column(own, part))
            for weight, own in zip(weights, at_lags, strict=True)
            if weight
        ]
        trees[f"v{v}.l{k}"] = ast.UnaryOp(ast.UAdd(), total(products))
    return trees


def _knots_in(tree: ast.expr, evaluator: Evaluator) -> dict[str, list[float]]:
    """Those of the first spline."""
    for node in walk(tree):
        if function_of(node) in ("ns", "bs", "cr") and (basis := evaluator.fitted.get(ast.dump(node))):
            ends = [basis.breaks[0], basis.breaks[-1]]
            return {"knots": list(map(float, basis.options["knots"])), "boundary": list(map(float, ends))}
    return {}


def _note_lost_columns(design: Design, log: Log) -> None:
    used = {pair for column in design.columns for pair in column.parts}
    for factor, parts in design.parts.items():
        if function_of(factor.tree) == "cr" and parts.reference and (factor, parts.reference) not in used:
            count = len(parts.names)
            log.note(
                f"{factor.expr} has {count - 1} columns: as in mgcv, its {count} span a constant, which the "
                f"intercept or the effects already hold. ns(df={count}) has {count} besides that."
            )


def _with_knots(tree: ast.expr, gauges: Gauges, evaluator: Evaluator) -> ast.expr:
    """A basis within a span is fitted to the readings that spans reach, and one around it to the sums."""
    for node in walk(tree):
        if isinstance(node, Between):
            field = lags_in(node)[0].field
            reached = gauges.values[field][gauges.positions[field][gauges.timeline.blocks_of(field)]].ravel()
            evaluator(node.inner, dict.fromkeys(names_in(node), reached).__getitem__)
    split = Split.taking(tree := written_out(tree, evaluator), lambda own: own.span is not None)
    if isinstance(split.outer, ast.Name):
        return tree
    read = gauges.reader(split, evaluator)
    outer = Evaluator()
    outer(split.outer, lambda name: read(FieldLag.named(name)))
    spans = {name.name: Between(own.inner, *own.span[1:]) for name, own in split.windows.items() if own.span}
    return substitute(written_out(split.outer, outer), lambda node: spans.get(getattr(node, "id", "")))


def _fit_parts(
    factor: Factor, tree: ast.expr, gauges: Gauges, evaluator: Evaluator
) -> tuple[ast.expr, Parts]:
    """Fit a factor's bases to the readings. Gives its tree, with any knots over spans, and its columns."""
    try:
        if spans_in(tree):
            tree = _with_knots(tree, gauges, evaluator)
        read = gauges.reading if not spans_in(tree) else lambda own: gauges.values[own.field][:1000]
        shown = window.inner if (window := Window.of(tree)) else tree
        value = evaluator(shown, lambda name: read(FieldLag.named(name)))
        parts = Parts.of(
            value
            if isinstance(value, dict)
            else evaluator.numbers(shown, lambda name: read(FieldLag.named(name)))
        )
        return tree, parts
    except InputError as error:
        # The user knows the term, and not our names for the fields.
        raise InputError(re.sub(r"\S*\(.*\d@-?\d.*?\)(?=[: .])", lambda _: factor.expr, str(error))) from None


def _check_at_gauges(feature: Feature, gauges: Gauges, evaluator: Evaluator, log: Log) -> None:
    """Refuse a function that the readings give no value or no variation, and warn of a rare threshold."""
    if feature.affine or not (present := gauges.all_read(feature)).any():
        return
    values = gauges.true(feature.tree, evaluator)[present]
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"{feature.name} is not finite for {bad.sum():,} of the readings. A log needs values above zero: "
            "use log1p or sqrt."
        )
    # A value that nearly all readings share is their median.
    crossings = int((values != np.partition(values, len(values) // 2)[len(values) // 2]).sum())
    if crossings == 0:
        raise IdentificationError(
            f"{feature.name} is the same for every reading, so its slope is not identified. Move its "
            "threshold or edges to within the readings."
        )
    if crossings < min(max(_FEWEST_CROSSINGS, 0.005 * len(values)), 0.1 * len(values)):
        log.warn(
            f"Only {crossings} of {len(values):,} readings cross the threshold of {feature.name}, so its "
            "slope is weakly identified and rests on the field's normal tails. Move the threshold, or merge "
            "bins."
        )
