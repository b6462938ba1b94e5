"""The fast posterior sampler: independence Metropolis-Hastings from an adapted Laplace proposal."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import minimize
from scipy.stats import genpareto

from bayes_misalign.bayesian.collapsed import CollapsedPosterior, LogPrior
from bayes_misalign.bayesian.proposals import (
    MixtureProposal,
    SplitProposal,
    StudentProposal,
    independence_chain,
    resample,
)
from bayes_misalign.core.errors import ConvergenceWarning, FitError, Log
from bayes_misalign.core.parallel import blas_threads, run_tasks
from bayes_misalign.core.progress import track
from bayes_misalign.field.likelihood import hessian
from bayes_misalign.frequentist.regression import Regression
from bayes_misalign.study import Study

_BATCH = 100
_DEGREES_OF_FREEDOM = 6.0
_FLAT = 1e-2
_IMPOSSIBLE = 1e10


def laplace_proposal(
    target: CollapsedPosterior, study: Study, priors: Mapping[str, LogPrior], progressbar: bool
) -> SplitProposal:
    """A t at the posterior's mode, with its curvature there, stretched on each side to follow any skew."""
    regression = Regression(study, study.regressors)
    fitted = {name: math.log(getattr(study.field.covariance, name)) for name in study.field.scale_parameters}
    start = np.r_[regression.beta, [fitted.get(name, target.priors[name].mu) for name in target.names]]
    # Roughly the posterior's own scales, so that the search is well conditioned.
    unit = np.r_[
        np.sqrt(regression.bread.diagonal()) * regression.residuals.std(), np.full(len(target.names), 0.2)
    ]
    steps = track(range(10**9), "Finding the posterior's mode (evaluations)", None, progressbar)

    def loss(step: np.ndarray) -> float:
        next(steps)
        point = start + unit * step
        value = target.evaluate(point)[0] + float(target.log_prior(point[None], replaced)[0])
        return -value if math.isfinite(value) else _IMPOSSIBLE

    with blas_threads():
        # A user's prior may have edges. If the search meets one, the smooth defaults guide it instead.
        for replaced in (priors, {}):  # noqa: B007 - read by loss
            level = loss(np.zeros(len(start)))
            options = {"eps": 1e-4, "gtol": 0.05, "ftol": 1e-4}
            found = minimize(
                lambda s, at=level: loss(s) - at, np.zeros(len(start)), method="L-BFGS-B", options=options
            )
            curvature = hessian(loss, found.x, 0.1)
            if level < _IMPOSSIBLE and np.abs(curvature).max() < 1e7:
                break
        values, vectors = np.linalg.eigh(curvature)
        axes, least = vectors / np.sqrt(np.maximum(np.abs(values), _FLAT)), found.fun + level
        # A normal density would have fallen by 2 at these points.
        falls = np.array([[loss(found.x + side * axis) - least for axis in axes.T] for side in (-2, 2)])
    steps.close()
    lengths = np.clip(np.sqrt(2 / np.maximum(falls, 1e-3)), 0.5, 2.5)
    return SplitProposal(start + unit * found.x, axes * unit[:, None], lengths, _DEGREES_OF_FREEDOM)


def tail_index(log_weights: np.ndarray) -> float:
    """The Pareto shape of the largest importance weights; above 0.7 the proposal misses the tails."""
    ordered = np.sort(np.exp(log_weights - log_weights.max()))
    size = int(min(len(ordered) / 5, 3 * math.sqrt(len(ordered))))
    excess = ordered[-size:] - ordered[-size - 1]
    if not excess.min() > 0:
        return math.inf
    return float(genpareto.fit(excess / excess.mean(), floc=0)[0])


def run_independence(
    target: CollapsedPosterior,
    study: Study,
    replaced: Mapping[str, LogPrior],
    proposal: StudentProposal | None,
    sizes: tuple[int, int, int],
    cores: int,
    seed: int,
    progressbar: bool,
    log: Log,
) -> tuple[xr.Dataset, xr.Dataset, dict[str, Any]]:
    """Adapt for `tune` evaluations, then run the chains; `sizes` is (draws, chains, tune)."""
    draws, chains, tune = sizes
    seeds = np.random.SeedSequence(seed)
    rng = np.random.default_rng(seeds.spawn(1)[0])

    def evaluate(points: np.ndarray, description: str) -> tuple[np.ndarray, np.ndarray]:
        batches = [points[start : start + _BATCH] for start in range(0, len(points), _BATCH)]
        results = run_tasks(target, list(zip(batches, seeds.spawn(len(batches)), strict=True)), cores=cores)
        values, linear = zip(*track(results, description, len(batches), progressbar), strict=True)
        density = np.concatenate(values) + target.log_prior(points, replaced)
        return np.where(np.isnan(density), -np.inf, density), np.vstack(linear)

    first = proposal or laplace_proposal(target, study, replaced, progressbar)
    current: Any = first
    matched = StudentProposal.fitted(first.draw(2000, rng))
    for _ in range(2 if tune else 1):
        pool = current.draw(max(tune // 2, 10 * chains), rng)
        log_weights = evaluate(pool, "Adapting the proposal")[0] - current.logpdf(pool)
        if tune:
            matched = matched.adapted(pool, log_weights)
            # The wide part keeps a chain from sticking in a tail that the other two underrate.
            wide = replace(matched, scale=3 * matched.scale, df=4.0)
            current = MixtureProposal([first, matched, wide], np.array([0.25, 0.6, 0.15]))
    if len(chosen := resample(log_weights, chains, rng)) < chains:
        raise FitError(
            'The posterior is zero at nearly every proposal. Check the priors, or use sampler="nuts".'
        )

    points = np.vstack([np.vstack([start, current.draw(draws, rng)]) for start in pool[chosen]])
    density, linear = evaluate(points, "Sampling the posterior")
    log_weights = (density - current.logpdf(points)).reshape(chains, -1)
    held, accepted = map(np.array, zip(*(independence_chain(row, rng) for row in log_weights), strict=True))
    held += (draws + 1) * np.arange(chains)[:, None]

    shape = tail_index(log_weights[:, 1:].ravel())
    if shape > 0.7:
        log.warn(
            f"The proposal misses part of the posterior (Pareto k {shape:.2f}, above 0.7), "
            "so the draws may be "
            'wrong. Raise tune, or use sampler="nuts".',
            ConvergenceWarning,
        )
    dims, coords = ("chain", "draw"), {"chain": np.arange(chains), "draw": np.arange(draws)}
    stats = xr.Dataset({"accepted": (dims, accepted), "lp": (dims, density[held])}, coords)
    variables: dict[str, Any] = {"beta": ((*dims, "term"), points[held][..., : target.slopes])}
    variables |= {name: (dims, np.exp(points[held, i])) for i, name in enumerate(target.names, target.slopes)}
    labels: dict[str, Any] = {"term": study.terms}
    for name, (where, own) in target.layout.items():
        variables[name] = ((*dims, *own), linear[:, where][held])
        labels |= own
    return xr.Dataset(variables, coords | labels), stats, {"pareto_k": shape}
