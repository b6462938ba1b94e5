"""Kriging the same sites again under many parameter values."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from bayes_misalign.core.errors import Log
from bayes_misalign.core.work import track
from bayes_misalign.field.common import Lasting
from bayes_misalign.field.covariance import NU_BOUNDS, Covariance
from bayes_misalign.field.domain import Sites
from bayes_misalign.field.likelihood import WIDEST, Fit
from bayes_misalign.field.predictor import Predictor

# Polynomial interpolation of arrays that depend smoothly on the covariance parameters.


@dataclass(frozen=True)
class KrigingAxes:
    """The parameters that Kriging depends on once the sill is scaled away, on the working scale.

    The nugget's axis is its value at the sill of `base`.
    """

    base: Covariance
    free: Sequence[str]

    @property
    def names(self) -> list[str]:
        """The axes, in order."""
        shape = [name for name in self.free if name not in ("sill", "nugget")]
        return shape + ["nugget"] * (self.base.nugget > 0 and bool({"sill", "nugget"} & set(self.free)))

    def reduce(self, working: np.ndarray) -> np.ndarray:
        """Map rows of the free parameters to the axes."""
        columns = dict(zip(self.free, working.T, strict=True))
        if "nugget" in self.names:
            sill = columns.get("sill", np.log(self.base.sill)) - np.log(self.base.sill)
            columns["nugget"] = columns.get("nugget", np.log(self.base.nugget)) - sill
        return np.array([columns[name] for name in self.names]).reshape(-1, len(working)).T

    def covariance(self, point: np.ndarray) -> Covariance:
        """The covariance at a point on the axes."""
        return self.base.moved(self.names, point)


def _unit_nodes(order: int) -> np.ndarray:
    return -np.cos(np.pi * np.arange(order + 1) / order)


@dataclass(frozen=True, eq=False)
class ChebyshevGrid:
    """Chebyshev points in a (2, axes) `box`. Doubling an order keeps the earlier points."""

    box: np.ndarray
    orders: Sequence[int]

    @cached_property
    def nodes(self) -> np.ndarray:
        """The points, in rows."""
        unit = np.array(list(itertools.product(*map(_unit_nodes, self.orders))))
        return self.box[0] + (self.box[1] - self.box[0]) * (unit + 1) / 2

    @cached_property
    def _to_cardinal(self) -> list[np.ndarray]:
        return [np.linalg.inv(chebvander(_unit_nodes(order), order)) for order in self.orders]

    def roughest(self, values: np.ndarray) -> int:
        """The axis along which `values` at the nodes have the largest last coefficients."""
        table = values.reshape(*(order + 1 for order in self.orders), -1)
        tails = [
            np.abs(np.tensordot(own[-2:], table, (1, axis))).max()
            for axis, own in enumerate(self._to_cardinal)
        ]
        return int(np.argmax(tails))

    def interpolate(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """From `values` at the nodes, along the first axis, to those at points in rows."""
        weights = np.ones((len(points), 1))
        unit = 2 * (points - self.box[0]) / (self.box[1] - self.box[0]) - 1
        for column, order, to_cardinal in zip(unit.T, self.orders, self._to_cardinal, strict=True):
            cardinal = chebvander(column, order) @ to_cardinal
            weights = (weights[:, :, None] * cardinal[:, None, :]).reshape(len(points), -1)
        return np.tensordot(weights, values, 1)


TOLERANCE = 1e-4
_MOST_ENTRIES = 200_000_000
# Drawn parameters, by name and by the tag of their period.
ParameterDraws = dict[tuple[str, str], np.ndarray]


def _anomalies(field: Predictor, sites: Sites, vary_trend: bool, covariance: Covariance) -> np.ndarray:
    """Kriged values at the fitted trend, then their response to standard normal trend draws."""
    parts = {}
    for period, _ in sites.by_period():
        fitted = field.kriger(period)
        spread = fitted.trend_spread[:, : None if vary_trend else 0]
        rest = np.column_stack([fitted.residuals, -fitted.block.trend @ spread])
        parts[period] = np.column_stack([fitted.trend, spread]), rest
    return field.krige_parts({period: field.kriger(period, covariance) for period in parts}, sites, parts)


def _pattern(lasting: Lasting, points: np.ndarray, covariance: Covariance) -> np.ndarray:
    return lasting.at(points, covariance)[:, None]


@dataclass(frozen=True)
class Rekriger:
    """Kriged values under one fit, at drawn parameters and trend coefficients.

    Kriged values depend on sill and nugget only through their ratio, and smoothly, so a Chebyshev
    interpolant can stand in for the solves. It is used only if it passes a check against them.
    """

    solve: Callable[[Covariance], np.ndarray]
    axes: KrigingAxes
    period: np.ndarray
    error: float | None = None
    table: tuple[ChebyshevGrid, np.ndarray, np.ndarray] | None = None

    def exact(self, point: np.ndarray) -> np.ndarray:
        """Solve at a point on the axes."""
        return self.solve(self.axes.covariance(point))

    def with_interpolant(self, points: np.ndarray, progressbar: bool) -> "Rekriger":
        """Try ever finer interpolants over the drawn `points`; keep the exact solve if none pays."""
        size = len(self.axes.names)
        # Along the draws' own axes a ridge, on which Kriging hardly changes, needs few nodes.
        turn = np.linalg.svd(points - points.mean(axis=0), full_matrices=len(points) < size)[2].T
        turned = points @ turn
        box = np.array([turned.min(axis=0) - 1e-9, turned.max(axis=0) + 1e-9])
        # The draws at the edges of the box, and three ordinary ones.
        probes = points[
            np.unique([*turned.argmin(axis=0), *turned.argmax(axis=0), *range(min(3, len(points)))])
        ]
        truth = np.array([self.exact(point) for point in probes])
        orders = [4] * size
        # The grids are nested, so each reuses the solves of the last.
        solved = functools.cache(lambda node: self.exact(turn @ node))
        while (count := int(np.prod(np.add(orders, 1)))) <= min(
            len(points) / 2, _MOST_ENTRIES / truth[0].size
        ):
            grid = ChebyshevGrid(box, tuple(orders))
            nodes = track(grid.nodes, "Kriging at interpolation nodes", count, progressbar)
            values = np.array([solved(tuple(node)) for node in nodes])
            trial = replace(self, table=(grid, turn, values))
            if (
                error := float(np.abs(trial.at(probes) - truth).max() / (truth[0, :, 0].std() or 1.0))
            ) < TOLERANCE:
                return replace(trial, error=error)
            orders[grid.roughest(values)] *= 2
        return self

    def at(self, points: np.ndarray) -> np.ndarray:
        """`exact` for each point, from the interpolant if there is one."""
        if self.table is None:
            return np.array([self.exact(point) for point in points])
        grid, turn, values = self.table
        return grid.interpolate(points @ turn, values)

    def draw(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Kriged values, (draws, sites), with each period's trend drawn too if it varies."""
        values = self.at(points)
        if values.shape[2] == 1:
            return values[..., 0]
        shocks = rng.standard_normal((len(points), self.period.max() + 1, values.shape[2] - 1))
        return values[..., 0] + (values[..., 1:] * shocks[:, self.period]).sum(axis=2)


