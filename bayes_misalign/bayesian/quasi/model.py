"""The PyMC model on which the ABC and Chernozhukov-Hong steps run."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayes_misalign.bayesian.builders.scope import Scope
from bayes_misalign.bayesian.builders.user_priors import Priors, check_priors, refuse_hyperpriors, variable
from bayes_misalign.bayesian.provenance import ENDING, Provenance, signature
from bayes_misalign.bayesian.pymc_compat import PYTENSOR, pm, pt
from bayes_misalign.bayesian.quasi.targets import resolve_proposal
from bayes_misalign.core.netcdf import to_plain
from bayes_misalign.core.options import Seed, checked_keywords, resolve_seed
from bayes_misalign.methods.distance.choice import AnySolution, solve_study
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
