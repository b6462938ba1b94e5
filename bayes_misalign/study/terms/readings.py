"""The true values that are known of a study's fields, from which its terms take knots and centres."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_misalign.field.exact.model import GridField, evenly, exact
from bayes_misalign.study.features.features import lags_in
from bayes_misalign.study.rows.recipe import AnyField
from bayes_misalign.study.rows.rows import Rows
from bayes_misalign.study.rows.timeline import Timeline
from bayes_misalign.study.terms.gauges import Gauges

_MOST_VALUES = 5_000_000


@dataclass(frozen=True, eq=False)
class Readings:
    """Those at the gauges, and an exact grid's at the outcomes' own cells."""

    fields: Sequence[AnyField]
    timeline: Timeline
    grid_places: np.ndarray

    @classmethod
    def of(cls, fields: Sequence[AnyField], rows: Rows) -> "Readings":
        """Nothing is read until it is needed."""
        return cls(fields, rows.timeline, rows.grid_places)

    @cached_property
    def at_gauges(self) -> Gauges:
        """Every field's values there, the grids' too."""
        return Gauges.of(self.fields, self.timeline)

    @cached_property
    def in_cells(self) -> Gauges:
        """The grids' values alone, as if a gauge stood in each cell."""
        periods = max(len(field.domain.periods) for field in exact(self.fields).values())
        some = evenly(len(self.grid_places), max(_MOST_VALUES // periods, 100))
        return Gauges.in_cells(self.fields, self.timeline, self.grid_places[some])

    def of_tree(self, tree: ast.expr) -> Gauges:
        """Those that a term is fitted to."""
        on_grids = {field_lag.field for field_lag in lags_in(tree)} <= set(exact(self.fields))
        return self.in_cells if on_grids else self.at_gauges

    def values(self, index: int) -> np.ndarray:
        """All that are known of one field, on its own scale."""
        if not isinstance(field := self.fields[index], GridField):
            return field.stations.values
        values = self.in_cells.values[index]
        return values[np.isfinite(values)]
