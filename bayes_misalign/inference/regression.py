"""The second-stage regression: its families, its fit, and ordinary errors."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from scipy.linalg import eigvalsh
from scipy.spatial.distance import cdist
from scipy.special import expit, kl_div, logit

from bayes_misalign.core.arrays import chunks, is_determined, positive_part, sum_by
from bayes_misalign.core.errors import FitError, InputError, Log, check_size, first_few
from bayes_misalign.core.options import check_choice, check_positive
from bayes_misalign.core.projection import Effect, Projection
from bayes_misalign.data.places import diameter
from bayes_misalign.data.table import Columns
from bayes_misalign.estimate.intervals import coefficient_table
from bayes_misalign.field.kriged import gauged
from bayes_misalign.study.imputation import Imputation
from bayes_misalign.study.linear import LinearModel
from bayes_misalign.study.rows import informative_rows
from bayes_misalign.study.study import Study

# Count and binary outcomes, as the weighted linear regression that their likelihood is at its maximum.

Family = Literal["gaussian", "poisson", "bernoulli"]
MEANING = {
    "gaussian": "",
    "poisson": " Slopes are changes in the log of the expected count.",
    "bernoulli": " Slopes are changes in the log odds, given the predicted field.",
}
_MOST_STEPS = 50
_WIDEST_OFFSET = 30


@dataclass(frozen=True, eq=False)
class Working:
    """An outcome and its rows' root weights, with the projection under them, and a GLM's fitted mean."""

    y: np.ndarray
    root_weights: np.ndarray
    projection: Projection
    mean: np.ndarray | None = None
    link: np.ndarray | None = None

    def residualize(self, values: np.ndarray) -> np.ndarray:
        """Scale rows by their root weights, then remove fixed effects and controls."""
        return self.projection.of_unweighted(values)


def check_outcome(study: Study, family: str) -> None:
    """Refuse an outcome or an offset that the family's link cannot take."""
    check_choice("family", family, MEANING)
    if family == "gaussian":
        return
    if study.linear.endogenous is not None:
        raise InputError(f"Instruments need a linear model, and take no family={family!r}.")
    y = study.y
    if (bad := y < 0 if family == "poisson" else ~np.isin(y, [0, 1])).any():
        wanted = "zero or more" if family == "poisson" else "0 or 1"
        raise InputError(
            f"family={family!r} needs {study.outcome} to be {wanted}; see rows {first_few(study.index[bad])}."
        )
    if np.ptp(study.linear.offset) > _WIDEST_OFFSET:
        raise InputError(
            f"The offset runs from {study.linear.offset.min():g} to {study.linear.offset.max():g}, but it is "
            "added on the link's scale. An exposure goes in as its log, as in offset(log(people))."
        )


def informative(effects: Sequence[Effect], y: np.ndarray, family: str) -> np.ndarray:
    """Which rows are not in a group that its own effect fits perfectly."""
    if family == "gaussian":
        return np.ones(len(y), dtype=bool)
    return informative_rows(effects, len(y), [y == 0] + [y == 1] * (family == "bernoulli"))


def usable_rows(study: Study, family: str) -> Study:
    """Check the outcome, and keep the informative rows."""
    return study.cache.result(_usable_rows, study, family, options=family, log=Log())


def _usable_rows(study: Study, family: str, log: Log) -> Study:
    check_outcome(study, family)
    kept = informative(study.linear.effects, study.y, family)
    reason = "are in a group whose outcomes are all zero" + " or all one" * (family == "bernoulli")
    return study if kept.all() else study.restricted(kept, "constant_group", reason)


def linearise(
    model: LinearModel, regressors: np.ndarray, family: str, start: Working | None = None
) -> Working:
    """Iteratively reweighted least squares, up to its last step, from the `start` of a like fit."""
    if family == "gaussian":
        return Working(model.net, model.root_weights, model.projection)
    y = model.y
    poisson = family == "poisson"
    link = np.log((y + y.mean()) / 2) if poisson else logit((y + 0.5) / 2)
    link = link if start is None or start.link is None else start.link
    for _ in range(_MOST_STEPS):
        mean = np.exp(link) if poisson else expit(link)
        variance = np.maximum(mean if poisson else mean * expit(-link), 1e-300)
        root = model.root_weights * np.sqrt(variance)
        working = Working(
            link - model.offset + (y - mean) / variance,
            root,
            Projection(model.effects, model.controls, root),
            mean,
            link,
        )
        columns = working.residualize(np.column_stack([regressors, working.y]))
        basis = np.linalg.qr(columns[:, :-1])[0]
        residuals = columns[:, -1] - basis @ (basis.T @ columns[:, -1])
        step = working.y + model.offset - residuals / root - link
        if np.abs(step).max() < 1e-8:
            return working
        link = link + np.clip(step, -5, 5)
    raise FitError(
        f"The {family} fit does not converge: some terms predict rows "
        f"{first_few(model.index[np.abs(step) > 0.1])} perfectly. Remove those rows, or those terms."
    )


