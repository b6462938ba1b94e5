"""What the ABC and Chernozhukov-Hong samplers aim at, and proposals that suit it. Needs no PyMC."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betaincinv, ndtri

from bayes_misalign.bayesian.quasi.proposals import Proposal, StudentProposal, adapt_mixture
from bayes_misalign.core.errors import InputError, Log, MisalignWarning
from bayes_misalign.core.options import check_choice, check_level, check_positive
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.moments.minimum import minimise
from bayes_misalign.moments.solution import Solution
from bayes_misalign.study.study import Study
from bayes_misalign.two_step.bootstrap import two_step_bootstrap

_BATCH = 500


def calibrated_margin(parameters: int, level: float) -> float:
    """How far above its minimum l may rise for a uniform ball's interval to be the usual one."""
    tail, shape = (1 + check_level(level)) / 2, (parameters + 1) / 2
    return float((ndtri(tail) / (2 * betaincinv(shape, shape, tail) - 1)) ** 2)


def abc_threshold(solution: Solution, xi: float | str, level: float) -> float:
    """The largest l that the ABC sampler accepts."""
    if isinstance(xi, str):
        check_choice("xi", xi, ["calibrated"])
        if solution.options.weights != "efficient":
            raise InputError(
                'xi="calibrated" needs weights="efficient". With other weights give xi a number.'
            )
        return solution.minimum.value + calibrated_margin(len(solution.minimum.point), level)
    if len(solution.distance.root) <= len(solution.minimum.point):
        raise InputError(
            'These moments fit exactly, so a multiple of the least distance is zero. Use xi="calibrated".'
        )
    return (1 + check_positive("xi", xi)) * solution.minimum.value


def log_kernel(distances: np.ndarray, threshold: float | None) -> np.ndarray:
    """The log target at given values of l: ABC's if there is a threshold, else Chernozhukov and Hong's."""
    return -distances / 2 if threshold is None else np.where(distances <= threshold, 0.0, -np.inf)


@dataclass(frozen=True)
class Target:
    """Uniform on {l <= threshold}, or exp(-l / 2) without a threshold, within the distance's bounds."""

    solution: Solution
    threshold: float | None

    def distances(self, points: np.ndarray) -> np.ndarray:
        """l for points in rows, in batches; infinite outside the bounds."""
        low, high = self.solution.region.bounds
        inside, values = (
            np.flatnonzero(((points >= low) & (points <= high)).all(axis=1)),
            np.full(len(points), np.inf),
        )
        with blas_threads():
            for start in range(0, len(inside), _BATCH):
                rows = inside[start : start + _BATCH]
                values[rows] = self.solution.distance(points[rows])
        return values

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return log_kernel(self.distances(points), self.threshold)

    def local_proposal(self) -> StudentProposal:
        """A t at the minimum-distance estimate with the target's curvature."""
        solution = self.solution
        slopes = solution.distance.root @ (solution.minimum.jacobian * solution.region.scale)
        spread = (
            1.0
            if self.threshold is None
            else (self.threshold - solution.minimum.value) / (len(solution.minimum.point) + 2)
        )
        # The bounds keep a direction in which l is flat from getting an infinite scale.
        widths = (solution.region.bounds[1] - solution.region.bounds[0]) / solution.region.scale
        scale = np.linalg.inv(slopes.T @ slopes / spread + np.diag(12 / widths**2))
        return StudentProposal(
            solution.minimum.point,
            scale * np.outer(solution.region.scale, solution.region.scale),
            logged=solution.moments.names,
        )

    def proposal(self, choice: str | StudentProposal, rng: np.random.Generator) -> Proposal:
        """The user's proposal, or else the default."""
        return (
            choice if isinstance(choice, StudentProposal) else adapt_mixture(self.local_proposal(), self, rng)
        )

    def warn_of_bounds(self, points: np.ndarray, log: Log) -> None:
        """Warn if the draws, or the region beyond where they went, reach a bound."""
        solution = self.solution
        reached = np.array(solution.moments.parameter_names)[
            solution.region.near_bounds(points, 0.01)
        ].tolist()
        # Lag moments alone can leave a separate region at a vanishing range; the anchor rules that out.
        if (
            solution.options.moments == "lags"
            and "range" in solution.moments.names
            and "range" not in reached
        ):
            column = len(solution.moments.terms) + solution.moments.names.index("range")
            region, sd = (
                replace(solution.region, start=solution.minimum.point),
                solution.covariance.sd,
            )
            limit = solution.minimum.value + 4 if self.threshold is None else self.threshold
            reached += ["range"] * (
                minimise(solution.distance, region, sd, (column, region.bounds[0, column])).value <= limit
            )
        if reached:
            log.warn(
                f"The accepted region reaches the bound set on {', '.join(reached)}. The data do not limit "
                "it there, so the interval depends on that bound and may mislead."
            )


def resolve_proposal(
    choice: str | StudentProposal, study: Study, solution: Solution
) -> str | StudentProposal:
    """Turn "bootstrap" into the paper's proposal: a t fitted to two-step bootstrap draws."""
    if isinstance(choice, StudentProposal):
        return choice
    check_choice("proposal", choice, ["default", "bootstrap"])
    if choice == "default":
        return choice
    if len(study.field.fits) > 1 or len(solution.moments.nuisance):
        raise InputError(
            'The bootstrap proposal needs shared parameters and covariance moments. Use proposal="default".'
        )
    with warnings.catch_warnings():
        # They concern the bootstrap's own interval, which is not used.
        warnings.simplefilter("ignore", MisalignWarning)
        draws = two_step_bootstrap(
            study, draws=500, random_seed=np.random.default_rng(0), progressbar=False
        ).group()
    names = solution.moments.names
    columns = [draws["beta"].values[0], *(np.log(draws[name].values[0]) for name in names)]
    return StudentProposal.fitted(np.column_stack(columns), names)
