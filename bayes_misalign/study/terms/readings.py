"""The true values that are known of a study's fields, from which its terms take knots and centres."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from bayes_misalign.field.exact.model import ExactField, evenly, exact
from bayes_misalign.study.features.features import lags_in
from bayes_misalign.study.rows.recipe import AnyField
from bayes_misalign.study.rows.rows import Rows
from bayes_misalign.study.rows.timeline import Timeline
from bayes_misalign.study.terms.gauges import Gauges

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
