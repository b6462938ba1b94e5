"""The gauges as a validation sample: each feature's true value, and its expectation from the other gauges."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_misalign.data.expressions import Evaluator
from bayes_misalign.data.labels import distinct_rows
from bayes_misalign.field.model import Field
from bayes_misalign.field.predictor import Belief
from bayes_misalign.study.expectation import at_values, expect
from bayes_misalign.study.features import Atom, Feature
from bayes_misalign.study.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Gauges:
    """Every place and period at which some field has a reading.

    Attributes
    ----------
    raw : (gauges, 2)
    gauge, period : ndarray
        By cell; the period is the timeline's.
    rows : dict
        For each atom and cell, the position of the reading among the field's usable ones, or -1.
    """

    fields: Sequence[Field]
    timeline: Timeline
    raw: np.ndarray
    gauge: np.ndarray
    period: np.ndarray
    rows: dict[Atom, np.ndarray]

    @classmethod
    def of(cls, fields: Sequence[Field], timeline: Timeline) -> "Gauges":
        """Line the fields' readings up by place and period."""
        raw = np.vstack([field.stations.gauge_raw for field in fields])
        first, shared = distinct_rows(raw)
        starts, tables = np.cumsum([0, *(len(field.stations.gauge_raw) for field in fields)]), []
        for start, field in zip(starts, fields, strict=False):
            own = shared[start + np.concatenate([block.gauge for block in field.blocks])]
            tables.append(np.full((len(field.blocks) + 1, len(first)), -1, dtype=np.int32))
            tables[-1][np.repeat(np.arange(len(field.blocks)), list(map(len, field.blocks))), own] = (
                np.arange(len(own))
            )
        rows = {atom: tables[atom.field][blocks] for atom, blocks in timeline.blocks.items()}
        period, gauge = np.nonzero(
            np.any([own >= 0 for own in rows.values()], axis=0) & timeline.complete[:, None]
        )
        return cls(
            fields,
            timeline,
            raw[first],
            gauge,
            period,
            {atom: own[period, gauge] for atom, own in rows.items()},
        )

    @cached_property
    def _readings(self) -> list[np.ndarray]:
        return [
            np.concatenate([*(b.values for b in field.stations.blocks), [np.nan]]) for field in self.fields
        ]

    def reading(self, atom: Atom) -> np.ndarray:
        """An atom's true value in each cell, or NaN."""
        return self._readings[atom.field][self.rows[atom]]

    def true(self, tree: ast.expr, evaluator: Evaluator) -> np.ndarray:
        """A function of the readings in each cell, or NaN."""
        return at_values(tree, self.reading, evaluator)

    def _left_out(self, atom: Atom) -> Belief:
        field, rows = self.fields[atom.field], self.rows[atom]
        belief = Belief(*(np.append(part, np.nan)[rows] for part in field.left_out))
        # Another field's gauge is, to this one, a place like any other.
        foreign = np.bincount(self.gauge, rows >= 0, len(self.raw))[self.gauge] == 0
        if foreign.any() and len(field.stations.trend_names) == 1:
            blocks = self.timeline.blocks[atom][self.period[foreign]]
            sites = field.stations.sites(blocks, self.raw, np.ones((len(self.raw), 1)), self.gauge[foreign])
            for part, values in zip(belief, field.belief(sites).take(sites.of_row), strict=True):
                part[foreign] = values
        return belief

    def expected(self, features: Sequence[Feature], evaluator: Evaluator) -> np.ndarray:
        """The features' expectations from the other gauges alone, (cells, features)."""
        beliefs = {atom: self._left_out(atom) for atom in self.rows}
        return np.column_stack([expect(feature.tree, beliefs.__getitem__, evaluator) for feature in features])
