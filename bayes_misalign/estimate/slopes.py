"""A result's slopes as a distribution, from which sums and other functions of them get intervals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_misalign.estimate.intervals import combined, inverted_interval
from bayes_misalign.estimate.scale import NormalScale

_DRAWS = 4_000


def tails(level: float) -> list[float]:
    """The quantiles that bound an equal-tailed interval."""
    return [(1 - level) / 2, (1 + level) / 2]


@dataclass(frozen=True, eq=False)
class Slopes:
    """Their rows of the table of coefficients, their covariance, and any draws, (draws, slopes)."""

    table: pd.DataFrame
    covariance: np.ndarray
    draws: np.ndarray | None

    @property
    def estimate(self) -> np.ndarray:
        """The point estimates."""
        return self.table["estimate"].to_numpy()

    def sums(self, weights: np.ndarray, level: float, index: pd.Index) -> pd.DataFrame:
        """Estimates and intervals of weighted sums, one for each row of `weights`."""
        se = np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", weights, self.covariance, weights), 0.0))
        if self.draws is None:
            lower, upper = inverted_interval(combined(self.table, self.covariance, weights), level)
        else:
            lower, upper = np.quantile(self.draws @ weights.T, tails(level), axis=0)
        return pd.DataFrame(
            {"estimate": weights @ self.estimate, "se": se, "lower": lower, "upper": upper}, index
        )

    @property
    def scale(self) -> NormalScale:
        """On which they are standard normal."""
        shape = (self.table[name].to_numpy() for name in ("linear", "quadratic", "df"))
        return NormalScale(self.estimate, self.covariance, *shape)

    def sample(self, seed: int) -> np.ndarray:
        """Their own draws, or else some that give each slope its own interval, however lopsided."""
        return self.scale.draws(_DRAWS, np.random.default_rng(seed)) if self.draws is None else self.draws
