"""Where and when a grid is known."""

import ast

import numpy as np

from bayes_misalign.data.formula.parser import factor_of
from bayes_misalign.data.geo.coordinates import Coordinates, Frame, diameter
from bayes_misalign.data.grids.grid import Grid
from bayes_misalign.data.time.periods import Calendar
from bayes_misalign.field.domain import SINGLE_PERIOD, Domain
from bayes_misalign.field.transform import Transform
from bayes_misalign.field.trend_columns import TrendColumns

_LANDMARKS_A_SIDE = 9
# Where a projection puts what it cannot hold.
_NOWHERE = 1e11


def _calendar(grid: Grid, columns: list[str], frequency: str | None) -> Calendar:
    if grid.calendar is None:
        return Calendar.of([SINGLE_PERIOD])
    if frequency is None:
        return grid.calendar
    return Calendar.of(grid.calendar.labels, columns, frequency).of_seasons(grid.array.attrs.get("season"))


class ExactDomain(Domain):
    """That of a field which has no trend, and no period in which it is unusable."""

    unknown = "not among its periods"
    remedy = "use a longer record"

    def __init__(
        self,
        name: str,
        period_columns: list[str],
        calendar: Calendar,
        coordinates: Coordinates,
        landmarks: np.ndarray,
    ) -> None:
        self.factor = factor_of(ast.Name(name, ast.Load()))
        self.term = self.factor.expr
        self.variables = [name]
        self.transform = Transform(self.factor.tree, name, np.zeros((2, 0)))
        self.columns = TrendColumns(np.array([False]), np.array([False]), np.zeros(0))
        self.period_columns = period_columns
        self.period = "-".join(period_columns) or None
        self.calendar = calendar
        self.periods = calendar.labels
        self.unusable = {}
        self._block_of = np.append(np.arange(len(self.periods)), -1)
        self._levels = np.full(len(self.periods) + 1, np.nan)
        self.coordinates = coordinates
        self.landmarks = landmarks
        self.frame = Frame.around(landmarks, coordinates.geographic)
        self.diameter = diameter(self.frame.points(landmarks))


class GridDomain(ExactDomain):
    """A grid's steps as periods, and its cells in some table's coordinates."""

    unknown = "not in the grid"
    remedy = "use a longer grid"

    def __init__(
        self, grid: Grid, period_columns: list[str], frequency: str | None, coordinates: Coordinates
    ) -> None:
        axes = grid.axes
        sides = [np.linspace(0.5, len(axis) - 0.5, _LANDMARKS_A_SIDE) for axis in (axes.x, axes.y)]
        positions = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)
        raw = axes.theirs(positions, coordinates)
        held = (np.abs(raw) < _NOWHERE).all(axis=1)
        calendar = _calendar(grid, period_columns, frequency)
        super().__init__(
            grid.name, period_columns, calendar, coordinates, raw[held] if held.any() else np.zeros((1, 2))
        )
        diagonals = self.frame.points(axes.theirs(positions + 1, coordinates)) - self.frame.points(raw)
        self.cell_size = float(np.median(np.linalg.norm(diagonals, axis=1)) / np.sqrt(2))
