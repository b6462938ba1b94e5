"""Gauges that recur from period to period, so that their covariances are computed once."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_misalign.field.covariance import Covariance

_MOST_GAUGES = 1_500
_MOST_ENTRIES = _MOST_GAUGES**2
_REMEMBERED = 6


class Network:
    """All the gauges of a panel. Each period takes its own rows of what is kept here."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        self._kept: dict[tuple[Covariance, bytes], np.ndarray] = {}

    @classmethod
    def if_shared(cls, points: np.ndarray, sizes: Sequence[int] | np.ndarray) -> "Network | None":
        """One for periods of these `sizes`, unless they share too few gauges for it to pay."""
        pays = len(sizes) >= 8 and len(points) <= min(2 * np.median(sizes), _MOST_GAUGES)
        return cls(points) if pays else None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kept": {}}

    def _keep(self, key: tuple[Covariance, bytes], matrix: np.ndarray) -> np.ndarray:
        if len(self._kept) >= _REMEMBERED:
            del self._kept[next(iter(self._kept))]
        self._kept[key] = matrix
        return matrix

    def among(self, covariance: Covariance, gauge: np.ndarray) -> np.ndarray:
        """The field's covariance among some gauges."""
        return self.towards(covariance, gauge, self.points).take(gauge, axis=1)

    def towards(self, covariance: Covariance, gauge: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The covariance of some gauges with other points, (gauges, points)."""
        if len(points) * len(self.points) > _MOST_ENTRIES:
            return covariance.between(self.points[gauge], points)
        if (whole := self._kept.get(key := (covariance, points.tobytes()))) is None:
            whole = self._keep(key, covariance.between(self.points, points))
        return whole[gauge]
