"""Proposals for the conditional moments, drawn on the scale where the distance is a plain sum of squares."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import gammaln

from bayes_misalign.bayesian.proposals.laws import LogTarget, StudentProposal, tempered
from bayes_misalign.bayesian.proposals.tuning import Round, adapt_mixture, tuned
from bayes_misalign.estimate.scale import NormalScale

_ROUNDS = 30
_POINTS = 2_000


@dataclass(frozen=True)
class Ball:
    """Uniform within a radius of the origin."""

    size: int
    radius: float

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` points in rows."""
        directions = rng.standard_normal((count, self.size))
        lengths = self.radius * rng.random((count, 1)) ** (1 / self.size)
        return lengths * directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        """The log density inside. ABC's target is zero outside, so it is never needed there."""
        volume = self.size * np.log(self.radius * np.sqrt(np.pi)) - gammaln(self.size / 2 + 1)
        return np.full(len(points), -volume)


def _small_step(latest: Round) -> tuple[StudentProposal, bool]:
    log_weights, far = tempered(latest.log_weights, 0.2)
    far = far or np.isfinite(log_weights).mean() < 0.3
    # Where nothing is alive, a prior's support lies farther out.
    if not np.isfinite(log_weights).any():
        return replace(latest.proposal, scale=2 * latest.proposal.scale), not far
    return latest.proposal.adapted(latest.points, log_weights), not far


@dataclass(frozen=True, eq=False)
class WarpedProposal:
    """A `base` proposal for the whitened z, carried over to the slopes."""

    base: Any
    scale: NormalScale
    logged: Sequence[str] = ()

    @classmethod
    def for_flat_priors(cls, scale: NormalScale, threshold: float | None) -> "WarpedProposal":
        """The target itself, so that a chain's draws are as good as independent."""
        size = len(scale.se)
        normal = StudentProposal(np.zeros(size), np.eye(size), df=1e6)
        return cls(normal if threshold is None else Ball(size, float(np.sqrt(threshold))), scale)

    @property
    def mean(self) -> np.ndarray:
        """The centre."""
        return self.scale.estimate

    def _slopes(self, white: np.ndarray) -> np.ndarray:
        return self.scale.slopes_at(white @ self.scale.root.T)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` points in rows."""
        return self._slopes(self.base.draw(count, rng))

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        """The log density of points in rows."""
        z, log_jacobian = self.scale(points)
        return (
            self.base.logpdf(self.scale.whitened(z)) + log_jacobian - np.log(self.scale.root.diagonal()).sum()
        )

    def marginal(self, columns: Sequence[int], logged: Sequence[str]) -> "WarpedProposal":
        """The slopes are one variable, so a step takes them all."""
        return self

    def adapted_to(self, log_target: LogTarget, rng: np.random.Generator) -> "WarpedProposal":
        """Follow a target that priors have narrowed or moved, in small steps while it is far off."""

        def on_white(white: np.ndarray) -> np.ndarray:
            slopes = self._slopes(white)
            return log_target(slopes) - self.scale(slopes)[1]

        base = StudentProposal(np.zeros(len(self.mean)), np.eye(len(self.mean)), df=10.0)
        base = tuned(base, on_white, _small_step, _ROUNDS, _POINTS, rng)
        return replace(self, base=adapt_mixture(base, on_white, rng))
