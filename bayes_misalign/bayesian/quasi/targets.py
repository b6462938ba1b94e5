"""What the ABC and Chernozhukov-Hong samplers aim at, and proposals that suit it. Needs no PyMC."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
from scipy.special import betaincinv, ndtri

from bayes_misalign.bayesian.convergence import warn_if_unbounded
from bayes_misalign.bayesian.proposals import (
    LogTarget,
    Proposal,
    StudentProposal,
    WarpedProposal,
    adapt_mixture,
)
from bayes_misalign.core.errors import InputError, Log, MisalignWarning
from bayes_misalign.core.options import check_choice, check_level, check_positive
from bayes_misalign.core.work import blas_threads
from bayes_misalign.methods.bootstrap import two_step_bootstrap
from bayes_misalign.methods.minimum_distance import AnySolution, ConditionalSolution
from bayes_misalign.methods.moments.distance import Solution, minimise
from bayes_misalign.study.study import Study

_BATCH = 500
S = TypeVar("S", Solution, ConditionalSolution)


def calibrated_margin(parameters: int, level: float) -> float:
    """How far above its minimum l may rise for a uniform ball's interval to be the usual one."""
    tail = (1 + check_level(level)) / 2
    shape = (parameters + 1) / 2
    return float((ndtri(tail) / (2 * betaincinv(shape, shape, tail) - 1)) ** 2)


def abc_threshold(solution: AnySolution, xi: float | str, level: float) -> float:
    """The largest l that the ABC sampler accepts."""
    parameters = solution.bounds.shape[1]
    if isinstance(xi, str):
        check_choice("xi", xi, ["calibrated"])
        if solution.settings.get("weights", "efficient") != "efficient":
            raise InputError(
                'xi="calibrated" needs weights="efficient". With other weights give xi a number.'
            )
        return solution.least + calibrated_margin(parameters, level)
    if solution.diagnostics["moments"] <= parameters:
        raise InputError(
            'These moments fit exactly, so a multiple of the least distance is zero. Use xi="calibrated".'
        )
    return (1 + check_positive("xi", xi)) * solution.least


def log_kernel(distances: np.ndarray, threshold: float | None) -> np.ndarray:
    """The log target at given values of l: ABC's if there is a threshold, else Chernozhukov and Hong's."""
    return -distances / 2 if threshold is None else np.where(distances <= threshold, 0.0, -np.inf)


@dataclass(frozen=True)
class Target(ABC, Generic[S]):
    """Uniform on {l <= threshold}, or exp(-l / 2) without a threshold, within the distance's bounds."""

    solution: S
    threshold: float | None

    def distances(self, points: np.ndarray) -> np.ndarray:
        """l for points in rows, in batches; infinite outside the bounds."""
        low, high = self.solution.bounds
        inside = np.flatnonzero(((points >= low) & (points <= high)).all(axis=1))
        values = np.full(len(points), np.inf)
        with blas_threads():
            for start in range(0, len(inside), _BATCH):
                rows = inside[start : start + _BATCH]
                values[rows] = self.solution.distance(points[rows])
        return values

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.log_density(points, self.distances(points))

    def log_density(self, points: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """The log target under flat priors, at points whose distances are known."""
        return log_kernel(distances, self.threshold) + self.solution.log_jacobian(points)

    @abstractmethod
    def local_proposal(self) -> Any:
        """A first proposal, from the distance's shape at its minimum."""

    @abstractmethod
    def adapted(self, local: Any, log_target: LogTarget | None = None) -> Any:
        """That proposal, adapted to a target with priors, or else to this one."""

    @abstractmethod
    def warn_of_bounds(self, points: np.ndarray, log: Log) -> None:
        """Warn if the interval depends on a bound that we set."""

    def proposal(self, choice: str | StudentProposal) -> Any:
        """The user's proposal, or else the default."""
        return choice if isinstance(choice, StudentProposal) else self.adapted(self.local_proposal())


class ConditionalTarget(Target[ConditionalSolution]):
    """For the conditional moments, where ABC's region is a ball in z."""

    def local_proposal(self) -> WarpedProposal:
        return WarpedProposal.for_flat_priors(self.solution.scale, self.threshold)

    def adapted(self, local: WarpedProposal, log_target: LogTarget | None = None) -> WarpedProposal:
        return local if log_target is None else local.adapted_to(log_target, np.random.default_rng(0))

    def warn_of_bounds(self, points: np.ndarray, log: Log) -> None:
        warn_if_unbounded(self.solution.scale, self.solution.terms, points, log)


class PaperTarget(Target[Solution]):
    """For the paper's moments, over the slopes and the field's parameters."""

    def local_proposal(self) -> StudentProposal:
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

    def adapted(self, local: StudentProposal, log_target: LogTarget | None = None) -> Proposal:
        return adapt_mixture(local, log_target or self, np.random.default_rng(0))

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
            region = replace(solution.region, start=solution.minimum.point)
            sd = solution.covariance.sd
            limit = solution.minimum.value + 4 if self.threshold is None else self.threshold
            reached += ["range"] * (
                minimise(solution.distance, region, sd, (column, region.bounds[0, column])).value <= limit
            )
        if reached:
            log.warn(
                f"The accepted region reaches the bound set on {', '.join(reached)}. The data do not limit "
                "it there, so the interval depends on that bound and may mislead."
            )


def target_of(solution: AnySolution, threshold: float | None) -> Target[Any]:
    """ABC's target if there is a threshold, else Chernozhukov and Hong's."""
    return (
        PaperTarget(solution, threshold)
        if isinstance(solution, Solution)
        else ConditionalTarget(solution, threshold)
    )


def resolve_proposal(
    choice: str | StudentProposal, study: Study, solution: AnySolution
) -> str | StudentProposal:
    """Turn "bootstrap" into the paper's proposal: a t fitted to two-step bootstrap draws."""
    if isinstance(choice, StudentProposal):
        return choice
    check_choice("proposal", choice, ["default", "bootstrap"])
    if choice == "default":
        return choice
    if (solution.names and study.field.per_period) or solution.nuisances:
        raise InputError(
            'The bootstrap proposal needs shared parameters and covariance moments. Use proposal="default".'
        )
    with warnings.catch_warnings():
        # They concern the bootstrap's own interval, which is not used.
        warnings.simplefilter("ignore", MisalignWarning)
        options: dict[str, Any] = {
            key: solution.settings[key] for key in ("family", "calibrate") if key in solution.settings
        }
        # The paper's moments get the paper's proposal.
        options["resample"] = "rows" if isinstance(solution, Solution) else "weather"
        rng = np.random.default_rng(0)
        draws = two_step_bootstrap(study, draws=500, random_seed=rng, progressbar=False, **options).group()
    names = solution.names
    columns = [draws["beta"].values[0], *(np.log(draws[name].values[0]) for name in names)]
    return StudentProposal.fitted(np.column_stack(columns), names)
