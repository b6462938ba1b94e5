"""The second-stage regression."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import kl_div

from bayes_misalign.core.errors import Log
from bayes_misalign.inference.regression.families import Working, incidental_shift, linearise
from bayes_misalign.study.imputation.linear import LinearModel

# A correction under both of these is not made, and the fit is then the usual one.
_NEGLIGIBLE_ERRORS = 1 / 3
_NEGLIGIBLE_SHARE = 0.05
_FEWEST_ROWS = 4.5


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
    fitted : ndarray
        What the instruments make of `x`, or else `x` itself.
    beta : ndarray
    bias_removed : float
        The share of the slopes' fit that the correction of a logit took off.
    """

    def __init__(
        self,
        model: LinearModel,
        regressors: np.ndarray,
        instruments: np.ndarray | None = None,
        family: str = "gaussian",
        start: Working | None = None,
        held: Working | None = None,
    ) -> None:
        """A GLM is iterated from `start`. With `held`, that outcome and its weights are taken as they are."""
        if model.endogenous is not None:
            instruments, regressors = regressors, model.structural(regressors)
        self.model = model
        self.regressors = regressors
        self.instruments = instruments
        self.family = family
        self._held = held
        self.working = held or linearise(model, regressors, family, start)
        self.x = self.working.residualize(regressors)
        self.y = self.working.residualize(self.working.y)
        self.fitted = self.x
        if instruments is not None:
            excluded = model.residualize(instruments)
            sizes = np.maximum(np.linalg.norm(excluded, axis=0), np.finfo(float).tiny)
            self.first_stage = np.linalg.lstsq(excluded / sizes, self.x)[0] / sizes[:, None]
            self.fitted = excluded @ self.first_stage
        self._solver = pseudo_inverse(self.fitted)
        self.beta = self._solver @ self.y
        self.bread = self._solver @ self._solver.T
        self.bias_removed = 0.0
        if family == "bernoulli" and model.effects and held is None:
            self._remove_incidental_bias()
        self.residuals = self.y - self.x @ self.beta

    def on(self, regressors: np.ndarray) -> "Regression":
        """The same regression on other values of the fields' terms."""
        return Regression(self.model, regressors, family=self.family, start=self.working, held=self._held)

    @property
    def x_alone(self) -> np.ndarray:
        """Each regressor less what the others explain of it."""
        return self.x @ (self.bread / self.bread.diagonal())

    def _remove_incidental_bias(self) -> None:
        """Effects that few rows estimate push a logit's slopes away from zero. Undo that where it matters."""
        shift = incidental_shift(self.model, self.working)
        moved = self.working.residualize(shift)
        change = self._solver @ moved
        share = float(np.linalg.norm(self.x @ change) / np.linalg.norm(self.x @ self.beta))
        if share < _NEGLIGIBLE_SHARE and (change**2 < _NEGLIGIBLE_ERRORS**2 * self.bread.diagonal()).all():
            return
        self.working = replace(self.working, y=self.working.y + shift)
        self.y = self.y + moved
        self.beta = self.beta + change
        self.bias_removed = share

    @cached_property
    def on_controls(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix that regresses weighted values on the controls, and what it gives for the regressors."""
        root = self.working.root_weights[:, None]
        solver = pseudo_inverse(self.working.projection.absorb(self.model.controls * root))
        return solver, solver @ (self.regressors * root)

    @cached_property
    def with_controls(self) -> tuple[np.ndarray, np.ndarray]:
        """All coefficients, and the matrix that maps weighted errors to their deviations."""
        solver, overlap = self.on_controls
        gamma = solver @ (self.working.y * self.working.root_weights) - overlap @ self.beta
        return np.r_[self.beta, gamma], np.vstack([self._solver, solver - overlap @ self._solver])

    @property
    def measures_of_fit(self) -> dict[str, float]:
        """R-squared, in all and within controls and effects; or the deviance explained, and dispersion."""
        model = self.model
        weights = model.root_weights**2
        squares = float(self.residuals @ self.residuals)
        if (mean := self.working.mean) is None:
            about_mean = weights @ (model.net - weights @ model.net / len(model)) ** 2
            shares = {"r2": 1 - squares / about_mean, "within_r2": 1 - squares / float(self.y @ self.y)}
            return shares if model.endogenous is None else {}
        y = model.y
        exposure = np.exp(model.offset - model.offset.max()) if self.family == "poisson" else np.ones(len(y))
        constant = exposure * (weights @ y) / (weights @ exposure)

        def deviance(fitted: np.ndarray) -> float:
            failures = kl_div(1 - y, 1 - fitted) if self.family == "bernoulli" else 0.0
            return float(weights @ (kl_div(y, fitted) + failures))

        measures = {"deviance_explained": 1 - deviance(mean) / deviance(constant)}
        return measures | (
            {"dispersion": squares / model.degrees_of_freedom} if self.family == "poisson" else {}
        )

    def report_bias(self, log: Log) -> None:
        """Say if the incidental-parameter bias was removed, and warn where that cannot be enough."""
        if not self.bias_removed:
            return
        log.note(
            "The logit was corrected for its fixed effects' bias, which moved the fit by "
            f"{self.bias_removed:.0%}."
        )
        self.warn_of_small_groups(log)

    def warn_of_small_groups(self, log: Log) -> None:
        """Warn of a logit whose fixed effects have too few rows."""
        rows = len(self.model) / max(self.working.projection.effect_rank, 1)
        if self.bias_removed and rows < _FEWEST_ROWS:
            log.warn(
                f"There are only {rows:.1f} rows for each fixed effect. With so few rows, a logit's "
                "incidental-parameter bias is too large to be corrected well. Use coarser effects, or a "
                'linear probability model (family="gaussian").'
            )
