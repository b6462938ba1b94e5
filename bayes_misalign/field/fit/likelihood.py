"""Fitting covariance parameters by maximum likelihood or REML."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from bayes_misalign.core.errors import FitError, Log
from bayes_misalign.field.covariance import NU_BOUNDS, WEIGHTS, Covariance
from bayes_misalign.field.solvers.kriging import ExactKriger, Kriger
from bayes_misalign.field.stations.blocks import Block, typical_spacing

# A nugget of zero is on the boundary, so the 5% point is that of chi-square(1) at 10%.
NUGGET_CRITICAL_VALUE = 2.7055
WIDEST = 2.0
Maximiser = Callable[[Covariance, tuple[str, ...]], tuple[Covariance, float, bool]]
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


@dataclass(frozen=True)
class Likelihood:
    """The Gaussian likelihood of some periods, each with a trend of its own."""

    blocks: Sequence[Block]
    restricted: bool
    solver: type[Kriger]
    diameter: float
    tick: Callable[[], object] = lambda: None

    @cached_property
    def _known(self) -> dict[tuple, np.ndarray]:
        """Results by their arguments, as a fit asks for several twice."""
        return {}

    @property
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

    def bounds(self, scale: float | None = None) -> dict[str, tuple[float, float]]:
        """Working-scale bounds from the data; `scale` replaces their variance."""
        scale = scale or self.variance
        natural = {
            "sill": (1e-4 * scale, 1e6 * scale),
            "range": (self.spacing / 50, 10 * self.diameter),
            "nugget": (1e-7 * scale, 1e3 * scale),
            "nu": NU_BOUNDS,
            "ratio": (0.02, 50.0),
        } | dict.fromkeys(WEIGHTS, (1e-4, 1e4))
        logs = {name: (math.log(low), math.log(high)) for name, (low, high) in natural.items()}
        return logs | {"angle": (-2 * math.pi, 3 * math.pi)}

    def _terms(self, covariance: Covariance, names: Sequence[str] = ()) -> np.ndarray:
        """Rows of (log determinant, quadratic form): their values, then their derivatives."""
        if not names and (covariance,) in self._known:
            return self._known[covariance,]
        terms = np.zeros((1 + len(names), 2))
        self.tick()
        for block in self.blocks:
            kriger = self.solver(block, covariance)
            trend = 2 * np.log(np.abs(kriger.trend_root.diagonal())).sum() if self.restricted else 0.0
            terms[0] += kriger.log_determinant + trend, kriger.white_residuals @ kriger.white_residuals
            if names and isinstance(kriger, ExactKriger):
                precision = kriger.precision(self.restricted)
                solved = kriger.whiten_transposed(kriger.white_residuals)
                for row, name in enumerate(names, 1):
                    if name == "nugget":
                        terms[row] += covariance.nugget * np.array([precision.trace(), -solved @ solved])
                    else:
                        change = block.derivative(covariance, name)
                        terms[row] += np.einsum("ij,ij", precision, change), -solved @ change @ solved
        if self.solver is not ExactKriger:
            for row, name in enumerate(names, 1):
                terms[row] = (self._terms(covariance.nudged(name, 1e-6))[0] - terms[0]) / 1e-6
        self._known[covariance,] = terms[:1]
        return terms

    def __call__(self, covariance: Covariance) -> float:
        """The log-likelihood."""
        return -0.5 * float(self._terms(covariance)[0].sum() + self.count * math.log(2 * math.pi))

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

    def maximise(self, base: Covariance, free: Sequence[str]) -> tuple[Covariance, float, bool]:
        """Return the best parameters, their log-likelihood, and whether the gradient vanishes there."""
        # The sill has a closed form unless a fixed nugget pins the scale.
        profiled = "sill" in free and ("nugget" in free or base.nugget == 0)
        names = [name for name in free if not (profiled and name == "sill")]
        if profiled:
            base = replace(base, sill=1.0, nugget=base.nugget / base.sill)
        bounds = np.array([self.bounds(1.0 if profiled else None)[name] for name in names]).reshape(-1, 2)

        def loss(covariance: Covariance, wanted: Sequence[str] = ()) -> tuple[float, np.ndarray]:
            terms = self._terms(covariance, wanted)
            determinant, square = terms[0]
            changes = terms[1:]
            if profiled:
                value = determinant + self.count * math.log(square / self.count / self.variance)
                return value / 2, changes @ [0.5, 0.5 * self.count / square]
            return (determinant + square - self.count * math.log(self.variance)) / 2, changes.sum(axis=1) / 2

        best = base
        converged = True
        try:
            if names:
                starts = sorted(self.starts(base, names), key=lambda start: loss(start)[0])
                # The spherical family's likelihood has many local maxima.
                tries = 3 if base.family == "spherical" and self.solver is ExactKriger else 1
                # Per root of a reading, the first step, one gradient long, is of a sensible size.
                unit = math.sqrt(self.count)
                exact = self.solver is ExactKriger

                def scaled(point: np.ndarray) -> tuple[float, np.ndarray]:
                    value, gradient = loss(base.moved(names, point), names)
                    return value / unit, gradient / unit

                options = {"ftol": 1e-11, "gtol": 1e-5} if exact else {"ftol": 1e-7, "gtol": 1e-3}
                results = [
                    minimize(scaled, start.working(names), jac=True, bounds=bounds, options=options)
                    for start in starts[:tries]
                ]
                result = min(results, key=lambda item: item.fun)
                inside = (result.x > bounds[:, 0] + 1e-6) & (result.x < bounds[:, 1] - 1e-6)
                best = base.moved(names, result.x)
                converged = bool((np.abs(result.jac[inside]) < 0.05).all())
            if profiled:
                scale = float(self._terms(best)[0, 1]) / self.count
                best = replace(best, sill=scale, nugget=best.nugget * scale)
            return best, self(best), converged
        except np.linalg.LinAlgError as error:
            raise FitError(
                "The stations' covariance could not be factorised. Allow a nugget, or choose a rougher "
                "family such as the exponential."
            ) from error

    def information(self, covariance: Covariance, free: Sequence[str]) -> np.ndarray:
        """Fisher's information on the working scale; the observed one under Vecchia's approximation."""
        if (key := (covariance, tuple(free))) not in self._known:
            self._known[key] = self._information(covariance, free)
        return self._known[key]

    def _information(self, covariance: Covariance, free: Sequence[str]) -> np.ndarray:
        if self.solver is not ExactKriger:
            return -hessian(lambda point: self(covariance.moved(free, point)), covariance.working(free))
        total = np.zeros((len(free), len(free)))
        for block in self.blocks:
            precision = ExactKriger(block, covariance).precision(self.restricted)
            products = [
                covariance.nugget * precision
                if name == "nugget"
                else precision @ block.derivative(covariance, name)
                for name in free
            ]
            total += 0.5 * trace_products(products)
        return total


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
