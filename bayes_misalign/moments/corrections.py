"""Corrections to the distance away from the two-step estimates, at which its weights are fixed.

Each vanishes to first order, so large samples are not affected.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

_WIDENS_UP_TO = 3.5
_STEEPNESS = (0.2, 2.5)
# Shrinking is what frees the slope, so the logs are held far closer on the way down.
_REACH_DOWN, _REACH_UP = 0.25, 1.0


@dataclass(frozen=True)
class Anchor:
    """Keep the log parameters' pull on the moments from fading far from the first stage.

    A variance-like moment costs only so much however far its expectation shrinks, so fixed weights
    would accept a very short range, at which any slope fits. The expectations are therefore taken
    at logs drawn towards `centre`, and continued from there along their `tangent` at the centre.
    """

    centre: np.ndarray
    tangent: np.ndarray

    def near(self, logs: Any, xp: Any) -> Any:
        """Where the expectations are taken."""
        steps = logs - self.centre
        return self.centre + steps / (1 + (steps / xp.where(steps < 0, _REACH_DOWN, _REACH_UP)) ** 4) ** 0.25


@dataclass(frozen=True)
class Steady:
    """Let a step from the slopes `beta` act on the expectations at the minimum, `per_slope`.

    Otherwise parameters that shrink the field would set the slopes free.
    """

    beta: np.ndarray
    per_slope: np.ndarray


@dataclass(frozen=True)
class NullImposed:
    """Measure a slope's step in its standard error at the trial value, as the interval does.

    The other parameters' steps are rescaled so that volumes keep their proportions. Otherwise the
    side where the standard error grows would also gain mass, and the interval would be too wide.

    Attributes
    ----------
    optimum : (parameters,)
    ratio : (slopes,)
        The standard error that the weights imply, over `se`.
    se, linear, quadratic : (slopes,)
        The standard error at the minimum, and its square's relative terms in the step.
    """

    optimum: np.ndarray
    ratio: np.ndarray
    se: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray

    def __call__(self, points: Any, xp: Any) -> Any:
        steps, slopes = points - self.optimum, len(self.se)
        # Far out the standard error stops growing, so that l keeps rising.
        near = xp.clip(steps[:, :slopes], -_WIDENS_UP_TO * self.se, _WIDENS_UP_TO * self.se)
        variance = 1 + near * (self.linear + near * self.quadratic)
        steepness = xp.clip((1 + near * self.linear / 2) / variance**1.5, *_STEEPNESS)
        others = steepness.prod(axis=1, keepdims=True) ** (-1 / max(len(self.optimum) - slopes, 1))
        place = np.eye(slopes, len(self.optimum))
        return self.optimum + steps * (
            (self.ratio / variance**0.5) @ place + others * (1 - place.sum(axis=0))
        )
