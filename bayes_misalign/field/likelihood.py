"""The likelihood of a field's covariance, and its maximum."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_misalign.core.arrays import cholesky, solve_lower, sum_by
from bayes_misalign.core.errors import FitError, Log
from bayes_misalign.field.blocks import Block, Gaps, Sheet, at_gauges, flaw_of, sheets_of, typical_spacing
from bayes_misalign.field.covariance import NU_BOUNDS, WEIGHTS, Covariance
from bayes_misalign.field.domain import compact_parts
from bayes_misalign.field.solvers import ExactKriger, Kriger, VecchiaKriger

# The exact likelihood of some periods, with or without a lasting part, and its derivatives.
# With a lasting part the readings' covariance is block-diagonal plus Z K_L Z', where Z marks each reading's
# gauge. With P_t a period's precision, D = sum Z_t' P_t Z_t and V = (K_L^-1 + D)^-1, Woodbury's identity
# needs only one more factorisation, of the size of the network.

PREFIX = "lasting_"
# The anomalies' covariance, then any lasting part's.
Covariances = tuple[Covariance, ...]
_TILES_FROM = 1_500
_TILE = 400
_MOST_TILES = 24
_MOST_ENTRIES = 6e7


class LikelihoodTerms(NamedTuple):
    """The log determinant and the quadratic form; the log-likelihood's gradient, and its information."""

    determinant: Any
    square: Any
    gradient: np.ndarray
    information: np.ndarray


@dataclass(frozen=True, eq=False)
class PanelTile:
    """Some gauges, and their readings."""

    points: np.ndarray
    sheets: Sequence[Sheet]


