"""`moment_likelihood`: the conditional moments as a piece of the user's own model."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from bayes_misalign.bayesian.builders.user_priors import current_model
from bayes_misalign.bayesian.prior_checks import say_unbounded
from bayes_misalign.bayesian.pymc_compat import ancestors, pm, pt
from bayes_misalign.bayesian.quasi.own_draws import RECORDS, in_order_of, record_of
from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.inference.regression.families import Family
from bayes_misalign.methods.distance.choice import conditional_fit
from bayes_misalign.study.study import Study


def _by_term(model: Any, beta: Any, terms: list[str]) -> list[Any]:
    """One scalar for each term."""
    if isinstance(beta, Mapping):
        values = list(beta.values())
        parts = [pt.as_tensor_variable(values[at]) for at in in_order_of(terms, list(beta))]
        if wide := [term for term, part in zip(terms, parts, strict=True) if part.ndim]:
            raise InputError(f"Each term takes one number, but {first_few(wide)} got a vector.")
        return parts
    vector = pt.atleast_1d(pt.as_tensor_variable(beta))
    shape = tuple(vector.shape.eval(mode="FAST_COMPILE").tolist())
    if shape != (len(terms),):
        raise InputError(
            f"beta has shape {shape}, but the study has {len(terms)} slopes: {first_few(terms, 12)}."
        )
    dims = model.named_vars_to_dims.get(vector.name) or [None]
    labels = list(map(str, model.coords.get(dims[0]) or ()))
    return [
        vector[at] for at in (in_order_of(terms, labels) if set(labels) == set(terms) else range(len(terms)))
    ]


def _is_flat(part: Any) -> bool:
    return any(
        getattr(getattr(item.owner, "op", None), "name", None) in ("flat", "half_flat")
        for item in ancestors([part])
    )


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
    model = current_model()
    log = Log()
    fit = conditional_fit(study, moments, family, calibrate, log)
    scale = fit.scale
    terms = fit.study.terms
    parts = _by_term(model, beta, terms)
    say_unbounded(terms, scale.unbounded & np.array(list(map(_is_flat, parts))), log)
    slopes = pt.stack(parts)
    if getattr(beta, "name", None) not in model.named_vars and model.name_for("beta") not in model.named_vars:
        if "term" not in model.coords:
            model.add_coord("term", terms)
        pm.Deterministic("beta", slopes, dims="term" if list(model.coords["term"]) == terms else None)
    pm.Data(name + RECORDS[moments], record_of(fit))
    z, log_jacobian = scale(slopes, pt)
    return pm.Potential(name, log_jacobian - (scale.whitened(z) ** 2).sum() / 2)
