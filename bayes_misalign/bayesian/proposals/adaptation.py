"""Tuning the fast posterior sampler's proposal by rounds of importance sampling. Needs no PyMC."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from bayes_misalign.bayesian.proposals.laws import LogTarget, MixtureProposal, SplitProposal, StudentProposal
from bayes_misalign.bayesian.proposals.pooled import Pooling, WarpedProposal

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
    current: Untuned | MixtureProposal = first
    used = []
    pool = np.empty((0, size))
    density = np.empty(0)
    for _ in range(rounds):
        used.append(current)
        points = current.draw(evaluations // rounds, rng)
        pool = np.vstack([pool, points])
        density = np.r_[density, log_target(points)]
        # Weighed against the mixture of all rounds' proposals, no evaluation is wasted.
        log_weights = density - MixtureProposal(used, np.full(len(used), 1 / len(used))).logpdf(pool)
        if np.isfinite(log_weights).any():
            current = _refit(first, Tuned(current, pool, log_weights), pairs, rng)
    return Tuned(current, pool, log_weights)


def _refit(
    first: Untuned, latest: Tuned, pairs: Sequence[Pooling], rng: np.random.Generator
) -> MixtureProposal:
    """Mix the first proposal with a fit to the weighted points, as far as they can be trusted."""
    size = len(first.mean)
    # Truncation, and a few points' worth of the latest proposal, keep one lucky draw from taking over.
    weights = np.minimum(softmax(latest.log_weights), 1 / math.sqrt(len(latest.points)))
    weights /= weights.sum()
    effective = 1 / float(weights @ weights)
    trust = effective / (effective + size + 2)
    warped = WarpedProposal.fitted(
        np.vstack([latest.points, latest.proposal.draw(_PSEUDO_POINTS, rng)]),
        np.r_[trust * weights, np.full(_PSEUDO_POINTS, (1 - trust) / _PSEUDO_POINTS)],
        pairs,
    )
    # The fit's unknowns grow as the square of the dimension.
    kept = float(np.clip(size * (size + 3) / 3 / effective, 0.05, 0.7))
    # The wide part keeps a chain from sticking in a tail that the other two underrate.
    shares = np.r_[kept, (1 - kept) * (1 - _WIDE_SHARE), (1 - kept) * _WIDE_SHARE]
    return MixtureProposal([first, warped, warped.widened()], shares)
