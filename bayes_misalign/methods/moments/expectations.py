"""The moments' exact expectations, collapsed onto a grid of distances."""

import copy
from typing import Any

import numpy as np
from scipy import sparse

from bayes_misalign.field.covariance import NUMPY, Covariance
from bayes_misalign.methods.moments.forms import MomentSet

_NODES = 320


class Expectations:
    """E[moment] = (1, beta) . (sill * table @ correlation(grid / range) + nugget * traces + offsets).

    Distances are in the field's own metric and relative to each period's range, so anisotropy and
    fits by period need no more than this.
    """

    def __init__(self, moments: MomentSet) -> None:
        field = moments.field
        shape = (len(moments.specs), 1 + len(moments.model.terms))
        self.family: Covariance = field.covariance
        ranges = [field.relative(period)[1] for period in range(len(moments.periods))]
        reach = np.linalg.norm(self.family.stretch(moments.sites.points), axis=1).max()
        reach += np.linalg.norm(self.family.stretch(field.anomalies.points), axis=1).max()
        nearest = 1e-4 * min(field.spacing, self.family.range)
        self._logs = np.linspace(np.log(nearest), np.log(2.2 * reach / min(ranges)), _NODES - 1)
        self.grid = np.r_[0.0, np.exp(self._logs)]
        self.table = np.zeros((*shape, _NODES))
        self.traces = np.zeros(shape)
        self.offsets = np.zeros(shape)

    def collapser(self, distances: np.ndarray) -> sparse.csc_array:
        """The matrix that moves weights from pairs to grid nodes, by cubic interpolation in log distance."""
        flat = distances.ravel()
        position = (np.log(np.maximum(flat, self.grid[1])) - self._logs[0]) / (self._logs[1] - self._logs[0])
        first = np.clip(position.astype(np.int32) - 1, 0, len(self._logs) - 4)
        a = position - first
        b = a - 1
        c = a - 2
        d = a - 3
        weights = np.column_stack([b * c * d / -6, a * c * d / 2, a * b * d / -2, a * b * c / 6])
        nodes = first[:, None] + np.arange(1, 5, dtype=np.int32)
        tiny = flat < self.grid[1]
        share = flat[tiny] / self.grid[1]
        weights[tiny] = np.column_stack([1 - share, share, 0 * share, 0 * share])
        nodes[tiny] = np.arange(4)
        starts = np.arange(0, nodes.size + 1, 4, dtype=np.int32)
        return sparse.csc_array((weights.ravel(), nodes.ravel(), starts), shape=(_NODES, len(flat)))

    def first(self, count: int) -> "Expectations":
        """A copy with the first moments only."""
        other = copy.copy(self)
        other.table = self.table[:count]
        other.traces = self.traces[:count]
        other.offsets = self.offsets[:count]
        return other

    def __call__(self, sill: Any, length: Any, nugget: Any, xp: Any = NUMPY) -> tuple[Any, list[Any]]:
        """For vectors of n trial values: the (n, moments) part without slopes, and that per unit of each."""
        correlations = self.family.correlation(self.grid / length[:, None], xp)
        constant, *per_slope = (
            sill[:, None] * (correlations @ np.ascontiguousarray(self.table[:, part].T))
            + nugget[:, None] * self.traces[:, part]
            + self.offsets[:, part]
            for part in range(self.table.shape[1])
        )
        return constant, per_slope
