"""What Kriging would give for a component of the field with a longer range."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes_misalign.core.linalg import chunks
from bayes_misalign.field.kriged.model import Field
from bayes_misalign.field.sites import Sites
from bayes_misalign.field.solvers.kriging import Kriger

TIMES_THE_RANGE = 4.0


def _long_covariances(kriger: Kriger, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    longer = replace(kriger.covariance, range=TIMES_THE_RANGE * kriger.covariance.range)
    for rows in chunks(len(points), len(kriger.block)):
        yield rows, longer.between(points[rows], kriger.block.points)


def regional_pattern(field: Field, sites: Sites) -> np.ndarray:
    """The pattern at each site."""
    parts = []
    for period, at in sites.by_period():
        kriger = field.kriger(period)
        solved = kriger.whiten_transposed(kriger.white_residuals)
        parts += [cross @ solved for _, cross in _long_covariances(kriger, sites.points[at])]
    return np.concatenate(parts)


def regional_variance(
    field: Field, sites: Sites, on_pattern: np.ndarray, on_kriged: np.ndarray
) -> np.ndarray:
    """The variance of each column's weighted sum of the pattern, less that of the Kriged values."""
    variance = np.zeros(on_pattern.shape[1])
    for period, at in sites.by_period():
        kriger = field.kriger(period)
        points = sites.points[at]
        gathered = np.sum(
            [cross.T @ on_pattern[at][rows] for rows, cross in _long_covariances(kriger, points)], 0
        )
        white = kriger.contrast(kriger.whiten(gathered)) - kriger.white_weights(
            points, sites.trend[at], on_kriged[at]
        )
        variance += (white**2).sum(axis=0)
    return variance
