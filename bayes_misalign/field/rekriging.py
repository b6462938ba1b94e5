"""Kriging the same sites again under many parameter values."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_misalign.core.progress import track
from bayes_misalign.field.chebyshev import ChebyshevGrid, KrigingAxes
from bayes_misalign.field.model import Field
from bayes_misalign.field.sites import Sites

TOLERANCE = 1e-4
_MOST_ENTRIES = 200_000_000


@dataclass
class Rekriger:
    """Kriged values for the periods under one fit, at drawn parameters and trend coefficients.

    Kriged values depend on sill and nugget only through their ratio, and smoothly, so a Chebyshev
    interpolant can stand in for the solves. It is used only if it passes a check against them.
    """

    field: Field
    sites: Sites
    periods: list[tuple[int, slice]]
    axes: KrigingAxes
    vary_trend: bool
    error: float | None = None
    _grid: ChebyshevGrid | None = None
    _values: np.ndarray | None = None

    def exact(self, point: np.ndarray) -> np.ndarray:
        """Kriged values at the fitted trend, then their response to standard normal trend draws."""
        covariance, parts = self.axes.covariance(point), []
        for period, at in self.periods:
            fitted = self.field.kriger(period)
            spread = fitted.trend_spread[:, : None if self.vary_trend else 0]
            at_stations = np.column_stack([fitted.residuals, -fitted.block.trend @ spread])
            direct = self.sites.trend[at] @ np.column_stack([fitted.trend, spread])
            parts.append(
                direct + self.field.kriger(period, covariance).interpolate(self.sites.points[at], at_stations)
            )
        return np.vstack(parts)

    def with_interpolant(self, points: np.ndarray, progressbar: bool) -> "Rekriger":
        """Try ever finer interpolants over the drawn `points`; keep the exact solve if none pays."""
        box, size = np.array([points.min(axis=0) - 1e-9, points.max(axis=0) + 1e-9]), len(self.axes.names)
        if not size:
            return replace(self, error=0.0, _grid=ChebyshevGrid(box, []), _values=self.exact(points[0])[None])
        # The draws at the edges of the box, and three ordinary ones.
        probes = points[
            np.unique([*points.argmin(axis=0), *points.argmax(axis=0), *range(min(3, len(points)))])
        ]
        truth = np.array([self.exact(point) for point in probes])
        scale, solved = truth[0, :, 0].std() or 1.0, {}
        for order in (4, 8, 16, 32):
            count = (order + 1) ** size
            if count > len(points) / 2 or count * truth[0].size > _MOST_ENTRIES:
                break
            # These grids are nested, so each reuses the solves of the last.
            grid = ChebyshevGrid(box, [order] * size)
            nodes = list(map(tuple, grid.nodes))
            for node in track(nodes, "Kriging at interpolation nodes", count, progressbar):
                if node not in solved:
                    solved[node] = self.exact(np.array(node))
            trial = replace(self, _grid=grid, _values=np.array([solved[node] for node in nodes]))
            trial.error = float(np.abs(trial.at(probes) - truth).max() / scale)
            if trial.error < TOLERANCE:
                return trial
        return self

    def at(self, points: np.ndarray) -> np.ndarray:
        """`exact` for each point, from the interpolant if there is one."""
        if self._values is None or self._grid is None:
            return np.array([self.exact(point) for point in points])
        return self._grid.interpolate(points, self._values)

    def draw(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Kriged values, (draws, sites), with each period's trend drawn too if it varies."""
        values = self.at(points)
        if not self.vary_trend:
            return values[..., 0]
        shocks = rng.standard_normal((len(points), len(self.periods), values.shape[2] - 1))
        by_site = np.repeat(shocks, [at.stop - at.start for _, at in self.periods], axis=1)
        return values[..., 0] + (values[..., 1:] * by_site).sum(axis=2)
