"""`estimate_from`: draws of the user's own model as an `Estimate`."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayes_misalign.bayesian.convergence import judge_chains
from bayes_misalign.bayesian.prior_checks import warn_if_unbounded, warn_of_conflict
from bayes_misalign.core.arviz_compat import groups_with_posterior, savable
from bayes_misalign.core.errors import InputError, Log, MisalignError, MisalignWarning, first_few
from bayes_misalign.core.options import check_choice, checked_keywords, suggestion
from bayes_misalign.estimate.intervals import table_of_draws
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.inference.field_fit import FieldFit
from bayes_misalign.inference.regression.families import MEANING
from bayes_misalign.methods.distance.choice import conditional_fit
from bayes_misalign.methods.distance.conditional import SAME_AS_KRIGE
from bayes_misalign.study.study import Study

# `moment_likelihood` leaves its fit among the model's data, under a name that ends so.
RECORDS = {"conditional": "_slopes_alone", "efficient": "_efficient_slopes"}


def record_of(fit: FieldFit) -> np.ndarray:
    """The family by number, whether the terms were calibrated, and Krig-and-regress's slopes."""
    return np.r_[list(MEANING).index(fit.stage.regression.family), fit.stage.calibrated, fit.scores.beta]


def in_order_of(terms: list[str], names: Sequence[Any]) -> list[int]:
    """Each term's position among `names`, which must be the terms. Spaces do not matter."""
    wanted, given = ([str(name).replace(" ", "") for name in own] for own in (terms, names))
    if unknown := [name for name, key in zip(names, given, strict=True) if key not in wanted]:
        raise InputError(f"There is no slope {unknown[0]!r}. {suggestion(unknown[0], terms)}")
    if absent := [term for term, key in zip(terms, wanted, strict=True) if key not in given]:
        raise InputError(f"Every slope is needed, and these are not given: {first_few(absent, 12)}.")
    return list(map(given.index, wanted))


def _recorded_fit(groups: Mapping[str, Any], study: Study, log: Log) -> tuple[str, FieldFit | None]:
    """The moments and the fit behind the model's `moment_likelihood`; no fit for a model without one."""
    records = [
        (moments, item.values)
        for name, item in groups.get("constant_data", {}).items()
        for moments, ending in RECORDS.items()
        if name.endswith(ending)
    ]
    for moments, record in (pair for pair in records if len(pair[1]) == 2 + len(study.terms)):
        family = list(MEANING)[int(record[0])]
        for calibrate in ("auto", bool(record[1])):
            own = Log()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", MisalignWarning)
                try:
                    fit = conditional_fit(study, moments, family, calibrate, own)
                except MisalignError:
                    continue
            if np.allclose(fit.scores.beta, record[2:], rtol=0, atol=1e-4 * fit.scale.se):
                log.repeat(own)
                return moments, fit
    if records:
        raise InputError(
            "These draws come from the moment_likelihood of another study. Give the one that was sampled."
        )
    return "", None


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
    labels = list(map(str, parts[0][parts[0].dims[-1]].values))
    return values[..., in_order_of(terms, labels)] if set(labels) == set(terms) else values


@checked_keywords
def estimate_from(
    idata: Any, study: Study, *, var: str | dict[str, str] = "beta", label: str = "Own priors"
) -> Estimate:
    """Turn your own model's draws into an `Estimate`, for `compare`, `response`, plots and the report.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Usually of a model that holds `moment_likelihood`.
    study : Study
    var : str or dict
        The variable that holds the slopes, or the name of a variable for each term.
    label : str
        The result's name in tables and plots.

    Returns
    -------
    Estimate
        It keeps all the model's variables, with the slopes in ``beta``. It warns of poor chains, of a prior
        that contradicts the data, and of a slope that neither of them bounds.
    """
    groups = groups_with_posterior(idata)
    log = Log()
    moments, fit = _recorded_fit(groups, study, log)
    study = fit.study if fit else study
    posterior = groups["posterior"].copy(deep=True)
    slopes = _slopes(posterior, var, study.terms)
    # In a result, these names stand for the slopes, the controls and their terms.
    taken = ["gamma", "beta_adjusted"] + ["beta"] * (var != "beta")
    taken += ["term"] * ("term" in posterior.dims and list(posterior["term"].values) != study.terms)
    posterior = posterior.rename({name: f"own_{name}" for name in taken if name in posterior.variables})
    posterior = posterior.assign(beta=(("chain", "draw", "term"), slopes)).assign_coords(term=study.terms)
    stats = savable(groups.get("sample_stats", xr.Dataset()))
    diagnostics = judge_chains(
        posterior, stats[list({"diverging"} & set(stats))], ["beta"], "Raise draws and tune.", log
    )
    kind = "posterior"
    assumption = "A credible interval: assumes your own model."
    settings = {}
    if fit is not None:
        draws = slopes.reshape(-1, len(study.terms))
        warn_of_conflict(fit.scale, study.terms, draws, log)
        warn_if_unbounded(fit.scale, study.terms, draws, log)
        kind = "quasi-posterior"
        assumption = f"{fit.assumption}{SAME_AS_KRIGE * (moments == 'conditional')} The priors are your own."
        settings = {"moments": moments} | fit.stage.settings
        diagnostics = fit.diagnostics | diagnostics
    posterior.attrs = {"draws_are": f"{label}: a {kind}"}
    return Estimate.from_study(
        study,
        table_of_draws(posterior),
        log,
        method="own-model",
        label=str(label),
        kind=kind,
        assumption=assumption,
        settings=settings | {"draws": slopes.shape[1], "chains": slopes.shape[0]},
        diagnostics=diagnostics,
        groups={"posterior": posterior} | ({"sample_stats": stats} if len(stats) else {}),
        periods=fit.periods if fit else None,
    )
