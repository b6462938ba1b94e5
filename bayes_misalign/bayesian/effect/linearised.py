"""A user's likelihood, to first order: the weighted regression that scales and steers their model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from bayes_misalign.bayesian.builders.priors import check_counts
from bayes_misalign.core.arrays import sum_by
from bayes_misalign.core.errors import InputError, Log, check_size
from bayes_misalign.core.options import check_choice
from bayes_misalign.inference.field_fit import FieldFit, fit_of_rows
from bayes_misalign.inference.regression import check_outcome, informative
from bayes_misalign.study.encoded import trials_of
from bayes_misalign.study.imputation import Imputation
from bayes_misalign.study.linear import LinearModel
from bayes_misalign.study.study import Study

# A study's controls and fixed effects, in coefficients that the data inform one by one.

_ADVICE = "Use coarser effects, or moment_likelihood."


class Levels(NamedTuple):
    """Which coefficients some rows read, as arrays or as tensors.

    Attributes
    ----------
    level : (rows,)
        Of the effect that has the most levels.
    controls : (rows, controls)
    codes, values : list of (rows,)
        For each other effect and each trend: a coefficient, and what it is multiplied by.
    """

    level: Any
    controls: Any
    codes: list[Any]
    values: list[Any]

    @property
    def arrays(self) -> list[Any]:
        """All of them."""
        return [self.level, self.controls, *self.codes, *self.values]


class Nuisance:
    """The largest effect has a coefficient for each *level*. All the *rest* is taken within those levels.

    The rest lies along axes that are independent under the data, and under a prior by which each effect, each
    trend, and the controls together move a row by about one.

    Attributes
    ----------
    labels : list of str
        The levels: one for a mere intercept, and none without.
    level_precision, rest_precision : ndarray
        Of the coefficients, if `weights` are the rows' precisions.
    """

    def __init__(self, model: LinearModel, weights: np.ndarray) -> None:
        effects = model.effects
        self._weights = weights
        self._largest = int(np.argmax([len(effect.labels) for effect in effects])) if effects else None
        self._varying = np.array([name != "Intercept" for name in model.control_names], dtype=bool)
        self._counts = [len(effect.labels) for effect in effects]
        intercept = ["all"] * (not self._varying.all())
        self.labels = intercept if self._largest is None else effects[self._largest].labels
        self.fitted = self.layout([(effect.codes, effect.values) for effect in effects], model.controls)
        self.level_precision = np.bincount(self.fitted.level, weights)

        columns = self._columns(model)
        check_size("effect", "controls and fixed-effect levels", columns.shape[1], _ADVICE)
        check_size("effect", "cells in the matrix of controls", len(self.labels) * columns.shape[1], _ADVICE)
        self._sparse = columns
        shares = weights / self.level_precision[self.fitted.level] * bool(self.labels)
        means = (sparse.csr_array((shares, (self.fitted.level, np.arange(len(weights))))) @ columns).toarray()
        gram = (columns.T @ (columns * weights[:, None])).toarray()
        within = gram - means.T @ (means * self.level_precision[:, None])
        root = self._prior_root(model)
        precisions, axes = np.linalg.eigh(root.T @ within @ root)
        free = precisions > 1e-10 * weights.sum()
        self.rest_precision = precisions[free]
        self._axes = root @ axes[:, free]
        self._level_shifts = means @ self._axes

    def _blocks(self, effects: Sequence[tuple[np.ndarray, np.ndarray]]) -> list[tuple[int, Any, Any]]:
        """For each part of the rest but the controls: its number of coefficients, codes and values."""
        return [
            (self._counts[index], codes, column)
            for index, (codes, values) in enumerate(effects)
            for column in values.T[int(index == self._largest) :]
        ]

    def layout(self, effects: Sequence[tuple[np.ndarray, np.ndarray]], controls: np.ndarray) -> Levels:
        """Of rows with these effects' codes and values, and these controls."""
        level = np.zeros(len(controls), dtype=int) if self._largest is None else effects[self._largest][0]
        blocks = self._blocks(effects)
        starts = np.cumsum([self._varying.sum(), *(count for count, _, _ in blocks)])
        codes = [start + own for start, (_, own, _) in zip(starts, blocks, strict=False)]
        return Levels(level, controls[:, self._varying], codes, [values for _, _, values in blocks])

    def _columns(self, model: LinearModel) -> sparse.csr_array:
        rows = np.arange(len(model))
        blocks = self._blocks([(effect.codes, effect.values) for effect in model.effects])
        dummies = [sparse.csr_array((own, (rows, codes)), (len(rows), count)) for count, codes, own in blocks]
        return sparse.hstack([sparse.csr_array(self.fitted.controls), *dummies], format="csr")

    def _prior_root(self, model: LinearModel) -> np.ndarray:
        controls = self.fitted.controls - self.fitted.controls.mean(axis=0) * bool(self.labels)
        triangle = np.linalg.qr(controls, mode="r") * np.sqrt(controls.shape[1] / len(controls))
        blocks = self._blocks([(effect.codes, effect.values) for effect in model.effects])
        sizes = [np.eye(count) / (np.sqrt(np.mean(values**2)) or 1.0) for count, _, values in blocks]
        return block_diag(np.linalg.inv(triangle), *sizes)

    def coefficients(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Least squares of the fitted rows' `columns`: the levels', and the rest's."""
        weights = self._weights[:, None]
        sums = sum_by(self.fitted.level, columns * weights, len(self.level_precision))
        levels = sums / self.level_precision[:, None] * bool(self.labels)
        within = (columns - levels[self.fitted.level]) * weights
        return levels, self._axes.T @ (self._sparse.T @ within) / self.rest_precision[:, None]

    def at(self, rows: Levels, levels: Any, rest: Any) -> Any:
        """One column's values at some rows, from its coefficients. It takes tensors too."""
        if not len(self.rest_precision):
            return levels[rows.level]
        coefficients = rest @ self._axes.T
        total = (levels - rest @ self._level_shifts.T)[rows.level]
        if count := int(self._varying.sum()):
            total = total + rows.controls @ coefficients[:count]
        for codes, values in zip(rows.codes, rows.values, strict=True):
            total = total + coefficients[codes] * values
        return total

    def explained(self, rows: Levels, coefficients: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """The same for several columns, in NumPy."""
        levels, rest = coefficients
        return np.column_stack([self.at(rows, *own) for own in zip(levels.T, rest.T, strict=True)])


OwnFamily = Literal[
    "gaussian", "student_t", "bernoulli", "binomial", "ordered", "poisson", "negative_binomial"
]
# The regression that has each family's link.
LINKS = {
    "gaussian": "gaussian",
    "student_t": "gaussian",
    "bernoulli": "bernoulli",
    "binomial": "bernoulli",
    "ordered": "bernoulli",
    "poisson": "poisson",
    "negative_binomial": "poisson",
}
_FIXED_DISPERSION = ("bernoulli", "binomial", "poisson")


def _as_regression(study: Study, family: str, trials: str | int | None) -> tuple[np.ndarray, np.ndarray]:
    """The outcome that the link's regression takes, and the factor on each row's weight."""
    counts = trials_of(study.table.copy(Log()), trials)
    if family == "binomial":
        check_counts(study, family, counts)
        return study.y / np.maximum(counts, 1), np.maximum(counts, 1e-6)
    if family != "ordered":
        check_outcome(study, LINKS[family])
        return study.y, counts
    # Under proportional odds every cut has the same slopes, and the most even one says most.
    classes, sizes = np.unique(study.y, return_counts=True)
    cut = classes[np.abs(np.cumsum(sizes)[:-1] - len(study) / 2).argmin()]
    return 1.0 * (study.y > cut), counts


@dataclass(frozen=True, eq=False)
class Linearised:
    """A fit, extended to all of a study's rows, though a group of zeros adds nothing to it.

    Attributes
    ----------
    target : (rows,)
        The outcome or, under a link, its fit on that scale; less the offsets.
    precision, residuals : (rows,)
        On the same scale.
    claimed : float
        The dispersion that the family's likelihood will take, as a share of that which the rows show.
    """

    study: Study
    family: str
    fit: FieldFit
    target: np.ndarray
    precision: np.ndarray
    residuals: np.ndarray
    claimed: float

    @classmethod
    def of(
        cls, study: Study, family: str, trials: str | int | None, calibrate: bool | str, log: Log
    ) -> "Linearised":
        """Fit, or reuse the study's last such fit."""
        check_choice("family", family, LINKS)
        check_choice("calibrate", calibrate, ["auto", True, False])
        if (trials is None) == (family == "binomial"):
            raise InputError('trials= and family="binomial" go together.')
        options = (family, trials, calibrate)
        return study.cache.result(_linearise, study, *options, options=options, log=log)

    @cached_property
    def nuisance(self) -> Nuisance:
        """The controls and fixed effects, under the rows' precisions."""
        return Nuisance(self.study.linear, self.precision)

    def features_at(self, imputation: Imputation) -> np.ndarray:
        """The features of any rows, (rows, features), under the fit's calibration."""
        fitted = self.fit.stage.imputation
        centre = fitted.plain_values.mean(axis=0)
        return (centre + (imputation.plain_values - centre) @ fitted.mixing.T)[imputation.of_row]

    @cached_property
    def regressors(self) -> np.ndarray:
        """The calibrated regressors."""
        study = self.study
        return study.linear.modifiers * self.features_at(study.imputation)[:, study.linear.feature_of]

    @cached_property
    def shared(self) -> tuple[np.ndarray, np.ndarray]:
        """Their coefficients on the controls and fixed effects."""
        if LINKS[self.family] != "bernoulli":
            return self.nuisance.coefficients(self.regressors)
        # A logit's weights follow each group's own outcomes, which would leak into x and steepen the slope.
        linear = self.study.linear
        left = linear.residualize(self.regressors) / linear.root_weights[:, None]
        return self.nuisance.coefficients(self.regressors - left)

    @cached_property
    def x(self) -> np.ndarray:
        """What those leave of them."""
        return self.regressors - self.nuisance.explained(self.nuisance.fitted, self.shared)


def _linearise(
    study: Study, family: str, trials: str | int | None, calibrate: bool | str, log: Log
) -> Linearised:
    link = LINKS[family]
    study.without_instruments("The posterior")
    y, counts = _as_regression(study, family, trials)
    kept = informative(study.linear.effects, y, link)
    usable = study if kept.all() else study.restricted(kept, "constant_group", "never vary", same_terms=True)
    if family in ("binomial", "ordered"):
        usable = usable.with_outcome(y[kept], counts[kept])
    fit = fit_of_rows(usable, link, calibrate, log).checked(log)
    regression = fit.stage.regression
    regression.warn_of_small_groups(log)
    working = regression.working
    dispersion = regression.residuals @ regression.residuals / usable.linear.degrees_of_freedom
    own_target = working.y if working.link is None else working.link - usable.linear.offset
    own_precision = working.root_weights**2 / dispersion
    # A group that never varies lies somewhere beyond the others, and says little of where.
    target = np.where(y > 0, own_target.max(), own_target.min())
    target[kept] = own_target
    precision = np.full(len(study), np.quantile(own_precision, 0.05))
    precision[kept] = own_precision
    residuals = np.zeros(len(study))
    residuals[kept] = regression.residuals / working.root_weights
    claimed = min(1.0, 1 / (counts.mean() * dispersion)) if family in _FIXED_DISPERSION else 1.0
    return Linearised(study, family, fit, target, precision, residuals, claimed)
