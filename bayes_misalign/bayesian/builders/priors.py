"""Default priors, scaled to the data, as plain numbers that PyMC and the fast sampler both read."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import logit

from bayes_misalign.bayesian.pymc_compat import pm, pt
from bayes_misalign.core.errors import InputError, first_few
from bayes_misalign.core.projection import Effect
from bayes_misalign.data.places import diameter
from bayes_misalign.field.covariance import WEIGHTS
from bayes_misalign.field.dense import GaugeEffects
from bayes_misalign.field.kriged import Field
from bayes_misalign.inference.error_models import centred_controls, error_parameters, partial_scale
from bayes_misalign.inference.regression import Regression
from bayes_misalign.study.study import Study


@dataclass(frozen=True)
class Prior:
    """Normal(mu, sigma) on the parameter, or on its log if it is `positive`."""

    mu: Any
    sigma: Any
    positive: bool = False

    @property
    def centre(self) -> Any:
        """A typical value, as a log if it is positive."""
        return self.mu

    def log_density(self, working: np.ndarray) -> np.ndarray:
        """On that scale, less a constant."""
        return -(((working - self.mu) / self.sigma) ** 2) / 2


@dataclass(frozen=True)
class VariancePart:
    """The parameter to this `power` is exponential, with a fifth of the variance `whole` as its mean."""

    whole: float
    power: int = 1
    positive = True

    @property
    def mean(self) -> float:
        """Of the part."""
        return self.whole / (len(WEIGHTS) + 1)

    @property
    def centre(self) -> float:
        """The log of a typical value."""
        return math.log(self.mean) / self.power

    def log_density(self, working: np.ndarray) -> np.ndarray:
        """Of the parameter's log, less a constant."""
        return self.power * working - np.exp(self.power * working) / self.mean


Defaults = dict[str, Prior | VariancePart]


def _range_prior(shortest: float, longest: float) -> Prior:
    """Most of the mass between the spacing of the places and their diameter."""
    return Prior(math.log(shortest * longest) / 2, max(math.log(longest / shortest) / 3, 1.0), True)


def trend_centre(field: Field) -> np.ndarray:
    """The stations' average trend variables; ``mean`` is the field's mean there."""
    return field.anomalies.trend.mean(axis=0) * (np.arange(len(field.stations.trend_names)) > 0)


def field_priors(field: Field, by_scale: bool) -> Defaults:
    """Priors of the mean, the trend, and the covariance parameters that the field's fit left free."""
    values = field.anomalies.values
    variance = float(np.mean(field.anomalies.detrended**2))
    scales = {
        "sill": Prior(math.log(variance), 1.5, True),
        "range": _range_prior(field.spacing, field.stations.diameter),
        "nugget": Prior(math.log(0.2 * variance), 1.5, True),
    }
    priors: Defaults = {"mean": Prior(values.mean(), 5 * values.std())}
    if len(field.stations.trend_names) > 1:
        centred = field.anomalies.trend[:, 1:] - trend_centre(field)[1:]
        priors["trend"] = Prior(0.0, 5 * values.std() / partial_scale(centred))
    if field.shared is not None:
        priors["shared_trend"] = Prior(
            0.0, 5 * field.stations.values.std() / partial_scale(field.stations.shared)
        )
    if (effects := GaugeEffects.of(field)) is not None:
        spread = max(float(effects.values.var()), 1e-3 * variance)
        own = {"sill": Prior(math.log(spread), 1.5, True), "nugget": Prior(math.log(0.2 * spread), 1.5, True)}
        priors |= {f"lasting_{name}": (scales | own)[name] for name in effects.fit.free}
    if by_scale:
        return priors | dict.fromkeys(("sills", "nugget"), VariancePart(variance))
    return priors | {name: scales[name] for name in field.scale_parameters}


def plain_labels(index: pd.Index) -> np.ndarray:
    """Rows' labels, or their positions where labels repeat or are not plain."""
    plain = index.is_unique and index.nlevels == 1
    if plain and index.dtype.kind in "iu":
        return index.to_numpy()
    return np.array(index, dtype=str) if plain else np.arange(len(index))


