"""The paper's chain from a study to its solution: moments, covariance, weights, distance, minimum."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from bayes_misalign.core.errors import ConvergenceWarning, IdentificationError, Log, warn
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.field.covariance import NUMPY
from bayes_misalign.moments.algebra import MomentAlgebra
from bayes_misalign.moments.corrections import Anchor, NullImposed, Steady
from bayes_misalign.moments.covariance import MomentCovariance, moment_covariance, stretch
from bayes_misalign.moments.distance import Distance
from bayes_misalign.moments.forms import MomentSet, lag_bins
from bayes_misalign.moments.minimum import Minimum, Region, minimise, overidentification, sandwich
from bayes_misalign.moments.moments import Moments, ridge_moment
from bayes_misalign.moments.options import DistanceOptions
from bayes_misalign.moments.residual_law import ResidualLaw
from bayes_misalign.moments.weights import weight_root
from bayes_misalign.study.study import Study
from bayes_misalign.two_step import field_errors
from bayes_misalign.two_step.checks import check_first_stage
from bayes_misalign.two_step.error_model import ERROR_WORDS
from bayes_misalign.two_step.regression import Regression
from bayes_misalign.two_step.score import FEWEST_PERIODS, count_periods


@dataclass(frozen=True, eq=False)
class Solution:
    """All that minimum distance reports, and all that the samplers need.

    Attributes
    ----------
    distance : Distance
        With the samplers' corrections, which leave the minimum where it is.
    vcov, linear, quadratic, df : ndarray
        The slopes' covariance, and the shape of their intervals.
    """

    options: DistanceOptions
    distance: Distance
    region: Region
    minimum: Minimum
    covariance: MomentCovariance
    vcov: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray
    df: np.ndarray
    assumption: str
    diagnostics: dict[str, Any]
    log: Log

    @property
    def moments(self) -> Moments:
        """The moments, and the layout of phi."""
        return self.distance.moments

    @property
    def settings(self) -> dict[str, Any]:
        """The options, as recorded in a result."""
        return asdict(replace(self.options, extra_moments=())) | {
            "extra_moments": [m.name for m in self.options.extra_moments]
        }


def solve(study: Study, options: dict[str, Any], seed: int, progressbar: bool) -> Solution:
    """Solve a study, or reuse its last solution so that several methods share the work."""
    study.only_covariate("Minimum distance, like the samplers built on it,")
    checked = DistanceOptions.checked(options)
    key = (checked, seed if checked.simulates else None)
    # A user's functions may answer differently each time, so they are never trusted to a cache.
    if not checked.extra_moments and study.cache.get("solution", (None,))[0] == key:
        for message in study.cache["solution"][1].log.warnings:
            warn(message)
        return study.cache["solution"][1]
    with blas_threads(study.largest_period):
        solution = _solve(study, checked, seed, progressbar)
    if not checked.extra_moments:
        study.cache["solution"] = key, solution
    return solution


def _solve(study: Study, options: DistanceOptions, seed: int, progressbar: bool) -> Solution:
    field, log, free = study.field, Log(), options.errors is None
    regression, (bins, cross_bins) = Regression(study, study.regressors), lag_bins(field, options)
    forms = MomentSet(regression, bins, options.form, cross_bins, options.moments, free)
    law = ResidualLaw(regression, options.errors or "independent", options.cluster, log, progressbar)
    algebra, reference = (
        MomentAlgebra(forms, law, progressbar, options.weights == "blocks"),
        field_errors.plain_variance(study),
    )
    extras = [*options.extra_moments]
    extras += [ridge_moment(field.covariance)] * (
        not field.levels_off and {"sill", "range"} <= {*field.scale_parameters}
    )

    stretches = stretch(reference) if free else np.ones(len(study.terms))
    covariance = moment_covariance(forms, algebra, law, stretches, extras, options, seed)
    moments = _moments(study, forms, algebra, covariance, extras)
    distance = Distance(moments, weight_root(options.weights, covariance.modelled, algebra.at_zero))
    unit = np.sqrt(regression.bread.diagonal() * (regression.y @ regression.y))
    region = Region.around(
        regression.beta, unit, field.covariance.working(moments.names), len(moments.nuisance)
    )
    if len(distance.root) < len(region.start):
        raise IdentificationError(
            f"{len(distance.root)} usable moments cannot identify {len(region.start)} parameters. Raise "
            "cutoff= or bins=."
        )
    sd = np.sqrt(np.maximum(covariance.modelled.diagonal(), 1e-300))
    _check_grid(distance, region.start, algebra.at_estimate[: forms.used], sd, log)
    if options.moments == "kriging" and moments.names:
        tangent = -distance.jacobian(region.start, region.scale)[: forms.used, moments.logs].T
        distance = replace(distance, anchor=Anchor(region.start[moments.logs], tangent))
    minimum = minimise(distance, region, sd)
    vcov, linear, quadratic = sandwich(
        minimum, covariance, regression.beta, regression.bread if free else None
    )

    if free and options.moments == "kriging" and count_periods(study.imputation) >= FEWEST_PERIODS:
        factor = _expected_over_realised(distance, minimum, forms, algebra)
        vcov, linear, quadratic = vcov * np.outer(factor, factor), linear * factor**2, quadratic * factor**2

    df = reference.df if free else np.full(len(linear), np.inf)
    if options.moments == "kriging":
        per_slope = np.vstack(distance.of_field(minimum.point[None, moments.logs])[1])
        distance = replace(distance, steady=Steady(minimum.point[: len(linear)], per_slope))
    if free:
        distance = replace(
            distance, null=_null_imposed(minimum, covariance, vcov.diagonal(), linear, quadratic, df)
        )
        field_errors.warn_of_fixed_patterns(study, reference, log)
    diagnostics = {
        "minimum_distance": minimum.value,
        "overidentification": overidentification(minimum, covariance.modelled, region.scale),
        "field_params": dict(zip(moments.names, np.exp(minimum.point[moments.logs]), strict=True)),
        "moments": len(distance.root),
        "moment_z": dict(zip(moments.labels, minimum.gaps / sd, strict=True)),
        "error_model": law.params,
        "kappa": dict(zip(study.terms, covariance.kappa, strict=True)),
        "stretch": dict(zip(study.terms, stretches, strict=True)),
    }
    assumption = field_errors.ASSUMPTIONS[reference.form]
    if not free:
        assumption = f"Assumes the field's fitted model and {ERROR_WORDS[str(options.errors)]}."
    options = replace(options, cutoff=bins.edges[-1], cross_cutoff=cross_bins.edges[-1])
    solution = Solution(
        options,
        distance,
        region,
        minimum,
        covariance,
        vcov,
        linear,
        quadratic,
        df,
        assumption,
        diagnostics,
        log,
    )
    _judge(study, solution)
    diagnostics |= check_first_stage(study, log)
    return solution


def _moments(
    study: Study, forms: MomentSet, algebra: MomentAlgebra, covariance: MomentCovariance, extras: list
) -> Moments:
    specs, data = forms.specs[: forms.used], (study.y, study.field.stations.values)
    values = [float(m.statistic(*data) if callable(m.statistic) else m.statistic) for m in extras]
    # The outcomes' own variance, one free factor for each slope's cross-variogram.
    nuisance = np.array(
        [covariance.squares * [spec.slope == j for spec in specs] for j in range(len(study.terms))]
    )
    return Moments(
        study.terms,
        study.field.scale_parameters,
        study.field.covariance,
        [*map(forms.name, specs), *(m.name for m in extras)],
        np.r_[algebra.observed[: forms.used], values],
        algebra.expectations.first(forms.used),
        extras,
        nuisance[nuisance.any(axis=1)],
    )


def _expected_over_realised(
    distance: Distance, minimum: Minimum, forms: MomentSet, algebra: MomentAlgebra
) -> np.ndarray:
    """By slope, E[x'x] / x'x.

    The sandwich divides the score by the first, but the estimate follows Krig-and-regress, which divides by
    the second. On a real panel the two stay apart however many periods there are.
    """
    per_slope = distance.of_field(minimum.point[None, distance.moments.logs])[1]
    rows = [row for row, spec in enumerate(forms.specs) if spec.kind == "kriging"]
    return np.abs([own[0, row] for own, row in zip(per_slope, rows, strict=True)] / algebra.realised)


def _null_imposed(
    minimum: Minimum,
    covariance: MomentCovariance,
    variance: np.ndarray,
    linear: np.ndarray,
    quadratic: np.ndarray,
    df: np.ndarray,
) -> NullImposed:
    influence = minimum.influence[: len(variance)]
    implied = ((influence @ covariance.modelled) * influence).sum(axis=1)
    # Draws have no degrees of freedom, so they take the t's width at 95%.
    se = np.sqrt(variance) * np.where(
        np.isfinite(df), stdtrit(np.minimum(df, 1e9), 0.975) / ndtri(0.975), 1.0
    )
    return NullImposed(minimum.point, np.sqrt(implied) / se, se, linear / variance, quadratic / variance)


def _check_grid(distance: Distance, start: np.ndarray, exact: np.ndarray, sd: np.ndarray, log: Log) -> None:
    moments = distance.moments
    constant, per_slope = moments.of_field(start[None, moments.logs], NUMPY)
    gridded = constant[0] + start[: len(per_slope)] @ (
        np.vstack(per_slope) - moments.expectations.offsets[:, 1:].T
    )
    if (np.abs(gridded - exact) > 0.05 * sd[: len(exact)] + 1e-12).any():
        log.warn(
            "The stations' covariance is so near singular that the moments' expectations lose accuracy. "
            "Allow a nugget, or use a rougher family."
        )


def _judge(study: Study, solution: Solution) -> None:
    """Note what was held, and warn where the minimum cannot be trusted."""
    field, log, minimum, moments = study.field, solution.log, solution.minimum, solution.moments
    if held := field.held_parameters:
        log.note(f"{', '.join(held)}: held at the first stage's estimate, without its uncertainty.")
    if len(field.fits) > 1:
        log.note("The periods' parameters move by common factors, in the first stage's proportions.")
    if field.lasting is not None and not study.absorbs[0]:
        log.note(
            "The moments take the slope from the periods' anomalies alone, and not from the lasting pattern."
        )
    logs, anchor = minimum.point[moments.logs], solution.distance.anchor
    if anchor is not None and (np.abs(logs - anchor.near(logs, NUMPY)) > 0.1).any():
        log.note(
            "The moments pull the field's parameters far from the first stage, where their expectations "
            "are continued along a tangent, so those parameters are approximate."
        )
    if not minimum.converged:
        log.warn("Minimum distance did not converge.", ConvergenceWarning)
    flagged = np.array(moments.parameter_names)[solution.region.near_bounds(minimum.point[None], 1e-3)]
    if reached := [name for name in flagged if name != "nugget"]:
        log.warn(
            f"The minimum-distance estimate of {', '.join(reached)} is at its bound, far from the first "
            "stage's: these moments identify it poorly.",
            ConvergenceWarning,
        )
    se, panel = np.sqrt(solution.vcov.diagonal()), count_periods(study.imputation) >= FEWEST_PERIODS
    if (test := solution.diagnostics["overidentification"])["df"] > 0 and test["p_value"] < 0.01:
        # Real fields are never quite Gaussian, so the test rejects. It matters once the misfit moves a slope.
        moved = (np.abs(minimum.point - solution.region.start)[: len(se)] > se).any()
        (log.warn if moved or solution.options.extra_moments else log.note)(
            f"The moments reject the model (overidentification statistic {test['statistic']:.1f} on "
            f"{test['df']} degrees of freedom): the field is not as modelled, or the outcome follows it "
            "differently at different distances. See plot_cross_covariance."
        )
    if panel and solution.options.errors is not None:
        field_errors.warn_if_short_of(
            field_errors.plain_variance(study), se, "Minimum distance with an error model", log
        )
