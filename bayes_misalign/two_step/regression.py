"""The second-stage regression."""

from functools import cached_property

import numpy as np

from bayes_misalign.study.study import Study
from bayes_misalign.two_step.families import linearise


def pseudo_inverse(design: np.ndarray) -> np.ndarray:
    """(X'X)^-1 X' for full-rank columns on any scale."""
    basis, triangle = np.linalg.qr(design)
    return np.linalg.solve(triangle, basis.T)


class Regression:
    """Least squares of a study's outcome on imputed regressors: plain, two-stage, or reweighted.

    Attributes
    ----------
    x, y, residuals : ndarray
        Weighted, with controls and fixed effects removed.
    beta : ndarray
    """

    def __init__(
        self,
        study: Study,
        regressors: np.ndarray,
        instruments: np.ndarray | None = None,
        family: str = "gaussian",
    ) -> None:
        self.study, self.regressors, self.family = study, regressors, family
        self.working = linearise(study, regressors, family)
        self.x, self.y = self.working.residualize(regressors), self.working.residualize(self.working.y)
        self.fitted = self.x
        if instruments is not None:
            excluded = study.residualize(instruments)
            excluded /= np.maximum(np.linalg.norm(excluded, axis=0), np.finfo(float).tiny)
            self.fitted = excluded @ np.linalg.lstsq(excluded, self.x)[0]
        self._solver = pseudo_inverse(self.fitted)
        self.beta = self._solver @ self.y
        self.residuals = self.y - self.x @ self.beta
        self.bread = self._solver @ self._solver.T

    @cached_property
    def with_controls(self) -> tuple[np.ndarray, np.ndarray]:
        """All coefficients, and the matrix that maps weighted errors to their deviations."""
        study, root = self.study, self.working.root_weights
        on_controls = pseudo_inverse(self.working.projection.absorb(study.controls * root[:, None]))
        overlap = on_controls @ (self.regressors * root[:, None])
        gamma = on_controls @ (self.working.y * root) - overlap @ self.beta
        return np.r_[self.beta, gamma], np.vstack([self._solver, on_controls - overlap @ self._solver])
