"""Corrections to the distance away from its minimum, for the samplers.

The weights are fixed at the two-step estimates, which suits the minimum but misjudges the rest of
the accepted region. Each correction vanishes to first order at the minimum, so the estimate, its
curvature and the least distance stay as they are.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

_WIDENS_UP_TO = 3.5


@dataclass(frozen=True)
class NullImposed:
    """Measure a slope's step in its standard error at the trial value, as the interval does.

    The arrays hold each parameter's standard error and its variance's relative linear and quadratic
    terms, with zeros for all but the slopes.
    """

    optimum: np.ndarray
    se: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray

    def __call__(self, points: Any, xp: Any) -> Any:
        steps = points - self.optimum
        # Far out the standard error stops growing, so that l keeps rising.
        near = xp.clip(steps, -_WIDENS_UP_TO * self.se, _WIDENS_UP_TO * self.se)
        return self.optimum + steps / (1 + near * (self.linear + near * self.quadratic)) ** 0.5


@dataclass(frozen=True)
class SteadySlope:
    """Let a step in the slopes act on the regressor's sum of squares at the minimum.

    Otherwise covariance parameters that shrink its expectation would set the slopes free. `spread`
    combines the moments into that sum of squares.
    """

    beta: np.ndarray
    spread: np.ndarray
    at_optimum: float

    def __call__(self, beta: Any, constant: Any) -> Any:
        return self.beta + (beta - self.beta) * (self.at_optimum / (constant @ self.spread))[:, None]


@dataclass(frozen=True)
class StraightScores:
    """Match the score moments by their tangent in the log parameters.

    A variance-like moment costs only so much however far its expectation shrinks, so l would accept
    ranges that the stations rule out. The other moments shift by `spill`, their regression on the
    scores, so that what they add to the scores is still matched exactly.
    """

    rows: list[int]
    centre: np.ndarray
    at_optimum: np.ndarray
    tangent: np.ndarray
    spill: np.ndarray

    def __call__(self, logs: Any, constant: Any) -> Any:
        return (self.at_optimum + (logs - self.centre) @ self.tangent - constant[:, self.rows]) @ self.spill
