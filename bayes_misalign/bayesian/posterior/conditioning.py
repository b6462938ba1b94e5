"""What the readings say of the field at the outcome sites, for any covariance parameters. Needs no PyMC.

It is interpolated in the log range and the nugget's share, which leaves one Cholesky factor a period for each
draw. Draws beyond the table are solved exactly.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayes_misalign.core.linalg import cholesky, chunks, solve_lower
from bayes_misalign.core.progress import track
from bayes_misalign.field.kriged.model import Field
from bayes_misalign.field.predict.chebyshev import ChebyshevGrid, KrigingAxes
from bayes_misalign.field.predict.dense import dense_periods
from bayes_misalign.field.sites import SharedDistances, Sites

_MOST_ENTRIES = 30_000_000
# How far a table reaches either side of the first stage, in logs. Points beyond it are solved for.
_REACH = {"range": 1.75, "nugget": 2.5}
_ORDERS = ({"range": 12, "nugget": 8}, {"range": 24, "nugget": 16})


@dataclass(frozen=True)
class Conditioned:
    """One period at the first stage's sill. The columns are the trend's, then the readings.

    Attributes
    ----------
    log_determinant, gram
        Of the readings' covariance K, and columns' K^-1 columns.
    kriged : (sites, columns)
    signal : (sites, sites)
        The covariance of the field given the readings and the trend.
    """

    log_determinant: float
    gram: np.ndarray
    kriged: np.ndarray
    signal: np.ndarray


@dataclass(frozen=True, eq=False)
class Conditioner:
    """`Conditioned` periods at points on `axes`: solved for, or from a table where there is one."""

    axes: KrigingAxes
    periods: list[tuple[tuple[float, float, float], int, np.ndarray]]
    distances: SharedDistances
    grid: ChebyshevGrid | None = None
    table: np.ndarray | None = None

    @classmethod
    def of(cls, field: Field, sites: Sites | None, centre: np.ndarray, level: float) -> "Conditioner":
        """Prepare a field whose trend variables are measured from `centre`, and readings from `level`."""
        site_points = {} if sites is None else {t: sites.points[at] for t, at in sites.by_period()}
        periods = []
        sets = []
        for period, dense in enumerate(dense_periods(field)):
            own = site_points.get(period, dense.points[:0])
            relative = field.relative(period)
            sets.append(np.vstack([dense.points, own]) / relative[1])
            periods.append(
                (relative, len(own), np.column_stack([dense.trend - centre, dense.values - level]))
            )
        axes = KrigingAxes(field.covariance, field.scale_parameters)
        return cls(axes, periods, SharedDistances(sets, field.covariance.distances))

    def _shapes(self) -> Iterator[tuple[int, int]]:
        for _, sites, columns in self.periods:
            width = columns.shape[1]
            yield from ((1, 1), (width, width), (sites, width), (sites, sites))

    @property
    def size(self) -> int:
        """How many numbers describe one point."""
        return sum(map(math.prod, self._shapes()))

    def _solve(self, point: np.ndarray) -> Iterator[np.ndarray]:
        shared = self.axes.covariance(point)
        for ((sill, _, nugget), _, columns), joint in zip(
            self.periods, self.distances.apply(shared.at), strict=True
        ):
            count = len(columns)
            if sill != 1:
                joint *= sill
            matrix = joint[:count, :count].copy()
            matrix.flat[:: count + 1] += replace(
                shared, sill=shared.sill * sill, nugget=shared.nugget * nugget
            ).noise
            root = cholesky(matrix)
            white = solve_lower(root, columns)
            cross = solve_lower(root, joint[:count, count:])
            yield np.array([[2 * np.log(root.diagonal()).sum()]])
            signal = cross.T @ cross.copy()
            yield from (
                white.T @ white,
                cross.T @ white,
                np.subtract(joint[count:, count:], signal, out=signal),
            )

    @staticmethod
    def _gather(parts: list[np.ndarray]) -> list[Conditioned]:
        return [Conditioned(parts[i].item(), *parts[i + 1 : i + 4]) for i in range(0, len(parts), 4)]

    def __call__(self, points: np.ndarray) -> Iterator[list[Conditioned] | None]:
        """Yield every period for each point; None where the readings' covariance is singular."""
        shapes = list(self._shapes())
        edges = np.cumsum([0, *map(math.prod, shapes)]).tolist()
        for rows in chunks(len(points), 2 * edges[-1]):
            batch = points[rows]
            inside = np.zeros(len(points[rows]), dtype=bool)
            if (
                self.grid is not None
                and self.table is not None
                and (inside := self.grid.contains(batch)).any()
            ):
                flats = iter(self.grid.interpolate(batch[inside], self.table))
            for point, tabulated in zip(batch, inside, strict=True):
                if tabulated:
                    flat = next(flats)
                    yield self._gather(
                        [flat[edges[i] : edges[i + 1]].reshape(s) for i, s in enumerate(shapes)]
                    )
                    continue
                try:
                    yield self._gather(list(self._solve(point)))
                except np.linalg.LinAlgError:
                    yield None

    def tabulations(self, most_nodes: int, progressbar: bool) -> Iterator["Conditioner"]:
        """Yield ever finer tables around the first stage, as long as they stay small."""
        names = self.axes.names
        centre = self.axes.base.working(names)
        reach = np.array([_REACH[name] for name in names])
        for orders in _ORDERS:
            grid = ChebyshevGrid(np.array([centre - reach, centre + reach]), [orders[n] for n in names])
            if len(grid.nodes) > min(most_nodes, _MOST_ENTRIES / self.size):
                return
            table = np.empty((len(grid.nodes), self.size))
            count = len(grid.nodes)
            try:
                for row, node in enumerate(
                    track(grid.nodes, "Kriging at interpolation nodes", count, progressbar)
                ):
                    table[row] = np.concatenate([part.ravel() for part in self._solve(node)])
            except np.linalg.LinAlgError:
                return
            yield replace(self, grid=grid, table=table)
