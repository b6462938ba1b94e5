"""The gauges as a validation sample: each feature's true value, and its expectation from the other gauges."""

import ast
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_misalign.core.labels import distinct_rows
from bayes_misalign.data.formula.expressions import Evaluator
from bayes_misalign.field.kriged.model import Field
from bayes_misalign.field.predict.held_out import can_hold_out, held_out
from bayes_misalign.field.protocol import Prediction
from bayes_misalign.study.features.expectation import at_values, expect
from bayes_misalign.study.features.features import Feature, FieldLag
from bayes_misalign.study.rows.timeline import Timeline
from bayes_misalign.study.terms.windows import Window

_MOST_FOLDS = 8


def _positions(field: Field, of_reading: np.ndarray, count: int) -> np.ndarray:
    readings = field.stations.readings
    positions = np.full((len(readings.counts) + 1, count), -1, dtype=np.int32)
    positions[readings.period, of_reading[readings.row]] = np.arange(len(readings))
    return positions


@dataclass(frozen=True, eq=False)
class Gauges:
    """Every place and period at which some field has a reading.

    Attributes
    ----------
    raw : (gauges, 2)
    gauge, period : ndarray
        By cell; the period is the timeline's.
    positions : list of (blocks + 1, gauges)
        By field, the position of a reading among the usable ones, or -1. The last row stands for no block.
    of_reading : list of ndarray
        By field, the gauge of each row of its stations.
    """

    fields: Sequence[Field]
    timeline: Timeline
    raw: np.ndarray
    gauge: np.ndarray
    period: np.ndarray
    positions: list[np.ndarray]
    of_reading: list[np.ndarray]

    @classmethod
    def of(cls, fields: Sequence[Field], timeline: Timeline) -> "Gauges":
        """Line the fields' readings up by place and period."""
        raw = np.vstack([field.stations.gauge_raw for field in fields])
        first, shared = distinct_rows(raw)
        of_gauges = np.split(shared, np.cumsum([len(field.stations.gauge_raw) for field in fields])[:-1])
        of_reading = [own[field.stations.gauge] for own, field in zip(of_gauges, fields, strict=True)]
        positions = [
            _positions(field, own, len(first)) for field, own in zip(fields, of_reading, strict=True)
        ]
        present = [own >= 0 for own in positions]
        read = functools.reduce(
            np.logical_or, (present[field_lag.field][own] for field_lag, own in timeline.reads.items())
        )
        dry = np.any([np.isfinite(levels) for levels in timeline.levels.values()], axis=0)
        period, gauge = np.nonzero((read | dry[:, None]) & timeline.complete[:, None])
        return cls(fields, timeline, raw[first], gauge, period, positions, of_reading)

    @cached_property
    def _readings(self) -> list[np.ndarray]:
        return [np.append(field.stations.readings.values, np.nan) for field in self.fields]

    def rows_of(self, field_lag: FieldLag) -> np.ndarray:
        """In each cell, the position of the reading among the field's usable ones, or -1."""
        return self.positions[field_lag.field][self.timeline.reads[field_lag][self.period], self.gauge]

    def reading(self, field_lag: FieldLag) -> np.ndarray:
        """A field lag's true value in each cell, or NaN."""
        level = self.timeline.levels[field_lag][self.period]
        return np.where(np.isnan(level), self._readings[field_lag.field][self.rows_of(field_lag)], level)

    def _everywhere(self, field_lags: Sequence[FieldLag], passes: Sequence[np.ndarray]) -> np.ndarray:
        """Whether all of a cell's readings pass; `passes` is by field and position, and -1 last."""
        tables = [own[positions] for own, positions in zip(passes, self.positions, strict=True)]
        for table in tables:
            # A cell without a block lies in a period whose gauges all read the same.
            table[-1] = True
        each = (tables[field_lag.field][self.timeline.reads[field_lag]] for field_lag in field_lags)
        return functools.reduce(np.logical_and, each)[self.period, self.gauge]

    def all_read(self, field_lags: Sequence[FieldLag]) -> np.ndarray:
        """Whether each cell has all these readings."""
        return self._everywhere(field_lags, [np.isfinite(own) for own in self._readings])

    def truth(self, feature: Feature, evaluator: Evaluator) -> np.ndarray:
        """A feature in each cell whose readings were read well enough to check others by, or NaN."""
        stations = [field.stations for field in self.fields]
        good = [np.append(own.well_read[own.readings.row], True) for own in stations]
        return np.where(
            self._everywhere(feature.field_lags, good), self.true(feature.tree, evaluator), np.nan
        )

    def true(self, tree: ast.expr, evaluator: Evaluator) -> np.ndarray:
        """A function of the readings in each cell, or NaN."""
        if (window := Window.of(tree)) is None:
            return at_values(tree, self.reading, evaluator)
        values = at_values(window.inner, lambda field_lag: self._readings[field_lag.field], evaluator)
        table = values[self.positions[window.field][:-1]]
        return window.mean(table, self.timeline, evaluator)[self.period, self.gauge]

    @cached_property
    def partitions(self) -> list[np.ndarray | None]:
        """Fixed ways to split the gauges into folds; None leaves them out one at a time.

        Gauges are dealt out by the rank of their readings, which no choice of coordinates changes.
        """
        if not all(map(can_hold_out, self.fields)):
            return [None]
        means = {
            field.term: np.bincount(own, field.stations.values, len(self.raw))
            / np.bincount(own, minlength=len(self.raw)).clip(1)
            for field, own in zip(self.fields, self.of_reading, strict=True)
        }
        rank = np.argsort(np.lexsort([means[term] for term in sorted(means)]))
        size = min(np.median(field.stations.readings.counts) for field in self.fields)
        folds = int(np.clip(size // 3, 2, _MOST_FOLDS))
        # Few gauges make one partition noisy, and many make several needless.
        count = 1 if size > 150 or len(self.gauge) > 100_000 else 2 if size > 60 else 5
        rng = np.random.default_rng(0)
        return [rng.permutation(len(rank))[rank] % folds for _ in range(count)]

    def folds_of(self, field: int, fold: np.ndarray) -> np.ndarray:
        """A partition, for one field's own gauges."""
        stations = self.fields[field].stations
        own = np.zeros(len(stations.gauge_raw), dtype=int)
        own[stations.gauge] = fold[self.of_reading[field]]
        return own

    def _hidden(
        self, index: int, block: np.ndarray, gauge: np.ndarray, at_readings: Prediction
    ) -> Prediction:
        """A field's law at pairs of a block and a gauge."""
        field = self.fields[index]
        rows = self.positions[index][block, gauge]
        prediction = Prediction(*(np.append(part, np.nan)[rows] for part in at_readings))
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
        at_readings = [
            held_out(field, None if fold is None else self.folds_of(index, fold))
            for index, field in enumerate(self.fields)
        ]

        @functools.cache
        def law(field_lag: FieldLag) -> Prediction:
            block = self.timeline.reads[field_lag][self.period]
            level = self.timeline.levels[field_lag][self.period]
            return self._hidden(field_lag.field, block, self.gauge, at_readings[field_lag.field]).known_at(
                level
            )

        def expectation(tree: ast.expr) -> np.ndarray:
            if (window := Window.of(tree)) is None:
                return expect(tree, law, evaluator)
            block, gauge = np.indices(shape := self.positions[window.field][:-1].shape).reshape(2, -1)
            everywhere = self._hidden(window.field, block, gauge, at_readings[window.field])
            table = expect(window.inner, lambda _: everywhere, evaluator).reshape(shape)
            return window.mean(table, self.timeline, evaluator)[self.period, self.gauge]

        return np.column_stack([expectation(feature.tree) for feature in features])
