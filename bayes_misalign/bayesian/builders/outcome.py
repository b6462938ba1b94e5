"""Builders for the outcome regression, and for the whole joint model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logit

from bayes_misalign.bayesian.builders.field import (
    LATENT_JITTER,
    GaussianField,
    Kriged,
    gaussian_field,
    krige_sites,
    parameter,
    period_name,
)
from bayes_misalign.bayesian.builders.priors import Prior, effect_levels, effect_name, outcome_priors
from bayes_misalign.bayesian.builders.user_priors import Priors, check_priors, current_model
from bayes_misalign.bayesian.pymc_compat import pm, pt
from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.options import check_choice, checked_keywords
from bayes_misalign.study.study import Study
from bayes_misalign.two_step.error_model import centred_controls, error_groups, warn_of_weights

FAMILIES = ("gaussian", "bernoulli", "poisson", "negative_binomial")
FIELD_PARAMETERS = ("mean", "trend", "sill", "range", "nugget")
Basis = Mapping[str, Callable[[Any], Any]]


@dataclass(frozen=True)
class PeriodOutcomes:
    """One period's outcomes with the field integrated out: their rows, slopes, residuals and covariance."""

    rows: np.ndarray
    slope: Any
    residual: Any
    covariance: Any


@dataclass(frozen=True)
class OutcomeRegression:
    """The regression inside a model, as `outcome_regression` returns it.

    Attributes
    ----------
    beta : tensor
    predictor : tensor
        The linear predictor of each row; without latent values, at the Kriging mean.
    kriged : Kriged
    """

    study: Study
    beta: Any
    predictor: Any
    kriged: Kriged
    periods: dict[int, PeriodOutcomes]
    independent: Any
    log: Log


def _link_centre(study: Study, family: str) -> float | None:
    """Check that the outcome suits the family; give its typical linear predictor."""
    y = study.y
    if family == "gaussian":
        return None
    bad = ~np.isin(y, [0, 1]) if family == "bernoulli" else (y < 0) | (y % 1 != 0)
    if bad.any():
        wanted = "0 or 1" if family == "bernoulli" else "a count"
        raise InputError(
            f"family={family!r} needs {study.outcome} to be {wanted}; see rows {first_few(study.index[bad])}."
        )
    if study.weight_column is not None:
        raise InputError(f"family={family!r} takes no weights.")
    return float(logit(y.mean()) if family == "bernoulli" else np.log(y.mean()))


