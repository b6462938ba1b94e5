"""The PyMC model on which the ABC and Chernozhukov-Hong steps run."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayes_misalign.bayesian.builders.user_priors import Priors, check_priors, refuse_hyperpriors, variable
from bayes_misalign.bayesian.pymc_compat import PYTENSOR, pm, pt
from bayes_misalign.bayesian.quasi.targets import resolve_proposal
from bayes_misalign.core.options import Seed, checked_keywords, resolve_seed
from bayes_misalign.methods.distance.choice import AnySolution, solve_study
from bayes_misalign.study.study import Study


@dataclass(frozen=True)
class DistanceGraph:
    """What a step needs of a distance model: the problem, l, and where each variable sits in phi.

    `log_weight` is what the step adds to the log prior: any Jacobian, and minus infinity out of bounds.
    """

    solution: AnySolution
    resolve: Callable[[Any], Any]
    expression: Any
    log_weight: Any
    columns: dict[str, list[int]]
    logged: list[str]
    flat: bool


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
    study, solution = solve_study(study, options, resolve_seed(random_seed), progressbar)
    return model_of(solution, priors, partial(resolve_proposal, study=study, solution=solution))


def model_of(solution: AnySolution, priors: Priors | None, resolve: Callable[[Any], Any]) -> Any:
    """Express a solved distance in PyMC; `resolve` turns a step's `proposal` option into a proposal."""
    refuse_hyperpriors(priors)
    given = check_priors(priors, ["beta", *solution.names])
    slopes = len(solution.terms)
    low, high = solution.bounds
    columns = {}
    parts = []

    def flat(name: str, where: Any, **options: Any) -> Any:
        # No transform: the steps propose on this scale themselves.
        return pm.Uniform(name, low[where], high[where], default_transform=None, **options)

    with pm.Model(coords={"term": solution.terms}, model=None) as model:
        parts.append(
            variable("beta", given.get("beta"), lambda: flat("beta", slice(slopes), dims="term"), ("term",))
        )
        columns["beta"] = list(range(slopes))
        for column, name in enumerate(solution.names, slopes):
            if name in given:
                logarithm = pt.log(variable(name, given[name], list))
                columns[name] = [column]
            else:
                logarithm = flat(f"log_{name}", column)
                columns[f"log_{name}"] = [column]
                pm.Deterministic(name, pt.exp(logarithm))
            parts.append(logarithm[None])
        if solution.nuisances:
            first = slopes + len(solution.names)
            parts.append(flat("outcome_variance", slice(first, None)))
            columns["outcome_variance"] = list(range(first, len(low)))
        point = pt.concatenate(parts)
        expression = pm.Deterministic("distance", solution.distance(point[None], PYTENSOR)[0])
    free = {rv.name for rv in model.free_RVs}
    model.misaligned_distance = DistanceGraph(
        solution,
        resolve,
        expression,
        pt.switch(
            pt.all((point >= low) & (point <= high)), solution.log_jacobian(point[None], PYTENSOR)[0], -np.inf
        ),
        {name: where for name, where in columns.items() if name in free},
        [name for name in solution.names if name in given],
        not given,
    )
    return model
