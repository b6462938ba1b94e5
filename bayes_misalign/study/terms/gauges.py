"""The gauges as a validation sample: each feature's true value, and its expectation from the other gauges."""

import ast
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_misalign.core.labels import distinct_rows
from bayes_misalign.data.formula.expressions import Evaluator
from bayes_misalign.field.exact.model import ExactField
from bayes_misalign.field.kriged.model import Field, gauged
from bayes_misalign.field.predict.held_out import can_hold_out, held_out
from bayes_misalign.field.protocol import Prediction
from bayes_misalign.study.features.expectation import at_values
from bayes_misalign.study.features.features import Feature, FieldLag, is_affine
from bayes_misalign.study.rows.recipe import AnyField
from bayes_misalign.study.rows.timeline import Timeline
from bayes_misalign.study.terms.windows import (
    Last,
    Split,
    Sums,
    Window,
    law_of,
    source_table,
    with_levels,
)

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
