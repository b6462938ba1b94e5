"""The paper's distance: its minimum, and the solution that the methods read."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtrc

from bayes_misalign.core.errors import ConvergenceWarning, IdentificationError, Log
from bayes_misalign.core.projection import Effect
from bayes_misalign.core.work import blas_threads
from bayes_misalign.estimate.intervals import NormalScale
from bayes_misalign.field.covariance import NUMPY
from bayes_misalign.inference.error_models import ERROR_WORDS, error_groups
from bayes_misalign.inference.field_fit import (
    FieldFit,
    check_first_stage,
    unchecked_fit,
    warn_if_short_of,
    warn_of_fixed_patterns,
)
from bayes_misalign.inference.scales import slope_by_scale
from bayes_misalign.methods.moments import corrections
from bayes_misalign.methods.moments.algebra import MomentAlgebra, ResidualLaw
from bayes_misalign.methods.moments.corrections import Anchor, NullImposed, Steady
from bayes_misalign.methods.moments.covariance import (
    MomentCovariance,
    moment_covariance,
    weight_root,
    whitener,
)
from bayes_misalign.methods.moments.forms import MomentSet, lag_bins
from bayes_misalign.methods.moments.options import DistanceOptions, Moments, collect_moments
from bayes_misalign.study.study import Study

# The fourth link: the distance l(phi) = g(phi)' B g(phi), where g is observed less expected moments.


@dataclass(frozen=True, eq=False)
class Distance:
    """The paper's distance, with any of the three corrections. It takes trial values of phi in rows."""

    moments: Moments
    root: np.ndarray
    anchor: Anchor | None = None
    null: NullImposed | None = None
    steady: Steady | None = None

    def of_field(self, logs: Any, xp: Any = NUMPY) -> tuple[Any, list[Any]]:
        """The expectations' part without slopes, and that per unit of each."""
        if self.anchor is None:
            return self.moments.of_field(logs, xp)
        near = self.anchor.near(logs, xp)
        constant, per_slope = self.moments.of_field(near, xp)
        return constant + (logs - near) @ self.anchor.tangent, per_slope

    def gaps(self, points: Any, xp: Any = NUMPY) -> Any:
        """g, as (points, moments)."""
        points = points if self.null is None else self.null(points, xp)
        beta = points[:, : len(self.moments.terms)]
        expected, per_slope = self.of_field(points[:, self.moments.logs], xp)
        if self.steady is not None:
            expected = expected + (beta - self.steady.beta) @ self.steady.per_slope
            beta = self.steady.beta[None]
        expected = expected + sum(part * beta[:, j, None] for j, part in enumerate(per_slope))
        return self.moments.observed - self.moments.completed(expected, points, xp)

    def __call__(self, points: Any, xp: Any = NUMPY) -> Any:
        return ((self.gaps(points, xp) @ self.root.T) ** 2).sum(axis=1)

    def jacobian(self, point: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The derivative of g, by central differences on each parameter's own scale."""
        moves = 1e-3 * np.diag(scale)
        up, down = np.split(self.gaps(np.vstack([point + moves, point - moves])), 2)
        return (up - down).T / (2e-3 * scale)


# The fifth link: the distance's minimum, and Corollary 1's sandwich there.

LOG_REACH = 4.0
SLOPE_REACH = 50.0


@dataclass(frozen=True, eq=False)
class Region:
    """Where phi is sought: the two-step estimates, each parameter's scale, and (2, parameters) bounds."""

    start: np.ndarray
    scale: np.ndarray
    bounds: np.ndarray

    @classmethod
    def around(cls, beta: np.ndarray, unit: np.ndarray, logs: np.ndarray, nuisances: int) -> "Region":
        """`unit` is the slope at which the field alone would explain all of the outcome's variance."""
        start = np.r_[beta, logs, np.ones(nuisances)]
        ones = np.ones(len(logs) + nuisances)
        reach = np.r_[SLOPE_REACH * unit, np.full(len(logs), LOG_REACH), np.full(nuisances, SLOPE_REACH)]
        return cls(start, np.r_[unit, ones], np.array([start - reach, start + reach]))

    def near_bounds(self, points: np.ndarray, margin: float) -> np.ndarray:
        """Which parameters some point brings within this share of the way between the bounds."""
        position = (points - self.bounds[0]) / (self.bounds[1] - self.bounds[0])
        return ((position < margin) | (position > 1 - margin)).any(axis=0)


@dataclass(frozen=True, eq=False)
class Minimum:
    """The estimate of phi; l, g and g's derivative there; and how the estimate moves with each moment."""

    point: np.ndarray
    value: float
    converged: bool
    gaps: np.ndarray
    jacobian: np.ndarray
    influence: np.ndarray


def minimise(
    distance: Distance, region: Region, sd: np.ndarray, held: tuple[int, float] | None = None
) -> Minimum:
    """Descend from the region's start; `sd` is the moments', and `held` fixes one parameter at a value."""
    start = region.start.copy()
    scale = region.scale
    free = np.ones(len(region.start), dtype=bool)
    if held is not None:
        start[held[0]] = held[1]
        free[held[0]] = False

    def expand(step: np.ndarray) -> np.ndarray:
        point = start.copy()
        point[free] += step * scale[free]
        return point

    # Identity weights leave l on no particular scale, so the tolerances need one.
    root = distance.root / np.linalg.norm(distance.root * sd)
    result = least_squares(
        lambda step: root @ distance.gaps(expand(step)[None])[0],
        np.zeros(free.sum()),
        jac=lambda step: root @ (distance.jacobian(expand(step), scale) * scale)[:, free],
        bounds=((region.bounds - start) / scale)[:, free] + [[-1e-9], [1e-9]],
        ftol=1e-10,
        xtol=1e-9,
        gtol=1e-8,
    )
    best = expand(result.x)
    jacobian = distance.jacobian(best, scale)
    influence = -scale[:, None] * (np.linalg.pinv(distance.root @ (jacobian * scale)) @ distance.root)
    return Minimum(
        best,
        float(distance(best[None])[0]),
        result.status > 0,
        distance.gaps(best[None])[0],
        jacobian,
        influence,
    )


def overidentification(minimum: Minimum, covariance: np.ndarray, scale: np.ndarray) -> dict[str, Any]:
    """Hansen's test, in the one-step form that holds under any weights."""
    root = whitener(covariance)
    gaps = root @ minimum.gaps
    jacobian = root @ (minimum.jacobian * scale)
    statistic = float(np.sum((gaps - jacobian @ np.linalg.lstsq(jacobian, gaps)[0]) ** 2))
    df = len(root) - len(minimum.point)
    return {"statistic": statistic, "df": df, "p_value": float(chdtrc(df, statistic)) if df > 0 else None}


def sandwich(
    minimum: Minimum, covariance: MomentCovariance, beta: np.ndarray, bread: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slopes' covariance, and how each variance changes by d and d^2 at the trial value estimate + d.

    `beta` and `bread` are those of the two-step regression; without `bread` the variance does not change.
    """
    influence = minimum.influence[: len(beta)]
    zeros = np.zeros(len(beta))
    matrix = influence @ covariance.sandwich @ influence.T
    if bread is None:
        return matrix, zeros, zeros
    # Residuals at the estimate, and their change with it, in (two-step residuals, regressors).
    residuals = np.r_[1.0, beta - minimum.point[: len(beta)]]
    change = np.vstack([zeros, -bread / bread.diagonal()]).T
    grams = np.einsum("ja,acbd,jb->jcd", influence, covariance.linear, influence, optimize=True)
    # What the residuals do not explain cannot be negative, though a simulated covariance may say so.
    variance = np.maximum(matrix.diagonal() - grams[:, 0, 0], 0.0) + grams @ residuals @ residuals
    factor = np.sqrt(variance / np.abs(matrix.diagonal()))
    matrix = matrix * np.outer(factor, factor)
    np.fill_diagonal(matrix, variance)
    return (
        matrix,
        2 * (change * (grams @ residuals)).sum(axis=1),
        np.einsum("jc,jcd,jd->j", change, grams, change),
    )


# What the chain ends in, and the checks of it.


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
    def terms(self) -> list[str]:
        """The slopes' names, with which phi begins."""
        return self.moments.terms

    @property
    def names(self) -> Sequence[str]:
        """The field's parameters, whose logs come next."""
        return self.moments.names

    @property
    def nuisances(self) -> int:
        """How many further parameters end phi."""
        return len(self.moments.nuisance)

    @property
    def bounds(self) -> np.ndarray:
        """Where a flat prior ends, (2, parameters)."""
        return self.region.bounds

    @property
    def periods(self) -> None:
        """The paper's moments pool the periods before they meet the slopes."""

    @property
    def least(self) -> float:
        """The distance's minimum."""
        return self.minimum.value

    @property
    def scale(self) -> NormalScale:
        """The slopes, and the shape of their intervals."""
        return NormalScale(
            self.minimum.point[: len(self.terms)], self.vcov, self.linear, self.quadratic, self.df
        )

    def log_jacobian(self, points: Any, xp: Any = NUMPY) -> Any:
        """The paper's samplers weigh all trial values alike."""
        return 0 * points[:, 0]

    @property
    def settings(self) -> dict[str, Any]:
        """The options, as recorded in a result."""
        return asdict(replace(self.options, extra_moments=())) | {
            "extra_moments": [m.name for m in self.options.extra_moments]
        }


def check_distance(
    distance: Distance, start: np.ndarray, exact: np.ndarray, sd: np.ndarray, log: Log
) -> None:
    """Refuse too few moments, and compare the gridded expectations at `start` with the `exact` ones."""
    if len(distance.root) < len(start):
        raise IdentificationError(
            f"{len(distance.root)} usable moments cannot identify {len(start)} parameters. Raise "
            "cutoff= or bins=."
        )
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


def judge(solution: Solution, fit: FieldFit, place_effects: bool) -> None:
    """Note what was held, and warn where the minimum cannot be trusted."""
    field = fit.study.field
    log = solution.log
    minimum = solution.minimum
    moments = solution.moments
    if solution.options.errors is None:
        fit.study.cache.result(warn_of_fixed_patterns, fit.plain, log=log)
    if held := field.held_parameters:
        log.note(f"{', '.join(held)}: held at the first stage's estimate, without its uncertainty.")
    if field.per_period:
        log.note("The periods' parameters move by common factors, in the first stage's proportions.")
    if field.has_lasting and not place_effects:
        log.note(
            "The moments take the slope from the periods' anomalies alone, and not from the lasting pattern."
        )
    logs = minimum.point[moments.logs]
    anchor = solution.distance.anchor
    if anchor is not None and (np.abs(logs - anchor.near(logs, NUMPY)) > 0.1).any():
        log.note(
            "The moments pull the field's parameters far from the first stage, where their expectations "
            "are continued along a tangent, so those parameters are approximate."
        )
    log.unless_converged(minimum.converged, "Minimum distance")
    flagged = np.array(moments.parameter_names)[solution.region.near_bounds(minimum.point[None], 1e-3)]
    if reached := [name for name in flagged if name != "nugget"]:
        log.warn(
            f"The minimum-distance estimate of {', '.join(reached)} is at its bound, far from the first "
            "stage's: these moments identify it poorly.",
            ConvergenceWarning,
        )
    se = np.sqrt(solution.vcov.diagonal())
    if (test := solution.diagnostics["overidentification"])["df"] > 0 and test["p_value"] < 0.01:
        # Real fields are never quite Gaussian, so the test rejects. It matters once the misfit moves a slope.
        moved = (np.abs(minimum.point - solution.region.start)[: len(se)] > se).any()
        (log.warn if moved or solution.options.extra_moments else log.note)(
            f"The moments reject the model (overidentification statistic {test['statistic']:.1f} on "
            f"{test['df']} degrees of freedom): the field is not as modelled, or the outcome follows it "
            "differently at different distances. See plot_cross_covariance."
        )
    if fit.study.imputation.on_panel and solution.options.errors is not None:
        warn_if_short_of(fit.variance, se, "Minimum distance with an error model", log)


# The paper's chain from a study to its solution: moments, covariance, weights, distance, minimum.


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
