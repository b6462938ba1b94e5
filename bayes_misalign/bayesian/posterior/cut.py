"""The cut posterior: the field's parameters from the stations alone, and the rest given each draw of them."""

from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from bayes_misalign.bayesian.posterior.collapsed import CollapsedPosterior
from bayes_misalign.bayesian.proposals.adaptation import tune_proposal
from bayes_misalign.bayesian.proposals.laplace import laplace_proposal
from bayes_misalign.bayesian.proposals.laws import LogTarget, dispersed_starts, independence_chain
from bayes_misalign.bayesian.proposals.pooled import poolings
from bayes_misalign.field.fit.likelihood import hessian

CANDIDATES = 12
_THINNING = 3


def draw_field_parameters(
    density: LogTarget, start: np.ndarray, pairs: list, chains: int, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Thinned independence chains on the stations' own posterior: (chains, draws, parameters)."""
    if not len(start):
        return np.zeros((chains, draws, 0))
    first = laplace_proposal([density], start, np.full(len(start), 0.2))
    proposal = tune_proposal(first, density, pairs, 600, rng).proposal
    runs = []
    for begin in dispersed_starts(proposal, density, chains, rng):
        points = np.vstack([begin, proposal.draw(_THINNING * draws, rng)])
        runs.append(
            points[
                independence_chain(density(points) - proposal.logpdf(points), rng)[0][
                    _THINNING - 1 :: _THINNING
                ]
            ]
        )
    return np.array(runs)


def sample_cut(
    target: CollapsedPosterior,
    evaluate: Callable[[np.ndarray, str], tuple[np.ndarray, np.ndarray]],
    of_stations: LogTarget,
    shape: tuple[int, int, int],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """For each draw of the field's parameters, pick one of a few candidates for the others by its weight.

    `shape` is (chains, draws, tune). Returns the points, their linear parameters, their log densities, and
    the candidates' mean effective number.
    """
    chains, draws, tune = shape
    start, unit = target.first_guess
    field = target.field_columns
    rest = np.setdiff1d(np.arange(len(start)), field)
    pairs = poolings(target.names[: len(field)], 0, target.short_lag)
    drawn = draw_field_parameters(of_stations, start[field], pairs, chains, draws, rng).reshape(
        chains * draws, -1
    )
    start[field] = drawn.mean(axis=0)

    def joined(others: np.ndarray, own: np.ndarray = start[field]) -> np.ndarray:
        points = np.empty((len(others), len(start)))
        points[:, rest] = others
        points[:, field] = own
        return points

    def conditional(others: np.ndarray) -> np.ndarray:
        return evaluate(joined(others), "Adapting the proposal")[0]

    first = laplace_proposal([conditional], start[rest], unit[rest])
    pairs = poolings(target.names[len(field) :], target.slopes, target.short_lag)
    proposal = tune_proposal(first, conditional, pairs, max(tune, 200), rng).proposal
    mode = joined(first.mean[None])[0]
    # The candidates follow the field's parameters as the conditional mode does.
    curvature = hessian(
        lambda step: evaluate((mode + unit * step)[None], "")[0][0], 0 * mode, 0.1
    ) / np.outer(unit, unit)
    follow = first.axes @ first.axes.T @ curvature[np.ix_(rest, field)]
    others = proposal.draw(CANDIDATES * len(drawn), rng)
    own = np.repeat(drawn, CANDIDATES, axis=0)
    points = joined(others + (own - start[field]) @ follow.T, own)
    density, linear = evaluate(points, "Sampling the cut posterior")
    log_weights = np.maximum(density - proposal.logpdf(others), -1e300).reshape(-1, CANDIDATES)
    chosen = (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=1) + CANDIDATES * np.arange(
        len(drawn)
    )
    linear = target.with_uninformed_trends(points[chosen], linear[chosen], rng)
    effective = float(np.mean(1 / (softmax(log_weights, axis=1) ** 2).sum(axis=1)))
    return (
        points[chosen].reshape(chains, draws, -1),
        linear.reshape(chains, draws, -1),
        density[chosen].reshape(chains, draws),
        effective,
    )
