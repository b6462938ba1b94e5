"""`moment_likelihood`: the conditional moments as a piece of the user's own model."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from bayes_misalign.bayesian.builders.rescaling import is_flat, rescale
from bayes_misalign.bayesian.builders.scope import Scope
from bayes_misalign.bayesian.builders.slopes import by_term, record_slopes
from bayes_misalign.bayesian.prior_checks import say_unbounded
from bayes_misalign.bayesian.provenance import in_order_of
from bayes_misalign.bayesian.pymc_compat import pm, pt
from bayes_misalign.core.errors import Log
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.inference.regression.families import Family
from bayes_misalign.methods.distance.choice import conditional_fit
from bayes_misalign.study.study import Study


def _flat_slopes(beta: Any, terms: list[str]) -> np.ndarray:
    parts = list(beta.values()) if isinstance(beta, Mapping) else [beta]
    flat = np.array([is_flat(pt.as_tensor_variable(part)) for part in parts])
    return flat[in_order_of(terms, list(beta))] if isinstance(beta, Mapping) else flat


@checked_keywords
def moment_likelihood(
    study: Study,
    beta: Any,
    *,
    moments: Literal["conditional", "efficient"] = "conditional",
    family: Family = "gaussian",
    calibrate: bool | Literal["auto"] = "auto",
    name: str = "moments",
) -> Any:
    """Add the study's quasi-likelihood of the slopes to the current model, so that NUTS can take any prior.

    It rests on the conditional moments, and so holds the first stage's uncertainty and allows any correlation
    of the errors. Under a flat prior each slope gets the interval of `minimum_distance` on those moments.

    Parameters
    ----------
    study : Study
    beta : tensor or dict
        The slopes, in the order of ``study.terms``, or a scalar for each term. If they are no named variable,
        and the model has no ``beta``, they are recorded under that name.
    moments : {"conditional", "efficient"}
        As in `minimum_distance`.
    family, calibrate : optional
        As in `krige_and_regress`.
    name : str
        The potential's name. Several studies may share a model under different names.

    Returns
    -------
    tensor
        The ``pm.Potential``.

    See Also
    --------
    estimate_from : Turns the draws into an `Estimate`, and checks the prior against the data.
    """
    scope = Scope.here(name)
    log = Log()
    fit = conditional_fit(study, moments, family, calibrate, log)
    scale = fit.scale
    terms = fit.study.terms
    slopes = by_term(scope.model, beta, terms)
    say_unbounded(terms, scale.unbounded & _flat_slopes(beta, terms), log)
    options = {"moments": moments, "family": family, "calibrate": calibrate}
    record_slopes(scope, slopes, study, "moment_likelihood", options)
    rescale(scope.model, slopes, scale.estimate, fit.variance.covariance, always=False)
    z, log_jacobian = scale(slopes, pt)
    return pm.Potential(name, log_jacobian - (scale.whitened(z) ** 2).sum() / 2)
