"""A proposal that a cheap stand-in for the likelihood screens. Needs no PyMC.

Data pin down a variogram far better than any one sill, so the sills' posterior has a shape that no t can
follow. The log-likelihood is nearly quadratic in the variogram's logs, though. A few hundred exact values fit
that quadratic, and it then picks each proposal from many candidates. The chain stays exact, as in particle
independent Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from bayes_misalign.bayesian.proposals import LogTarget, StudentProposal, tempered
from bayes_misalign.core.errors import FitError

# For points in rows: their log prior, and the summaries in which the log-likelihood is nearly quadratic.
Describe = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
_CANDIDATES = 48
_POINTS = 4_000
_DEGREES_OF_FREEDOM = 8.0
_BENDS = np.linspace(-0.5, 0.5, 21) + 1e-6
# The share of proposals that ignore the stand-in, so that a chain can leave a tail that it underrates.
_UNSCREENED = 0.06


@dataclass(frozen=True, eq=False)
class BentProposal:
    """A t for (exp(bend * z) - 1) / bend, with z a standardised point. Draws outside that range are NaN."""

    centre: np.ndarray
    unit: np.ndarray
    bend: np.ndarray
    student: StudentProposal

    @classmethod
    def fitted(cls, points: np.ndarray, weights: np.ndarray) -> "BentProposal":
        """Fit to points whose weights add up to one, bending each axis until it is most nearly normal."""
        points, weights = points[weights > 0], weights[weights > 0]
        centre = weights @ points
        unit = np.sqrt(weights @ (points - centre) ** 2)
        standard = np.clip((points - centre) / unit, -30, 30)
        trials = (np.expm1(bend * standard) / bend for bend in _BENDS)
        bend = _BENDS[np.argmin([weights @ (own - weights @ own) ** 2 for own in trials], axis=0)]
        straight = np.expm1(bend * standard) / bend
        scale = np.atleast_2d(np.cov(straight.T, aweights=weights, bias=True))
        return cls(centre, unit, bend, StudentProposal(weights @ straight, scale, _DEGREES_OF_FREEDOM))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` points in rows."""
        with np.errstate(invalid="ignore"):
            return self.centre + self.unit * np.log1p(self.bend * self.student.draw(count, rng)) / self.bend

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        """The log density of points in rows."""
        bent = np.minimum(self.bend * (points - self.centre) / self.unit, 100)
        return self.student.logpdf(np.expm1(bent) / self.bend) + bent.sum(axis=1) - np.log(self.unit).sum()


