"""`sample_posterior`: the full posterior of the joint model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_misalign.bayesian.builders.priors import held_note
from bayes_misalign.bayesian.convergence import check_run, judge_chains, table_of_draws
from bayes_misalign.bayesian.posterior.collapsed import CollapsedPosterior, LogPrior
from bayes_misalign.bayesian.posterior.independence import Run, run_independence
from bayes_misalign.bayesian.quasi.proposals import StudentProposal
from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.options import Seed, check_choice, check_count, checked_keywords, resolve_seed
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.study.study import Study
from bayes_misalign.two_step.checks import check_first_stage
from bayes_misalign.two_step.error_model import (
    ERROR_PARAMETERS,
    ERROR_WORDS,
    error_groups,
    warn_of_weights,
)


@checked_keywords
def sample_posterior(
    study: Study,
    *,
    errors: str = "spatial",
    cluster: str | None = None,
    family: str = "gaussian",
    basis: Mapping[str, Any] | None = None,
    latent: bool | None = None,
    priors: Mapping[str, Any] | None = None,
    sampler: str = "auto",
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    cores: int = 1,
    proposal: StudentProposal | None = None,
    target_accept: float = 0.9,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Estimate:
    """Sample the posterior of `joint_model`.

    Parameters
    ----------
    study : Study
    errors, cluster, family, basis, latent, priors : optional
        As in `joint_model` and `outcome_regression`.
    sampler : {"auto", "independence", "nuts"}
        The independence sampler is far faster. It serves Gaussian outcomes without latent values, with
        any priors on the slopes and scales; "auto" takes it where it applies.
    draws, chains : int
    tune : int
        NUTS's tuning steps a chain, or the independence sampler's evaluations for adapting its proposal.
    cores : int
        The draws do not depend on it.
    proposal : StudentProposal, optional
        Replaces the Laplace approximation. It covers the slopes, then the logs of the field's estimated
        sill, range and nugget, then those of the error model's parameters.
    target_accept : float
        For NUTS.
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    Estimate
        Its `idata` holds every free variable of the model, so PyMC's predictive sampling accepts it.
    """
    check_run(draws, chains, cores)
    check_count("tune", tune, 0)
    check_choice("sampler", sampler, ["auto", "independence", "nuts"])
    study.only_covariate("The posterior")
    log, seed, priors = Log(), resolve_seed(random_seed), dict(priors or {})
    groups = error_groups(study, errors, cluster, log)
    scales = study.field.scale_parameters + ERROR_PARAMETERS[errors]
    plain = family == "gaussian" and not basis and not latent
    replaced = _compiled_priors(priors, scales, len(study.terms)) if plain and sampler != "nuts" else None
    if replaced is None and sampler == "independence":
        raise InputError(
            "The independence sampler needs a Gaussian outcome without latent values, and priors that are "
            f'distributions of {", ".join(["beta", *scales])} only. Use sampler="nuts".'
        )
    if note := held_note(study.field):
        log.note(note)

    if replaced is not None:
        warn_of_weights(study, log)
        target, sampler = CollapsedPosterior(study, errors, groups), "independence"
        run = Run(replaced, proposal, draws, chains, tune, cores, seed, progressbar)
        posterior, stats, diagnostics = run_independence(target, study, run, log)
        advice = 'Raise draws and tune, or use sampler="nuts".'
    else:
        from bayes_misalign.bayesian.builders.outcome import joint_model
        from bayes_misalign.bayesian.pymc_compat import run_chains

        model = joint_model(
            study, errors=errors, cluster=cluster, family=family, basis=basis, latent=latent, priors=priors
        )
        log.inherit(model.misaligned_regression.log)
        options = {"tune": tune, "target_accept": target_accept, "progressbar": progressbar}
        posterior, stats = run_chains(model, draws, chains, cores, seed, **options)
        sampler, diagnostics, advice = "nuts", {}, "Raise draws and tune."

    watched = [
        name
        for name in ("beta", "gamma", *scales)
        if name in posterior and np.ptp(posterior[name].values) > 0
    ]
    diagnostics |= judge_chains(posterior, stats, watched, advice, log)
    if family == "gaussian" and not basis:
        diagnostics |= check_first_stage(study, log)
    posterior.attrs = {"draws_are": "the posterior of the joint model"}
    likelihood = ERROR_WORDS[errors] if family == "gaussian" else f"a {family} outcome with {errors} errors"
    settings = {
        "errors": errors,
        "cluster": cluster,
        "family": family,
        "basis": sorted(basis or {}),
        "latent": latent,
    }
    settings |= {"priors": sorted(priors), "sampler": sampler}
    return Estimate.from_study(
        study,
        table_of_draws(posterior),
        log,
        method="posterior",
        label=f"Posterior ({errors} errors)",
        kind="posterior",
        assumption=f"A credible interval: assumes the field's family, {likelihood}, and the priors.",
        settings={**settings, "draws": draws, "tune": tune, "chains": chains, "random_seed": seed},
        diagnostics=diagnostics,
        groups={"posterior": posterior, "sample_stats": stats},
    )


def _compiled_priors(priors: Mapping[str, Any], scales: list[str], slopes: int) -> dict[str, LogPrior] | None:
    """Users' priors as densities on the fast sampler's scale, or None if it cannot take them."""
    if not priors:
        return {}
    from bayes_misalign.bayesian.builders.user_priors import compile_log_prior, is_distribution

    if not all(name in ("beta", *scales) and is_distribution(prior) for name, prior in priors.items()):
        return None
    return {
        name: compile_log_prior(prior, slopes if name == "beta" else None) for name, prior in priors.items()
    }
