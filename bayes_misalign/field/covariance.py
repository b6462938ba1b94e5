"""A field's covariance in space and in time, and draws from it."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
from scipy.fft import irfft, next_fast_len, rfft
from scipy.interpolate import CubicSpline
from scipy.linalg import solveh_banded
from scipy.optimize import nnls
from scipy.spatial.distance import cdist, pdist

from bayes_misalign.core.arrays import square_root
from bayes_misalign.core.errors import InputError, check_size, first_few
from bayes_misalign.core.options import Seed, check_choice, check_count, checked_keywords, resolve_seed
from bayes_misalign.data.periods import FEWEST_PERIODS, Calendar

# Covariance families. Each formula is written once and serves both NumPy and PyTensor.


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


# How a field's weather persists from one period to the next.

MOST_SERIES = 100
_HARMONICS = 3
# Of a record that has fewer of its steps than this share, only the order counts.
_SPARSEST = 1 / 400


def _less_seasons(values: np.ndarray, times: np.ndarray, per_year: float) -> np.ndarray:
    """Each series less its yearly cycle, which is no weather, if the cycle is well beyond chance."""
    if not 1 < per_year <= np.ptp(times) + 1:
        return values
    angles = 2 * np.pi / per_year * np.outer(times, np.arange(1, _HARMONICS + 1))
    design = np.column_stack([np.ones(len(times)), np.cos(angles), np.sin(angles)])
    basis, sizes, _ = np.linalg.svd(design, full_matrices=False)
    basis = basis[:, sizes > 1e-6 * sizes[0]]
    cycle = basis @ (basis.T @ np.nan_to_num(values))
    chance = basis.shape[1] / len(times)
    return (
        (values - cycle) / np.sqrt(1 - chance)
        if np.sum(cycle**2) > 3 * chance * np.nansum(values**2)
        else values
    )


def _variogram(values: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lags up to half the record that have pairs, and their semivariances."""
    size = next_fast_len(2 * int(times[-1]) + 2)
    spread = np.zeros((3, size, values.shape[1]))
    spread[:, times] = np.isfinite(values), np.nan_to_num(values), np.nan_to_num(values) ** 2
    known, plain, squares = rfft(spread, axis=1)
    spectra = abs(known) ** 2, (squares * known.conj()).real - abs(plain) ** 2
    pairs, halves = (irfft(own.sum(axis=1), size)[1 : times[-1] // 2 + 2] for own in spectra)
    lags = np.flatnonzero(pairs > 0.5)
    return lags + 1, halves[lags] / pairs[lags]


@dataclass(frozen=True, eq=False)
class Persistence:
    """A covariance in time, as a multiple of the variance that a place shows over the record.

    Attributes
    ----------
    times : (periods,)
        In steps from the first.
    nugget : float
    sills, ranges : ndarray
        Of its exponentials.
    """

    times: np.ndarray
    nugget: float = 1.0
    sills: np.ndarray | tuple[()] = ()
    ranges: np.ndarray | tuple[()] = ()

    @classmethod
    def of(cls, values: np.ndarray, calendar: Calendar, positions: np.ndarray) -> "Persistence":
        """Fit the variogram of `values`, (periods, places), which place effects leave as it is.

        The periods are at `positions` on the calendar. If few, or in no known order, they are independent.
        """
        times = calendar.times[positions]
        times = (times - times.min()) // calendar.step()
        times = times if len(times) > _SPARSEST * times.max() else np.argsort(np.argsort(times))
        counts = np.isfinite(values).sum(axis=0)
        some = np.flatnonzero(counts > 1)
        if len(times) < FEWEST_PERIODS or calendar.ordering is None or not len(some):
            return cls(times)
        order = np.argsort(times)
        values = (values[:, some] - np.nanmean(values[:, some], axis=0))[order]
        variance = np.nansum(values**2) / (counts[some] - 1).sum()
        lags, halves = _variogram(_less_seasons(values, times[order], calendar.per_year), times[order])
        if not variance or not len(lags):
            return cls(times)
        half = (times.max() + 1) / 2
        ranges = np.geomspace(1, half, max(3, round(np.log2(half))))
        design = np.column_stack([np.ones(len(lags)), -np.expm1(-lags[:, None] / ranges)])
        # Errors count in proportion, or slow changes that a study's controls take out would rule the fit.
        weights = 1 / np.sqrt(lags) / np.maximum.accumulate(halves / variance).clip(1e-6)
        nugget, *sills = nnls(design * weights[:, None], halves / variance * weights, maxiter=1000)[0]
        return cls(times, nugget, np.array(sills), ranges)

    def beyond_nugget(self, table: np.ndarray) -> np.ndarray:
        """The rest of the covariance, times a table whose first axis is the periods.

        What the whole record shares is the lasting pattern's, so its mean counts as under independence.
        """
        order = np.argsort(self.times)
        mean = table.mean(axis=0)
        centred = (table - mean)[order].reshape(len(order), -1)
        product = np.zeros_like(centred)
        for sill, length in zip(self.sills, self.ranges, strict=True):
            if sill:
                # An exponential's inverse is tridiagonal.
                kept = np.exp(-np.diff(self.times[order]) / length)
                fresh = 1 / (1 - kept**2)
                bands = np.r_[0, -kept * fresh], np.r_[fresh, 1] + np.r_[1, fresh] - 1
                product += sill * solveh_banded(bands, centred, check_finite=False)
        return (product - product.mean(axis=0))[np.argsort(order)].reshape(table.shape) + (
            1 - self.nugget
        ) * mean

    def gram(self, loads: np.ndarray, felt: np.ndarray | None = None, nugget: bool = True) -> np.ndarray:
        """That of the sums of `loads`, (periods, ..., columns). `felt` is the spatial one times them."""
        columns = loads.shape[-1]
        in_time = self.beyond_nugget(loads) + nugget * self.nugget * loads
        product = (loads if felt is None else felt).reshape(-1, columns).T @ in_time.reshape(-1, columns)
        return (product + product.T) / 2


# Drawing Gaussian fields.


def _coordinates(points: Any) -> np.ndarray:
    table = pd.DataFrame(points).infer_objects()
    if labels := [name for name, kind in table.dtypes.items() if kind.kind not in "iuf"]:
        raise InputError(f"points must hold coordinates alone, but column {labels[0]!r} is not numeric.")
    if isinstance(points, pd.DataFrame) and table.shape[1] > 2:
        raise InputError(
            f"points has the columns {first_few(table.columns)}. Give the two coordinates alone, or an "
            "array if the field has more dimensions."
        )
    values = table.to_numpy(dtype=float)
    if not np.isfinite(values).all():
        raise InputError("points has coordinates that are missing or infinite.")
    return values


@checked_keywords
def simulate_field(
    points: np.ndarray | Sequence[Sequence[float]],
    covariance: Covariance,
    *,
    draws: int = 1,
    random_seed: Seed = None,
) -> np.ndarray:
    """Draw a zero-mean Gaussian field, without its nugget.

    Parameters
    ----------
    points : array of shape (n, 2)
        Planar coordinates.
    covariance : Covariance
    draws : int
        Independent realisations.
    random_seed : int or Generator, optional

    Returns
    -------
    ndarray
        Of shape (draws, n).
    """
    check_choice("covariance", covariance.family, [*FAMILIES, BY_SCALE])
    check_size("Simulating a field", "stations in a period, with exact algebra", len(points), "Use fewer.")
    where = _coordinates(points)
    noise = np.random.default_rng(resolve_seed(random_seed)).standard_normal(
        (check_count("draws", draws), len(where))
    )
    return noise @ square_root(covariance.between(where, where)).T
