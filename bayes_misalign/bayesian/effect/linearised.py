"""A user's likelihood, to first order: the weighted regression that scales and steers their model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from bayes_misalign.bayesian.builders.families import check_counts
from bayes_misalign.bayesian.effect.nuisance import Nuisance
from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.options import check_choice
from bayes_misalign.inference.field_fit import FieldFit, fit_of_rows
from bayes_misalign.inference.regression.families import check_outcome, informative
from bayes_misalign.study.encoded import trials_of
from bayes_misalign.study.imputation.imputation import Imputation
from bayes_misalign.study.study import Study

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
        return study.modifiers * self.features_at(study.imputation)[:, study.linear.feature_of]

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
    kept = informative(study.effects, y, link)
    usable = study if kept.all() else study.restricted(kept, "constant_group", "never vary", same_terms=True)
    if family in ("binomial", "ordered"):
        usable = usable.with_outcome(y[kept], counts[kept])
    fit = fit_of_rows(usable, link, calibrate, log).checked(log)
    regression = fit.stage.regression
    regression.warn_of_small_groups(log)
    working = regression.working
    dispersion = regression.residuals @ regression.residuals / usable.degrees_of_freedom
    own_target = working.y if working.link is None else working.link - usable.offset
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
