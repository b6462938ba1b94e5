"""Tuning the fast posterior sampler's proposal by rounds of importance sampling. Needs no PyMC."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from bayes_misalign.bayesian.proposals.laws import (
    LogTarget,
    MixtureProposal,
    SplitProposal,
    StudentProposal,
    truncated,
)
from bayes_misalign.bayesian.proposals.pooled import PooledProposal, Pooling
from bayes_misalign.bayesian.proposals.tuning import Round, tuned

Untuned = StudentProposal | SplitProposal
_MAX_ROUNDS = 4
_ROUND_PER_DIMENSION = 20
_WIDE_SHARE = 0.15
_PSEUDO_POINTS = 200


@dataclass(frozen=True)
class Tuned:
    """A proposal, and the points that it learnt from, with their log importance weights."""

    proposal: Untuned | MixtureProposal
    points: np.ndarray
    log_weights: np.ndarray


def tune_proposal(
    first: Untuned,
    log_target: LogTarget,
    pairs: Sequence[Pooling],
    evaluations: int,
    rng: np.random.Generator,
) -> Tuned:
    """Spend `evaluations` of the target on fitting a proposal to it, starting from `first`."""
    size = len(first.mean)
    rounds = int(np.clip(evaluations // (_ROUND_PER_DIMENSION * size), 1, _MAX_ROUNDS))
    earlier: list[Round] = []

    def pooled(proposal: Untuned | MixtureProposal) -> Tuned:
        # Weighed against the mixture of all rounds' proposals, no evaluation is wasted.
        points = np.vstack([own.points for own in earlier])
        used = MixtureProposal([own.proposal for own in earlier], np.full(len(earlier), 1 / len(earlier)))
        return Tuned(
            proposal, points, np.concatenate([own.log_target for own in earlier]) - used.logpdf(points)
        )

    def refit(latest: Round) -> tuple[Untuned | MixtureProposal, bool]:
        earlier.append(latest)
        so_far = pooled(latest.proposal)
        alive = np.isfinite(so_far.log_weights).any()
        return _refit(first, so_far, pairs, rng) if alive else latest.proposal, False

    return pooled(tuned(first, log_target, refit, rounds, evaluations // rounds, rng))


def _refit(
    first: Untuned, latest: Tuned, pairs: Sequence[Pooling], rng: np.random.Generator
) -> MixtureProposal:
    """Mix the first proposal with a fit to the weighted points, as far as they can be trusted."""
    size = len(first.mean)
    weights = truncated(softmax(latest.log_weights), len(latest.points) ** -0.5)
    # The latest proposal counts as a few points.
    effective = 1 / float(weights @ weights)
    trust = effective / (effective + size + 2)
    warped = PooledProposal.fitted(
        np.vstack([latest.points, latest.proposal.draw(_PSEUDO_POINTS, rng)]),
        np.r_[trust * weights, np.full(_PSEUDO_POINTS, (1 - trust) / _PSEUDO_POINTS)],
        pairs,
    )
    # The fit's unknowns grow as the square of the dimension.
    kept = float(np.clip(size * (size + 3) / 3 / effective, 0.05, 0.7))
    # The wide part keeps a chain from sticking in a tail that the other two underrate.
    shares = np.r_[kept, (1 - kept) * (1 - _WIDE_SHARE), (1 - kept) * _WIDE_SHARE]
    return MixtureProposal([first, warped, warped.widened()], shares)
