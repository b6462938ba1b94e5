"""The second-stage regression, and its ordinary standard errors."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from bayes_misalign.core.errors import FitError, InputError, Log
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.options import check_positive
from bayes_misalign.data.projection import Effect, Projection
from bayes_misalign.estimate.result import coefficient_table
from bayes_misalign.field.kriging import chunks
from bayes_misalign.study.study import Study

ORDINARY_ERRORS = {
    "naive": "independent errors of equal variance",
    "robust": "independent errors",
    "cluster": "errors independent between clusters",
    "conley": "errors uncorrelated past the cutoff and between periods",
}


def pseudo_inverse(design: np.ndarray) -> np.ndarray:
    """(X'X)^-1 X' for full-rank columns on any scale."""
    basis, triangle = np.linalg.qr(design)
    return np.linalg.solve(triangle, basis.T)


class Regression:
    """Least squares, or two-stage least squares, of a study's outcome on imputed regressors.

    Attributes
    ----------
    x, y, residuals : ndarray
        Weighted, with controls and fixed effects removed.
    beta : ndarray
    """

    def __init__(self, study: Study, regressors: np.ndarray, instruments: np.ndarray | None = None) -> None:
        self.study, self.regressors = study, regressors
        self.x, self.y = study.residualize(regressors), study.residualize(study.y)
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
    def _with_controls(self) -> tuple[np.ndarray, np.ndarray]:
        """All coefficients, and the matrix that maps weighted errors to their deviations."""
        study, root = self.study, self.study.root_weights
        on_controls = pseudo_inverse(study.projection.absorb(study.controls * root[:, None]))
        overlap = on_controls @ (self.regressors * root[:, None])
        gamma = on_controls @ (study.y * root) - overlap @ self.beta
        return np.r_[self.beta, gamma], np.vstack([self._solver, on_controls - overlap @ self._solver])

    def table(
        self, se: str, log: Log, cluster: str | None = None, cutoff: float | None = None
    ) -> pd.DataFrame:
        """Slopes and controls with one of the ordinary kinds of standard error."""
        study, (estimates, solver) = self.study, self._with_controls
        df, influence = study.degrees_of_freedom, (solver * self.residuals).T
        if se == "naive":
            variance = (solver**2).sum(axis=1) * (self.residuals @ self.residuals) / df
        elif se == "robust":
            variance = (influence**2).sum(axis=0) * len(study) / df
        elif se == "cluster":
            groups = study.clusters(cluster, log)
            count = len(groups.labels)
            correction = count / (count - 1) * (len(study) - 1) / (df + _nested_levels(study, groups))
            variance, df = ((groups.dummies().T @ influence) ** 2).sum(axis=0) * correction, count - 1
        else:
            variance = _conley(study, influence, conley_cutoff(study, cutoff)) * len(study) / df
        names = study.terms + study.control_names
        is_slope = np.arange(len(names)) < len(study.terms)
        return coefficient_table(names, estimates, np.sqrt(variance), df=df, slope=is_slope)


def check_error_options(se: str, cluster: str | None, cutoff: float | None) -> None:
    """Refuse options that the chosen standard errors would ignore."""
    if cutoff is not None and se != "conley":
        raise InputError('cutoff belongs to se="conley".')
    if cluster is not None and se not in ("cluster", "field"):
        raise InputError(f'cluster={cluster!r} has no effect on se={se!r}. Use se="cluster".')


def _nested_levels(study: Study, groups: Effect) -> int:
    """Effects inside clusters cost no degrees of freedom beyond one intercept, as in fixest."""
    nested = [
        effect
        for effect in study.effects
        if len(np.unique(effect.codes * len(groups.labels) + groups.codes)) == len(effect.labels)
    ]
    return Projection(nested, study.controls[:, :0], study.root_weights).rank - 1 if nested else 0


def conley_cutoff(study: Study, cutoff: float | None) -> float:
    """The given cutoff, or three ranges up to a third of the stations' diameter."""
    if cutoff is not None:
        return check_positive("cutoff", cutoff)
    return min(3 * study.field.covariance.range, study.field.stations.diameter / 3)


def _conley(study: Study, influence: np.ndarray, cutoff: float) -> np.ndarray:
    """Bartlett weights on pairs of sites within a period."""
    sites = max((item.sites for item in study.covariates), key=len)
    pairs = sum((at.stop - at.start) ** 2 for _, at in sites.by_period())
    check_size("Conley's estimator", "pairs of places within periods", pairs, 'Use se="field".')
    sums = np.column_stack([np.bincount(sites.of_row, column, len(sites)) for column in influence.T])
    variance = np.zeros(influence.shape[1])
    for _, at in sites.by_period():
        points, scores = sites.points[at], sums[at]
        for rows in chunks(len(points), len(points)):
            kernel = np.maximum(1 - cdist(points[rows], points) / cutoff, 0.0)
            variance += (scores[rows] * (kernel @ scores)).sum(axis=0)
    if (variance <= 0).any():
        raise FitError(f"Conley's variance is not positive at a cutoff of {cutoff:g}. Use a smaller one.")
    return variance