def incidental_shift(model: LinearModel, working: Working) -> np.ndarray:
    """What to add to a logit's working outcome to remove the first-order bias that its effects bring.

    That is h (1/2 - p) / (p (1 - p)), with h a row's leverage in the fixed effects.
    """
    assert working.mean is not None
    variance = np.maximum(working.mean * (1 - working.mean), 1e-12)
    leverage = sum(effect.orthonormal(np.sqrt(variance))[0].power(2).sum(axis=1) for effect in model.effects)
    # Effects that overlap have fewer free levels than they have levels.
    leverage = leverage * working.projection.effect_rank / np.sum(leverage)
    return leverage * (0.5 - working.mean) / variance


# The second-stage regression.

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


# Ordinary standard errors, which take the imputed values as data.

Ordinary = Literal["naive", "quasi", "robust", "cluster", "conley"]
ORDINARY_ERRORS = {
    "naive": "independent errors of equal variance",
    "quasi": "independent errors, with the family's variance times one dispersion",
    "robust": "independent errors",
    "cluster": "errors independent between clusters",
    "conley": "errors uncorrelated past the cutoff, in any two periods",
}


def check_error_options(se: str, cluster: Columns | None, cutoff: float | None) -> None:
    """Refuse options that the chosen standard errors would ignore."""
    if cutoff is not None and se != "conley":
        raise InputError('cutoff belongs to se="conley".')
    if cluster is not None and se not in ("cluster", "field"):
        raise InputError(f'cluster={cluster!r} has no effect on se={se!r}. Use se="cluster".')


def ordinary_table(
    regression: Regression,
    se: str,
    groupings: Sequence[Effect],
    imputation: Imputation,
    log: Log,
    cutoff: float | None = None,
) -> tuple[pd.DataFrame, np.ndarray]:
    """Slopes and controls with one of these kinds of standard error, and the slopes' covariance."""
    model = regression.model
    estimates, solver = regression.with_controls
    linear = regression.family == "gaussian"
    df = float(model.degrees_of_freedom)
    influence = (solver * regression.residuals).T
    robust = influence.T @ influence * len(model) / df
    if se in ("naive", "quasi"):
        # A likelihood knows its variance, for weights that count rows.
        known = se == "naive" and not linear
        scale = 1 / model.mean_weight if known else regression.residuals @ regression.residuals / df
        covariance = solver @ solver.T * scale
    elif se == "robust":
        covariance = robust
    elif se == "cluster":
        count = min(len(groups.labels) for groups in groupings)
        correction = count / (count - 1) * (len(model) - 1) / (df + _nested_levels(model, groupings))
        covariance = _clustered(influence, groupings) * correction
        df = count - 1
    else:
        covariance = _conley(imputation, influence, conley_cutoff(imputation, cutoff)) * len(model) / df
    names = model.slopes + model.control_names
    slopes = len(model.slopes)
    variances = np.where(covariance.diagonal() > 0, covariance.diagonal(), robust.diagonal())
    covariance = covariance[:slopes, :slopes]
    robust = robust[:slopes, :slopes]
    if (se == "conley" or len(groupings) > 1) and eigvalsh(covariance, robust).min() <= 0:
        # Setting the negative directions to zero, as fixest does, would give them errors of zero.
        log.note(f"The {se} covariance was not positive, so it was raised to at least the robust one.")
        covariance = robust + positive_part(covariance - robust, robust)
        variances[:slopes] = covariance.diagonal()
    is_slope = np.arange(len(names)) < slopes
    table = coefficient_table(
        names, estimates, np.sqrt(variances), df=df if linear else np.inf, slope=is_slope
    )
    return table, covariance


def _clustered(influence: np.ndarray, groupings: Sequence[Effect]) -> np.ndarray:
    """With two groupings, the sum of each less that of their intersection."""
    signed = [(1, groups.codes) for groups in groupings]
    signed += [
        (-1, pd.factorize(a.codes * len(b.labels) + b.codes)[0])
        for a, b in itertools.combinations(groupings, 2)
    ]
    sums = [(sign, sum_by(codes, influence, codes.max() + 1)) for sign, codes in signed]
    return np.sum([sign * part.T @ part for sign, part in sums], axis=0)


def _nested_levels(model: LinearModel, groupings: Sequence[Effect]) -> int:
    """As in fixest, effects inside clusters cost one degree of freedom in all. Their trends still count."""
    nested = [
        replace(effect, values=effect.values[:, :1])
        for effect in model.effects
        if any(is_determined(groups.codes, effect.codes, len(effect.labels)) for groups in groupings)
    ]
    return Projection(nested, model.controls[:, :0], model.root_weights).rank - 1 if nested else 0


def conley_cutoff(imputation: Imputation, cutoff: float | None) -> float:
    """The given cutoff, or three ranges up to a third of the stations' diameter, or of the outcomes'."""
    if cutoff is not None:
        return check_positive("cutoff", cutoff)
    for field in gauged(imputation.fields).values():
        return min(3 * field.covariance.range, field.domain.diameter / 3)
    return diameter(imputation.points) / 3


def _conley(imputation: Imputation, influence: np.ndarray, cutoff: float) -> np.ndarray:
    """Bartlett weights on pairs of places, each summed over its periods, as in fixest."""
    points = imputation.points
    check_size("Conley's estimator", "pairs of places", len(points) ** 2, 'Use se="field".')
    sums = sum_by(imputation.support.of_row, influence, len(points))
    parts = chunks(len(points), len(points))
    return np.sum(
        [sums[at].T @ ((1 - cdist(points[at], points) / cutoff).clip(0) @ sums) for at in parts], axis=0
    )