@checked_keywords
def outcome_regression(
    study: Study,
    gp: GaussianField,
    *,
    errors: str = "independent",
    cluster: str | None = None,
    family: str = "gaussian",
    basis: Basis | None = None,
    latent: bool | None = None,
    priors: Priors | None = None,
) -> OutcomeRegression:
    """Add the slopes, controls, error model and the outcomes' likelihood.

    Parameters
    ----------
    study : Study
    gp : GaussianField
        From ``gaussian_field(study.field)``.
    errors : {"independent", "cluster", "spatial"}
    cluster : str, optional
        The column for ``errors="cluster"``.
    family : {"gaussian", "bernoulli", "poisson", "negative_binomial"}
        With the identity, logit or log link.
    basis : dict, optional
        Further effects of the true covariate, by name, such as ``{"rain^2": lambda r: r**2}``. Each
        function must work on arrays and on tensors.
    latent : bool, optional
        Keep the true covariate as variables. By default only when `family` or `basis` needs it; else
        it is integrated out.
    priors : dict, optional
        For beta, intercept, gamma, sigma, error_sd, error_range, cluster_sd, alpha, or a fixed effect
        such as effect_district; given as in `gaussian_field`.

    Returns
    -------
    OutcomeRegression
    """
    check_choice("family", family, FAMILIES)
    model, log, basis = current_model(), Log(), dict(basis or {})
    sites, groups = study.only_covariate("A PyMC model").sites, error_groups(study, errors, cluster, log)
    if gp.field is not study.field:
        raise InputError("gp must come from the study's own field: gaussian_field(study.field).")
    needs_latent = family != "gaussian" or bool(basis)
    if needs_latent and latent is False:
        raise InputError(
            "Only a Gaussian outcome that is linear in the covariate can do without latent values."
        )
    latent = bool(needs_latent or latent)
    if not latent:
        largest = int(np.bincount(sites.block[sites.of_row]).max())
        check_size(
            "The Gaussian model", "rows in a period, in a PyMC model", largest, "Use sample_posterior."
        )
    warn_of_weights(study, log)

    kriged_now = study.field.krige(sites)[sites.of_row]
    regressors = np.column_stack([study.regressors, *(function(kriged_now) for function in basis.values())])
    defaults = outcome_priors(study, errors, regressors, _link_centre(study, family))
    if family != "gaussian":
        del defaults["sigma"]
    if family == "negative_binomial":
        defaults["alpha"] = Prior(np.log(5.0), 1.5, True)
    given = check_priors(priors, defaults)

    def add(name: str, dim: str | None = None, labels: Any = None) -> Any:
        if dim is not None:
            model.add_coord(dim, labels)
        return parameter(name, defaults[name], given, (dim,) if dim else ())

    model.add_coord("row", row_labels(study))
    beta, (intercept, controls, control_names) = (
        add("beta", "term", study.terms + list(basis)),
        centred_controls(study),
    )
    rest = add("intercept") - pt.dot(regressors.mean(axis=0), beta) if intercept else 0.0
    if control_names:
        rest = rest + pt.dot(controls, add("gamma", "control", control_names))
    for effect in study.effects:
        name, depth = effect_name(effect.name), effect.values.shape[1]
        levels = add(name, f"{name}_level", effect_levels(effect)).reshape((len(effect.labels), depth))
        rest = rest + (levels[effect.codes] * effect.values).sum(axis=1)
    if groups is not None:
        model.add_coord("cluster", groups.labels)
        rest = rest + add("cluster_sd") * pm.Normal("cluster_z", dims="cluster")[groups.codes]
    scales: dict[str, Any] = {
        name: add(name) for name in ("sigma", "alpha", "error_sd", "error_range") if name in defaults
    }

    def spatial(points: np.ndarray) -> Any:
        return scales["error_sd"] ** 2 * pt.exp(-cdist(points, points) / scales["error_range"])

    kriged = krige_sites(gp, sites, latent, "true_value", "row")
    slope, periods, independent = pt.dot(study.modifiers, beta[: len(study.terms)]), {}, None
    predictor = rest + slope * (kriged.latent if latent else kriged.mean)
    if latent:
        for index, function in enumerate(basis.values(), len(study.terms)):
            predictor = predictor + beta[index] * function(kriged.latent)
        if errors == "spatial":
            shocks, parts = pm.Normal("error_z", shape=len(sites)), []
            for _, at in sites.by_period():
                padding = LATENT_JITTER * scales["error_sd"] ** 2 * np.eye(at.stop - at.start)
                parts.append(pt.linalg.cholesky(spatial(sites.points[at]) + padding) @ shocks[at])
            predictor = predictor + pt.concatenate(parts)[sites.of_row]
        independent = _observe(study, family, predictor, scales)
    else:
        for period, at in sites.by_period():
            rows = np.flatnonzero(sites.block[sites.of_row] == period)
            site, name = sites.of_row[rows] - at.start, period_name(study.field, "outcome", period)
            covariance = kriged.covariances[period][site][:, site] * pt.outer(slope[rows], slope[rows])
            covariance = covariance + scales["sigma"] ** 2 * np.diag(study.root_weights[rows] ** -2)
            if errors == "spatial":
                covariance = covariance + spatial(sites.points[at][site])
            dims = "row" if len(rows) == len(study) else None
            pm.MvNormal(name, predictor[rows], covariance, observed=study.y[rows], dims=dims)
            periods[period] = PeriodOutcomes(rows, slope[rows], study.y[rows] - predictor[rows], covariance)
    model.misaligned_regression = OutcomeRegression(study, beta, predictor, kriged, periods, independent, log)
    return model.misaligned_regression


def row_labels(study: Study) -> np.ndarray:
    """The kept rows' labels, or their positions where labels repeat or are not plain."""
    plain = study.index.is_unique and study.index.nlevels == 1
    if plain and study.index.dtype.kind in "iu":
        return study.index.to_numpy()
    return np.array(study.index, dtype=str) if plain else np.arange(len(study))


def _observe(study: Study, family: str, predictor: Any, scales: Mapping[str, Any]) -> Any:
    """Add outcomes that are independent given the latent values."""
    data: dict[str, Any] = {
        "observed": study.y if family == "gaussian" else study.y.astype(int),
        "dims": "row",
    }
    if family == "gaussian":
        outcome = pm.Normal("outcome", predictor, scales["sigma"] / study.root_weights, **data)
    elif family == "bernoulli":
        outcome = pm.Bernoulli("outcome", logit_p=predictor, **data)
    elif family == "poisson":
        outcome = pm.Poisson("outcome", pt.exp(predictor), **data)
    else:
        outcome = pm.NegativeBinomial("outcome", mu=pt.exp(predictor), alpha=scales["alpha"], **data)
    return outcome


def joint_model(
    study: Study, *, errors: str = "spatial", priors: Priors | None = None, **options: Any
) -> Any:
    """Build the field, the Kriging and the outcome regression as one PyMC model.

    Parameters
    ----------
    study : Study
    errors : {"spatial", "independent", "cluster"}
    priors : dict, optional
        For any parameter of `gaussian_field` or `outcome_regression`.
    **options
        Passed to `outcome_regression`.

    Returns
    -------
    pymc.Model
    """
    own = {name: prior for name, prior in (priors or {}).items() if name in FIELD_PARAMETERS}
    others = {name: prior for name, prior in (priors or {}).items() if name not in own}
    with pm.Model(model=None) as model:
        outcome_regression(
            study, gaussian_field(study.field, priors=own), errors=errors, priors=others, **options
        )
    return model
