"""NUTS on a joint model, along axes that make its parameters nearly independent.

The intercept trades off against the effects, and the sill against the range. PyMC's diagonal metric cannot
follow such ridges, and pays with trajectories several times as long. The axes whiten the curvature near the
mode, with the latent shocks at zero, and chains start around that mode.
"""

from collections.abc import Callable
from enum import IntEnum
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


class _Role(IntEnum):
    """How a variable of the model is moved."""

    METROPOLIS = 0
    NUTS = 1
    # A standard normal of the builders. They are too many for a dense map, and are white already.
    SHOCK = 2

    @classmethod
    def of(cls, name: str, gibbs: bool) -> "_Role":
        ending = "" if name.startswith("effect_") else name.rpartition("_")[2]
        if ending == "z":
            return cls.SHOCK
        return cls.METROPOLIS if gibbs and ending in (*SCALES, "sills") else cls.NUTS


class _Vectors:
    """A model's variables as one vector for each role."""

    def __init__(self, model: Any, gibbs: bool) -> None:
        self._start = model.initial_point()
        roles = {value: _Role.of(model.values_to_rvs[value].name, gibbs) for value in model.value_vars}
        self._variables = [[value for value in roles if roles[value] == role] for role in _Role]
        self.sizes = [sum(self._start[value.name].size for value in own) for own in self._variables]
        self.start = np.concatenate(
            [self._start[value.name].ravel() for own in self._variables for value in own]
        )

    def put_into(self, expressions: list[Any], vectors: list[Any]) -> list[Any]:
        """The expressions, with the variables read from one vector for each role."""
        pieces = {}
        for variables, vector in zip(self._variables, vectors, strict=True):
            position = 0
            for value in variables:
                start = self._start[value.name]
                pieces[value] = vector[position : position + start.size].reshape(start.shape)
                position += start.size
        return graph_replace(expressions, pieces, strict=False)


def _centre_and_axes(density: Any, vectors: _Vectors) -> tuple[np.ndarray, np.ndarray]:
    """For all but the shocks, which are held at zero."""
    by_metropolis, by_nuts, shocks = vectors.sizes
    point = pt.vector(shape=(by_metropolis + by_nuts,))
    loss = -vectors.put_into([density], [point[:by_metropolis], point[by_metropolis:], pt.zeros(shocks)])[0]
    with interpreted(), blas_threads(), np.errstate(all="ignore"):
        function = pytensor.function([point], [loss, pytensor.grad(loss, point)])
        return whitening(function, vectors.start[: by_metropolis + by_nuts], by_metropolis)


def whitened(model: Any, gibbs: bool) -> Any:
    """The same posterior over vectors "white" and, with `gibbs`, "scales"; `model`'s variables follow."""
    vectors = _Vectors(model, gibbs)
    split, by_nuts, shocks = vectors.sizes
    outputs = [model.logp(), *model.replace_rvs_by_values(model.unobserved_RVs)]
    centre, axes = _centre_and_axes(outputs[0], vectors)
    with pm.Model(coords=model.coords, model=None) as other:
        white = pm.Flat("white", shape=by_nuts + shocks)
        scales = pm.Flat("scales", shape=split) if split else pt.zeros(0)

        def given(scales: Any, expressions: list[Any]) -> list[Any]:
            of_metropolis = centre[:split] + pt.dot(axes[:split, :split], scales)
            of_nuts = centre[split:] + pt.dot(axes[split:, split:], white[:by_nuts])
            return vectors.put_into(expressions, [of_metropolis, of_nuts, white[by_nuts:]])

        density, *values = given(scales, outputs)
        if split:
            free = scales.type()
            density = graph_replace(remembered(given(free, outputs[:1])[0], free, white), {free: scales})
        pm.Potential("density", density)
        for variable, value in zip(model.unobserved_RVs, values, strict=True):
            pm.Deterministic(variable.name, value, dims=model.named_vars_to_dims.get(variable.name))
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