def tiles_of(
    points: np.ndarray, blocks: Sequence[Block], approximate: bool
) -> tuple[list[PanelTile], list[Block]]:
    """The whole panel or, where that is too large, compact parts of it to be taken as independent."""
    whole = not approximate and len(points) <= _TILES_FROM
    parts = compact_parts(points, math.inf if whole else _TILE)
    tiles = []
    kept: list[Block] = []
    for part in map(np.sort, parts[:: -(-len(parts) // _MOST_TILES)]):
        own = []
        member = np.isin(np.arange(len(points)), part)
        for block in blocks:
            inside = member[block.gauge]
            columns = (block.points[inside], block.values[inside], block.trend[inside])
            own.append(Block(block.label, *columns, block.rows, np.searchsorted(part, block.gauge[inside])))
        if own := [block for block in own if flaw_of(block) is None]:
            own = own[:: math.ceil(sum(len(block) ** 2 for block in own) / _MOST_ENTRIES)]
            tiles.append(PanelTile(points[part], sheets_of(own)))
            kept += own
    return tiles, kept


def effect_spread(lasting_root: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, float]:
    """A square root of V, and log det(I + K_L D), without inverting K_L."""
    inner = cholesky(np.eye(len(information)) + lasting_root.T @ information @ lasting_root)
    return solve_lower(inner, lasting_root.T.copy()).T, 2 * float(np.log(inner.diagonal()).sum())


class Factored:
    """A sheet under the anomalies' covariance."""

    def __init__(self, sheet: Sheet, covariance: Covariance, restricted: bool) -> None:
        self.sheet = sheet
        self.gauge = sheet.block.gauge
        self.kriger = kriger = ExactKriger(sheet.block, covariance)
        self.restricted = restricted
        self.determinant = sheet.read.shape[1] * kriger.determinant(restricted)
        self.white = kriger.white_residuals
        if sheet.groups:
            self.determinant += self.traced.log_determinant
            self.white = kriger.contrast(kriger.whiten(self.gaps.filled(sheet.block.values)))

    @cached_property
    def gaps(self) -> Gaps:
        """Under the precision that also removes the trend."""
        return Gaps(self.sheet, self.kriger.precision(restricted=True))

    @cached_property
    def traced(self) -> Gaps:
        """Full likelihood profiles the trend out of the squares, but not out of the determinant."""
        return self.gaps if self.restricted else Gaps(self.sheet, self.kriger.precision())

    def derivatives(
        self, names: Sequence[str], solved: np.ndarray, remaining: np.ndarray, lasting: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its part of the gradient and of the average information, and what that passes on to the effects.

        `solved` is Sigma^-1 r, `remaining` the sum of Sigma^-1's blocks, and `lasting` has that part's
        dSigma Sigma^-1 r, (rows, names).
        """
        moved = np.repeat(lasting[:, None], solved.shape[1], axis=1)
        gradient = np.zeros(len(names))
        for index, name in enumerate(names):
            if not name.startswith(PREFIX):
                change = self.sheet.block.derivative(self.kriger.covariance, name)
                moved[..., index] = change @ solved
                gradient[index] = -np.vdot(remaining, change) / 2
        weighted = self.gaps.times(moved)
        average = np.tensordot(moved, weighted, ((0, 1), (0, 1))) / 2
        return gradient + np.tensordot(solved, moved) / 2, average, weighted.sum(axis=1)


def plain_terms(
    sheet: Sheet, covariance: Covariance, names: Sequence[str], restricted: bool
) -> LikelihoodTerms:
    """Without a lasting part."""
    own = Factored(sheet, covariance, restricted)
    gradient, average = np.zeros(0), np.zeros((0, 0))
    if names:
        solved = own.kriger.whiten_transposed(own.white)
        none = np.zeros((len(solved), len(names)))
        gradient, average, _ = own.derivatives(names, solved, own.traced.summed, none)
    return LikelihoodTerms(own.determinant, np.sum(own.white**2), gradient, average)


def fishers_information(
    sheet: Sheet, covariance: Covariance, names: Sequence[str], restricted: bool
) -> np.ndarray:
    """Half the sum over periods of trace(P dK P dK), for each pair of parameters."""
    gaps = Factored(sheet, covariance, restricted).traced
    changes = np.array([sheet.block.derivative(covariance, name) for name in names])
    return np.array([np.tensordot(changes, gaps.sandwiched(own)) / 2 for own in changes])


def panel_terms(
    tile: PanelTile, parts: Covariances, names: Sequence[str], restricted: bool
) -> LikelihoodTerms:
    """With a lasting part."""
    anomaly, lasting = parts
    size = len(tile.points)
    sheets = [Factored(sheet, anomaly, restricted) for sheet in tile.sheets]
    solved = [own.kriger.whiten_transposed(own.white) for own in sheets]
    sums = sum(
        np.bincount(own.gauge, each.sum(axis=1), size) for own, each in zip(sheets, solved, strict=True)
    )
    root = cholesky(lasting.of_readings(tile.points))
    information = traced = np.sum([at_gauges(own.sheet, own.gaps.summed, size) for own in sheets], axis=0)
    spread, determinant = traced_spread, _ = effect_spread(root, information)
    if not restricted:
        traced = np.sum([at_gauges(own.sheet, own.traced.summed, size) for own in sheets], axis=0)
        traced_spread, determinant = effect_spread(root, traced)
    effects = spread @ (spread.T @ sums)
    determinant += sum(own.determinant for own in sheets)
    square = sum(np.sum(own.white**2) for own in sheets) - sums @ effects
    gradient = np.zeros(len(names))
    average = np.zeros((len(names), len(names)))
    if not names:
        return LikelihoodTerms(determinant, square, gradient, average)

    moved, gathered = np.zeros((2, size, len(names)))
    through = traced @ traced_spread
    remaining = traced - through @ through.T
    for index, name in enumerate(names):
        if name.startswith(PREFIX):
            change = lasting.derivative(name.removeprefix(PREFIX), tile.points)
            moved[:, index] = change @ (sums - information @ effects)
            gradient[index] = -np.vdot(remaining, change) / 2
    for own, each in zip(sheets, solved, strict=True):
        each = each - own.gaps.times(np.repeat(effects[own.gauge, None], each.shape[1], axis=1))
        errors = traced_spread[own.gauge]
        remaining = own.traced.summed - own.traced.sandwiched(errors @ errors.T)
        found = own.derivatives(names, each, remaining, moved[own.gauge])
        gradient += found[0]
        average += found[1]
        gathered += sum_by(own.gauge, found[2], size)
    gathered = spread.T @ gathered
    return LikelihoodTerms(determinant, square, gradient, average - gathered.T @ gathered / 2)


def working(parts: Covariances, names: Sequence[str]) -> np.ndarray:
    """The named parameters of both parts, on the scale of estimation."""
    return np.array(
        [parts[name.startswith(PREFIX)].working([name.removeprefix(PREFIX)])[0] for name in names]
    )


def moved_to(parts: Covariances, names: Sequence[str], point: np.ndarray) -> Covariances:
    """Both parts with the named parameters set from that scale."""
    changed = list(parts)
    for name, value in zip(names, point, strict=True):
        which = name.startswith(PREFIX)
        changed[which] = changed[which].moved([name.removeprefix(PREFIX)], [value])
    return tuple(changed)


# Fitting covariance parameters by maximum likelihood or REML.

# A nugget of zero is on the boundary, so the 5% point is that of chi-square(1) at 10%.
NUGGET_CRITICAL_VALUE = 2.7055
WIDEST = 2.0
_LONGEST_STEP = 1.5
_SMALL_GAIN = 2e-3
Bounds = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class Fit:
    """Estimated parameters, and the covariance of the `free` ones on the working scale."""

    covariance: Covariance
    free: tuple[str, ...]
    vcov: np.ndarray
    loglik: float

    @cached_property
    def bounded_vcov(self) -> np.ndarray:
        """`vcov`, cut to what a normal law can describe without fields that the data rule out."""
        variances, axes = np.linalg.eigh(self.vcov)
        return self.vcov - (axes * np.maximum(variances - WIDEST, 0)) @ axes.T


class Maximum(NamedTuple):
    """The best parameters, their log-likelihood and its information, and whether the gradient vanishes."""

    parts: Covariances
    loglik: float
    information: np.ndarray
    converged: bool


@dataclass(frozen=True)
class Likelihood:
    """The Gaussian likelihood of some periods, each with its own trend; in `tiles` for a lasting part."""

    blocks: Sequence[Block]
    restricted: bool
    solver: type[Kriger]
    diameter: float
    tick: Callable[[], object] = lambda: None
    tiles: Sequence[PanelTile] = ()

    @cached_property
    def _known(self) -> dict[tuple, Any]:
        """Results by their arguments, as a fit asks for several twice."""
        return {}

    @cached_property
    def _sheets(self) -> list[Sheet]:
        # Tiles number their gauges anew, so their blocks cannot be joined again.
        return [sheet for tile in self.tiles for sheet in tile.sheets] or sheets_of(self.blocks)

    @cached_property
    def count(self) -> int:
        """The number of readings, or of contrasts under REML."""
        return sum(len(block) - self.restricted * block.trend.shape[1] for block in self.blocks)

    @cached_property
    def variance(self) -> float:
        """The variance of readings about their trend."""
        return sum(float((block.detrend(block.values) ** 2).sum()) for block in self.blocks) / self.count

    @cached_property
    def spacing(self) -> float:
        """The typical distance between neighbouring stations."""
        return typical_spacing(self.blocks)

    def bounds(self) -> dict[str, tuple[float, float]]:
        """Working-scale bounds from the data."""
        scale = self.variance
        natural = {
            "sill": (1e-6 * scale, 1e6 * scale),
            "range": (self.spacing / 50, 10 * self.diameter),
            "nugget": (1e-7 * scale, 1e3 * scale),
            "nu": NU_BOUNDS,
            "ratio": (0.02, 50.0),
        } | dict.fromkeys(WEIGHTS, (1e-4, 1e4))
        logs = {name: (math.log(low), math.log(high)) for name, (low, high) in natural.items()}
        return logs | {"angle": (-2 * math.pi, 3 * math.pi)}

    def _each(self, parts: Covariances, names: Sequence[str]) -> Iterator[LikelihoodTerms]:
        if len(parts) > 1:
            yield from (panel_terms(tile, parts, names, self.restricted) for tile in self.tiles)
        elif self.solver is ExactKriger:
            yield from (plain_terms(sheet, parts[0], names, self.restricted) for sheet in self._sheets)
        else:
            for own in (VecchiaKriger(block, parts[0], names) for block in self.blocks):
                square = own.white_residuals @ own.white_residuals
                yield LikelihoodTerms(
                    own.determinant(self.restricted), square, own.gradient(self.restricted), own.information
                )

    def _terms(self, parts: Covariances, names: Sequence[str] = ()) -> LikelihoodTerms:
        if (key := (parts, tuple(names))) not in self._known:
            self.tick()
            try:
                terms = LikelihoodTerms._make(map(sum, zip(*self._each(parts, names), strict=True)))
            except np.linalg.LinAlgError:
                terms = LikelihoodTerms(math.inf, 1.0, np.zeros(len(names)), np.eye(len(names)))
            self._known[key] = self._known[parts, ()] = terms
        return self._known[key]

    def __call__(self, *parts: Covariance) -> float:
        """The log-likelihood."""
        return -0.5 * float(sum(self._terms(parts)[:2]) + self.count * math.log(2 * math.pi))

    def of_white_noise(self) -> float:
        """The best log-likelihood without any spatial correlation."""
        trends = sum(np.log(np.abs(np.linalg.qr(b.trend)[1].diagonal())).sum() for b in self.blocks)
        return -0.5 * self.count * (math.log(2 * math.pi * self.variance) + 1) - self.restricted * trends

    def starts(self, base: Covariance, names: Sequence[str]) -> list[Covariance]:
        """Candidate starting points that span the distances in the data."""
        many = base.family == "spherical" and self.solver is ExactKriger
        ranges = np.geomspace(self.spacing / 2, self.diameter, 20 if many else 6)
        grids = {"range": np.log(ranges), "angle": np.radians([0, 45, 90, 135])}
        varied = [name for name in names if name in grids]
        return [base.moved(varied, point) for point in itertools.product(*(grids[name] for name in varied))]

    def maximise(self, base: Covariance, free: Sequence[str]) -> Maximum:
        """Without a lasting part, from the best of the `starts`."""

        def scaled(start: Covariance) -> tuple[float, Covariance]:
            """The scale has a closed form unless a fixed nugget pins it."""
            determinant, square = self._terms((start,))[:2]
            size = (
                float(square) / self.count
                if "sill" in free and ("nugget" in free or not start.nugget)
                else 1.0
            )
            loss = determinant + self.count * math.log(size) + square / size
            return loss, replace(start, sill=start.sill * size, nugget=start.nugget * size)

        starts = sorted(map(scaled, self.starts(base, free)), key=lambda pair: pair[0])
        # The spherical family's likelihood has many local maxima.
        tries = 3 if base.family == "spherical" and self.solver is ExactKriger else 1
        return max((self.climb((start,), free) for _, start in starts[:tries]), key=lambda own: own.loglik)

    def climb(self, parts: Covariances, names: Sequence[str]) -> Maximum:
        """Damped scoring within the bounds."""
        limits = self.bounds()
        bounds = np.array([limits[name.removeprefix(PREFIX)] for name in names]).reshape(-1, 2).T
        # A small problem can afford many digits.
        enough = max(_SMALL_GAIN * min(self.count / 2_000, 1) ** 4, 1e-8)
        damping = 0.05
        point = np.clip(working(parts, names), *bounds)
        terms = self._terms(parts := moved_to(parts, names, point), names)
        if not math.isfinite(terms.determinant):
            raise FitError(
                "The stations' covariance could not be factorised. Allow a nugget, or choose a rougher "
                "family such as the exponential."
            )
        curvature = terms.information
        for _ in range(200):
            inside = np.where(terms.gradient > 0, bounds[1] - point, point - bounds[0]) > 1e-9
            step = np.zeros(len(names))
            step[inside] = _step(curvature[np.ix_(inside, inside)], terms.gradient[inside], damping)
            if converged := step @ terms.gradient < enough:
                break
            step = np.clip(point + step, *bounds) - point
            found = self._terms(trial := moved_to(parts, names, point + step), names)
            if self(*trial) > self(*parts):
                curvature = _with_secant(found.information, step, terms.gradient - found.gradient)
                point, parts, terms = point + step, trial, found
                damping = max(damping / 8, 2.5 * enough)
            else:
                damping = max(8 * damping, 0.5)
        return Maximum(parts, self(*parts), terms.information, bool(converged))

    def information(self, covariance: Covariance, free: Sequence[str]) -> np.ndarray:
        """Fisher's information on the working scale."""
        if self.solver is not ExactKriger or not free:
            return self._terms((covariance,), free).information[: len(free), : len(free)]
        return np.sum(
            [fishers_information(own, covariance, free, self.restricted) for own in self._sheets], 0
        )


def _step(curvature: np.ndarray, gradient: np.ndarray, damping: float) -> np.ndarray:
    """Newton's. A flat direction is reined in by itself, so that it does not hold the others back."""
    ridge = np.full(len(gradient), damping)
    while (
        long := np.abs(step := np.linalg.solve(curvature + np.diag(ridge), gradient)) > _LONGEST_STEP
    ).any():
        ridge[long] *= 1.6
    return step


def _with_secant(information: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """Along a short step, the curvature that the gradient's `fall` has shown, by the BFGS update."""
    along = information @ step
    if np.abs(step).max() > 0.5 or min(step @ fall, step @ along) <= 0:
        return information
    return information - np.outer(along, along) / (step @ along) + np.outer(fall, fall) / (step @ fall)


def settle(fit: Fit, bounds: Bounds, conditional: bool, log: Log) -> Fit:
    """Put a fit in its standard form, and hold what has no usable variance.

    `conditional` takes the others' covariance given the held ones, as suits a likelihood.
    """
    best = fit.covariance
    free = fit.free
    vcov = fit.vcov
    if "angle" in free and "ratio" in free and "range" in free and best.ratio > 1:
        # The same ellipse, described along its long axis.
        best = replace(best, range=best.range * best.ratio, ratio=1 / best.ratio, angle=best.angle + 90)
        turn = np.eye(len(free))
        turn[[free.index("range"), free.index("ratio")], free.index("ratio")] = 1, -1
        vcov = turn @ vcov @ turn.T
    best = replace(best, angle=best.angle % 180)
    if (largest := WEIGHTS[int(np.argmax(best.weights))]) in free:
        # Weights are relative to the one that is held, so that should be the surest.
        turn = np.eye(len(free))
        turn[:, free.index(largest)] = [-1.0 * (name in WEIGHTS) for name in free]
        vcov = turn @ vcov @ turn.T
        (held,) = set(WEIGHTS) - set(free)
        free = tuple(held if name == largest else name for name in free)

    keep = list(range(len(free)))
    for index, (name, value) in enumerate(zip(free, best.working(free), strict=True)):
        if name == "nugget" and vcov[index, index] > 9:
            keep.remove(index)
            log.note("The nugget is too near zero for its log to have a usable variance, and is held.")
        elif name in WEIGHTS and vcov[index, index] > 9:
            keep.remove(index)
        elif name == "nu" and min(abs(value - bound) for bound in bounds[name]) < 1e-3:
            keep.remove(index)
            log.warn(f"nu reached its bound of {best.nu:g} and is held there. Fix it, or change the family.")
        elif name == "range" and value > bounds[name][1] - math.log(10):
            log.note(
                "The readings do not level off with distance within the region, so only sill / range is "
                "identified. That is all that Kriging needs."
            )
    if len(keep) < len(free) and conditional:
        vcov = invert_information(np.linalg.inv(vcov)[np.ix_(keep, keep)])
    else:
        vcov = vcov[np.ix_(keep, keep)]
    return Fit(best, tuple(free[index] for index in keep), vcov, fit.loglik)


def trace_products(matrices: Sequence[np.ndarray]) -> np.ndarray:
    """trace(AB) for every pair."""
    traces = [[np.einsum("ij,ji", first, second) for first in matrices] for second in matrices]
    return np.reshape(traces, (len(matrices), len(matrices)))


def hessian(function: Callable[[np.ndarray], float], point: np.ndarray, step: float = 2e-3) -> np.ndarray:
    """Second derivatives by central differences."""
    moves = step * np.eye(len(point))
    centre = function(point)

    def curvature(move: np.ndarray) -> float:
        return (function(point + move) + function(point - move) - 2 * centre) / step**2

    result = np.diag([curvature(move) for move in moves])
    for i, j in itertools.combinations(range(len(point)), 2):
        result[i, j] = result[j, i] = (curvature(moves[i] + moves[j]) - result[i, i] - result[j, j]) / 2
    return result


def invert_information(information: np.ndarray) -> np.ndarray:
    """Invert an information matrix; a flat direction gets a huge variance, not an error."""
    values, vectors = np.linalg.eigh(information)
    return (vectors / np.maximum(values, 1e-4)) @ vectors.T
