"""The fourth link: the distance l(phi) = g(phi)' B g(phi), where g is observed less expected moments."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_misalign.field.covariance import NUMPY
from bayes_misalign.methods.moments.corrections import Anchor, NullImposed, Steady
from bayes_misalign.methods.moments.moments import Moments


@dataclass(frozen=True, eq=False)
class Distance:
    """The paper's distance, with any of the three corrections. It takes trial values of phi in rows."""

    moments: Moments
    root: np.ndarray
    anchor: Anchor | None = None
    null: NullImposed | None = None
    steady: Steady | None = None

    def of_field(self, logs: Any, xp: Any = NUMPY) -> tuple[Any, list[Any]]:
        """The expectations' part without slopes, and that per unit of each."""
        if self.anchor is None:
            return self.moments.of_field(logs, xp)
        near = self.anchor.near(logs, xp)
        constant, per_slope = self.moments.of_field(near, xp)
        return constant + (logs - near) @ self.anchor.tangent, per_slope

    def gaps(self, points: Any, xp: Any = NUMPY) -> Any:
        """g, as (points, moments)."""
        points = points if self.null is None else self.null(points, xp)
        beta = points[:, : len(self.moments.terms)]
        expected, per_slope = self.of_field(points[:, self.moments.logs], xp)
        if self.steady is not None:
            expected = expected + (beta - self.steady.beta) @ self.steady.per_slope
            beta = self.steady.beta[None]
        expected = expected + sum(part * beta[:, j, None] for j, part in enumerate(per_slope))
        return self.moments.observed - self.moments.completed(expected, points, xp)

    def __call__(self, points: Any, xp: Any = NUMPY) -> Any:
        return ((self.gaps(points, xp) @ self.root.T) ** 2).sum(axis=1)

    def jacobian(self, point: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The derivative of g, by central differences on each parameter's own scale."""
        moves = 1e-3 * np.diag(scale)
        up, down = np.split(self.gaps(np.vstack([point + moves, point - moves])), 2)
        return (up - down).T / (2e-3 * scale)
