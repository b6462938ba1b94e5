"""`effect_model`: a whole model from `effect` and `baseline`, under default priors."""

from typing import Any

import numpy as np

from bayes_misalign.bayesian.builders.families import (
    CONTINUOUS,
    FAMILIES,
    SHAPES,
    Likelihood,
    law,
    link_centre,
)
from bayes_misalign.bayesian.builders.priors import Prior, plain_labels
from bayes_misalign.bayesian.builders.scope import Scope
from bayes_misalign.bayesian.builders.user_priors import Priors, check_priors, variable
from bayes_misalign.bayesian.effect.baseline import baseline
from bayes_misalign.bayesian.effect.effect import effect
from bayes_misalign.bayesian.effect.guided import guided_normal
from bayes_misalign.bayesian.effect.linearised import Linearised
from bayes_misalign.bayesian.pymc_compat import pm, pt
from bayes_misalign.core.errors import Log
from bayes_misalign.core.options import check_choice, checked_keywords
from bayes_misalign.core.projection import Effect
from bayes_misalign.inference.likelihood.error_model import warn_of_weights
from bayes_misalign.study.encoded import trials_of
from bayes_misalign.study.study import Study

# On a link's scale: the least by which the fields may move a typical row, under the prior.
_LEAST_SIZE = 0.5


def _slopes_prior(own: Linearised) -> np.ndarray:
    """A root of their covariance: together the terms move a row by about twice what is left to explain."""
    nuisance = own.nuisance
    left = own.target - nuisance.explained(nuisance.fitted, nuisance.coefficients(own.target[:, None]))[:, 0]
    size = left.std() if own.family in CONTINUOUS else max(left.std(), _LEAST_SIZE)
    return 2 * size * np.linalg.cholesky(np.linalg.inv(own.x.T @ own.x) * len(own.x) / own.x.shape[1])


def _scale_priors(own: Linearised, groups: Effect | None) -> dict[str, Prior]:
    noise = np.std(own.residuals * own.study.root_weights) if own.family in CONTINUOUS else 1.0
    names = ["sigma"] * (own.family in CONTINUOUS) + ["cluster_sd"] * (groups is not None)
    return dict.fromkeys(names, Prior(np.log(noise / 2), 1.0, True)) | SHAPES.get(own.family, {})


def _intercepts(scope: Scope, own: Linearised, groups: Effect, sd: Any) -> Any:
    precision = np.bincount(groups.codes, own.precision)
    estimates = np.bincount(groups.codes, own.precision * own.residuals) / precision
    values = guided_normal(scope, "cluster_standard", 0.0, sd, estimates, precision)
    return scope.derived("cluster_effect", values, scope.dim("cluster", groups.labels))[groups.codes]


def _root_weights(study: Study) -> Any:
    """From the column as it is, so that new rows can bring their own."""
    if study.weight_column is None:
        return 1.0
    weights = pt.constant(study.table.frame[study.weight_column].to_numpy())
    return pt.sqrt(weights / study.linear.mean_weight)


@checked_keywords
def effect_model(
    study: Study,
    *,
    family: Likelihood = "gaussian",
    trials: str | int | None = None,
    cluster: str | None = None,
    priors: Priors | None = None,
) -> Any:
    """Build ``effect + baseline`` and a likelihood as one PyMC model: the one that `sample_posterior` takes.

    Parameters
    ----------
    study : Study
    family, trials : optional
        As in `outcome_regression`.
    cluster : str, optional
        A column of groups that each get a random intercept.
    priors : dict, optional
        For beta, sigma, nu, alpha or cluster_sd; given as in `gaussian_field`.

    Returns
    -------
    pymc.Model
    """
    check_choice("family", family, FAMILIES)
    log = Log()
    own = Linearised.of(study, family, trials, "auto", log)
    counts = trials_of(study.table.copy(log), trials)
    link_centre(study, family, counts)
    warn_of_weights(study.linear, log)
    groups = None if cluster is None else study.clusters(cluster, log)
    defaults = _scale_priors(own, groups)
    given = check_priors(priors, ["beta", *defaults])
    with pm.Model(model=None) as model:
        scope = Scope.here(None)
        dims = (scope.dim("term", study.terms),)
        root = _slopes_prior(own)
        beta = variable(
            "beta", given.get("beta"), lambda: pm.MvNormal("beta", 0 * root[0], chol=root, dims=dims), dims
        )
        scales = {name: scope.parameter(name, prior, given.get(name)) for name, prior in defaults.items()}
        predictor = effect(study, beta, family=family, trials=trials) + baseline(study)
        if groups is not None:
            predictor = predictor + _intercepts(scope, own, groups, scales["cluster_sd"])
        distribution, parameters = law(family, predictor, scales, _root_weights(study), counts)
        observed = study.y if family in CONTINUOUS else study.y.astype(int)
        distribution(
            "outcome", **parameters, observed=observed, dims=scope.dim("row", plain_labels(study.index))
        )
    model.misaligned_log = log
    return model
