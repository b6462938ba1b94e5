"""What the ABC and Chernozhukov-Hong samplers aim at, and proposals that suit it. Needs no PyMC."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtri

from bayes_misalign.bayesian.quasi.proposals import Proposal, StudentProposal, adapt_mixture
from bayes_misalign.core.errors import InputError, Log, MisalignWarning
from bayes_misalign.core.options import check_choice, check_level, check_positive
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.moments.distance import Distance
from bayes_misalign.two_step.bootstrap import two_step_bootstrap

_BATCH = 500


def calibrated_margin(parameters: int, level: float) -> float:
    """How far above its minimum l may rise for a uniform ball's interval to be the usual one."""
    tail, shape = (1 + check_level(level)) / 2, (parameters + 1) / 2
    return float((ndtri(tail) / (2 * betaincinv(shape, shape, tail) - 1)) ** 2)


def abc_threshold(distance: Distance, xi: float | str, level: float) -> float:
    """The largest l that the ABC sampler accepts."""
    if isinstance(xi, str):
        check_choice("xi", xi, ["calibrated"])
        if distance.options.weights != "efficient":
            raise InputError(
                'xi="calibrated" needs weights="efficient". With other weights give xi a number.'
            )
        return distance.minimum + calibrated_margin(len(distance.optimum), level)
    if len(distance.root) <= len(distance.optimum):
        raise InputError(
            'These moments fit exactly, so a multiple of the least distance is zero. Use xi="calibrated".'
        )
    return (1 + check_positive("xi", xi)) * distance.minimum


def log_kernel(distances: np.ndarray, threshold: float | None) -> np.ndarray:
    """The log target at given values of l: ABC's if there is a threshold, else Chernozhukov and Hong's."""
    return -distances / 2 if threshold is None else np.where(distances <= threshold, 0.0, -np.inf)


@dataclass(frozen=True)
class Target:
    """Uniform on {l <= threshold}, or exp(-l / 2) without a threshold, within the distance's bounds."""

    distance: Distance
    threshold: float | None

    def distances(self, points: np.ndarray) -> np.ndarray:
        """l for points in rows, in batches; infinite outside the bounds."""
        low, high = self.distance.bounds
        inside, values = (
            np.flatnonzero(((points >= low) & (points <= high)).all(axis=1)),
            np.full(len(points), np.inf),
        )
        with blas_threads():
            for start in range(0, len(inside), _BATCH):
                rows = inside[start : start + _BATCH]
                values[rows] = self.distance(points[rows])
        return values

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return log_kernel(self.distances(points), self.threshold)

    def local_proposal(self) -> StudentProposal:
        """A t at the minimum-distance estimate with the target's curvature."""
        distance = self.distance
        slopes = distance.root @ (distance.jacobian * distance.scale)
        spread = (
            1.0
            if self.threshold is None
            else (self.threshold - distance.minimum) / (len(distance.optimum) + 2)
        )
        # The bounds keep a direction in which l is flat from getting an infinite scale.
        widths = (distance.bounds[1] - distance.bounds[0]) / distance.scale
        scale = np.linalg.inv(slopes.T @ slopes / spread + np.diag(12 / widths**2))
        return StudentProposal(
            distance.optimum, scale * np.outer(distance.scale, distance.scale), logged=distance.names
        )

    def bootstrap_proposal(self, rng: np.random.Generator) -> StudentProposal:
        """The paper's: a t fitted to two-step bootstrap draws of the slopes and covariance parameters."""
        distance = self.distance
        if len(distance.study.field.fits) > 1 or len(distance.nuisance):
            raise InputError(
                "The bootstrap proposal needs shared parameters and covariance moments. "
                'Use proposal="default".'
            )
        with warnings.catch_warnings():
            # They concern the bootstrap's own interval, which is not used.
            warnings.simplefilter("ignore", MisalignWarning)
            draws = two_step_bootstrap(distance.study, draws=500, random_seed=rng, progressbar=False).group()
        columns = [draws["beta"].values[0], *(np.log(draws[name].values[0]) for name in distance.names)]
        return StudentProposal.fitted(np.column_stack(columns), distance.names)

    def proposal(self, choice: str | StudentProposal, rng: np.random.Generator) -> Proposal:
        """Resolve the `proposal` option."""
        if isinstance(choice, StudentProposal):
            return choice
        check_choice("proposal", choice, ["default", "bootstrap"])
        return (
            adapt_mixture(self.local_proposal(), self, rng)
            if choice == "default"
            else self.bootstrap_proposal(rng)
        )

    def warn_of_bounds(self, points: np.ndarray, log: Log) -> None:
        """Warn if the draws, or the region beyond where they went, reach a bound."""
        distance = self.distance
        reached = distance.near_bounds(points, 0.01)
        # Lag moments alone can leave a separate region at a vanishing range; the anchor rules that out.
        if distance.options.moments == "lags" and "range" in distance.names and "range" not in reached:
            column, point = distance.slopes + distance.names.index("range"), distance.optimum.copy()
            point[column] = distance.bounds[0, column]
            limit = distance.minimum + 4 if self.threshold is None else self.threshold
            reached += ["range"] * (distance.descend(point, held=column)[1] <= limit)
        if reached:
            log.warn(
                f"The accepted region reaches the bound set on {', '.join(reached)}. The data do not limit "
                "it there, so the interval depends on that bound and may mislead."
            )
