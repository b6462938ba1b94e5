"""A first proposal, from a density's mode and its curvature there."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from bayes_misalign.bayesian.quasi.proposals import LogTarget, SplitProposal

_DEGREES_OF_FREEDOM = 6.0
_FLAT = 1e-2
_IMPOSSIBLE = 1e10


def _curvature(loss: LogTarget, point: np.ndarray, step: float) -> np.ndarray:
    """Second derivatives by central differences, from one batch of evaluations."""
    size, pairs = len(point), list(itertools.combinations(range(len(point)), 2))
    moves = step * np.vstack([np.eye(size), *(np.eye(size)[[i, j]].sum(axis=0) for i, j in pairs)])
    values = loss(point + np.vstack([moves, -moves, np.zeros(size)]))
    along = (values[: len(moves)] + values[len(moves) : -1] - 2 * values[-1]) / step**2
    result = np.diag(along[:size])
    for (i, j), both in zip(pairs, along[size:], strict=True):
        result[i, j] = result[j, i] = (both - along[i] - along[j]) / 2
    return result


def laplace_proposal(densities: Sequence[LogTarget], start: np.ndarray, unit: np.ndarray) -> SplitProposal:
    """A t at the mode, stretched on each side to follow any skew. `unit` is roughly each coordinate's scale.

    A user's prior may have edges. If the search under one of `densities` meets one, the next guides it.
    """
    for density in densities:
        level = float(np.nan_to_num(density(start[None])[0], neginf=-_IMPOSSIBLE))

        def loss(steps: np.ndarray, density: LogTarget = density, level: float = level) -> np.ndarray:
            return level - np.nan_to_num(density(start + unit * steps), nan=-_IMPOSSIBLE, neginf=-_IMPOSSIBLE)

        def with_gradient(step: np.ndarray, loss: LogTarget = loss) -> tuple[float, np.ndarray]:
            values = loss(step + 1e-4 * np.eye(len(step) + 1, len(step), -1))
            return values[0], (values[1:] - values[0]) / 1e-4

        found = minimize(
            with_gradient,
            np.zeros(len(start)),
            jac=True,
            method="L-BFGS-B",
            options={"gtol": 0.05, "ftol": 1e-4},
        )
        curvature = _curvature(loss, found.x, 0.1)
        if level > -_IMPOSSIBLE and np.abs(curvature).max() < 1e7:
            break
    values, vectors = np.linalg.eigh(curvature)
    axes = vectors / np.sqrt(np.maximum(np.abs(values), _FLAT))
    # A normal density would have fallen by 2 at these points.
    falls = loss(found.x + 2 * np.vstack([-axes.T, axes.T])).reshape(2, -1) - found.fun
    lengths = np.clip(np.sqrt(2 / np.maximum(falls, 1e-3)), 0.5, 2.5)
    return SplitProposal(start + unit * found.x, axes * unit[:, None], lengths, _DEGREES_OF_FREEDOM)
