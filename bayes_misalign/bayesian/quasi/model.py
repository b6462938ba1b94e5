"""The PyMC model on which the ABC and Chernozhukov-Hong steps run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from bayes_misalign.bayesian.builders.scope import (
    Priors,
    Scope,
    by_term,
    check_priors,
    is_flat,
    record_slopes,
    refuse_hyperpriors,
    rescale,
    variable,
)
from bayes_misalign.bayesian.convergence import say_unbounded
from bayes_misalign.bayesian.provenance import ENDING, Provenance, in_order_of, signature
from bayes_misalign.bayesian.pymc_compat import PYTENSOR, pm, pt
from bayes_misalign.bayesian.quasi.targets import resolve_proposal
from bayes_misalign.core.arrays import to_plain
from bayes_misalign.core.errors import Log
from bayes_misalign.core.options import Seed, checked_keywords, resolve_seed
from bayes_misalign.inference.regression import Family
from bayes_misalign.methods.minimum_distance import AnySolution, conditional_fit, solve_study
from bayes_misalign.study.study import Study


@dataclass(frozen=True)
class DistanceGraph:
    """What a step needs of a distance model: the problem, and where each variable sits in phi."""

    solution: AnySolution
    resolve: Callable[[Any], Any]
    columns: dict[str, list[int]]
    logged: list[str]
    flat: bool

    def expressions(self, model: Any) -> tuple[Any, Any]:
        """l, and what a step adds to the log prior: any Jacobian, and minus infinity out of bounds."""
        point = _point(model, self.solution)
        low, high = self.solution.bounds
        jacobian = self.solution.log_jacobian(point[None], PYTENSOR)[0]
        return model["distance"], pt.switch(pt.all((point >= low) & (point <= high)), jacobian, -np.inf)


def _point(model: Any, solution: AnySolution) -> Any:
    """phi, from the variables of a distance model or of a copy."""
    known = model.named_vars
    logs = [
        known[f"log_{name}"] if f"log_{name}" in known else pt.log(known[name]) for name in solution.names
    ]
    nuisances = [known["outcome_variance"]] if solution.nuisances else []
    return pt.concatenate([known["beta"], *(own[None] for own in logs), *nuisances])


@checked_keywords
def distance_model(
    study: Study,
    *,
    priors: Priors | None = None,
    random_seed: Seed = 0,
    progressbar: bool = True,
    **options: Any,
) -> Any:
    """Build a model over the slopes and covariance parameters, with the distance l as an expression.

    The model has no likelihood: `ABCMetropolis` or `QuasiPosteriorMetropolis` brings in the data.
    Any other step would sample the prior. Under the conditional moments the slopes are its only variables.

    Parameters
    ----------
    study : Study
    priors : dict, optional
        Unnamed distributions, such as ``{"beta": pm.Normal.dist(0, 1)}``, for beta, sill, range or
        nugget. The default is flat in beta, log_sill, log_range and log_nugget, within wide bounds.
    random_seed : int or Generator
        Used only when the moments' covariance is simulated.
    progressbar : bool
    **options
        The moments, weights and family, as in `minimum_distance`.

    Returns
    -------
    pymc.Model
        With ``model["distance"]``.
    """
    seed = resolve_seed(random_seed)
    usable, solution = solve_study(study, options, seed, progressbar)
    record = {"options": to_plain(options), "seed": seed, "priors": sorted(priors or {})}
    provenance = Provenance("distance_model", "beta", record, signature(study))
    return model_of(solution, priors, partial(resolve_proposal, study=usable, solution=solution), provenance)


def model_of(
    solution: AnySolution,
    priors: Priors | None,
    resolve: Callable[[Any], Any],
    provenance: Provenance | None = None,
) -> Any:
    """Express a solved distance in PyMC; `resolve` turns a step's `proposal` option into a proposal."""
    refuse_hyperpriors(priors)
    given = check_priors(priors, ["beta", *solution.names])
    slopes = len(solution.terms)
    low, high = solution.bounds
    columns = {}

    def flat(name: str, where: Any, **options: Any) -> Any:
        # No transform: the steps propose on this scale themselves.
        return pm.Uniform(name, low[where], high[where], default_transform=None, **options)

    with pm.Model(coords={"term": solution.terms}, model=None) as model:
        variable("beta", given.get("beta"), lambda: flat("beta", slice(slopes), dims="term"), ("term",))
        columns["beta"] = list(range(slopes))
        for column, name in enumerate(solution.names, slopes):
            if name in given:
                variable(name, given[name], list)
            else:
                pm.Deterministic(name, pt.exp(flat(f"log_{name}", column)))
            columns[name if name in given else f"log_{name}"] = [column]
        if solution.nuisances:
            first = slopes + len(solution.names)
            flat("outcome_variance", slice(first, None))
            columns["outcome_variance"] = list(range(first, len(low)))
        pm.Deterministic("distance", solution.distance(_point(model, solution)[None], PYTENSOR)[0])
        graph = DistanceGraph(
            solution, resolve, columns, [name for name in solution.names if name in given], not given
        )
        Scope.here("distance").keep(ENDING[1:], provenance.encoded() if provenance else np.zeros(1), graph)
    return model


# `moment_likelihood`: the conditional moments as a piece of the user's own model.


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
