"""Builders for the outcome regression, and for the whole joint model."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_misalign.bayesian.builders.field import SCALES, GaussianField, gaussian_field
from bayes_misalign.bayesian.builders.priors import FAMILIES, Likelihood
from bayes_misalign.bayesian.builders.process import CHEAPER, check_periods, period_sizes
from bayes_misalign.bayesian.builders.regression import Basis, OutcomeRegression
from bayes_misalign.bayesian.builders.scope import Priors, Scope, run_builder
from bayes_misalign.bayesian.pymc_compat import pm
from bayes_misalign.core.errors import InputError, Log, check_size
from bayes_misalign.core.options import check_choice, checked_keywords
from bayes_misalign.inference.error_models import Errors, error_groups, warn_of_weights
from bayes_misalign.study.study import Study

FIELD_PARAMETERS = (
    "mean",
    "trend",
    "shared_trend",
    "sills",
    *SCALES,
    *(f"lasting_{name}" for name in SCALES),
)


def needs_latent(study: Study, family: str, basis: Basis | None) -> bool:
    """Not for a Gaussian outcome that is linear in each field at a point and in a period of its own."""
    imputation = study.imputation
    periods = np.unique(study.imputation.cells.period)
    rising = all((np.diff(blocks[periods]) > 0).all() for blocks in imputation.timeline.reads.values())
    return family != "gaussian" or bool(basis) or bool(imputation.restriction) or not rising


@checked_keywords
def outcome_regression(
    study: Study,
    gp: GaussianField | Sequence[GaussianField],
    *,
    name: str | None = None,
    errors: Errors = "independent",
    cluster: str | None = None,
    family: Likelihood = "gaussian",
    trials: str | int | None = None,
    basis: Basis | None = None,
    latent: bool | None = None,
    priors: Priors | None = None,
) -> OutcomeRegression:
    """Add the slopes, controls, error model and the outcomes' likelihood.

    Parameters
    ----------
    study : Study
        Its formula may hold lags, offsets and functions of the fields.
    gp : GaussianField or list of GaussianField
        From `gaussian_field`, one for each of the study's fields.
    name : str, optional
        Prefixes its variables and dims, so that several outcomes can share a model.
    errors : {"independent", "cluster", "spatial"}
    cluster : str, optional
        A column of groups that each get a random intercept, under "cluster" or "spatial" errors.
    family : {"gaussian", "student_t", "bernoulli", "binomial", "poisson", "negative_binomial"}
        With the identity, logit or log link.
    trials : str or int, optional
        The binomial's column of trials, or their number.
    basis : dict, optional
        Further effects of the true covariate, by name, such as ``{"rain^2": lambda r: r**2}``. Each
        function must work on arrays and on tensors.
    latent : bool, optional
        Keep the true covariate as variables. By default it is integrated out where that is possible: for
        a Gaussian outcome that is linear in the fields at points, without lags.
    priors : dict, optional
        For beta, intercept, gamma, sigma, error_sills, error_sd, error_range, cluster_sd, alpha, nu, or a
        fixed effect such as effect_district; given as in `gaussian_field`.

    Returns
    -------
    OutcomeRegression
    """
    check_choice("family", family, FAMILIES)
    scope = Scope.here(name)
    log = Log()
    offered = list(gp) if isinstance(gp, Sequence) else [gp]
    fields = [
        item
        for field in study.without_spans("The joint model").kriged_fields("outcome_regression")
        for item in offered
        if getattr(item, "field", None) is field
    ]
    if len(fields) != len(study.fields) or len(offered) != len(fields):
        raise InputError(
            "gp must come from the study's own fields, one for each: gaussian_field(study.field)."
        )
    if (trials is None) == (family == "binomial"):
        raise InputError('trials= and family="binomial" go together.')
    if basis:
        study.only_covariate("basis=")
    if (needed := needs_latent(study, family, basis)) and latent is False:
        raise InputError(
            "Only a Gaussian outcome that is linear in the covariate can do without latent values."
        )
    cells = study.imputation.cells
    latent = bool(needed or latent)
    by_row = np.bincount(cells.period[study.imputation.of_row])
    if not latent:
        check_size("The Gaussian model", "rows in a period, in a PyMC model", by_row.max(), CHEAPER)
    sizes = [np.bincount(sites.period) for sites in cells.sites] if latent else [by_row]
    check_periods(max(sizes, key=lambda own: own.max()))
    for item in fields:
        item.check_separable()
    warn_of_weights(study.linear, log)
    options = {
        "errors": errors,
        "groups": error_groups(study, errors, cluster, log, both=True),
        "family": family,
        "trials": trials,
    }
    built = run_builder(
        OutcomeRegression,
        scope,
        fields,
        study=study,
        basis=dict(basis or {}),
        latent=latent,
        priors=dict(priors or {}),
        log=log,
        **options,
    )
    scope.model.misaligned_regression = built
    return built


@checked_keywords
def joint_model(
    study: Study, *, errors: Errors = "spatial", priors: Priors | None = None, **options: Any
) -> Any:
    """Build the fields, the Kriging and the outcome regression as one PyMC model.

    Parameters
    ----------
    study : Study
    errors : {"spatial", "independent", "cluster"}
    priors : dict, optional
        For any parameter of `gaussian_field` or `outcome_regression`. With several fields, each one's
        parameters carry its name, as in ``rain_sill``.
    **options
        Passed to `outcome_regression`.

    Returns
    -------
    pymc.Model
    """
    # Before any field is built.
    for sizes in period_sizes(study):
        check_periods(sizes)
    others = dict(priors or {})
    fields = []
    with pm.Model(model=None) as model:
        for field in study.kriged_fields("joint_model"):
            name = re.sub(r"\W+", "_", field.term).strip("_") if len(study.fields) > 1 else None
            keys = {own: f"{name}_{own}" if name else own for own in FIELD_PARAMETERS}
            own = {own: others.pop(key) for own, key in keys.items() if key in others}
            fields.append(gaussian_field(field, name=name, priors=own))
        outcome_regression(study, fields, errors=errors, priors=others, **options)
    return model
