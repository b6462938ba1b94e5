"""Empirical variograms and covariograms, and the fits that match them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from bayes_misalign.core.arrays import chunks
from bayes_misalign.core.errors import FitError, InputError
from bayes_misalign.field.blocks import Block
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.field.likelihood import Likelihood, hessian, invert_information, trace_products
from bayes_misalign.field.solvers import ExactKriger

Objective = Callable[[Covariance, np.ndarray], float]


@dataclass(frozen=True)
class Bins:
    """Lag bins: distance classes between `edges`, each cut into `directions` sectors centred on north."""

    edges: np.ndarray
    directions: int = 1

    def __len__(self) -> int:
        return (len(self.edges) - 1) * self.directions

    def assign(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each pair's bin, `len(self)` if it has none, and its distance."""
        distances = cdist(first, second)
        # The nudge keeps a lattice's pairs that lie on an edge in one bin, whatever the rounding.
        index = np.maximum(np.searchsorted(self.edges * (1 + 1e-7), distances) - 1, 0)
        if self.directions > 1:
            east, north = (second[None, :, axis] - first[:, None, axis] for axis in (0, 1))
            sector = np.floor(np.arctan2(east, north) / np.pi * self.directions + 0.5 + 1e-7).astype(int)
            index = index * self.directions + sector % self.directions
        return np.minimum(index, len(self)), distances

    def within(self, points: np.ndarray, rows: slice = slice(0, None)) -> tuple[np.ndarray, np.ndarray]:
        """Like `assign` for one set of points, leaving out each point's pair with itself."""
        index, distances = self.assign(points[rows], points)
        index[np.arange(len(index)), rows.start + np.arange(len(index))] = len(self)
        return index, distances

    def total(self, index: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """Sum values, or count pairs, by bin."""
        return np.bincount(index.ravel(), None if values is None else values.ravel(), len(self) + 1)[:-1]

    def azimuth(self, index: np.ndarray) -> np.ndarray:
        """The bins' directions in degrees clockwise from north."""
        return (index % self.directions) * 180 / self.directions


def empirical_variogram(blocks: Sequence[Block], bins: Bins) -> pd.DataFrame:
    """Pool pairs of detrended readings within periods; the table is indexed by bin."""
    sums = np.zeros((4, len(bins)))
    for block in blocks:
        residuals = block.detrend(block.values)
        for rows in chunks(len(block), len(block)):
            index, distances = bins.within(block.points, rows)
            first = residuals[rows, None]
            for row, values in enumerate((None, distances, (first - residuals) ** 2 / 2, first * residuals)):
                sums[row] += bins.total(index, values)
    filled = np.flatnonzero(sums[0])
    table = pd.DataFrame(
        (sums[1:, filled] / sums[0, filled]).T, filled, ["distance", "semivariance", "covariance"]
    )
    table.insert(1, "direction", bins.azimuth(filled) if bins.directions > 1 else np.nan)
    return table.assign(pairs=(sums[0, filled] / 2).astype(int))


def lag_vectors(distance: np.ndarray, azimuth: np.ndarray | float) -> np.ndarray:
    """East and north components of lags."""
    angle = np.radians(np.nan_to_num(azimuth))
    return np.column_stack([distance * np.sin(angle), distance * np.cos(angle)])


def semivariance(covariance: Covariance, lags: np.ndarray) -> np.ndarray:
    """The model's semivariance at lag vectors."""
    return covariance.nugget + covariance.sill - covariance.between(lags, np.zeros((1, 2)))[:, 0]


def fit_to_bins(
    method: str, likelihood: Likelihood, base: Covariance, free: Sequence[str], bins: Bins
) -> tuple[Covariance, np.ndarray]:
    """Fit by "variogram" or "covariogram"; also give the sandwich covariance of the estimates."""
    table = empirical_variogram(likelihood.blocks, bins)
    if len(table) <= len(free):
        raise InputError(f"Only {len(table)} lag bins hold pairs of stations. Raise cutoff= or use REML.")
    build = _variogram_objective if method == "variogram" else _covariogram_objective
    objective, observed = build(likelihood, table)
    if not free:
        return base, np.zeros((0, 0))

    def loss(point: np.ndarray, statistics: np.ndarray = observed) -> float:
        return objective(base.moved(free, point), statistics)

    # The covariogram's V need not be positive definite, so its loss can fall without bound at long
    # ranges. Walking up from short ranges stops at the first proper minimum.
    starts = [start.working(free) for start in likelihood.starts(base, free)]
    losses = np.array([loss(start) for start in starts])
    rises = np.flatnonzero((np.diff(losses) > 0) & (method == "covariogram"))
    start = starts[rises[0] if len(rises) else int(losses.argmin())]
    bounds = [likelihood.bounds()[name] for name in free]
    result = minimize(loss, start, jac="3-point", bounds=bounds, options={"ftol": 1e-13, "gtol": 1e-8})
    best = base.moved(free, result.x)
    if method == "covariogram" and best.sill < 1e-3 * likelihood.variance:
        raise FitError(
            "The covariogram fit has no minimum, since the binned covariances are not those of any field: "
            f"the nearest pairs' is {observed[1]:.2f} times the readings' variance. That happens where the "
            "readings are smooth, or the closest gauges are also the most extreme. Use REML."
        )

    # The estimate is a smooth function of the binned statistics, which are quadratic forms.
    def gradient(statistics: np.ndarray) -> np.ndarray:
        moves = 1e-4 * np.eye(len(free))
        return (
            np.array([loss(result.x + m, statistics) - loss(result.x - m, statistics) for m in moves]) / 2e-4
        )

    mixed = np.array([gradient(observed + move) for move in np.eye(len(observed))]) - gradient(observed)
    scale = likelihood.count
    sensitivity = -invert_information(scale * hessian(loss, result.x)) @ mixed.T * scale / likelihood.variance
    return best, _sandwich(method, likelihood, best, bins, table, sensitivity)


def _variogram_objective(likelihood: Likelihood, table: pd.DataFrame) -> tuple[Objective, np.ndarray]:
    """Least squares with weights pairs / distance^2."""
    lags = lag_vectors(table["distance"].to_numpy(), table["direction"].to_numpy())
    weights = (table["pairs"] / np.maximum(table["distance"], likelihood.spacing / 10) ** 2).to_numpy()

    def objective(covariance: Covariance, observed: np.ndarray) -> float:
        misfit = observed - semivariance(covariance, lags) / likelihood.variance
        return float(weights @ misfit**2 / weights.sum())

    return objective, table["semivariance"].to_numpy() / likelihood.variance


def _covariogram_objective(likelihood: Likelihood, table: pd.DataFrame) -> tuple[Objective, np.ndarray]:
    """log det K + trace(K^-1 V), where V interpolates the covariogram and is zero past its last bin."""
    knots = np.r_[0.0, table["distance"]]
    count = sum(map(len, likelihood.blocks))
    variance = likelihood.variance
    layouts = []
    for block in likelihood.blocks:
        position = np.interp(
            cdist(block.points, block.points), knots, np.arange(len(knots)), right=len(knots)
        )
        layouts.append((position.astype(int).ravel(), (position % 1).ravel()))
    cache: dict[Covariance, tuple[float, np.ndarray]] = {}

    def objective(covariance: Covariance, observed: np.ndarray) -> float:
        if covariance not in cache:
            determinant = 0.0
            loads = np.zeros(len(knots) + 2)
            for block, (below, share) in zip(likelihood.blocks, layouts, strict=True):
                kriger = ExactKriger(block, covariance)
                precision = kriger.precision().ravel()
                determinant += kriger.log_determinant
                loads += np.bincount(below, precision * (1 - share), len(loads))
                loads += np.bincount(below + 1, precision * share, len(loads))
            cache[covariance] = determinant / count - math.log(variance), loads[:-2] * variance / count
        return cache[covariance][0] + float(cache[covariance][1] @ observed)

    at_zero = sum((block.detrend(block.values) ** 2).sum() for block in likelihood.blocks) / count
    return objective, np.r_[at_zero, table["covariance"]] / variance


def _sandwich(
    method: str,
    likelihood: Likelihood,
    covariance: Covariance,
    bins: Bins,
    table: pd.DataFrame,
    sensitivity: np.ndarray,
) -> np.ndarray:
    total = np.zeros((len(sensitivity), len(sensitivity)))
    for block in likelihood.blocks:
        index = bins.within(block.points)[0]
        of_residuals = block.detrend(block.detrend(covariance.of_readings(block.points)).T)
        products = []
        for row in sensitivity:
            per_pair = np.zeros(len(bins) + 1)
            per_pair[table.index] = row[-len(table) :] / (2 * table["pairs"].to_numpy())
            form = per_pair[index]
            if method == "variogram":
                form = np.diag(form.sum(axis=1)) - form
            else:
                np.fill_diagonal(form, row[0] / sum(map(len, likelihood.blocks)))
            products.append(form @ of_residuals)
        total += 2 * trace_products(products)
    return total
