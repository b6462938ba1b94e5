"""`sample_posterior`: the choice between the joint model and `effect_model`."""

import json
from collections.abc import Mapping
from typing import Any, Literal

import xarray as xr

from bayes_misalign.bayesian.builders.priors import plain_labels
from bayes_misalign.bayesian.convergence import check_run
from bayes_misalign.bayesian.draws.estimate import judged, of_effect
from bayes_misalign.bayesian.effect.baseline import effect_model
from bayes_misalign.bayesian.effect.linearised import Linearised
from bayes_misalign.bayesian.posterior.aligned import aligned_refusal
from bayes_misalign.bayesian.posterior.joint import MOST_POINTS, Effort, Joint, count_points, sample_joint
from bayes_misalign.bayesian.proposals import StudentProposal
from bayes_misalign.bayesian.provenance import EFFECT_MODEL
from bayes_misalign.bayesian.pymc_compat import run_nuts
from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.core.options import Seed, check_count, checked_keywords, resolve_seed
from bayes_misalign.data.periods import FEWEST_PERIODS
from bayes_misalign.estimate.intervals import table_of_draws
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.inference.error_models import Errors, error_groups
from bayes_misalign.study.study import Study

# The posterior of `effect_model`, which has no latent field and so takes any study.

# The model starts near its posterior's own scales, so it needs little tuning.
_DRAWS = 1000
_TUNE = 400


def sample_by_effect(study: Study, joint: Joint, effort: Effort, reason: str) -> Estimate:
    """Run NUTS on `effect_model`, with those of the options that it takes."""
    log = Log()
    log.note(f"The posterior is that of effect_model, since {reason}.")
    error_groups(study, joint.errors, joint.cluster, log, both=True)
    options: dict[str, Any] = {"family": joint.family, "trials": joint.trials, "cluster": joint.cluster}
    model = effect_model(study, priors=joint.priors, **options)
    log.inherit(model.misaligned_log)
    draws, chains, seed = effort.draws or _DRAWS, effort.chains, effort.seed
    tune = _TUNE if effort.tune is None else effort.tune
    posterior, stats = run_nuts(model, draws, tune, effort)
    origin = of_effect(Linearised.of(study, options["family"], options["trials"], "auto", Log(silent=True)))
    diagnostics = judged(posterior, stats, origin, log)
    posterior.attrs = {"draws_are": "the posterior of effect_model", EFFECT_MODEL: json.dumps(options)}
    observed = xr.Dataset({"outcome": ("row", study.y)}, {"row": plain_labels(study.index)})
    settings = origin.settings | dict(options) | {"priors": sorted(joint.priors), "sampler": "nuts"}
    return Estimate.from_study(
        study,
        table_of_draws(posterior),
        log,
        method="posterior",
        label=f"Posterior (by effect, {options['family']})",
        kind="posterior",
        assumption=origin.assumption,
        settings=settings | {"draws": draws, "tune": tune, "chains": chains, "random_seed": seed},
        diagnostics=diagnostics,
        groups={"posterior": posterior, "sample_stats": stats, "observed_data": observed},
        periods=origin.fit.periods if origin.fit else None,
    )


_EFFECT_PRIORS = ("beta", "sigma", "nu", "alpha", "cluster_sd")


def _against_joint_model(study: Study, joint: Joint) -> str | None:
    """Why the joint model is the wrong default, if it is."""
    if study.imputation.on_panel:
        return f"the outcomes have {FEWEST_PERIODS} periods or more"
    if study.restriction:
        return f"the joint model's fast sampler {study.restriction}"
    if joint.family not in ("gaussian", "student_t") and joint.errors == "spatial":
        return "the joint model mixes poorly on a discrete outcome with spatial errors"
    return "the joint model is too large" if count_points(study) > MOST_POINTS[joint.is_gaussian] else None


