"""Our departures from the paper's distance, one function or class each.

evidence/corrections.py measures what each buys.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from bayes_misalign.field.kriged import Field
from bayes_misalign.inference.field_fit import FieldFit
from bayes_misalign.methods.moments.forms import Moment

_WIDENS_UP_TO = 3.5
_STEEPNESS = (0.2, 2.5)
# Shrinking is what frees the slope, so the logs are held far closer on the way down.
_REACH_DOWN = 0.25
_REACH_UP = 1.0


def stretch(fit: FieldFit) -> np.ndarray:
    """By slope, (weather / a'Ka) (1 + clustered / (weather + lasting)), from Krig-and-regress's variance.

    It scales the moments' covariance, which knows independent anomalies alone, up to all that a real panel
    adds. The moments do not read the lasting part, so the places' and gauges' parts count in proportion.
    """
    parts = {name: part.diagonal() for name, part in fit.variance.parts.items()}
    (own,) = fit.study.covariates
    (loads,) = fit.study.imputation.site_loads(fit.scores.at_estimate(), len(fit.study.terms))
    modelled = own.field.sum_covariance(own.sites, loads, persist=False)[0].diagonal()
    weather = np.max(
        [parts["anomalies"], *(each.variance[0].diagonal() for each in fit.scores.jackknives)], axis=0
    )
    return weather / modelled * (1 + (parts["places"] + parts["gauges"]) / (weather + parts["lasting"]))


def kappa(observed: np.ndarray, modelled: np.ndarray) -> np.ndarray:
    """By slope, max(1, u'WKW'u / its expectation under independent noise): how correlated the errors look."""
    return np.maximum(observed / modelled, 1.0)


def realised(expected: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """By slope, E[x'x] / x'x, which multiplies the standard error.

    The sandwich divides the score by the first, but the estimate follows Krig-and-regress, which divides by
    the second. On a real panel the two stay apart however many periods there are.
    """
    return np.abs(expected / observed)


def ridge(field: Field) -> list[Moment]:
    """Where only sill / range is identified, the moment log(range / first stage's) = 0, within a half."""
    if field.levels_off or not {"sill", "range"} <= {*field.scale_parameters}:
        return []
    return [Moment("range held", 0.0, partial(_log_ratio, field.covariance.range), 0.25)]


def _log_ratio(length: float, beta: Any, params: Any) -> Any:
    """A small power stands in for the log, so that tensors can take it too."""
    return 1e3 * ((params["range"] / length) ** 1e-3 - 1)


@dataclass(frozen=True)
class Anchor:
    """Keep the log parameters' pull on the moments from fading far from the first stage.

    A variance-like moment costs only so much however far its expectation shrinks, so fixed weights
    would accept a very short range, at which any slope fits. For a step d from `centre` the expectations
    are therefore taken at d / (1 + (d / reach)^4)^(1/4), and continued along their `tangent` at the centre.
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

    E(b, logs) becomes E(beta, logs) + (b - beta) per_slope. Otherwise parameters that shrink the field would
    set the slopes free.
    """

    beta: np.ndarray
    per_slope: np.ndarray


@dataclass(frozen=True)
class NullImposed:
    """Measure a slope's step in its standard error at the trial value, as the interval does.

    A step d becomes d ratio / sqrt(1 + linear d + quadratic d^2). The other parameters' steps are rescaled
    so that volumes keep their proportions, or the side where the standard error grows would gain mass.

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

    @classmethod
    def of(
        cls,
        optimum: np.ndarray,
        implied: np.ndarray,
        variance: np.ndarray,
        linear: np.ndarray,
        quadratic: np.ndarray,
        df: np.ndarray,
    ) -> "NullImposed":
        """From the slopes' variances as the weights imply them, and as the sandwich gives them."""
        # Draws have no degrees of freedom, so they take the t's width at 95%.
        widening = np.where(np.isfinite(df), stdtrit(np.minimum(df, 1e9), 0.975) / ndtri(0.975), 1.0)
        se = np.sqrt(variance) * widening
        return cls(optimum, np.sqrt(implied) / se, se, linear / variance, quadratic / variance)

    def __call__(self, points: Any, xp: Any) -> Any:
        steps = points - self.optimum
        slopes = len(self.se)
        # Far out the standard error stops growing, so that l keeps rising.
        near = xp.clip(steps[:, :slopes], -_WIDENS_UP_TO * self.se, _WIDENS_UP_TO * self.se)
        variance = 1 + near * (self.linear + near * self.quadratic)
        steepness = xp.clip((1 + near * self.linear / 2) / variance**1.5, *_STEEPNESS)
        others = steepness.prod(axis=1, keepdims=True) ** (-1 / max(len(self.optimum) - slopes, 1))
        place = np.eye(slopes, len(self.optimum))
        return self.optimum + steps * (
            (self.ratio / variance**0.5) @ place + others * (1 - place.sum(axis=0))
        )
