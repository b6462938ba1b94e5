"""`sample_posterior`: the choice of a route, and the full posterior of the joint model."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, Literal

import numpy as np
import xarray as xr

from bayes_misalign.bayesian.builders.cost import (
    GIBBS_FROM,
    Effort,
    cost_already_stated,
    count_parameters,
    gradient_work,
    is_affordable,
    other_samplers,
    plan_effort,
    plan_nuts,
)
from bayes_misalign.bayesian.builders.priors import held_note, plain_labels
from bayes_misalign.bayesian.convergence import check_run, judge_chains
from bayes_misalign.bayesian.posterior.adjustment import (
    adjusted,
    shortfall_of_any_model,
    shortfall_of_fast_model,
)
from bayes_misalign.bayesian.posterior.collapsed import CollapsedPosterior, LogPrior
from bayes_misalign.bayesian.posterior.cut import CANDIDATES
from bayes_misalign.bayesian.posterior.independence import Run, run_independence
from bayes_misalign.bayesian.proposals.laws import StudentProposal
from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.core.options import Seed, check_choice, check_count, checked_keywords, resolve_seed
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.estimate.intervals import table_of_draws
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.field.kriged.model import Field
from bayes_misalign.field.predict.dense import GaugeEffects
from bayes_misalign.inference.calibration.checks import check_first_stage
from bayes_misalign.inference.calibration.stage import SecondStage
from bayes_misalign.inference.likelihood.error_model import (
    ERROR_WORDS,
    Errors,
    error_groups,
    error_parameters,
    warn_of_weights,
)
from bayes_misalign.study.imputation.imputation import count_periods
from bayes_misalign.study.rows.timeline import FEWEST_PERIODS
from bayes_misalign.study.study import Study

_EFFECT_PRIORS = ("beta", "sigma", "nu", "alpha", "cluster_sd")


def _against_joint_model(
    study: Study, family: str, errors: str, fast: Callable[[], CollapsedPosterior]
) -> str | None:
    """Why the joint model is the wrong default, if it is."""
    if study.restriction:
        return f"the joint model's fast sampler {study.restriction}"
    if family not in ("gaussian", "student_t") and errors == "spatial":
        return "the joint model mixes poorly on a discrete outcome with spatial errors"
    work = (lambda: fast().work) if family == "gaussian" else None
    return None if is_affordable(study, work) else "the joint model is too large"


@checked_keywords
def sample_posterior(
    study: Study,
    *,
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
    adjust: bool | Literal["auto"] = "auto",
    sampler: Literal["auto", "independence", "nuts", "gibbs"] = "auto",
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
    route : {"auto", "joint", "effect"}
        "auto" takes the joint model if an option needs it. Otherwise it takes `effect_model` for several
        fields, areas, lags and functions of a field; for counts and binary outcomes under spatial errors; and
        where the joint model would take over ten minutes. ``settings["route"]`` says which it took.
    errors, cluster, family, trials, basis, latent, priors : optional
        As in `joint_model` and `outcome_regression`. On the effect route, the periods' departures, or a
        logit's slack, stand for spatial errors.
    cut : bool
        Keep the outcomes from informing the field: its parameters come from the stations alone, and the
        regression is drawn given each draw of them. For the independence sampler's models.
    adjust : {"auto", True, False}
        The joint model takes periods as independent draws from its field. Where field errors show that its
        interval is then too short, "auto" adds widened draws, ``beta_adjusted``, and `summary` reports those;
        ``beta`` stays the model's. It looks from five periods on. True always adds them; False only warns.
    sampler : {"auto", "independence", "nuts", "gibbs"}
        The independence sampler is far faster. It serves Gaussian outcomes without latent values, with
        any priors on the slopes and scales; "auto" takes it where it applies. "gibbs" moves the sills, ranges
        and nuggets by Metropolis and all else by NUTS, which spares a latent model most factorisations;
        "auto" takes it for a large one. Naming a sampler asks for the joint model.
    draws, chains : int
        By default 1,000 draws a chain; fewer for a cut posterior or a large panel, and more past five slopes.
    tune : int, optional
        The tuning steps a chain, or the independence sampler's evaluations for adapting its proposal.
    cores : int, optional
        By default one, or up to four for a large model where that is safe. The draws do not depend on it.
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
    check_run(1000 if draws is None else draws, chains, 1 if cores is None else cores)
    check_count("tune", tune or 0, 0)
    check_choice("adjust", adjust, ["auto", True, False])
    check_choice("sampler", sampler, ["auto", "independence", "nuts", "gibbs"])
    check_choice("route", route, ["auto", "joint", "effect"])
    check_choice("errors", errors, ERROR_WORDS)
    log = Log()
    seed = resolve_seed(random_seed)
    priors = dict(priors or {})
    if priors:
        from bayes_misalign.bayesian.builders.user_priors import refuse_hyperpriors

        refuse_hyperpriors(priors)
    needs = {"basis": basis, "latent": latent is not None, "cut": cut, "proposal": proposal}
    needs |= {"sampler": sampler not in ("auto", "nuts" if route == "effect" else "auto")}
    needs |= {"adjust": adjust is True} | {
        f"a prior on {name}": name not in _EFFECT_PRIORS for name in priors
    }
    joint_only = [name for name, given in needs.items() if given]
    if route == "effect" and joint_only:
        raise InputError(f'route="effect" takes no {first_few(joint_only)}, which belong to the joint model.')
    groups = error_groups(study, errors, cluster, log, both=True)
    fast = cache(partial(CollapsedPosterior, study, errors, groups))
    reason = "that was asked for" if route == "effect" else None
    if route == "auto" and not joint_only:
        reason = _against_joint_model(study, family, errors, fast)
    if reason:
        from bayes_misalign.bayesian.posterior.by_effect import sample_by_effect

        log.note(f"The posterior is that of effect_model, since {reason}.")
        own = {"family": family, "trials": trials, "cluster": groups and cluster}
        asked = Effort(draws, tune, cores)
        return sample_by_effect(study, own, priors, asked, chains, target_accept, seed, progressbar, log)
    study.kriged_fields("The joint model")
    if study.restriction and (sampler == "independence" or cut):
        raise InputError(f"The fast posterior {study.restriction}. {other_samplers(study)}")
    scales = study.field.scale_parameters + error_parameters(errors, groups)
    plain = family == "gaussian" and not study.restriction and not basis and not latent and trials is None
    replaced = (
        _compiled_priors(priors, scales, len(study.terms))
        if plain and sampler in ("auto", "independence")
        else None
    )
    if replaced is None and (sampler == "independence" or cut):
        raise InputError(
            "The independence sampler, and so the cut posterior, needs a Gaussian outcome without latent "
            "values, and priors that are "
            f"distributions of {', '.join(['beta', *scales])} only. {other_samplers(study)}"
        )
    if note := held_note(study.field):
        log.note(note)

    with blas_threads(study.largest_period):
        stage = SecondStage.of(study)
    judged = adjust is True or count_periods(study.imputation) >= FEWEST_PERIODS
    if replaced is not None:
        warn_of_weights(study.linear, log)
        target = fast()
        sampler = "independence"
        effort = plan_effort(
            target.work, Effort(draws, tune, cores), chains, CANDIDATES if cut else 1, log, target.slopes
        )
        draws, tune, cores = effort.resolved()
        run = Run(replaced, proposal, draws, chains, tune, cores, seed, progressbar, bool(cut))
        posterior, stats, diagnostics = run_independence(target, study.terms, run, log)
        posterior = _with_held_parts(posterior, study.field, log)
        judge = partial(
            shortfall_of_fast_model,
            study,
            stage,
            target.model,
            own_prior="beta" in priors,
            with_bias=bool(adjust),
            log=log,
        )
        advice = 'Raise draws and tune, or use sampler="nuts".'
    else:
        from bayes_misalign.bayesian.builders.outcome import joint_model, needs_latent
        from bayes_misalign.bayesian.posterior.nuts import run_nuts

        work = gradient_work(study)
        hidden = needs_latent(study, family, basis) or bool(latent)
        if sampler == "gibbs" and not hidden:
            raise InputError('sampler="gibbs" is for a model with latent values. Use "nuts", or latent=True.')
        gibbs = sampler == "gibbs" or (sampler == "auto" and hidden and work > GIBBS_FROM)
        effort = plan_nuts(work, gibbs, Effort(draws, tune, cores), chains, log, count_parameters(study))
        draws, tune, cores = effort.resolved()
        of_outcome = {
            "cluster": cluster,
            "family": family,
            "trials": trials,
            "basis": basis,
            "latent": latent,
        }
        with cost_already_stated():
            model = joint_model(study, errors=errors, priors=priors, **of_outcome)
        log.inherit(model.misaligned_regression.log)
        judge = partial(shortfall_of_any_model, study, family, trials, log=log)
        options = {"tune": tune, "progressbar": progressbar}
        posterior, stats = run_nuts(model, gibbs, draws, chains, cores, seed, target_accept, **options)
        sampler = "gibbs" if gibbs else "nuts"
        diagnostics = {}
        advice = "Raise draws and tune."

    watched = [
        name
        for name in ("beta", "gamma", *scales)
        if name in posterior and np.ptp(posterior[name].values) > 0
    ]
    diagnostics |= judge_chains(posterior, stats, watched, advice, log)
    diagnostics |= check_first_stage(stage, log, linear=family == "gaussian" and not basis)
    if judged and np.ptp(posterior["beta"].values, axis=(0, 1)).all():
        posterior = adjusted(posterior, judge(posterior), adjust, log)
    widened = "beta_adjusted" in posterior
    posterior.attrs = {"draws_are": f"the {'cut ' * cut}posterior of the joint model"} | (
        {"cut": 1} if cut else {}
    )
    likelihood = ERROR_WORDS[errors] if family == "gaussian" else f"a {family} outcome with {errors} errors"
    settings: dict[str, Any] = {
        "route": "joint",
        "errors": errors,
        "cluster": cluster,
        "family": family,
        "basis": sorted(basis or {}),
        "latent": latent,
    }
    settings |= {"priors": sorted(priors), "sampler": sampler, "cut": bool(cut), "trials": trials}
    settings |= {"adjust": adjust, "adjusted": widened}
    return Estimate.from_study(
        study,
        table_of_draws(posterior),
        log,
        method="posterior",
        label=f"{'Cut posterior' if cut else 'Posterior'} ({errors} errors{', widened' * widened})",
        kind="posterior",
        assumption=f"A credible interval: assumes the field's family, {likelihood}, and the priors."
        + " It is widened to match field errors." * widened,
        settings={**settings, "draws": draws, "tune": tune, "chains": chains, "random_seed": seed},
        diagnostics=diagnostics,
        groups={"posterior": posterior, "sample_stats": stats, "observed_data": _observed_data(study)},
    )


def _observed_data(study: Study) -> xr.Dataset:
    variables: dict[str, Any] = {"outcome": ("row", study.y)}
    coords = {"row": plain_labels(study.index)}
    stations = study.field.stations
    if len(study.fields) == 1:
        rows = stations.readings.row
        variables["stations"] = ("reading", stations.values[rows])
        coords["reading"] = plain_labels(stations.index[rows])
    return xr.Dataset(variables, coords)


def _with_held_parts(posterior: xr.Dataset, field: Field, log: Log) -> xr.Dataset:
    """Add what the fast sampler held. All else was drawn given these values, so they must not vary."""
    held: dict[str, Any] = {}
    if field.shared is not None:
        log.note("The shared trend is held at the stations' estimate; the outcomes do not update it.")
        names = field.stations.shared_names
        held["shared_trend"] = xr.DataArray(field.shared.coefficients, {"shared_term": names})
        if "trend" not in posterior:
            repeated = held["shared_trend"].rename(shared_term="trend_term")
            held["trend"] = repeated.expand_dims(period=posterior["period"])
    if (lasting := GaugeEffects.of(field)) is not None:
        log.note("The lasting part is held at the stations' estimate; the outcomes do not update it.")
        held["gauge_effect"] = xr.DataArray(lasting.values, dims="gauge")
        held |= {
            f"lasting_{name}": xr.DataArray(getattr(lasting.covariance, name)) for name in lasting.fit.free
        }
    dims = {dim: posterior[dim] for dim in ("chain", "draw")}
    return posterior.assign({name: values.expand_dims(dims).copy() for name, values in held.items()})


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
