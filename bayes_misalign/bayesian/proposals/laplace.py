"""A first proposal, from a density's mode and its curvature there."""

import itertools

import numpy as np
from scipy.optimize import minimize

from bayes_misalign.bayesian.proposals.laws import LogTarget, SplitProposal

_DEGREES_OF_FREEDOM = 6.0
_IMPOSSIBLE = 1e10
_EDGE = 1e7
# The least curvature that is believed, and the most Newton steps, with their lengths to try.
_FLAT = 1e-2
_MOST_STEPS = 8
_LENGTHS = 0.5 ** np.arange(6)
# In standard deviations, how far from the mode is near enough.
_NEAR = 0.5


def _derivatives(
    loss: LogTarget, point: np.ndarray, axes: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and curvature along `axes`, in columns, by central differences from one batch."""
    size = len(point)
    pairs = list(itertools.combinations(range(len(point)), 2))
    moves = step * np.vstack([axes.T, *(axes.T[i] + axes.T[j] for i, j in pairs)])
    values = loss(point + np.vstack([moves, -moves, np.zeros(size)]))
    up, down = np.split(values[:-1], 2)
    along = (up + down - 2 * values[-1]) / step**2
    curvature = np.diag(along[:size])
    for (i, j), both in zip(pairs, along[size:], strict=True):
        curvature[i, j] = curvature[j, i] = (both - along[i] - along[j]) / 2
    return (up - down)[:size] / (2 * step), curvature


def _descend(loss: LogTarget, size: int) -> np.ndarray:
    """A cheap first descent from zero."""

    def with_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        values = loss(point + 1e-4 * np.eye(size + 1, size, -1))
        return values[0], (values[1:] - values[0]) / 1e-4

    options = {"gtol": 0.05, "ftol": 1e-4}
    return minimize(with_gradient, np.zeros(size), jac=True, method="L-BFGS-B", options=options).x


def _settle(loss: LogTarget, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method, each step on the axes that whiten the last one's curvature.

    With many rows some directions are a hundred times as steep as others, and a first descent stalls on the
    ridge. Returns the mode and its axes.
    """
    axes = np.eye(len(point))
    for count in range(_MOST_STEPS):
        gradient, curvature = _derivatives(loss, point, axes, 0.3 if count else 0.1)
        if np.abs(curvature).max() > _EDGE:
            break
        values, vectors = np.linalg.eigh(curvature)
        # Once whitened, an axis may at most double at each step.
        turn = vectors / np.sqrt(np.maximum(np.abs(values), 0.25 if count else _FLAT))
        axes = axes @ turn
        step = -gradient @ turn
        if np.linalg.norm(step) < _NEAR:
            break
        trials = point + np.r_[0.0, _LENGTHS][:, None] * (axes @ step)
        point = trials[best := int(loss(trials).argmin())]
        if count and not best:
            break
    return point, axes


def laplace_proposal(density: LogTarget, start: np.ndarray, unit: np.ndarray) -> SplitProposal:
    """A t at the mode, stretched on each side to follow any skew. `unit` is about each coordinate's scale."""
    level = float(np.nan_to_num(density(start[None])[0], neginf=-_IMPOSSIBLE))

    def loss(steps: np.ndarray) -> np.ndarray:
        return level - np.nan_to_num(density(start + unit * steps), nan=-_IMPOSSIBLE, neginf=-_IMPOSSIBLE)

    mode, axes = _settle(loss, _descend(loss, len(start)))
    # Skew follows the principal axes, and whitened ones may have turned away from them.
    vectors, sizes, _ = np.linalg.svd(axes)
    axes = vectors * sizes
    # A normal density would have fallen by 2 at these points.
    values = loss(mode + 2 * np.vstack([-axes.T, axes.T, 0 * mode]))
    lengths = np.clip(np.sqrt(2 / np.maximum(values[:-1] - values[-1], 1e-3)), 0.5, 2.5).reshape(2, -1)
    return SplitProposal(start + unit * mode, axes * unit[:, None], lengths, _DEGREES_OF_FREEDOM)
