"""The outcome's law given its linear predictor."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from scipy.special import logit

from bayes_misalign.bayesian.builders.priors import Prior
from bayes_misalign.bayesian.pymc_compat import pm, pt
from bayes_misalign.core.errors import InputError, first_few
from bayes_misalign.study.study import Study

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
    if study.weight_column is not None:
        raise InputError(f"family={family!r} takes no weights.")
    y = study.y
    return float(
        logit(y.sum() / trials.sum()) - study.offset.mean()
        if family in ("bernoulli", "binomial")
        else np.log(y.sum() / np.exp(study.offset).sum())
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
