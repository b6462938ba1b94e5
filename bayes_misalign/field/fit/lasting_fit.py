"""The likelihood of a gauge panel with a lasting part, and its maximum.

The readings' covariance is block-diagonal plus Z K_L Z', where Z marks each reading's gauge. With
P_t a period's precision, D = sum Z_t' P_t Z_t and V = (K_L^-1 + D)^-1, Woodbury's identity needs
only one more factorisation, of the size of the network.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_misalign.core.linalg import cholesky, mean_by, solve_lower
from bayes_misalign.field.covariance import BY_SCALE, Covariance
from bayes_misalign.field.solvers.kriging import ExactKriger
from bayes_misalign.field.stations.blocks import Block, flaw_of
from bayes_misalign.field.stations.network import Network

PREFIX = "lasting_"
Pair = tuple[Covariance, Covariance]
_TILES_FROM = 1_500
_TILE = 400
_MOST_TILES = 24
_MOST_ENTRIES = 6e7
_LONGEST_STEP = 1.5
_SMALL_GAIN = 2e-3


def add_by_gauge(total: np.ndarray, gauge: np.ndarray, matrix: np.ndarray) -> None:
    """Add Z' matrix Z, for a symmetric matrix."""
    if (gauge[1:] > gauge[:-1]).all():
        rows = np.zeros((len(total), len(gauge)))
        rows[gauge] = matrix
        total[gauge] += rows.T
    else:
        np.add.at(total, (gauge[:, None], gauge), matrix)


def effect_spread(lasting_root: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, float]:
    """A square root of V, and log det(I + K_L D), without inverting K_L."""
    inner = cholesky(np.eye(len(information)) + lasting_root.T @ information @ lasting_root)
    return solve_lower(inner, lasting_root.T.copy()).T, 2 * float(np.log(inner.diagonal()).sum())


@dataclass(frozen=True, eq=False)
class Tile:
    """Some gauges, and their readings by period."""

    points: np.ndarray
    blocks: Sequence[Block]