def outcome_priors(
    study: Study,
    errors: str,
    regressors: np.ndarray,
    link_centre: float | None,
    groups: Effect | None,
    by_scale: bool,
) -> Defaults:
    """Priors of the slopes, controls, fixed effects and error model.

    `link_centre` is the typical linear predictor of a non-Gaussian outcome, whose scale is then one.
    """
    regression = Regression(study.linear, regressors)
    intercept, controls, _ = centred_controls(study.linear)
    centre = study.linear.net.mean() * intercept
    scale = np.sqrt(np.mean((study.linear.net - centre) ** 2))
    noise = regression.residuals.std()
    left = np.sum(study.linear.residualize(study.linear.net) ** 2) / (
        len(study) - study.linear.projection.rank
    )
    if link_centre is not None:
        centre = link_centre
        scale = noise = left = 1.0
    slopes = 2.5 * scale / partial_scale(regression.x)
    # Controls and effects must be free to offset what the regressors share with them.
    shared = (regressors - regression.x / study.linear.root_weights[:, None]).std(axis=0)
    wide = 5 * math.hypot(scale, *(slopes * shared / 2.5))
    priors: Defaults = {"beta": Prior(0.0, slopes)}
    priors |= {"intercept": Prior(centre, wide)} if intercept else {}
    priors |= {"gamma": Prior(0.0, wide / partial_scale(controls))} if controls.size else {}
    for effect in study.linear.effects:
        sizes = np.maximum(np.sqrt(np.mean(effect.values**2, axis=0)), 1e-12)
        priors[effect_name(effect.name)] = Prior(0.0, np.tile(wide / sizes, len(effect.labels)))
    spacing = study.field.spacing
    extent = max(diameter(study.covariates[0].sites.points), spacing)
    for name in error_parameters(errors, groups):
        priors[name] = (
            _range_prior(spacing, extent) if name == "error_range" else Prior(math.log(noise / 2), 1.0, True)
        )
    if by_scale:
        del priors["error_sd"], priors["error_range"]
        priors |= {"sigma": VariancePart(left, 2), "error_sills": VariancePart(left)}
    return priors


def place_priors(study: Study, spread: float, index: np.ndarray | None) -> Defaults:
    """Priors of the field's spread at the outcomes' places, and of the controls' index there."""
    priors: Defaults = {"field_spread": Prior(0.0, spread, True)} if spread else {}
    if index is not None:
        priors["index_slope"] = Prior(0.0, 2.5 / study.field.anomaly_sd)
        priors |= dict.fromkeys(("index_sills", "index_nugget"), VariancePart(1.0))
    return priors


def effect_name(name: str) -> str:
    """The model's variable for a fixed effect."""
    return "effect_" + "".join(c if c.isalnum() else "_" for c in name).strip("_")


def effect_levels(effect: Any) -> list[str]:
    """Labels of a fixed effect's coefficients: each level, followed by its trends."""
    return [label + f" trend {k}" * (k > 0) for label in effect.labels for k in range(effect.values.shape[1])]


def held_note(field: Field, by_scale: bool) -> str | None:
    """Say what a joint model takes from the first stage."""
    held = [] if by_scale else field.held_parameters + ["the periods' proportions"] * field.per_period
    return (
        f"Held at the first stage's estimates, without their uncertainty: {', '.join(held)}."
        if held
        else None
    )


# The outcome's law given its linear predictor.

Likelihood = Literal["gaussian", "student_t", "bernoulli", "binomial", "poisson", "negative_binomial"]
CONTINUOUS = ("gaussian", "student_t")
FAMILIES = (*CONTINUOUS, "bernoulli", "binomial", "poisson", "negative_binomial")
SHAPES = {
    "negative_binomial": {"alpha": Prior(np.log(5.0), 1.5, True)},
    "student_t": {"nu": Prior(np.log(8.0), 0.7, True)},
}


def check_counts(study: Study, family: str, trials: np.ndarray) -> None:
    """Refuse an outcome that a discrete family cannot give."""
    y = study.y
    bounded = family in ("bernoulli", "binomial")
    if (bad := (y < 0) | (y % 1 != 0) | (bounded & ((y > trials) | (trials % 1 != 0)))).any():
        wanted = {"bernoulli": "0 or 1", "binomial": "a count up to its whole number of trials"}.get(
            family, "a count"
        )
        raise InputError(
            f"family={family!r} needs {study.outcome} to be {wanted}; see rows {first_few(study.index[bad])}."
        )


def link_centre(study: Study, family: str, trials: np.ndarray) -> float | None:
    """Check that the outcome suits the family; give its typical linear predictor, if it has a link."""
    if family in CONTINUOUS:
        return None
    check_counts(study, family, trials)
    if study.linear.weight_column is not None:
        raise InputError(f"family={family!r} takes no weights.")
    y = study.y
    return float(
        logit(y.sum() / trials.sum()) - study.linear.offset.mean()
        if family in ("bernoulli", "binomial")
        else np.log(y.sum() / np.exp(study.linear.offset).sum())
    )


def law(
    family: str, predictor: Any, scales: Mapping[str, Any], root_weights: np.ndarray, trials: np.ndarray
) -> tuple[Any, dict[str, Any]]:
    """A PyMC distribution, and its parameters."""
    if family in CONTINUOUS:
        given = {"mu": predictor, "sigma": scales["sigma"] / root_weights}
        return (pm.Normal, given) if family == "gaussian" else (pm.StudentT, given | {"nu": scales["nu"]})
    if family == "bernoulli":
        return pm.Bernoulli, {"logit_p": predictor}
    if family == "binomial":
        return pm.Binomial, {"n": trials.astype("int64"), "logit_p": predictor}
    if family == "poisson":
        return pm.Poisson, {"mu": pt.exp(predictor)}
    return pm.NegativeBinomial, {"mu": pt.exp(predictor), "alpha": scales["alpha"]}
