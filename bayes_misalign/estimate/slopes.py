"""A result's slopes as a distribution, from which sums and other functions of them get intervals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_misalign.estimate.intervals import combined, inverted_interval

_PAIRS_OF_DRAWS = 2_000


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

    def sample(self, seed: int) -> np.ndarray:
        """Their own draws, or else some of a multivariate t."""
        if self.draws is not None:
            return self.draws
        rng = np.random.default_rng(seed)
        se = np.sqrt(self.covariance.diagonal())
        values, vectors = np.linalg.eigh(self.covariance / np.outer(se, se))
        root = vectors * np.sqrt(values.clip(0)) @ vectors.T
        df = min(float(np.median(self.table["df"])), 1e9)
        steps = rng.standard_normal((_PAIRS_OF_DRAWS, len(se))) @ root * se
        steps *= np.sqrt(df / rng.chisquare(df, (_PAIRS_OF_DRAWS, 1)))
        return self.estimate + np.vstack([steps, -steps])
