"""What varies at a place: a field's trend variables, looked up by place and period."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from bayes_misalign.core.arrays import distinct_rows
from bayes_misalign.core.errors import InputError
from bayes_misalign.data.grids.grid import Grid, Targets
from bayes_misalign.data.grids.sampling import check_inside, why_empty
from bayes_misalign.data.periods import Calendar
from bayes_misalign.data.places import Coordinates
from bayes_misalign.data.table import Table
from bayes_misalign.field.domain import LEAST_CHANGE, Domain
from bayes_misalign.field.products import Product
from bayes_misalign.field.stations import Stations
from bayes_misalign.study.support import Support

# Where a variable that varies over the map comes from: its values at a study's points, in every period.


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


@dataclass(frozen=True, eq=False)
class Trend:
    """A field's trend design at the places. A version is one set of values for all points of one place.

    Attributes
    ----------
    raw : (points, 2)
    point, design : ndarray
        The points of all versions, one after the other, and the design there.
    start : ndarray
        Each version's first point.
    of_row : ndarray
        Each row's version.
    by_block, known : (places, blocks) or None
        For variables that change over time, the version in each of the field's periods, and whether it is
        the place's own.
    """

    raw: np.ndarray
    point: np.ndarray
    design: np.ndarray
    start: np.ndarray
    of_row: np.ndarray
    by_block: np.ndarray | None = None
    known: np.ndarray | None = None

    @classmethod
    def of_grid(cls, support: Support) -> "Trend":
        """An exact grid has none, so each place has one version."""
        points = np.arange(len(support.raw))
        starts = support.weights.indptr[:-1]
        return cls(
            support.for_grids,
            points,
            np.ones((len(points), 1)),
            starts,
            support.of_row,
        )

    @classmethod
    def of(
        cls,
        stations: Stations,
        support: Support,
        design: np.ndarray,
        of_row: np.ndarray,
        block: np.ndarray,
        panel: np.ndarray | None = None,
    ) -> "Trend":
        """From the `design` of each version in turn, each row's version, and each row's own block.

        `panel` is the design in every block, (blocks, points, columns), with NaN where it is unknown.
        """
        place = np.zeros(of_row.max() + 1, dtype=int)
        place[of_row] = support.of_row
        spread = support.weights[place]
        points = np.arange(len(support.raw))
        first = support.weights.indptr[:-1]
        point = spread.indices
        start = spread.indptr[:-1]
        trend = cls(support.raw, point, design, start, of_row)
        if not stations.trend_changes:
            return trend
        count = len(stations.periods)
        if panel is None:
            panel = np.full((count, len(points), design.shape[1]), np.nan)
        # What a row gives is known, whatever else is.
        pairs = np.column_stack([block, of_row])[block >= 0]
        own_block, version = pairs[distinct_rows(pairs)[0]].T
        own = support.weights[place[version]]
        pair = np.repeat(np.arange(len(version)), np.diff(own.indptr))
        panel[own_block[pair], own.indices] = design[
            start[version][pair] + np.arange(own.nnz) - own.indptr[pair]
        ]
        known = np.logical_and.reduceat(np.isfinite(panel).all(axis=2), first, axis=1)
        return replace(
            trend,
            point=np.r_[point, np.tile(points, count)],
            design=np.vstack([trend.design, np.nan_to_num(panel).reshape(-1, design.shape[1])]),
            start=np.r_[start, (len(point) + len(points) * np.arange(count)[:, None] + first).ravel()],
            by_block=len(start) + np.arange(count * len(first)).reshape(count, -1).T,
            known=known.T,
        )

    @classmethod
    def read(
        cls,
        table: Table,
        stations: Stations,
        support: Support,
        position: np.ndarray,
        sources: Mapping[str, Source],
    ) -> "Trend":
        """Take the variables from `sources`, from the rows or, point by point, from their table of places.

        `position` is each row's on the field's calendar.
        """
        looked_up = {name: source.at(support, table) for name, source in sources.items()}
        names = [name for name in stations.trend_variables if name not in sources]
        own = [table.frame[name] if name in table.frame else table.groups[name].cat.codes for name in names]
        block = stations.at_positions(position)[0]
        timed = any(values.shape[1] > 1 for values in looked_up.values())
        rows, of_row = distinct_rows(np.column_stack([support.of_row, *own, *[block] * timed]))
        spread = support.weights[support.of_row[rows]]
        version = np.repeat(np.arange(len(rows)), np.diff(spread.indptr))
        at_points = table.take(rows[version])
        if table.places is not None:
            _take_by_point(at_points, table.places.copy(table.log), names, support.source[spread.indices])
        for name, values in looked_up.items():
            found = in_periods(values, spread.indices, position[rows][version])
            if values.shape[1] > 1:
                # In a period that is not Kriged, such as a dry day, the value is a mere placeholder.
                found = np.where(block[rows][version] < 0, stations.table[name].iloc[0], found)
            if (empty := np.bincount(version, np.isnan(found))[of_row] > 0).any():
                raise sources[name].lacking(table, empty, position)
            at_points.frame = at_points.frame.assign(**{name: found})
        design = stations.site_trend(at_points, support.raw[spread.indices])
        panel = None
        if timed and stations.trend_changes and not _other_variables_change(stations, sources):
            one_each = at_points.take(np.unique(spread.indices, return_index=True)[1])
            panel = _in_every_block(one_each, stations, support.raw, looked_up)
        return cls.of(stations, support, design, of_row, block, panel)

    def at(self, place: np.ndarray, block: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """The version at places in periods; `fixed` serves variables that never change."""
        return fixed if self.by_block is None else np.where(block < 0, fixed, self.by_block[place, block])

    def knows(self, place: np.ndarray, block: np.ndarray) -> np.ndarray:
        """Whether those versions are the places' own."""
        return (
            np.ones(len(place), dtype=bool) if self.known is None else (block < 0) | self.known[place, block]
        )

    def take(self, rows: np.ndarray, places: np.ndarray) -> "Trend":
        """The same for some rows and their places. What other rows told of other periods stays known."""
        by_block, known = (None if own is None else own[places] for own in (self.by_block, self.known))
        return replace(self, of_row=self.of_row[rows], by_block=by_block, known=known)