def tiles_of(points: np.ndarray, blocks: Sequence[Block], approximate: bool) -> list[Tile]:
    """The whole panel or, where that is too large, compact parts of it to be taken as independent."""
    parts = [np.arange(len(points))]
    while (approximate or len(points) > _TILES_FROM) and len(parts[0]) > _TILE:
        ordered = [
            part[points[part, np.ptp(points[part], axis=0).argmax()].argsort(kind="stable")] for part in parts
        ]
        parts = [np.sort(half) for part in ordered for half in np.array_split(part, 2)]
    tiles = []
    for part in parts[:: -(-len(parts) // _MOST_TILES)]:
        own = []
        member = np.isin(np.arange(len(points)), part)
        network = Network.if_shared(points[part], [member[block.gauge].sum() for block in blocks])
        for block in blocks:
            inside = member[block.gauge]
            columns = (block.points[inside], block.values[inside], block.trend[inside])
            own.append(
                Block(block.label, *columns, block.rows, np.searchsorted(part, block.gauge[inside]), network)
            )
        own = [block for block in own if flaw_of(block) is None]
        step = math.ceil(sum(len(block) ** 2 for block in own) / _MOST_ENTRIES)
        tiles += [Tile(points[part], own[::step])] if own else []
    return tiles


def _tile_terms(
    tile: Tile, pair: Pair, names: Sequence[str], restricted: bool
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood, its gradient, and the average information."""
    anomaly, lasting = pair
    size = len(tile.points)
    information, traced = np.zeros((2, size, size))
    sums = np.zeros(size)
    deviance = 0.0
    kept = []
    for block in tile.blocks:
        kriger = ExactKriger(block, anomaly)
        precision = kriger.precision(restricted=True)
        # Full likelihood profiles the trend out of the squares, but not out of the determinant.
        kept.append((precision, precision if restricted else kriger.precision()))
        add_by_gauge(information, block.gauge, precision)
        if not restricted:
            add_by_gauge(traced, block.gauge, kept[-1][1])
        sums += np.bincount(block.gauge, kriger.whiten_transposed(kriger.white_residuals), size)
        deviance += kriger.log_determinant + kriger.white_residuals @ kriger.white_residuals
        deviance += restricted * 2 * np.log(np.abs(kriger.trend_root.diagonal())).sum()
        deviance += (len(block) - restricted * block.trend.shape[1]) * math.log(2 * math.pi)
    root = cholesky(lasting.of_readings(tile.points))
    spread, determinant = effect_spread(root, information)
    variance = traced_variance = spread @ spread.T
    if restricted:
        traced = information
    else:
        spread, determinant = effect_spread(root, traced)
        traced_variance = spread @ spread.T
    effects = variance @ sums
    loglik = -0.5 * float(deviance + determinant - sums @ effects)
    gradient = np.zeros(len(names))
    average = np.zeros((len(names), len(names)))
    if not names:
        return loglik, gradient, average

    # Column i of `moved` is dSigma_i times Sigma^-1 r.
    solved = sums - information @ effects
    at_gauges = np.zeros((size, len(names)))
    remaining = traced - traced @ traced_variance @ traced
    for index, name in enumerate(names):
        if name.startswith(PREFIX):
            change = lasting.derivative(name.removeprefix(PREFIX), tile.points)
            at_gauges[:, index] = change @ solved
            gradient[index] = -np.vdot(remaining, change) / 2
    gathered = np.zeros_like(at_gauges)
    for block, (precision, tracing) in zip(tile.blocks, kept, strict=True):
        own = precision @ block.detrend(block.values - effects[block.gauge])
        moved = at_gauges[block.gauge]
        remaining = tracing - tracing @ traced_variance.take(block.gauge, 0).take(block.gauge, 1) @ tracing
        for index, name in enumerate(names):
            if not name.startswith(PREFIX):
                change = block.derivative(anomaly, name)
                moved[:, index] = change @ own
                gradient[index] -= np.vdot(remaining, change) / 2
        gradient += own @ moved / 2
        weighted = precision @ moved
        average += moved.T @ weighted
        np.add.at(gathered, block.gauge, weighted)
    return loglik, gradient, (average - gathered.T @ variance @ gathered) / 2


def working(pair: Pair, names: Sequence[str]) -> np.ndarray:
    """The named parameters of both parts, on the scale of estimation."""
    return np.array([pair[name.startswith(PREFIX)].working([name.removeprefix(PREFIX)])[0] for name in names])


def moved(pair: Pair, names: Sequence[str], point: np.ndarray) -> Pair:
    """Both parts with the named parameters set from that scale."""
    parts = list(pair)
    for name, value in zip(names, point, strict=True):
        which = name.startswith(PREFIX)
        parts[which] = parts[which].moved([name.removeprefix(PREFIX)], [value])
    return parts[0], parts[1]


@dataclass(frozen=True)
class PanelLikelihood:
    """The Gaussian likelihood of a panel's tiles."""

    tiles: Sequence[Tile]
    restricted: bool
    tick: Callable[[], object] = lambda: None

    def __call__(self, pair: Pair, names: Sequence[str] = ()) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, with its gradient and average information in the named parameters."""
        self.tick()
        try:
            terms = [_tile_terms(tile, pair, names, self.restricted) for tile in self.tiles]
        except np.linalg.LinAlgError:
            return -math.inf, np.zeros(len(names)), np.eye(len(names))
        loglik, gradient, information = (np.sum(part, axis=0) for part in zip(*terms, strict=True))
        return float(loglik), gradient, information

    def start(self, base: Pair, free: Sequence[str], ranges: np.ndarray) -> Pair:
        """Split the variance between and within gauges, and try a few ranges."""
        between = []
        within = []
        for tile in self.tiles:
            gauge = np.concatenate([block.gauge for block in tile.blocks])
            values = np.concatenate([block.detrend(block.values) for block in tile.blocks])
            means = mean_by(gauge, values)[gauge]
            between.append(np.mean(means**2))
            within.append(np.mean((values - means) ** 2))
        floor = 0.02 * (np.mean(between) + np.mean(within))
        guesses: dict[str, Any] = {}
        for prefix, size in (("", max(np.mean(within), floor)), (PREFIX, max(np.mean(between), floor))):
            guesses |= {f"{prefix}sill": size, f"{prefix}nugget": 0.2 * size}
        names = [name for name in free if name.removeprefix(PREFIX) in ("sill", "range", "nugget")]
        pairs = [
            moved(base, names, np.log(np.array([guesses.get(name, length) for name in names])))
            for length in ranges
        ]
        return pairs[0] if len(pairs) == 1 else max(pairs, key=lambda pair: self(pair)[0])

    def maximise(
        self, pair: Pair, names: Sequence[str], bounds: np.ndarray
    ) -> tuple[Pair, float, np.ndarray, bool]:
        """Damped scoring within `bounds`: the best pair, its log-likelihood, the information, and success."""
        point = np.clip(working(pair, names), *bounds.T)
        damping = 0.05
        loglik, gradient, information = self(moved(pair, names, point), names)
        for _ in range(200):
            outward = np.where(gradient > 0, bounds[:, 1] - point, point - bounds[:, 0]) < 1e-9
            free = np.flatnonzero(~outward)
            step = np.zeros(len(names))
            curvature = information[np.ix_(free, free)]
            ridge = np.full(len(free), damping)
            # A flat direction is reined in by itself, so that it does not hold the others back.
            for _ in range(60):
                step[free] = np.linalg.solve(curvature + np.diag(ridge), gradient[free])
                if not (long := np.abs(step[free]) > _LONGEST_STEP).any():
                    break
                ridge[long] *= 1.6
            if step @ gradient < _SMALL_GAIN:
                return moved(pair, names, point), loglik, information, math.isfinite(loglik)
            trial = np.clip(point + step, *bounds.T)
            terms = self(moved(pair, names, trial), names)
            if terms[0] > loglik:
                point = trial
                loglik, gradient, information = terms
                damping = max(damping / 4, 0.005)
            else:
                damping = max(8 * damping, 0.5)
        return moved(pair, names, point), loglik, information, False


def lasting_base(base: Covariance, held: dict[str, float]) -> Covariance:
    """The lasting part has the anomalies' family, and their shape only where that was fixed."""
    shape = {"nu": 0.5, "angle": 0.0, "ratio": 1.0}
    shape |= {name: held[name] for name in shape if name in held}
    own = {name.removeprefix(PREFIX): value for name, value in held.items() if name.startswith(PREFIX)}
    family = "exponential" if base.family == BY_SCALE else base.family
    changes: dict[str, Any] = shape | {"nugget": 0.0, "family": family} | own
    return replace(base, **changes)
