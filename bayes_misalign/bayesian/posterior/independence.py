"""The fast posterior sampler: independence Metropolis-Hastings from an adapted Laplace proposal.

The proposal starts as a skewed t at the mode, and is refitted in up to four rounds of importance sampling.
A shortcut, from `sharing` or `conditioning`, is compared with exact solves before the run and at each scale's
extreme draws after it. If the log density is off by 0.01, the run is repeated without it.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import genpareto

from bayes_misalign.bayesian.posterior.collapsed import CollapsedPosterior, LogPrior
from bayes_misalign.bayesian.posterior.cut import CANDIDATES, sample_cut
from bayes_misalign.bayesian.proposals.adaptation import Tuned, tune_proposal
from bayes_misalign.bayesian.proposals.laplace import laplace_proposal
from bayes_misalign.bayesian.proposals.laws import StudentProposal, independence_chain, resample
from bayes_misalign.bayesian.proposals.pooled import poolings
from bayes_misalign.core.errors import ConvergenceWarning, FitError, Log
from bayes_misalign.core.parallel import blas_threads, run_tasks
from bayes_misalign.core.progress import track

_BATCH = 100
_BATCH_WORK = 8e9
TOLERANCE = 0.01


def shortcut_error(faster: CollapsedPosterior, exact: CollapsedPosterior, points: np.ndarray) -> float:
    """The largest error in the log density at points in rows."""
    with blas_threads():
        return float(np.max([abs(faster.evaluate(p)[0] - exact.evaluate(p)[0]) for p in points]))


def shortcut(exact: CollapsedPosterior, evaluations: int, progressbar: bool) -> CollapsedPosterior:
    """Share a factor or else interpolate the Kriging, if that pays and matches solves by period."""
    start = exact.first_guess[0]
    count = len(exact.field_columns)
    probes = np.tile(start, (3, 1))
    probes[:, exact.slopes : exact.slopes + count] += np.outer([-0.9, 0.2, 1.1], [0.5, 1.0, -1.0][:count])
    with blas_threads():
        tables = map(exact.using, exact.conditioner.tabulations(evaluations // 4, progressbar))
        for faster in itertools.chain([exact.sharing()], tables):
            if faster and shortcut_error(faster, exact, probes) < TOLERANCE / 3:
                return faster
    return exact


def tail_index(log_weights: np.ndarray) -> float:
    """The Pareto shape of the largest importance weights; above 0.7 the proposal misses the tails."""
    ordered = np.sort(np.exp(log_weights - log_weights.max()))
    size = int(min(len(ordered) / 5, 3 * math.sqrt(len(ordered))))
    excess = ordered[-size:] - ordered[-size - 1]
    if not excess.min() > 0:
        return math.inf
    return float(genpareto.fit(excess / excess.mean(), floc=0)[0])


@dataclass(frozen=True)
class Run:
    """How to sample: adapt for `tune` evaluations, then run the chains; `replaced` holds users' priors."""

    replaced: Mapping[str, LogPrior]
    proposal: StudentProposal | None
    draws: int
    chains: int
    tune: int
    cores: int
    seed: int
    progressbar: bool
    cut: bool = False


