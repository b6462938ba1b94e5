"""Tuning a proposal by rounds of importance sampling."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.special import softmax

from bayes_misalign.bayesian.proposals.laws import (
    LogTarget,
    MixtureProposal,
    Proposal,
    StudentProposal,
    truncated,
)

# The largest importance weight over the mean one: about how long a chain can stick.
_EVEN_ENOUGH = 6.0


class Round(NamedTuple):
    """A proposal's points, the target's log density at them, and their log importance weights."""

    proposal: Any
    points: np.ndarray
    log_target: np.ndarray
    log_weights: np.ndarray


# From a round to the next proposal, and whether that one is good enough to stop.
Refit = Callable[[Round], tuple[Any, bool]]


def tuned(
    proposal: Any, target: LogTarget, refit: Refit, rounds: int, size: int, rng: np.random.Generator
) -> Any:
    """Draw `size` points, weigh them and `refit`, for at most so many rounds."""
    for _ in range(rounds):
        points = proposal.draw(size, rng)
        log_target = target(points)
        proposal, done = refit(Round(proposal, points, log_target, log_target - proposal.logpdf(points)))
        if done:
            break
    return proposal


def _towards_the_weights(latest: Round) -> tuple[StudentProposal, bool]:
    return latest.proposal.adapted(latest.points, latest.log_weights), False


def _with_local_parts(latest: Round, rng: np.random.Generator) -> tuple[Proposal, bool]:
    """A broad t, and one for each cluster of the weighted points; unless the weights are even already."""
    size = latest.points.shape[1]
    alive = np.isfinite(latest.log_weights)
    if alive.sum() < 20 * size:
        return latest.proposal, True
    points = latest.points[alive]
    weights = softmax(latest.log_weights[alive])
    if weights.max() * len(latest.points) < _EVEN_ENOUGH:
        return latest.proposal, True
    weights = truncated(weights, 0.02)
    broad = latest.proposal.components[0] if isinstance(latest.proposal, MixtureProposal) else latest.proposal
    broad = replace(broad, mean=weights @ points, scale=np.atleast_2d(np.cov(points.T, aweights=weights)))
    white = (points - broad.mean) @ np.linalg.inv(np.linalg.cholesky(broad.scale)).T
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        labels = kmeans2(white, 8, minit="++", seed=rng)[1]
    parts = []
    shares = []
    for own in (labels == label for label in np.unique(labels)):
        if own.sum() > 3 * size:
            spread = np.cov(points[own].T, aweights=weights[own], bias=True) + 0.005 * broad.scale
            parts.append(StudentProposal(np.average(points[own], 0, weights[own]), spread, 10.0))
            # Tempered, so that thin arms of the region are proposed often enough to be left again.
            shares.append(weights[own].sum() ** 0.7)
    return MixtureProposal([broad, *parts], np.r_[0.15, 0.85 * np.array(shares) / sum(shares)]), False


def adapt_mixture(broad: StudentProposal, target: LogTarget, rng: np.random.Generator) -> Proposal:
    """Adapt a t to a cheap target, then add local components while its weights stay uneven."""
    broad = tuned(broad, target, _towards_the_weights, 2, 1000, rng)
    return tuned(broad, target, partial(_with_local_parts, rng=rng), 3, 3000, rng)