def _other_variables_change(stations: Stations, sources: Mapping[str, Source]) -> bool:
    """Whether a column of the stations changes over time, so that the grids alone do not give the trend."""
    names = [name for name in stations.trend_variables if name not in sources]
    for _, column in stations.table[names].items():
        values = column.cat.codes if column.dtype == "category" else column
        if (values - values.groupby(stations.gauge).transform("mean")).var() > LEAST_CHANGE * values.var():
            return True
    return False


def _in_every_block(
    table: Table, stations: Stations, raw: np.ndarray, looked_up: Mapping[str, np.ndarray]
) -> np.ndarray:
    """The design, (blocks, points, columns), from a table with a row for each point."""
    positions = np.flatnonzero(stations.at_positions(np.arange(len(stations.calendar)))[0] >= 0)
    point = np.tile(np.arange(len(raw)), len(positions))
    position = np.repeat(positions, len(raw))
    columns = {name: in_periods(values, point, position) for name, values in looked_up.items()}
    whole = np.isfinite(sum(columns.values()))
    table = table.take(point[whole])
    table.frame = table.frame.assign(**{name: values[whole] for name, values in columns.items()})
    panel = np.full((len(point), len(stations.design.names)), np.nan)
    panel[whole] = stations.site_trend(table, raw[point[whole]])
    return panel.reshape(len(positions), len(raw), -1)


def _take_by_point(table: Table, places: Table, names: list[str], rows: np.ndarray) -> None:
    """A trend variable that only the places hold is taken at each of their points."""
    for name in (name for name in names if not table.has(name)):
        if name in table.frame:
            places.add_numbers(name)
            table.frame = table.frame.assign(**{name: places.frame[name].to_numpy()[rows]})
        else:
            places.add_labels(name, named=True)
            table.groups = table.groups.assign(**{name: places.groups[name].array[rows]})
    places.refuse_missing()