@dataclass(frozen=True, eq=False)
class StandIn:
    """The log posterior, with a concave quadratic in the summaries for the log-likelihood."""

    describe: Describe
    centre: np.ndarray
    slope: np.ndarray
    root: np.ndarray
    highest: float

    @classmethod
    def fitted(cls, describe: Describe, points: np.ndarray, likelihood: np.ndarray) -> "StandIn":
        """By least squares, in which points far below the others count for little."""
        prior, summaries = describe(points)
        alive = np.isfinite(prior + likelihood + summaries.sum(axis=1))
        if alive.sum() < 20:
            raise FitError(
                'The posterior is zero at nearly every proposal. Check the priors, or use sampler="nuts".'
            )
        likelihood, summaries = likelihood[alive], summaries[alive]
        posterior = likelihood + prior[alive]
        weights = 1 / (1 + ((posterior.max() - posterior) / (2 + points.shape[1])) ** 4)
        centre = np.average(summaries, 0, weights)
        unit = np.sqrt(np.average((summaries - centre) ** 2, 0, weights))
        unit[unit <= 1e-12 * np.abs(centre)] = np.inf
        _, sizes, axes = np.linalg.svd((summaries - centre) / unit * weights[:, None], full_matrices=False)
        # A held parameter ties some summaries together, and their curvatures could then not be told apart.
        size = min(int((sizes > 1e-6 * sizes[0]).sum()), points.shape[1])
        axes = axes[:size].T / sizes[:size] / unit[:, None]
        white = (summaries - centre) @ axes
        first, second = np.triu_indices(size)

        def regress(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
            design = np.column_stack([columns, np.ones(len(white))]) * weights[:, None]
            return np.linalg.lstsq(design, values * weights)[0]

        level = np.average(likelihood, weights=weights)
        curvature = np.zeros((size, size))
        curvature[first, second] = regress(
            np.c_[white[:, first] * white[:, second], white], likelihood - level
        )[: len(first)]
        values, vectors = np.linalg.eigh(-(curvature + curvature.T) / 2)
        root = vectors * np.sqrt(values.clip(0))
        slope = regress(white, likelihood + ((white @ root) ** 2).sum(axis=1))
        return cls(describe, centre, axes @ slope[:-1], axes @ root, float(likelihood.max() - slope[-1] + 3))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            prior, summaries = self.describe(points)
            steps = summaries - self.centre
            turned = steps @ self.root
            value = steps @ self.slope - np.einsum("ij,ij->i", turned, turned)
            return prior + np.minimum(value, self.highest)


def _log_weights(target: LogTarget, base: Any, points: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        values = target(points) - base.logpdf(points)
    return np.where(np.isfinite(values), values, -np.inf)


def follow(target: LogTarget, base: Any, rng: np.random.Generator) -> tuple[Any, float]:
    """Adapt a proposal to a cheap target, in small steps while it is far off; give its log mass too."""
    for count in range(20):
        points = base.draw(_POINTS, rng)
        log_weights = _log_weights(target, base, points)
        if np.isfinite(log_weights).sum() < 10 * points.shape[1]:
            break
        flattened, far = tempered(log_weights, 0.1)
        base = BentProposal.fitted(points, softmax(flattened))
        if count and not far:
            break
    return base, float(logsumexp(log_weights) - np.log(_POINTS))


@dataclass(frozen=True, eq=False)
class Screened:
    """Proposals that `stand_in`, whose log mass is `level`, picks from among draws of `base`.

    `known` holds the points that it was fitted to, and their log-likelihoods.
    """

    base: Any
    stand_in: StandIn
    level: float
    known: tuple[np.ndarray, np.ndarray]

    @classmethod
    def fitted(
        cls,
        base: Any,
        describe: Describe,
        points: np.ndarray,
        likelihood: np.ndarray,
        rng: np.random.Generator,
    ) -> "Screened":
        """To exact values, with `base` as a start for the candidates' law."""
        stand_in = StandIn.fitted(describe, points, likelihood)
        base, level = follow(stand_in, base, rng)
        return cls(base, stand_in, level, (points, likelihood))

    def refitted(self, points: np.ndarray, likelihood: np.ndarray, rng: np.random.Generator) -> "Screened":
        """To further exact values as well."""
        every = np.vstack([self.known[0], points]), np.r_[self.known[1], likelihood]
        return self.fitted(self.base, self.stand_in.describe, *every, rng)

    def _weights(self, points: np.ndarray) -> np.ndarray:
        own = np.exp(np.minimum(_log_weights(self.stand_in, self.base, points) - self.level, 300))
        return (own + _UNSCREENED) * np.isfinite(points.sum(axis=1))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points in rows, and what stands for their log density in Metropolis-Hastings' ratio."""
        found = []
        for rows in np.array_split(np.arange(count), count // 500 + 1):
            points = self.base.draw(len(rows) * _CANDIDATES, rng)
            weights = self._weights(points).reshape(len(rows), -1)
            chosen = (weights / rng.exponential(size=weights.shape)).argmax(axis=1)
            chosen += _CANDIDATES * np.arange(len(rows))
            share = weights.flat[chosen] / weights.mean(axis=1)
            found.append((points[chosen], np.log(share) + self.base.logpdf(points[chosen])))
        points, densities = map(np.concatenate, zip(*found, strict=True))
        return points, densities


def screen(
    first: Any, describe: Describe, likelihood: LogTarget, evaluations: int | None, rng: np.random.Generator
) -> Screened:
    """Spend `evaluations` of the likelihood on a proposal, from `first`: by default five a coefficient."""
    size = len(first.mean)
    coefficients = (size + 1) * (size + 2) // 2
    evaluations = max(5 * coefficients if evaluations is None else evaluations, 3 * coefficients, 100)
    points = first.draw(evaluations // 2, rng)
    proposal = Screened.fitted(first, describe, points, likelihood(points), rng)
    for _ in range(2):
        points = proposal.draw(evaluations // 4, rng)[0]
        proposal = proposal.refitted(points, likelihood(points), rng)
    return proposal


def unevenness(log_weights: np.ndarray) -> float:
    """The mean square of importance weights over their squared mean: about the steps for one new draw."""
    weights = softmax(log_weights)
    return float(len(weights) * weights @ weights)
