"""What the chain ends in, and the checks of it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from bayes_misalign.core.errors import ConvergenceWarning, IdentificationError, Log
from bayes_misalign.estimate.scale import NormalScale
from bayes_misalign.field.covariance import NUMPY
from bayes_misalign.inference.field_fit import FieldFit
from bayes_misalign.inference.variance import field_errors
from bayes_misalign.methods.distance.distance import Distance
from bayes_misalign.methods.distance.minimum import Minimum, Region
from bayes_misalign.methods.moments.covariance import MomentCovariance
from bayes_misalign.methods.moments.moments import Moments
from bayes_misalign.methods.moments.options import DistanceOptions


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
        fit.study.cache.result(field_errors.warn_of_fixed_patterns, fit.plain, log=log)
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
        field_errors.warn_if_short_of(fit.variance, se, "Minimum distance with an error model", log)
