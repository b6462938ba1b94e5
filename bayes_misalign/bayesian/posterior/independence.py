"""The fast posterior sampler: independence Metropolis-Hastings from an adapted Laplace proposal."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import minimize
from scipy.stats import genpareto

from bayes_misalign.bayesian.posterior.adaptation import Tuned, tune_proposal
from bayes_misalign.bayesian.posterior.collapsed import CollapsedPosterior, LogPrior
from bayes_misalign.bayesian.posterior.warping import poolings
from bayes_misalign.bayesian.quasi.proposals import (
    SplitProposal,
    StudentProposal,
    independence_chain,
    resample,
)
from bayes_misalign.core.errors import ConvergenceWarning, FitError, Log
from bayes_misalign.core.parallel import blas_threads, run_tasks
from bayes_misalign.core.progress import counter, track
from bayes_misalign.field.likelihood import hessian
from bayes_misalign.field.stations import typical_spacing
from bayes_misalign.study.study import Study
from bayes_misalign.two_step.regression import Regression

_BATCH = 100
_DEGREES_OF_FREEDOM = 6.0
_FLAT = 1e-2
_IMPOSSIBLE = 1e10
# In station spacings: the distance over which the data measure a variance best.
_SHORT_LAG = 5.0
TABLE_TOLERANCE = 0.01


def first_guess(target: CollapsedPosterior, study: Study) -> tuple[np.ndarray, np.ndarray]:
    """The two-step estimates as a point, and roughly the posterior's own scales."""
    regression = Regression(study, study.regressors)
    fitted = {name: math.log(getattr(study.field.covariance, name)) for name in study.field.scale_parameters}
    start = np.r_[regression.beta, [fitted.get(name, target.priors[name].mu) for name in target.names]]
    slopes = np.sqrt(regression.bread.diagonal()) * regression.residuals.std()
    return start, np.r_[slopes, np.full(len(target.names), 0.2)]


def laplace_proposal(
    target: CollapsedPosterior, study: Study, priors: Mapping[str, LogPrior], progressbar: bool
) -> SplitProposal:
    """A t at the posterior's mode, with its curvature there, stretched on each side to follow any skew."""
    start, unit = first_guess(target, study)

    def loss_under(replaced: Mapping[str, LogPrior], level: float, step: np.ndarray) -> float:
        tick()
        point = start + unit * step
        value = target.evaluate(point)[0] + float(target.log_prior(point[None], replaced)[0])
        return (-value if math.isfinite(value) else _IMPOSSIBLE) - level

    with blas_threads(), counter("Finding the posterior's mode (evaluations)", progressbar) as tick:
        # A user's prior may have edges. If the search meets one, the smooth defaults guide it instead.
        for replaced in (priors, {}):
            level = loss_under(replaced, 0.0, np.zeros(len(start)))
            loss, options = partial(loss_under, replaced, level), {"eps": 1e-4, "gtol": 0.05, "ftol": 1e-4}
            found = minimize(loss, np.zeros(len(start)), method="L-BFGS-B", options=options)
            curvature = hessian(loss, found.x, 0.1)
            if level < _IMPOSSIBLE and np.abs(curvature).max() < 1e7:
                break
        values, vectors = np.linalg.eigh(curvature)
        axes = vectors / np.sqrt(np.maximum(np.abs(values), _FLAT))
        # A normal density would have fallen by 2 at these points.
        falls = np.array([[loss(found.x + side * axis) - found.fun for axis in axes.T] for side in (-2, 2)])
    lengths = np.clip(np.sqrt(2 / np.maximum(falls, 1e-3)), 0.5, 2.5)
    return SplitProposal(start + unit * found.x, axes * unit[:, None], lengths, _DEGREES_OF_FREEDOM)


def table_error(tabulated: CollapsedPosterior, exact: CollapsedPosterior, points: np.ndarray) -> float:
    """The largest error in the log density at points in rows."""
    with blas_threads():
        return float(np.max([abs(tabulated.evaluate(p)[0] - exact.evaluate(p)[0]) for p in points]))


def tabulate(
    exact: CollapsedPosterior, study: Study, evaluations: int, progressbar: bool
) -> CollapsedPosterior:
    """Interpolate the Kriging if that pays, and matches exact solves around the first stage."""
    start, count = first_guess(exact, study)[0], len(study.field.scale_parameters)
    probes = np.tile(start, (3, 1))
    probes[:, exact.slopes : exact.slopes + count] += np.outer([-0.9, 0.2, 1.1], [0.5, 1.0, -1.0][:count])
    with blas_threads():
        for conditioner in exact.conditioner.tabulations(evaluations // 4, progressbar):
            if table_error(tabulated := exact.using(conditioner), exact, probes) < TABLE_TOLERANCE / 3:
                return tabulated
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


def run_independence(
    exact: CollapsedPosterior, study: Study, run: Run, log: Log
) -> tuple[xr.Dataset, xr.Dataset, dict[str, Any]]:
    """Sample with tabulated Kriging if that proves accurate, and otherwise with exact solves."""
    for target in (tabulate(exact, study, run.draws * run.chains + run.tune, run.progressbar), exact):
        points, linear, stats, shape = _sample(target, study, run)
        flat = points.reshape(-1, points.shape[2])
        # Each scale's extreme draws test the table where the posterior leans on it hardest.
        scales = flat[:, target.slopes :]
        extremes = flat[np.unique([scales.argmin(axis=0), scales.argmax(axis=0)])]
        error = None if target is exact else table_error(target, exact, extremes)
        if error is None or error < TABLE_TOLERANCE:
            break
    if shape > 0.7:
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
        "term": study.terms,
    }
    for name, (where, own) in target.layout.items():
        variables[name] = ((*dims, *own), linear[..., where])
        labels |= own
    return xr.Dataset(variables, labels), stats, {"pareto_k": shape, "interpolation_error": error}


def _sample(
    target: CollapsedPosterior, study: Study, run: Run
) -> tuple[np.ndarray, np.ndarray, xr.Dataset, float]:
    """The chains' points and linear parameters, their statistics, and the weights' tail index."""
    draws, chains, tune = run.draws, run.chains, run.tune
    seeds = np.random.SeedSequence(run.seed)
    rng = np.random.default_rng(seeds.spawn(1)[0])

    def evaluate(points: np.ndarray, description: str) -> tuple[np.ndarray, np.ndarray]:
        batches = [points[start : start + _BATCH] for start in range(0, len(points), _BATCH)]
        results = run_tasks(
            target, list(zip(batches, seeds.spawn(len(batches)), strict=True)), cores=run.cores
        )
        values, linear = zip(*track(results, description, len(batches), run.progressbar), strict=True)
        density = np.concatenate(values) + target.log_prior(points, run.replaced)
        return np.where(np.isnan(density), -np.inf, density), np.vstack(linear)

    def tuning_target(points: np.ndarray) -> np.ndarray:
        return evaluate(points, "Adapting the proposal")[0]

    first = run.proposal or laplace_proposal(target, study, run.replaced, run.progressbar)
    # Even an untuned run needs some points to start its chains from.
    fewest = 10 * chains
    if tune:
        pairs = poolings(target.names, target.slopes, _SHORT_LAG * typical_spacing(study.field.blocks))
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

    dims, coords = ("chain", "draw"), {"chain": np.arange(chains), "draw": np.arange(draws)}
    stats = xr.Dataset({"accepted": (dims, accepted), "lp": (dims, density[held])}, coords)
    return points[held], linear[held], stats, tail_index(log_weights[:, 1:].ravel())
