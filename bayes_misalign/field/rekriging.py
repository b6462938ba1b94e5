"""Kriging the same sites again under many parameter values."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_misalign.core.progress import track
from bayes_misalign.field.covariance import Covariance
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
    base: Covariance
    free: Sequence[str]
    vary_trend: bool
    error: float | None = None
    _box: np.ndarray | None = None
    _nodes: tuple[int, ...] = ()
    _values: np.ndarray | None = None

    @property
    def axes(self) -> list[str]:
        """The parameters that Kriging depends on, once the sill is scaled away."""
        shape = [name for name in self.free if name not in ("sill", "nugget")]
        return shape + ["nugget"] * (self.base.nugget > 0 and bool({"sill", "nugget"} & set(self.free)))

    def reduce(self, working: np.ndarray) -> np.ndarray:
        """Map draws of the free parameters to `axes`."""
        columns = dict(zip(self.free, working.T, strict=True))
        if "nugget" in self.axes:
            sill = columns.get("sill", np.log(self.base.sill)) - np.log(self.base.sill)
            columns["nugget"] = columns.get("nugget", np.log(self.base.nugget)) - sill
        return np.array([columns[name] for name in self.axes]).reshape(-1, len(working)).T

    def exact(self, point: np.ndarray) -> np.ndarray:
        """Kriged values at the fitted trend, then their response to standard normal trend draws."""
        covariance, parts = self.base.moved(self.axes, point), []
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
        if not self.axes:
            return replace(self, error=0.0, _box=np.zeros((2, 0)), _values=self.exact(points[0])[None])
        box = np.array([points.min(axis=0) - 1e-9, points.max(axis=0) + 1e-9])
        # The draws at the edges of the box, and three ordinary ones.
        probes = points[
            np.unique([*points.argmin(axis=0), *points.argmax(axis=0), *range(min(3, len(points)))])
        ]
        truth = np.array([self.exact(point) for point in probes])
        scale, solved = truth[0, :, 0].std() or 1.0, {}
        for order in (4, 8, 16, 32):
            count = (order + 1) ** len(self.axes)
            if count > len(points) / 2 or count * truth[0].size > _MOST_ENTRIES:
                break
            # These grids are nested, so each reuses the solves of the last.
            grid = list(itertools.product(range(0, 33, 32 // order), repeat=len(self.axes)))
            for node in track(grid, "Kriging at interpolation nodes", len(grid), progressbar):
                if node not in solved:
                    solved[node] = self.exact(
                        box[0] + (box[1] - box[0]) * (1 - np.cos(np.pi * np.array(node) / 32)) / 2
                    )
            trial = replace(
                self, _box=box, _nodes=(order,) * len(self.axes), _values=np.array([solved[n] for n in grid])
            )
            trial.error = float(np.abs(trial.at(probes) - truth).max() / scale)
            if trial.error < TOLERANCE:
                return trial
        return self

    def at(self, points: np.ndarray) -> np.ndarray:
        """`exact` for each point, from the interpolant if there is one."""
        if self._values is None or self._box is None:
            return np.array([self.exact(point) for point in points])
        weights, unit = (
            np.ones((len(points), 1)),
            2 * (points - self._box[0]) / (self._box[1] - self._box[0]) - 1,
        )
        for column, order in zip(unit.T, self._nodes, strict=True):
            at_nodes = np.polynomial.chebyshev.chebvander(
                -np.cos(np.pi * np.arange(order + 1) / order), order
            )
            cardinal = np.polynomial.chebyshev.chebvander(column, order) @ np.linalg.inv(at_nodes)
            weights = (weights[:, :, None] * cardinal[:, None, :]).reshape(len(points), -1)
        return np.tensordot(weights, self._values, 1)

    def draw(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Kriged values, (draws, sites), with each period's trend drawn too if it varies."""
        values = self.at(points)
        if not self.vary_trend:
            return values[..., 0]
        shocks = rng.standard_normal((len(points), len(self.periods), values.shape[2] - 1))
        by_site = np.repeat(shocks, [at.stop - at.start for _, at in self.periods], axis=1)
        return values[..., 0] + (values[..., 1:] * by_site).sum(axis=2)
