"""Where a variable that varies over the map comes from: its values at a study's points, in every period."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bayes_misalign.core.errors import InputError
from bayes_misalign.data.geo.coordinates import Coordinates
from bayes_misalign.data.grids.grid import Grid, Targets
from bayes_misalign.data.grids.rows import check_inside, why_empty
from bayes_misalign.data.tables.table import Table
from bayes_misalign.data.time.periods import Calendar
from bayes_misalign.field.domain import Domain
from bayes_misalign.field.stations.products import Product
from bayes_misalign.study.rows.support import Support


class Source(Protocol):
    """A variable on one field's calendar."""

    def at(self, support: Support, table: Table) -> np.ndarray:
        """Its values, (points, periods), or one column if it never changes; NaN where unknown."""

    def lacking(self, table: Table, rows: np.ndarray, position: np.ndarray) -> InputError:
        """The error for `rows` without a value, which read these positions of the calendar."""


@dataclass(frozen=True, eq=False)
class FromGrid:
    """A grid, at points or over the pieces of polygons, where `density` may weigh its cells."""

    product: Product
    periods: Calendar | None
    coordinates: Coordinates
    density: Grid | None

    @classmethod
    def of(cls, product: Product, domain: Domain, density: Grid | None) -> "FromGrid":
        """On a field's calendar, and in its coordinates."""
        return cls(product, domain.calendar if domain.period else None, domain.coordinates, density)

    def at(self, support: Support, table: Table) -> np.ndarray:
        grid = self.product.grid
        targets = Targets(support.raw, self.coordinates, support.shapes, self.density)
        found = grid.look_up(targets, grid.steps(self.periods), self.product.summed)
        check_inside(grid, found, table, support.centre, support.of_row, support.weights)
        values = found.values
        if not support.pointlike and (gaps := np.isnan(values)).any():
            # The part of a place that has values stands for the part at sea, or beyond the edge.
            known = support.weights @ ~gaps
            means = support.weights @ np.where(gaps, 0.0, values) / np.where(known > 0, known, np.nan)
            values = np.where(gaps, np.repeat(means, np.diff(support.weights.indptr), axis=0), values)
        return values

    def lacking(self, table: Table, rows: np.ndarray, position: np.ndarray) -> InputError:
        grid = self.product.grid
        reason = why_empty(grid, table, rows, grid.steps(self.periods), self.periods, position)
        return InputError(f"{reason} Remove those rows.")


@dataclass(frozen=True, eq=False)
class FromGauges:
    """A variable that is known at gauges, (gauges, periods), for points whose `source` is a gauge."""

    name: str
    values: np.ndarray

    def at(self, support: Support, table: Table) -> np.ndarray:
        return self.values[support.source]

    def lacking(self, table: Table, rows: np.ndarray, position: np.ndarray) -> InputError:
        return InputError(f"The gauges have no {self.name} for rows {table.rows(rows)} of {table.name}.")


def in_periods(values: np.ndarray, point: np.ndarray, position: np.ndarray) -> np.ndarray:
    """What a source gave, at pairs of a point and a position on the calendar; NaN at position -1."""
    if values.shape[1] == 1:
        return values[point, 0]
    return np.where(position < 0, np.nan, values[point, position])
