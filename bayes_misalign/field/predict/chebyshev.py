"""Polynomial interpolation of arrays that depend smoothly on the covariance parameters."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from bayes_misalign.field.covariance import Covariance


@dataclass(frozen=True)
class KrigingAxes:
    """The parameters that Kriging depends on once the sill is scaled away, on the working scale.

    The nugget's axis is its value at the sill of `base`.
    """

    base: Covariance
    free: Sequence[str]

    @property
    def names(self) -> list[str]:
        """The axes, in order."""
        shape = [name for name in self.free if name not in ("sill", "nugget")]
        return shape + ["nugget"] * (self.base.nugget > 0 and bool({"sill", "nugget"} & set(self.free)))

    def reduce(self, working: np.ndarray) -> np.ndarray:
        """Map rows of the free parameters to the axes."""
        columns = dict(zip(self.free, working.T, strict=True))
        if "nugget" in self.names:
            sill = columns.get("sill", np.log(self.base.sill)) - np.log(self.base.sill)
            columns["nugget"] = columns.get("nugget", np.log(self.base.nugget)) - sill
        return np.array([columns[name] for name in self.names]).reshape(-1, len(working)).T

    def covariance(self, point: np.ndarray) -> Covariance:
        """The covariance at a point on the axes."""
        return self.base.moved(self.names, point)


def _unit_nodes(order: int) -> np.ndarray:
    return -np.cos(np.pi * np.arange(order + 1) / order)


@dataclass(frozen=True, eq=False)
class ChebyshevGrid:
    """Chebyshev points in a (2, axes) `box`. Doubling an order keeps the earlier points."""

    box: np.ndarray
    orders: Sequence[int]

    @cached_property
    def nodes(self) -> np.ndarray:
        """The points, in rows."""
        unit = np.array(list(itertools.product(*map(_unit_nodes, self.orders))))
        return self.box[0] + (self.box[1] - self.box[0]) * (unit + 1) / 2

    @cached_property
    def _to_cardinal(self) -> list[np.ndarray]:
        return [np.linalg.inv(chebvander(_unit_nodes(order), order)) for order in self.orders]

    def roughest(self, values: np.ndarray) -> int:
        """The axis along which `values` at the nodes have the largest last coefficients."""
        table = values.reshape(*(order + 1 for order in self.orders), -1)
        tails = [
            np.abs(np.tensordot(own[-2:], table, (1, axis))).max()
            for axis, own in enumerate(self._to_cardinal)
        ]
        return int(np.argmax(tails))

    def interpolate(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """From `values` at the nodes, along the first axis, to those at points in rows."""
        weights = np.ones((len(points), 1))
        unit = 2 * (points - self.box[0]) / (self.box[1] - self.box[0]) - 1
        for column, order, to_cardinal in zip(unit.T, self.orders, self._to_cardinal, strict=True):
            cardinal = chebvander(column, order) @ to_cardinal
            weights = (weights[:, :, None] * cardinal[:, None, :]).reshape(len(points), -1)
        return np.tensordot(weights, values, 1)