def run_independence(
    exact: CollapsedPosterior, terms: list[str], run: Run, log: Log
) -> tuple[xr.Dataset, xr.Dataset, dict[str, Any]]:
    """Sample by a shortcut if that proves accurate, and otherwise with exact solves by period."""
    for target in (shortcut(exact, run.draws * run.chains + run.tune, run.progressbar), exact):
        points, linear, stats, shape = _sample(target, run)
        flat = points.reshape(-1, points.shape[2])
        # Each scale's extreme draws test the shortcut where the posterior leans on it hardest.
        scales = flat[:, target.slopes :]
        extremes = flat[np.unique([scales.argmin(axis=0), scales.argmax(axis=0)])]
        error = None if target is exact else shortcut_error(target, exact, extremes)
        if error is None or error < TOLERANCE:
            break
    if run.cut and shape < CANDIDATES / 4:
        log.warn(
            f"Only {shape:.1f} of each draw's {CANDIDATES} candidates count, so the cut posterior may be "
            "off. Raise tune.",
            ConvergenceWarning,
        )
    elif not run.cut and shape > 0.7:
        log.warn(
            f"The proposal misses part of the posterior (Pareto k {shape:.2f}, above 0.7), "
            'so the draws may be wrong. Raise tune, or use sampler="nuts".',
            ConvergenceWarning,
        )
    dims = ("chain", "draw")
    variables: dict[str, Any] = {"beta": ((*dims, "term"), points[..., : target.slopes])}
    variables |= {name: (dims, np.exp(points[..., i])) for i, name in enumerate(target.names, target.slopes)}
    labels: dict[str, Any] = {
        "chain": np.arange(run.chains),
        "draw": np.arange(run.draws),
        "term": terms,
    }
    for name, (where, own) in target.layout.items():
        variables[name] = ((*dims, *own), linear[..., where])
        labels |= own
    return (
        xr.Dataset(variables, labels),
        stats,
        {"effective_candidates" if run.cut else "pareto_k": shape, "interpolation_error": error},
    )


def _sample(target: CollapsedPosterior, run: Run) -> tuple[np.ndarray, np.ndarray, xr.Dataset, float]:
    """The chains' points, linear parameters and statistics; and the weights' tail index or number."""
    draws = run.draws
    chains = run.chains
    tune = run.tune
    seeds = np.random.SeedSequence(run.seed)
    rng = np.random.default_rng(seeds.spawn(1)[0])

    def evaluate(
        points: np.ndarray, description: str, replaced: Mapping[str, LogPrior] = run.replaced
    ) -> tuple[np.ndarray, np.ndarray]:
        size = int(np.clip(_BATCH_WORK / target.work, 1, _BATCH))
        size = size if len(points) > 8 * size else -(-len(points) // 8) if size < _BATCH else size
        batches = [points[start : start + size] for start in range(0, len(points), size)]
        results = run_tasks(
            target, list(zip(batches, seeds.spawn(len(batches)), strict=True)), cores=run.cores
        )
        values, linear = zip(*track(results, description, len(batches), run.progressbar), strict=True)
        density = np.concatenate(values) + target.log_prior(points, replaced)
        return np.where(np.isnan(density), -np.inf, density), np.vstack(linear)

    def tuning_target(points: np.ndarray, replaced: Mapping[str, LogPrior] = run.replaced) -> np.ndarray:
        return evaluate(points, "Adapting the proposal", replaced)[0]

    dims = ("chain", "draw")
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    if run.cut:
        with blas_threads():
            of_stations = partial(target.stations_density, replaced=run.replaced)
            points, linear, density, effective = sample_cut(
                target, evaluate, of_stations, (chains, draws, tune), rng
            )
        return points, linear, xr.Dataset({"lp": (dims, density)}, coords), effective
    first = run.proposal or laplace_proposal(
        [tuning_target, partial(tuning_target, replaced={})], *target.first_guess
    )
    # Even an untuned run needs some points to start its chains from.
    fewest = 10 * chains
    if tune:
        pairs = poolings(target.names, target.slopes, target.short_lag)
        tuned = tune_proposal(first, tuning_target, pairs, max(tune, fewest), rng)
    else:
        pool = first.draw(fewest, rng)
        tuned = Tuned(first, pool, tuning_target(pool) - first.logpdf(pool))
    if len(chosen := resample(tuned.log_weights, chains, rng)) < chains:
        raise FitError(
            'The posterior is zero at nearly every proposal. Check the priors, or use sampler="nuts".'
        )

    points = np.vstack(
        [np.vstack([start, tuned.proposal.draw(draws, rng)]) for start in tuned.points[chosen]]
    )
    density, linear = evaluate(points, "Sampling the posterior")
    log_weights = (density - tuned.proposal.logpdf(points)).reshape(chains, -1)
    held, accepted = map(np.array, zip(*(independence_chain(row, rng) for row in log_weights), strict=True))
    held += (draws + 1) * np.arange(chains)[:, None]

    stats = xr.Dataset({"accepted": (dims, accepted), "lp": (dims, density[held])}, coords)
    return points[held], linear[held], stats, tail_index(log_weights[:, 1:].ravel())