@dataclass(frozen=True)
class Redraws:
    """A field's Kriging means at some sites, under covariance parameters drawn from their sampling law."""

    stages: list[Rekriger]
    place: np.ndarray | None
    shared: np.ndarray
    shared_errors: np.ndarray

    @classmethod
    def prepare(
        cls, field: Predictor, sites: Sites, draws: int, trend: bool, rng: np.random.Generator, log: Log
    ) -> tuple["Redraws", list[np.ndarray], ParameterDraws]:
        """Draw the parameters; give the points that `draw` takes, and the draws by name and period."""
        parts = [("", field.fits[0], sites)]
        if len(field.fits) > 1:
            parts = [(f"_period_{t + 1}", field.fits[t], sites.part(at)) for t, at in sites.by_period()]
        groups = [
            ("", tag, fit, functools.partial(_anomalies, field, own, trend), own.period)
            for tag, fit, own in parts
        ]
        if field.lasting is not None:
            pattern = functools.partial(_pattern, field.lasting, sites.places[0])
            groups.append(("lasting_", "", field.lasting.fit, pattern, sites.period))
        stages = []
        points = []
        named: ParameterDraws = {}
        for prefix, tag, fit, solve, block in groups:
            drawn = _draw_parameters(fit, draws, rng)
            period = np.unique(block, return_inverse=True)[1]
            stages.append(Rekriger(solve, KrigingAxes(fit.covariance, fit.free), period))
            points.append(stages[-1].axes.reduce(drawn))
            named |= _named(field, fit, drawn, prefix, tag, log)
        place = None if field.lasting is None else sites.places[1]
        errors = field.shared_errors(sites)[:, : None if trend else 0]
        return cls(stages, place, field.shared_at(sites.shared), errors), points, named

    def interpolated(self, points: list[np.ndarray], progressbar: bool) -> "Redraws":
        """The same, with interpolants wherever they pass their check."""
        pairs = zip(self.stages, points, strict=True)
        return replace(self, stages=[stage.with_interpolant(own, progressbar) for stage, own in pairs])

    def draw(self, points: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
        """Kriging means, (draws, sites)."""
        parts = [stage.draw(own, rng) for stage, own in zip(self.stages, points, strict=True)]
        values = np.hstack(parts) if self.place is None else parts[0] + np.take(parts[1], self.place, axis=1)
        if count := self.shared_errors.shape[1]:
            values += rng.standard_normal((len(values), count)) @ self.shared_errors.T
        return values + self.shared


def _draw_parameters(fit: Fit, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Normal on the working scale, so that no draw is negative and none is dropped."""
    centre = fit.covariance.working(fit.free)
    drawn = centre + rng.standard_normal((draws, len(centre))) @ np.linalg.cholesky(fit.bounded_vcov).T
    if "nu" in fit.free:
        column = fit.free.index("nu")
        drawn[:, column] = np.clip(drawn[:, column], *np.log([NU_BOUNDS[0] / 2, 2 * NU_BOUNDS[1]]))
    return drawn


def _named(field: Predictor, fit: Fit, drawn: np.ndarray, prefix: str, tag: str, log: Log) -> ParameterDraws:
    """Drawn parameters on their natural scale, by name and period."""
    if (np.linalg.eigvalsh(fit.vcov) > WIDEST).any():
        term = field.stations.term
        log.note(f"Some parameters of {term} are barely determined, so their draws' spread was capped.")
    columns = zip(fit.free, drawn.T, strict=True)
    return {
        (prefix + name, tag): np.degrees(column) if name == "angle" else np.exp(column)
        for name, column in columns
    }
