"""The scale on which slopes are standard normal: z(d) = d / sqrt(V(d)), passed through the t's tails."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayes_misalign.estimate.intervals import critical_value

# From here on z is continued along its tangent, since with the null imposed it would level off.
_KNOT = 4.0
_MOST_DF = 1e8


@dataclass(frozen=True, eq=False)
class NormalScale:
    """Maps trial slopes, in rows, to z. A slope's interval at any usual level is where |z| is small.

    At a step d from `estimate`, a slope's variance is its entry of `covariance` + `linear` d + `quadratic`
    d^2. The methods that take `xp` work on arrays and on tensors.
    """

    estimate: np.ndarray
    covariance: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray
    df: np.ndarray

    @cached_property
    def se(self) -> np.ndarray:
        """The standard errors at the estimate."""
        return np.sqrt(self.covariance.diagonal())

    @cached_property
    def root(self) -> np.ndarray:
        """The Cholesky factor of the slopes' correlation."""
        return np.linalg.cholesky(self.covariance / np.outer(self.se, self.se) + 1e-12 * np.eye(len(self.se)))

    @cached_property
    def _shape(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For steps in standard errors: the variance's two coefficients, the df, and z's factor."""
        quadratic = np.maximum(self.quadratic, 1e-12)
        df = np.minimum(self.df, _MOST_DF)
        linear = np.clip(self.linear / self.se, -1.999 * np.sqrt(quadratic), 1.999 * np.sqrt(quadratic))
        # Wallace's z = sqrt(df log(1 + t^2 / df)) is within 1% of the exact one; this makes it exact at 95%.
        factor = ndtri(0.975) / np.sqrt(df * np.log1p(critical_value(self.df, 0.95) ** 2 / df))
        return linear, quadratic, df, factor

    @property
    def unbounded(self) -> np.ndarray:
        """Which slopes have no finite 95% interval."""
        return self.quadratic * critical_value(self.df, 0.95) ** 2 >= 1

    def _t_at(self, z: np.ndarray | float) -> np.ndarray:
        df, factor = self._shape[2:]
        return np.sign(z) * np.sqrt(df * np.expm1((z / factor) ** 2 / df))

    def _steps_at(self, t: np.ndarray) -> np.ndarray:
        linear, quadratic = self._shape[:2]
        leading = 1 - t**2 * quadratic
        return t * (t * linear + np.sqrt((t * linear) ** 2 + 4 * leading)) / (2 * leading)

    @cached_property
    def knots(self) -> np.ndarray:
        """The steps, (2, slopes) in standard errors, beyond which z is linear."""
        limit = self._shape[1] ** -0.5
        critical = critical_value(self.df, 0.95)
        t = np.minimum(self._t_at(_KNOT), np.where(self.unbounded, 0.9 * limit, (critical + limit) / 2))
        return np.array([self._steps_at(-t), self._steps_at(t)])

    def _curve(self, steps: Any, xp: Any) -> tuple[Any, Any]:
        """z and its derivative, between the knots."""
        linear, quadratic, df, factor = self._shape
        variance = 1 + linear * steps + quadratic * steps**2
        t = steps / xp.sqrt(variance)
        ratio = t**2 / df + 1e-12
        damping = xp.sqrt(xp.log1p(ratio) / ratio)
        return factor * t * damping, factor / ((1 + ratio) * damping) * (
            1 + linear * steps / 2
        ) / variance**1.5

    def __call__(self, beta: Any, xp: Any = np) -> tuple[Any, Any]:
        """z, and the log of the determinant of its derivative."""
        steps = (beta - self.estimate) / self.se
        inside = xp.clip(steps, self.knots[0], self.knots[1])
        z, slope = self._curve(inside, xp)
        return z + slope * (steps - inside), xp.log(abs(slope) / self.se).sum(axis=-1)

    def t_of(self, beta: np.ndarray) -> np.ndarray:
        """The t statistics of trial slopes."""
        steps = (beta - self.estimate) / self.se
        return steps / np.sqrt(1 + self._shape[0] * steps + self._shape[1] * steps**2)

    def slopes_at(self, z: np.ndarray) -> np.ndarray:
        """The inverse map."""
        inside = np.clip(z, *self._curve(self.knots, np)[0])
        steps = self._steps_at(self._t_at(inside))
        return self.estimate + self.se * (steps + (z - inside) / self._curve(steps, np)[1])

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Slopes in rows, from normal draws that are stratified, so that few give each slope its interval."""
        strata = ndtri((np.arange(count) + 0.5) / count)
        return self.slopes_at(rng.permuted(np.tile(strata[:, None], len(self.se)), axis=0) @ self.root.T)

    def whitened(self, z: Any) -> Any:
        """Uncorrelated combinations of z, whose squares add up to the distance."""
        return z @ np.linalg.inv(self.root).T
