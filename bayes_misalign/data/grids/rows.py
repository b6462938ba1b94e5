"""A grid's values for the rows of a table, and what to say where it has none."""

import numpy as np
from scipy import sparse

from bayes_misalign.core.errors import DataWarning, InputError, first_few
from bayes_misalign.data.grids.grid import REACH, WHOLE, Found, Grid
from bayes_misalign.data.grids.steps import Steps
from bayes_misalign.data.tables.table import Table
from bayes_misalign.data.time.periods import Calendar

# A place with more of itself outside a grid is refused, and one with less than a trace is not mentioned.
_MOST_OUTSIDE = 0.5
_TRACE = 0.02


def check_inside(
    grid: Grid,
    found: Found,
    table: Table,
    raw: np.ndarray,
    of_row: np.ndarray,
    weights: sparse.csr_array | None = None,
) -> None:
    """Name the rows outside a grid. Their places, `of_row`, lie at `raw` and have `weights` on targets."""
    outside, borrowed = (
        own if weights is None else weights @ own for own in (found.outside, 1.0 * found.borrowed)
    )
    if (far := outside > _MOST_OUTSIDE).any():
        raise InputError(
            f"Rows {table.rows(far[of_row])} of {table.name} lie outside the grid {grid.name}, at "
            f"({raw[far][0, 0]:g}, {raw[far][0, 1]:g}) and so on. It spans {grid.axes.extent}"
            f"{'' if grid.axes.crs else ', and states no CRS'}. Remove those rows, or use a wider grid."
        )
    if (partly := outside > _TRACE).any():
        table.log.warn(
            f"Up to {outside.max():.0%} of the places in rows {table.rows(partly[of_row])} of {table.name} "
            "lies "
            f"outside the grid {grid.name}. The rest stands for it.",
            DataWarning,
        )
    if (moved := borrowed > _MOST_OUTSIDE).any():
        table.log.note(
            f"{moved.sum():,} places of {table.name} lie in empty cells of {grid.name}, and take the "
            "nearest cell "
            f"with a value (rows {table.rows(moved[of_row])})."
        )


def why_empty(
    grid: Grid, table: Table, empty: np.ndarray, steps: Steps, periods: Calendar | None, period: np.ndarray
) -> str:
    """Say which rows have no value, and why; `period` gives each row's among `periods`."""
    head = (
        f"The grid {grid.name} has no value for {empty.sum():,} rows of {table.name} (rows "
        f"{table.rows(empty)})"
    )
    lacking = np.flatnonzero(steps.counts < WHOLE * steps.expected)
    if grid.calendar is None or periods is None or not len(lacking := np.intersect1d(lacking, period[empty])):
        return f"{head}: all cells within {REACH} of theirs are empty."
    labels = grid.calendar.labels
    return (
        f"{head}: it runs from {labels[0]} to {labels[-1]}, and lacks all or much of "
        f"{first_few((periods.labels[t] for t in lacking), 3)}."
    )
