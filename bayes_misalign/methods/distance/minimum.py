"""The fifth link: the distance's minimum, and Corollary 1's sandwich there."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtrc

from bayes_misalign.methods.distance.distance import Distance
from bayes_misalign.methods.moments.covariance import MomentCovariance
from bayes_misalign.methods.moments.weights import whitener

LOG_REACH = 4.0
SLOPE_REACH = 50.0


@dataclass(frozen=True, eq=False)
class Region:
    """Where phi is sought: the two-step estimates, each parameter's scale, and (2, parameters) bounds."""

    start: np.ndarray
    scale: np.ndarray
    bounds: np.ndarray

    @classmethod
    def around(cls, beta: np.ndarray, unit: np.ndarray, logs: np.ndarray, nuisances: int) -> "Region":
        """`unit` is the slope at which the field alone would explain all of the outcome's variance."""
        start = np.r_[beta, logs, np.ones(nuisances)]
        ones = np.ones(len(logs) + nuisances)
        reach = np.r_[SLOPE_REACH * unit, np.full(len(logs), LOG_REACH), np.full(nuisances, SLOPE_REACH)]
        return cls(start, np.r_[unit, ones], np.array([start - reach, start + reach]))

    def near_bounds(self, points: np.ndarray, margin: float) -> np.ndarray:
        """Which parameters some point brings within this share of the way between the bounds."""
        position = (points - self.bounds[0]) / (self.bounds[1] - self.bounds[0])
        return ((position < margin) | (position > 1 - margin)).any(axis=0)


@dataclass(frozen=True, eq=False)
class Minimum:
    """The estimate of phi; l, g and g's derivative there; and how the estimate moves with each moment."""

    point: np.ndarray
    value: float
    converged: bool
    gaps: np.ndarray
    jacobian: np.ndarray
    influence: np.ndarray


def minimise(
    distance: Distance, region: Region, sd: np.ndarray, held: tuple[int, float] | None = None
) -> Minimum:
    """Descend from the region's start; `sd` is the moments', and `held` fixes one parameter at a value."""
    start = region.start.copy()
    scale = region.scale
    free = np.ones(len(region.start), dtype=bool)
    if held is not None:
        start[held[0]] = held[1]
        free[held[0]] = False

    def expand(step: np.ndarray) -> np.ndarray:
        point = start.copy()
        point[free] += step * scale[free]
        return point

    # Identity weights leave l on no particular scale, so the tolerances need one.
    root = distance.root / np.linalg.norm(distance.root * sd)
    result = least_squares(
        lambda step: root @ distance.gaps(expand(step)[None])[0],
        np.zeros(free.sum()),
        jac=lambda step: root @ (distance.jacobian(expand(step), scale) * scale)[:, free],
        bounds=((region.bounds - start) / scale)[:, free] + [[-1e-9], [1e-9]],
        ftol=1e-10,
        xtol=1e-9,
        gtol=1e-8,
    )
    best = expand(result.x)
    jacobian = distance.jacobian(best, scale)
    influence = -scale[:, None] * (np.linalg.pinv(distance.root @ (jacobian * scale)) @ distance.root)
    return Minimum(
        best,
        float(distance(best[None])[0]),
        result.status > 0,
        distance.gaps(best[None])[0],
        jacobian,
        influence,
    )


def overidentification(minimum: Minimum, covariance: np.ndarray, scale: np.ndarray) -> dict[str, Any]:
    """Hansen's test, in the one-step form that holds under any weights."""
    root = whitener(covariance)
    gaps = root @ minimum.gaps
    jacobian = root @ (minimum.jacobian * scale)
    statistic = float(np.sum((gaps - jacobian @ np.linalg.lstsq(jacobian, gaps)[0]) ** 2))
    df = len(root) - len(minimum.point)
    return {"statistic": statistic, "df": df, "p_value": float(chdtrc(df, statistic)) if df > 0 else None}


def sandwich(
    minimum: Minimum, covariance: MomentCovariance, beta: np.ndarray, bread: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slopes' covariance, and how each variance changes by d and d^2 at the trial value estimate + d.

    `beta` and `bread` are those of the two-step regression; without `bread` the variance does not change.
    """
    influence = minimum.influence[: len(beta)]
    zeros = np.zeros(len(beta))
    matrix = influence @ covariance.sandwich @ influence.T
    if bread is None:
        return matrix, zeros, zeros
    # Residuals at the estimate, and their change with it, in (two-step residuals, regressors).
    residuals = np.r_[1.0, beta - minimum.point[: len(beta)]]
    change = np.vstack([zeros, -bread / bread.diagonal()]).T
    grams = np.einsum("ja,acbd,jb->jcd", influence, covariance.linear, influence, optimize=True)
    # What the residuals do not explain cannot be negative, though a simulated covariance may say so.
    variance = np.maximum(matrix.diagonal() - grams[:, 0, 0], 0.0) + grams @ residuals @ residuals
    factor = np.sqrt(variance / np.abs(matrix.diagonal()))
    matrix = matrix * np.outer(factor, factor)
    np.fill_diagonal(matrix, variance)
    return (
        matrix,
        2 * (change * (grams @ residuals)).sum(axis=1),
        np.einsum("jc,jcd,jd->j", change, grams, change),
    )
