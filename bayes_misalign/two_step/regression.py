"""The second-stage regression."""

from functools import cached_property

import numpy as np

from bayes_misalign.study.linear import LinearModel
from bayes_misalign.two_step.families import linearise


def pseudo_inverse(design: np.ndarray) -> np.ndarray:
    """(X'X)^-1 X' for full-rank columns on any scale."""
    basis, triangle = np.linalg.qr(design)
    return np.linalg.solve(triangle, basis.T)


class Regression:
    """Least squares of a model's outcome on imputed regressors: plain, two-stage, or reweighted.

    Attributes
    ----------
    x, y, residuals : ndarray
        Weighted, with controls and fixed effects removed.
    beta : ndarray
    """

    def __init__(
        self,
        model: LinearModel,
        regressors: np.ndarray,
        instruments: np.ndarray | None = None,
        family: str = "gaussian",
    ) -> None:
        self.model, self.regressors, self.family = model, regressors, family
        self.working = linearise(model, regressors, family)
        self.x, self.y = self.working.residualize(regressors), self.working.residualize(self.working.y)
        self.fitted = self.x
        if instruments is not None:
            excluded = model.residualize(instruments)
            excluded /= np.maximum(np.linalg.norm(excluded, axis=0), np.finfo(float).tiny)
            self.fitted = excluded @ np.linalg.lstsq(excluded, self.x)[0]
        self._solver = pseudo_inverse(self.fitted)
        self.beta = self._solver @ self.y
        self.residuals = self.y - self.x @ self.beta
        self.bread = self._solver @ self._solver.T

    @cached_property
    def with_controls(self) -> tuple[np.ndarray, np.ndarray]:
        """All coefficients, and the matrix that maps weighted errors to their deviations."""
        model, root = self.model, self.working.root_weights
        on_controls = pseudo_inverse(self.working.projection.absorb(model.controls * root[:, None]))
        overlap = on_controls @ (self.regressors * root[:, None])
        gamma = on_controls @ (self.working.y * root) - overlap @ self.beta
        return np.r_[self.beta, gamma], np.vstack([self._solver, on_controls - overlap @ self._solver])
