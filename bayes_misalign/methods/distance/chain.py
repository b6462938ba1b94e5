"""The paper's chain from a study to its solution: moments, covariance, weights, distance, minimum."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_misalign.core.errors import Log
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.core.projection import Effect
from bayes_misalign.inference.calibration.checks import check_first_stage
from bayes_misalign.inference.field_fit import FieldFit, unchecked_fit
from bayes_misalign.inference.likelihood.error_model import ERROR_WORDS, error_groups
from bayes_misalign.inference.scales import slope_by_scale
from bayes_misalign.methods.distance.distance import Distance
from bayes_misalign.methods.distance.minimum import Region, minimise, overidentification, sandwich
from bayes_misalign.methods.distance.solution import Solution, check_distance, judge
from bayes_misalign.methods.moments import corrections
from bayes_misalign.methods.moments.algebra import MomentAlgebra
from bayes_misalign.methods.moments.covariance import moment_covariance
from bayes_misalign.methods.moments.forms import MomentSet, lag_bins
from bayes_misalign.methods.moments.moments import collect_moments
from bayes_misalign.methods.moments.options import DistanceOptions
from bayes_misalign.methods.moments.residual_law import ResidualLaw
from bayes_misalign.methods.moments.weights import weight_root
from bayes_misalign.study.study import Study


def solve(study: Study, options: dict[str, Any], seed: int, progressbar: bool) -> Solution:
    """Solve a study of one plain field, or reuse its last solution so that several methods share the work."""
    checked = DistanceOptions.checked(options)
    # A user's functions may answer differently each time, so they are never trusted to a cache.
    if checked.extra_moments:
        return _judged(study, checked, seed, progressbar, Log())
    key = (checked, seed if checked.simulates else None)
    return study.cache.result(_judged, study, checked, seed, progressbar, options=key, log=Log())


def _judged(study: Study, options: DistanceOptions, seed: int, progressbar: bool, log: Log) -> Solution:
    groups = error_groups(study, options.errors or "independent", options.cluster, log)
    with blas_threads(study.largest_period):
        fit = unchecked_fit(study, "gaussian", False, log)
        stage = fit.stage
        solution = _solve(fit, groups, options, seed, log, progressbar)
        judge(solution, fit, study.absorbs.places)
        solution.diagnostics.update(
            check_first_stage(study, stage, log), slope_by_scale=slope_by_scale(stage)
        )
    return solution


def _solve(
    fit: FieldFit,
    groups: Effect | None,
    options: DistanceOptions,
    seed: int,
    log: Log,
    progressbar: bool,
) -> Solution:
    stage = fit.stage
    regression = stage.regression
    (covariate,) = stage.covariates
    free = options.errors is None
    field = covariate.field
    terms = regression.model.terms
    bins, cross_bins = lag_bins(field, options)
    options = replace(options, cutoff=bins.edges[-1], cross_cutoff=cross_bins.edges[-1])
    forms = MomentSet(regression, covariate, bins, options.form, cross_bins, options.moments, free)
    law = ResidualLaw(regression, covariate, options.errors or "independent", groups, log, progressbar)
    algebra = MomentAlgebra(forms, law, progressbar, options.weights == "blocks")
    extras = [*options.extra_moments, *corrections.ridge(field)]
    stretches = corrections.stretch(fit) if free else np.ones(len(terms))

    covariance = moment_covariance(forms, algebra, law, stretches, extras, options, seed)
    moments = collect_moments(forms, algebra, covariance.squares, extras)
    distance = Distance(moments, weight_root(options.weights, covariance.modelled, algebra.at_zero))
    unit = np.sqrt(regression.bread.diagonal() * (regression.y @ regression.y))
    logs = field.covariance.working(moments.names)
    sd = covariance.sd
    region = Region.around(regression.beta, unit, logs, len(moments.nuisance))
    check_distance(distance, region.start, algebra.at_estimate[: forms.used], sd, log)
    if options.moments == "kriging" and moments.names:
        tangent = -distance.jacobian(region.start, region.scale)[: forms.used, moments.logs].T
        distance = replace(distance, anchor=corrections.Anchor(logs, tangent))
    minimum = minimise(distance, region, sd)
    vcov, linear, quadratic = sandwich(
        minimum, covariance, regression.beta, regression.bread if free else None
    )

    df = fit.variance.df if free else np.full(len(terms), np.inf)
    if options.moments == "kriging":
        per_slope = np.vstack(distance.of_field(minimum.point[None, moments.logs])[1])
        distance = replace(distance, steady=corrections.Steady(minimum.point[: len(terms)], per_slope))
        if free and stage.imputation.on_panel:
            factor = corrections.realised(per_slope[:, forms.kriging_rows].diagonal(), algebra.realised)
            vcov = vcov * np.outer(factor, factor)
            linear = linear * factor**2
            quadratic = quadratic * factor**2
    if free:
        influence = minimum.influence[: len(terms)]
        implied = ((influence @ covariance.modelled) * influence).sum(axis=1)
        null = corrections.NullImposed.of(minimum.point, implied, vcov.diagonal(), linear, quadratic, df)
        distance = replace(distance, null=null)

    diagnostics = {
        "minimum_distance": minimum.value,
        "overidentification": overidentification(minimum, covariance.modelled, region.scale),
        "field_params": dict(zip(moments.names, np.exp(minimum.point[moments.logs]), strict=True)),
        "moments": len(distance.root),
        "moment_z": dict(zip(moments.labels, minimum.gaps / sd, strict=True)),
        "error_model": law.params,
        "kappa": dict(zip(terms, covariance.kappa, strict=True)),
        "stretch": dict(zip(terms, stretches, strict=True)),
    }
    assumption = fit.assumption
    if not free:
        assumption = f"Assumes the field's fitted model and {ERROR_WORDS[str(options.errors)]}."
    links = distance, region, minimum, covariance
    return Solution(options, *links, vcov, linear, quadratic, df, assumption, diagnostics, log)
