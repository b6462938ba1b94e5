"""`estimate_from`: draws of the user's own model as an `Estimate`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from bayes_misalign.bayesian.convergence import judge_chains, warn_if_far, warn_if_unbounded, warn_of_conflict
from bayes_misalign.bayesian.effect.linearised import LINKS, Linearised
from bayes_misalign.bayesian.provenance import Provenance, in_order_of, order_of_labels, provenances
from bayes_misalign.bayesian.quasi.sampling import estimate_of_run
from bayes_misalign.bayesian.quasi.targets import target_of
from bayes_misalign.core.arviz_compat import groups_with_posterior, savable
from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.core.options import check_choice, checked_keywords
from bayes_misalign.estimate.intervals import table_of_draws, warn_of_unbounded
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.inference.field_fit import FieldFit
from bayes_misalign.inference.regression import MEANING
from bayes_misalign.methods.minimum_distance import SAME_AS_KRIGE, conditional_fit, solve_study
from bayes_misalign.study.study import Study

# Chains that disagree by more say nothing of how the prior meets the data.
_WORST_R_HAT = 1.1
_ANOTHER_STUDY = "These draws come from the {} of another study. Give the one that was sampled."


@dataclass(frozen=True)
class Origin:
    """What kind of draws these are, and the fit that they rest on, if that is known."""

    label: str = "Own priors"
    kind: str = "posterior"
    assumption: str = "A credible interval: assumes your own model."
    settings: dict[str, Any] = field(default_factory=dict)
    fit: FieldFit | None = None


def of_effect(own: Linearised) -> Origin:
    """For the draws of a model that holds `effect`."""
    varies = bool(own.fit.scores.jackknives)
    assumption = (
        "A credible interval, for the average slope over periods like these."
        if varies
        else "A credible interval, widened within the model to what field errors show."
    )
    assumption += " It holds the first stage's uncertainty, and assumes the likelihood and the priors."
    settings = own.fit.stage.settings | {"route": "effect", "family": own.family}
    return Origin("Own model", "posterior", assumption + MEANING[LINKS[own.family]], settings, own.fit)


def _of_moments(fit: FieldFit, moments: str) -> Origin:
    assumption = f"{fit.assumption}{SAME_AS_KRIGE * (moments == 'conditional')} The priors are your own."
    return Origin("Own priors", "quasi-posterior", assumption, {"moments": moments} | fit.stage.settings, fit)


def _of_steps(stats: xr.Dataset) -> Origin:
    if "threshold" in stats:
        words = "ABC draws: your priors, cut off where the distance passes the threshold. No posterior."
        return Origin("ABC, own priors", "quasi-posterior", words)
    if "distance" in stats:
        return Origin(
            "Own priors", "quasi-posterior", "A quasi-posterior: your priors times exp(-distance / 2)."
        )
    return Origin()


def _provenance_of(groups: Mapping[str, Any], study: Study, var: Any) -> Provenance | None:
    if not (found := provenances(groups)):
        return None
    if not (own := [item for item in found if item.is_of(study)]):
        raise InputError(_ANOTHER_STUDY.format(found[0].builder))
    if len(variables := {item.variable for item in own}) > 1 and var is None:
        raise InputError(
            f"The study has several sets of slopes: {first_few(variables)}. Choose one with var=."
        )
    return next((item for item in own if item.variable == var), own[0])


def _origin(groups: Mapping[str, Any], provenance: Provenance | None, study: Study, log: Log) -> Origin:
    if provenance is not None and provenance.builder == "effect":
        return of_effect(Linearised.of(study, **provenance.options, log=log))
    if provenance is not None:
        return _of_moments(
            conditional_fit(study, **provenance.options, log=log), provenance.options["moments"]
        )
    return _of_steps(groups.get("sample_stats", xr.Dataset()))


def _of_distance(
    groups: Mapping[str, Any], record: Mapping[str, Any], study: Study, label: str | None
) -> Estimate:
    stats = groups.get("sample_stats", xr.Dataset())
    if "distance" not in stats:
        raise InputError(
            "These are draws of a distance model's prior, since no step brought in the data. Give pm.sample "
            "step=ABCMetropolis() or step=QuasiPosteriorMetropolis()."
        )
    study, solution = solve_study(study, record["options"], record["seed"], True)
    threshold, level = (
        float(stats[name].max()) if name in stats else None for name in ("threshold", "level")
    )
    xi: Any = None
    if threshold is not None:
        xi = "calibrated" if level and level > 0 else threshold / (solution.least or np.nan) - 1
    run = {"engine": "pymc", "priors": record["priors"]}
    return estimate_of_run(study, target_of(solution, threshold), groups, xi, level or 0.95, run, label)


def _slopes(posterior: xr.Dataset, var: str | Mapping[str, str], terms: list[str]) -> np.ndarray:
    names = (
        [var] if isinstance(var, str) else [list(var.values())[at] for at in in_order_of(terms, list(var))]
    )
    for name in names:
        check_choice("variable", name, posterior.data_vars)
    parts = [posterior[name].transpose("chain", "draw", ...) for name in names]
    values = np.concatenate([part.values.reshape(*part.shape[:2], -1) for part in parts], axis=2)
    if values.shape[2] != len(terms):
        raise InputError(
            f"{first_few(names)} has {values.shape[2]} values, but the study has {len(terms)} slopes."
        )
    labelled = len(parts) == 1 and parts[0].ndim == 3
    return (
        values[..., order_of_labels(terms, list(parts[0][parts[0].dims[-1]].values))] if labelled else values
    )


def _with_beta(posterior: xr.Dataset, var: str | Mapping[str, str], terms: list[str]) -> xr.Dataset:
    slopes = _slopes(posterior, var, terms)
    # In a result, these names stand for the slopes, the controls and their terms.
    taken = ["gamma", "beta_adjusted"] + ["beta"] * (var != "beta")
    taken += ["term"] * ("term" in posterior.dims and list(posterior["term"].values) != terms)
    posterior = posterior.rename({name: f"own_{name}" for name in taken if name in posterior.variables})
    return posterior.assign(beta=(("chain", "draw", "term"), slopes)).assign_coords(term=terms)


def judged(posterior: xr.Dataset, stats: xr.Dataset, origin: Origin, log: Log) -> dict[str, Any]:
    """The diagnostics, with warnings of poor chains and of priors at odds with the data."""
    watched = ["diverging"] + ["accepted"] * ("distance" in stats)
    # With several steps, a statistic has a value for each.
    own = stats[[name for name in watched if name in stats]]
    diagnostics = judge_chains(posterior, own, ["beta"], "Raise draws and tune.", log)
    if (fit := origin.fit) is None:
        return diagnostics
    terms = fit.study.terms
    draws = posterior["beta"].values.reshape(-1, len(terms))
    exact = origin.kind == "quasi-posterior"
    if (diagnostics["r_hat"] or 1.0) < _WORST_R_HAT:
        (warn_of_conflict if exact else warn_if_far)(fit.scale, terms, draws, log)
    if exact:
        warn_if_unbounded(fit.scale, terms, draws, log)
    else:
        warn_of_unbounded("Field errors", np.array(terms)[fit.scale.unbounded], log)
    left = np.mean(draws.var(axis=0) / fit.variance.covariance.diagonal())
    return fit.diagnostics | diagnostics | ({"shrinkage": max(1 - left, 0.0)} if exact else {})


@checked_keywords
def estimate_from(
    idata: Any, study: Study, *, var: str | dict[str, str] | None = None, label: str | None = None
) -> Estimate:
    """Turn your own model's draws into an `Estimate`, for `compare`, `response`, plots and the report.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Usually of a model that holds `effect` or `moment_likelihood`, or that one of our steps sampled.
    study : Study
    var : str or dict, optional
        The variable that holds the slopes, or the name of a variable for each term. By default the slopes
        that were given to this study's builder, or else "beta".
    label : str, optional
        The result's name in tables and plots.

    Returns
    -------
    Estimate
        It keeps all groups and variables, with the slopes in ``beta``. It warns of poor chains, of a prior
        that contradicts the data, and of a slope that neither of them bounds.
    """
    groups = {name: savable(own).copy(deep=True) for name, own in groups_with_posterior(idata).items()}
    log = Log()
    provenance = _provenance_of(groups, study, var)
    if provenance is not None and provenance.builder == "distance_model":
        # Moments of the user's own are functions, which draws cannot keep.
        if not provenance.options["options"].get("extra_moments") or "distance" not in groups.get(
            "sample_stats", ()
        ):
            return _of_distance(groups, provenance.options, study, label)
        provenance = None
    origin = _origin(groups, provenance, study, log)
    if origin.fit and origin.kind == "quasi-posterior":
        study = origin.fit.study
    if var is None:
        recorded = provenance is not None and provenance.variable in groups["posterior"]
        var = provenance.variable if provenance and (recorded or len(provenances(groups)) > 1) else "beta"
    posterior = _with_beta(groups["posterior"], var, study.terms)
    stats = groups.get("sample_stats", xr.Dataset())
    diagnostics = judged(posterior, stats, origin, log)
    label = origin.label if label is None else str(label)
    posterior.attrs = {"draws_are": f"{label}: a {origin.kind}"}
    return Estimate.from_study(
        study,
        table_of_draws(posterior),
        log,
        method="own-model",
        label=label,
        kind=origin.kind,
        assumption=origin.assumption,
        settings=origin.settings | {"draws": posterior.sizes["draw"], "chains": posterior.sizes["chain"]},
        diagnostics=diagnostics,
        groups=groups | {"posterior": posterior},
        periods=origin.fit.periods if origin.fit else None,
    )
