"""NUTS on a joint model, along axes that make its parameters nearly independent.

The intercept trades off against the effects, and the sill against the range. PyMC's diagonal metric cannot
follow such ridges, and pays with trajectories several times as long.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from bayes_misalign.bayesian.builders.field import SCALES
from bayes_misalign.bayesian.posterior.memo import remembered
from bayes_misalign.bayesian.pymc_compat import (
    graph_replace,
    interpreted,
    pm,
    pt,
    pytensor,
    quiet_sampling,
    run_chains,
)
from bayes_misalign.core.parallel import blas_threads

Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]
_ROUNDS = 2
_ITERATIONS = 25
_MOST_PARAMETERS = 1000
# Of the curvature on the scale of correlations: the least that is believed.
_FLAT = 1e-5


def _axes_at(loss: Loss, point: np.ndarray, steps: np.ndarray, split: int) -> np.ndarray | None:
    """A symmetric root of the inverse curvature, which keeps each axis as near its parameter as can be."""
    gradient = loss(point)[1]
    curvature = np.array([loss(point + move)[1] - gradient for move in np.diag(steps)]) / steps[:, None]
    if not np.isfinite(curvature).all() or not curvature.diagonal().all():
        return None
    curvature[:split, split:] = curvature[split:, :split] = 0
    unit = np.abs(curvature.diagonal()) ** -0.5
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2 * np.outer(unit, unit))
    return unit[:, None] * (vectors / np.sqrt(np.maximum(np.abs(values), _FLAT))) @ vectors.T


def whitening(loss: Loss, start: np.ndarray, split: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A point near the minimum of `loss`, which also gives its gradient, and axes of unit curvature there.

    The first `split` coordinates and the others each get axes of their own.
    """
    point = start
    steps = 1e-6 * (1 + np.abs(start))
    if len(start) > _MOST_PARAMETERS or (axes := _axes_at(loss, point, steps, split)) is None:
        return start, np.eye(len(start))
    for _ in range(_ROUNDS):

        def turned(step: np.ndarray, point: np.ndarray = point, axes: Any = axes) -> tuple[float, np.ndarray]:
            value, gradient = loss(point + axes @ step)
            return (value, gradient @ axes) if np.isfinite(value + gradient.sum()) else (1e300, 0 * step)

        options = {"maxiter": _ITERATIONS, "gtol": 0.1}
        moved = point + axes @ minimize(turned, 0 * point, jac=True, method="L-BFGS-B", options=options).x
        steps = 1e-4 / np.abs(np.linalg.inv(axes)).max(axis=0)
        if (better := _axes_at(loss, moved, steps, split)) is not None:
            point = moved
            axes = better
    return point, axes


def _kind(name: str, gibbs: bool) -> int:
    """0 for a parameter that Metropolis moves, 1 for another, and 2 for the builders' shocks."""
    last = "" if name.startswith("effect_") else name.rpartition("_")[2]
    return 2 if last == "z" else 0 if gibbs and last in SCALES else 1


def whitened(model: Any, gibbs: bool) -> Any:
    """The same posterior over vectors "white" and, with `gibbs`, "scales"; `model`'s variables follow."""
    kinds = {item: _kind(model.values_to_rvs[item].name, gibbs) for item in model.value_vars}
    start = model.initial_point()
    inputs = sorted(kinds, key=kinds.__getitem__)
    sizes = [start[item.name].size for item in inputs]
    slow, rest, shocks = np.bincount(sorted(kinds.values()), sizes, 3).astype(int).tolist()
    outputs = [model.logp(), *model.replace_rvs_by_values(model.unobserved_RVs)]

    def at(blocks: list[Any], wanted: list[Any]) -> list[Any]:
        used = [0, 0, 0]
        values = {}
        for item, size in zip(inputs, sizes, strict=True):
            low = used[kind := kinds[item]]
            values[item] = blocks[kind][low : low + size].reshape(start[item.name].shape)
            used[kind] = low + size
        return graph_replace(wanted, values, strict=False)

    # The shocks are too many for a dense map, and their prior is white already.
    named = pt.vector(shape=(slow + rest,))
    loss = -at([named[:slow], named[slow:], pt.zeros(shocks)], outputs[:1])[0]
    with interpreted(), blas_threads(), np.errstate(all="ignore"):
        function = pytensor.function([named], [loss, pytensor.grad(loss, named)])
        first = np.concatenate([start[item.name].ravel() for item in inputs])
        centre, axes = whitening(function, first[: slow + rest], slow)
    with pm.Model(coords=model.coords, model=None) as other:
        white = pm.Flat("white", shape=rest + shocks)
        scales = pm.Flat("scales", shape=slow) if slow else pt.zeros(0)

        def given(scales: Any, wanted: list[Any]) -> list[Any]:
            blocks = [centre[:slow] + pt.dot(axes[:slow, :slow], scales)]
            blocks += [centre[slow:] + pt.dot(axes[slow:, slow:], white[:rest]), white[rest:]]
            return at(blocks, wanted)

        density, *values = given(scales, outputs)
        if slow:
            free = scales.type()
            density = graph_replace(remembered(given(free, outputs[:1])[0], free, white), {free: scales})
        pm.Potential("density", density)
        for item, value in zip(model.unobserved_RVs, values, strict=True):
            pm.Deterministic(item.name, value, dims=model.named_vars_to_dims.get(item.name))
    return other


def run_nuts(
    model: Any,
    gibbs: bool,
    draws: int,
    chains: int,
    cores: int,
    seed: int,
    target_accept: float,
    **options: Any,
) -> tuple[Any, Any]:
    """As `run_chains`. With `gibbs`, Metropolis moves the covariances' parameters, and NUTS all else."""
    with quiet_sampling(), blas_threads():
        other = whitened(model, gibbs)
        names = [item.name for item in model.unobserved_RVs]
        if "scales" in other.named_vars:
            with other:
                options["step"] = [
                    pm.NUTS([other["white"]], target_accept=target_accept),
                    pm.Metropolis([other["scales"]], scaling=2.4),
                ]
        else:
            options["target_accept"] = target_accept
        posterior, stats = run_chains(other, draws, chains, cores, seed, var_names=names, **options)
    # nutpie returns the free variables whether or not they were asked for.
    return posterior[names], stats
