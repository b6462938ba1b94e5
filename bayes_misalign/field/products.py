"""Gridded trend variables at gauges and other points."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayes_misalign.core.arrays import distinct_rows
from bayes_misalign.core.errors import DataWarning, InputError, Log
from bayes_misalign.data.conventions import quantity_of
from bayes_misalign.data.grids.grid import Grid, Targets
from bayes_misalign.data.grids.sampling import check_inside, why_empty
from bayes_misalign.data.periods import Calendar
from bayes_misalign.data.places import Coordinates
from bayes_misalign.data.table import Table


@dataclass(frozen=True, eq=False)
class Product:
    """A grid as a field reads it: a period's steps are averaged, or `summed`."""

    grid: Grid
    summed: bool = False


@dataclass(frozen=True)
class Points:
    """A table's rows: where each lies, and its `period` among `periods`, which is None for no periods."""

    table: Table
    raw: np.ndarray
    coordinates: Coordinates
    periods: Calendar | None
    period: np.ndarray

    def look_up(self, grid: Grid, summed: bool) -> tuple[np.ndarray, str | None]:
        """Each row's value and, if some are NaN, why."""
        first, place = distinct_rows(self.raw)
        steps = grid.steps(self.periods)
        found = grid.look_up(Targets(self.raw[first], self.coordinates), steps, summed)
        check_inside(grid, found, self.table, self.raw[first], place)
        values = found.values[place, self.period if grid.calendar else 0]
        empty = np.isnan(values)
        return values, why_empty(
            grid, self.table, empty, steps, self.periods, self.period
        ) if empty.any() else None


def _adds_up(grid: Grid, variable: str, log: Log) -> bool:
    """As the grid says. If it is silent, rain is summed, and all else averaged."""
    if (declared := grid.values.adds_up(grid.name)) is not None:
        return declared
    quantities = {quantity_of(str(name)) for name in (variable, grid.name, grid.array.name)}
    if quantities == {None}:
        log.warn(
            f"The grid {grid.name} does not say whether its steps add up, so a period takes their mean. Give "
            'read_grid(combine="sum") or "mean" (--grid-combine).',
            DataWarning,
        )
    return "water" in quantities and "temperature" not in quantities


def _at_gauges(rows: Points, grid: Grid, variable: str) -> tuple[Product, np.ndarray, str | None]:
    """The grid as it goes with the readings of a `variable`, its values, and why any are NaN."""
    steps = grid.steps(rows.periods)
    log = rows.table.log
    summed = steps.relation == "finer" and _adds_up(grid, variable, log)
    values, gaps = rows.look_up(grid, summed)
    if np.isnan(values).all():
        raise InputError(str(gaps))
    if steps.relation == "finer":
        count = np.maximum(steps.counts, steps.expected)[rows.period]
        log.note(
            f"The grid {grid.name} is finer in time than the readings, so each period takes the "
            f"{'sum' if summed else 'mean'} of its {np.median(count):.0f} or so steps. For a season, or "
            "another "
            "function, use aggregate."
        )
    elif steps.relation == "coarser":
        log.note(
            f"The grid {grid.name} is coarser in time than the readings, so several periods share a step."
        )
    return Product(grid, summed), values, gaps


def add_at_gauges(rows: Points, grids: Mapping[str, Grid], variable: str) -> dict[str, Product]:
    """Give the stations' table a column for each grid, and drop the rows where one has no value."""
    table = rows.table
    products = {}
    empty = np.zeros(len(rows.table), dtype=bool)
    for name, grid in grids.items():
        products[name], table.frame[name], gaps = _at_gauges(rows, grid, variable)
        if gaps:
            table.log.warn(f"{gaps} They were dropped.", DataWarning)
        if table.has(name):
            table.log.note(f"{name} comes from its grid; the column of {table.name} is not used.")
        empty |= table.frame[name].isna().to_numpy()
    if empty.all():
        raise InputError(f"No row of {table.name} has a value in every grid.")
    table.dropped += int(empty.sum())
    table.keep(~empty)
    return products


def like_fitted(rows: Points, grid: Grid, fitted: np.ndarray) -> Product:
    """A grid for a variable whose values at the gauges are known, once it is checked against those."""
    forms = [False, True][: 1 + (grid.steps(rows.periods).relation == "finer")]
    found = {summed: rows.look_up(grid, summed) for summed in forms}
    summed = min(forms, key=lambda own: np.nansum(np.abs(found[own][0] - fitted)))
    values, gaps = found[summed]
    if np.isnan(values).all():
        raise InputError(str(gaps))
    differs = ~(np.abs(values - fitted) <= 0.02 * fitted.std() + 1e-6 * np.abs(fitted))
    if np.linalg.norm(np.nan_to_num(values - fitted)) > 0.5 * np.sqrt(len(fitted)) * fitted.std():
        raise InputError(
            f"At the gauges, the grid {grid.name} is not what the field was fitted to: it averages "
            f"{np.nanmean(values):.4g} against {fitted.mean():.4g}, and {differs.mean():.0%} of its values "
            "differ. Check its dates and unit, or fit the field again with it."
        )
    if differs.mean() > 0.25:
        rows.table.log.warn(
            f"At the gauges, {differs.mean():.0%} of the values of the grid {grid.name} differ from those "
            "that the field was fitted to. Fit the field again with this grid.",
            DataWarning,
        )
    return Product(grid, summed)


def like_readings(rows: Points, grid: Grid, variable: str) -> tuple[Product, np.ndarray]:
    """A grid that stands in for the readings, and its values at the gauges, which may have gaps."""
    return _at_gauges(rows, grid, variable)[:2]


def add_at_sites(rows: Points, products: Mapping[str, Product]) -> None:
    """Give a table of sites a column for each grid. They all need a value."""
    for name, product in products.items():
        rows.table.frame[name], gaps = rows.look_up(product.grid, product.summed)
        if gaps:
            raise InputError(f"{gaps} Remove those rows.")
