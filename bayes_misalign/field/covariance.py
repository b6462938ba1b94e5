"""Covariance families. Each formula is written once and serves both NumPy and PyTensor."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.special
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist, pdist


def _at_most(values: np.ndarray, limit: float) -> np.ndarray:
    """np.minimum, skipping the copy in the common case that nothing is over the limit."""
    return values if values.max(initial=0.0) <= limit else np.clip(values, 0.0, limit)


NUMPY = SimpleNamespace(
    clip=np.clip,
    exp=np.exp,
    log=np.log,
    minimum=_at_most,
    maximum=np.maximum,
    where=np.where,
    kve=scipy.special.kve,
)
# Decay stops at exp(-40), below rounding: smaller numbers breed denormals, which slow BLAS severalfold.
_FAR = 40.0
_CLOSED_FORMS = (0.5, 1.5, 2.5)


def _exponential(h: Any, nu: float, xp: Any) -> Any:
    """exp(-h)."""
    return xp.exp(-xp.minimum(h, _FAR))


def _gaussian(h: Any, nu: float, xp: Any) -> Any:
    """exp(-h^2)."""
    return xp.exp(-xp.minimum(h**2, _FAR))


def _spherical(h: Any, nu: float, xp: Any) -> Any:
    """1 - 3h/2 + h^3/2 up to h = 1, then zero."""
    h = xp.minimum(h, 1.0)
    return 1 - h * (1.5 - 0.5 * h**2)


def _matern(h: Any, nu: float, xp: Any) -> Any:
    """h^nu K_nu(h) / (2^(nu-1) Gamma(nu))."""
    if nu in _CLOSED_FORMS:
        h = xp.minimum(h, 1.25 * _FAR)
        return (1 + float(nu > 1) * h + float(nu > 2) * h**2 / 3) * xp.exp(-h)
    # The Bessel function overflows near zero, where the correlation is one.
    floor = 10.0 ** -min(100 / nu, 50)
    safe = xp.minimum(xp.maximum(h, floor), 2 * _FAR + 2 * nu)
    log_scale = nu * xp.log(safe) - safe - (nu - 1) * math.log(2) - math.lgamma(nu)
    return xp.where(h > floor, xp.exp(log_scale) * xp.kve(nu, safe), 1.0)


FAMILIES = {"exponential": _exponential, "gaussian": _gaussian, "matern": _matern, "spherical": _spherical}
# A sum of exponentials whose ranges are fixed, and the names of its parts' weights.
BY_SCALE = "scales"
WEIGHTS = ("weight_1", "weight_2", "weight_3", "weight_4")
NU_BOUNDS = (0.1, 10.0)
# Temporary arrays of this size stay in the processor's cache.
_CACHED_ENTRIES = 50_000
_TABLE = np.linspace(-12.0, 5.5, 3501)


@functools.lru_cache(maxsize=16)
def _matern_table(nu: float) -> np.ndarray:
    return CubicSpline(_TABLE, _matern(np.exp(_TABLE), nu, NUMPY)).c


def _tabulated_matern(h: np.ndarray, nu: float) -> np.ndarray:
    """The Matern correlation to 1e-10 from a spline in log h, many times faster than the Bessel function."""
    logs = np.log(np.clip(h, math.exp(_TABLE[0]), math.exp(_TABLE[-1])))
    knot = np.minimum(((logs - _TABLE[0]) / (_TABLE[1] - _TABLE[0])).astype(int), len(_TABLE) - 2)
    offset = logs - _TABLE[knot]
    values = np.zeros(h.shape)
    for coefficients in _matern_table(nu):
        values = values * offset + coefficients[knot]
    below = h < math.exp(_TABLE[0])
    values[below] = _matern(h[below], nu, NUMPY)
    return values


def scale_ranges(spacing: float, points: np.ndarray) -> np.ndarray:
    """The ranges by scale: in equal ratios from 0.7 of the gauges' spacing up to their median distance."""
    across = float(np.median(pdist(points[:: len(points) // 1500 + 1])))
    return np.geomspace(0.7 * spacing, max(across, 2 * spacing), len(WEIGHTS))


def exponentials(distances: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Each scale's correlation at these distances, along a new first axis."""
    return np.array([_exponential(distances / length, 0.0, NUMPY) for length in ranges])


@dataclass(frozen=True)
class Covariance:
    """A covariance function, sill * correlation(distance / range), and the gauges' nugget.

    Attributes
    ----------
    family : {"exponential", "gaussian", "matern", "spherical", "scales"}
    sill, range, nugget : float
        The field's variance, its length scale, and the extra variance of a reading.
    nu : float
        The Matern smoothness.
    angle, ratio : float
        `range` holds along `angle`, in degrees clockwise from north, and `ratio * range` across it.
    spans, weights : tuple of float
        For "scales": each exponential's range as a share of `range`, and its relative part of the sill.
    """

    family: str
    sill: float
    range: float
    nugget: float = 0.0
    nu: float = 1.5
    angle: float = 0.0
    ratio: float = 1.0
    spans: tuple[float, ...] = (1 / 27, 1 / 9, 1 / 3, 1.0)
    weights: tuple[float, ...] = (1.0, 1.0, 1.0, 1.0)

    @property
    def shares(self) -> np.ndarray:
        """Each scale's share of the sill."""
        return np.divide(self.weights, sum(self.weights))

    @property
    def jitter(self) -> float:
        """The share of the sill added to the stations' diagonal, so that it always factorises."""
        return 1e-8 if self.family in ("gaussian", "matern") else 1e-10

    @property
    def noise(self) -> float:
        """All that is added to the stations' diagonal."""
        return self.nugget + self.jitter * self.sill

    def correlation(self, h: Any, xp: Any = NUMPY) -> Any:
        """Correlation at `h` ranges, computed with the functions of `xp`."""
        if self.family == BY_SCALE:
            parts = zip(self.shares, self.spans, strict=True)
            return sum(share * _exponential(h / span, self.nu, xp) for share, span in parts)
        if xp is NUMPY and self.family == "matern" and self.nu not in _CLOSED_FORMS and h.size > 10_000:
            return _tabulated_matern(h, self.nu)
        return FAMILIES[self.family](h, self.nu, xp)

    def at(self, distance: np.ndarray) -> np.ndarray:
        """Covariance at distances between stretched points."""
        if np.size(distance) <= _CACHED_ENTRIES:
            return self.sill * self.correlation(distance * (1 / self.range))
        pieces = np.array_split(distance.ravel(), distance.size // _CACHED_ENTRIES + 1)
        return np.concatenate([self.at(piece) for piece in pieces]).reshape(distance.shape)

    def stretch(self, points: np.ndarray) -> np.ndarray:
        """Map points to where the field is isotropic."""
        if self.ratio == 1:
            return points
        sine = math.sin(math.radians(self.angle))
        cosine = math.cos(math.radians(self.angle))
        stretched = points.copy()
        stretched[..., 0] = sine * points[..., 0] + cosine * points[..., 1]
        stretched[..., 1] = (cosine * points[..., 0] - sine * points[..., 1]) / self.ratio
        return stretched

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Distances in the field's own metric."""
        return cdist(self.stretch(first), self.stretch(second))

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Covariance of the field between two sets of points, without the nugget."""
        return self.at(self.distances(first, second))

    def of_readings(self, points: np.ndarray, distances: np.ndarray | None = None) -> np.ndarray:
        """K, the covariance of readings; `distances` saves recomputing those of an isotropic field."""
        matrix = self.between(points, points) if distances is None or self.ratio != 1 else self.at(distances)
        matrix.flat[:: len(points) + 1] += self.noise
        return matrix

    def working(self, names: Sequence[str]) -> np.ndarray:
        """Named parameters on the scale of estimation: logs, and the angle in radians."""
        values = vars(self) | dict(zip(WEIGHTS, self.weights, strict=True))
        return np.array([(math.radians if name == "angle" else math.log)(values[name]) for name in names])

    def moved(self, names: Sequence[str], working: Any) -> "Covariance":
        """A copy with the named parameters set from the working scale."""
        changes: dict[str, Any] = {
            name: (math.degrees if name == "angle" else math.exp)(value)
            for name, value in zip(names, working, strict=True)
        }
        weights = tuple(changes.pop(name, old) for name, old in zip(WEIGHTS, self.weights, strict=True))
        return replace(self, weights=weights, **changes)

    def nudged(self, name: str, step: float) -> "Covariance":
        """A copy with one parameter moved by `step` on the working scale."""
        return self.moved([name], self.working([name]) + step)

    def derivative(self, name: str, points: np.ndarray, distances: np.ndarray | None = None) -> np.ndarray:
        """The derivative of K in one working parameter."""
        if name == "nugget":
            return self.nugget * np.eye(len(points))
        if name == "range" and self.family == "exponential":
            h = (
                self.distances(points, points) if distances is None or self.ratio != 1 else distances
            ) / self.range
            return self.sill * h * self.correlation(h)
        if name == "sill":
            return replace(self, nugget=0.0).of_readings(points, distances)
        up, down = (self.nudged(name, step).of_readings(points, distances) for step in (1e-5, -1e-5))
        return (up - down) / 2e-5