@checked_keywords
def sample_posterior(
    study: Study,
    *,
    target: Literal["model", "aligned"] = "model",
    route: Literal["auto", "joint", "effect"] = "auto",
    errors: Errors = "spatial",
    cluster: str | None = None,
    family: Literal[
        "gaussian", "student_t", "bernoulli", "binomial", "poisson", "negative_binomial"
    ] = "gaussian",
    trials: str | int | None = None,
    basis: Mapping[str, Any] | None = None,
    latent: bool | None = None,
    priors: Mapping[str, Any] | None = None,
    cut: bool = False,
    sampler: Literal["auto", "independence", "nuts"] = "auto",
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    proposal: StudentProposal | None = None,
    target_accept: float = 0.9,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Estimate:
    """Sample the posterior of `joint_model` or of `effect_model`.

    Parameters
    ----------
    study : Study
    target : {"model", "aligned"}
        The model's slope, or the one that least squares would have found had the covariate been measured at
        the outcomes. The latter takes one field that enters linearly at points, and up to four periods. Both
        come from the same draws, and ``diagnostics["targets"]`` compares them.
    route : {"auto", "joint", "effect"}
        "auto" takes the joint model if an option needs it, or under five periods of outcomes where it takes
        the study's terms and size; otherwise `effect_model`. ``settings["route"]`` says which it took.
    errors, cluster, family, trials, basis, latent, priors : optional
        As in `joint_model` and `outcome_regression`. On the effect route, the periods' departures, or a
        logit's slack, stand for spatial errors.
    cut : bool
        Keep the outcomes from informing the field: its parameters come from the stations alone, and the
        regression is drawn given each draw of them. For the independence sampler's models.
    sampler : {"auto", "independence", "nuts"}
        The independence sampler is far faster. It serves Gaussian outcomes without latent values, with
        any priors; "auto" takes it where it applies. NUTS is nutpie's. Naming a sampler asks for the joint
        model.
    draws, chains : int
        By default 1,000 draws a chain; fewer for a cut posterior or a large map.
    tune : int, optional
        The tuning steps a chain, or the independence sampler's evaluations for adapting its proposal.
    cores : int, optional
        By default as many as help. The draws do not depend on it.
    proposal : StudentProposal, optional
        Replaces the Laplace approximation. It covers the slopes, then the logs of the field's estimated
        sills or sill, range and nugget, then those of the other scales.
    target_accept : float
        For NUTS.
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    Estimate
        Its `idata` holds every free variable of the model, so PyMC's predictive sampling accepts it. Under
        ``target="aligned"``, the model's own slopes and controls are ``beta_model`` and ``gamma_model``.
    """
    check_run(1000 if draws is None else draws, chains, 1 if cores is None else cores)
    check_count("tune", tune or 0, 0)
    if priors:
        from bayes_misalign.bayesian.builders.scope import refuse_hyperpriors

        refuse_hyperpriors(priors)
    joint = Joint(errors, cluster, family, trials, basis, latent, dict(priors or {}))
    effort = Effort(draws, tune, chains, cores, target_accept, resolve_seed(random_seed), progressbar)
    if target == "aligned" and (
        reason := aligned_refusal(study, family) or ("cannot be cut" if cut else None)
    ):
        raise InputError(
            f'The aligned slope {reason}. Use krige_and_regress, or sample_posterior with target="model".'
        )
    needs: dict[str, Any] = {
        'target="aligned"': target == "aligned",
        "basis": basis,
        "latent": latent is not None,
        "cut": cut,
    }
    needs |= {
        "proposal": proposal,
        "sampler": sampler not in ("auto", "nuts" if route == "effect" else "auto"),
    }
    needs |= {f"a prior on {name}": name not in _EFFECT_PRIORS for name in joint.priors}
    joint_only = [name for name, given in needs.items() if given]
    if route == "effect" and joint_only:
        raise InputError(f'route="effect" takes no {first_few(joint_only)}, which belong to the joint model.')
    if route == "auto" and not joint_only:
        reason = _against_joint_model(study, joint)
    else:
        reason = "that was asked for" if route == "effect" else None
    if reason is None:
        return sample_joint(study, joint, target, bool(cut), sampler, proposal, effort)

    return sample_by_effect(study, joint, effort, reason)
