"""Krig-and-regress with field errors, once for all the methods that build on it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_misalign.core.errors import Log
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.estimate.periods import PeriodSlopes
from bayes_misalign.estimate.scale import NormalScale
from bayes_misalign.inference.calibration.checks import check_first_stage
from bayes_misalign.inference.calibration.stage import SecondStage, calibrated, needs_calibration
from bayes_misalign.inference.regression.families import MEANING, usable_rows
from bayes_misalign.inference.regression.regression import Regression
from bayes_misalign.inference.variance import field_errors
from bayes_misalign.inference.variance.by_period import period_slopes
from bayes_misalign.inference.variance.scores import Scores
from bayes_misalign.inference.variance.variance import Variance, score_variance
from bayes_misalign.study.study import Study

_ANY_DISPERSION = " The counts may be overdispersed, in any way."


@dataclass(frozen=True, eq=False)
class FieldFit:
    """The study's usable rows, their regression and its variance. `plain` is the stage before calibration."""

    study: Study
    stage: SecondStage
    plain: SecondStage
    scores: Scores
    variance: Variance
    periods: PeriodSlopes
    assumption: str
    diagnostics: dict[str, Any]

    @classmethod
    def of(cls, study: Study, plain: SecondStage, scores: Scores, log: Log) -> "FieldFit":
        """Find the variance, and say what it rests on."""
        stage = scores.stage
        variance = score_variance(scores)
        assumption = field_errors.assumption_of(scores)
        assumption += field_errors.several_fields_caveat(stage, log) + MEANING[stage.regression.family]
        assumption += _ANY_DISPERSION * (stage.regression.family == "poisson")
        shares = field_errors.variance_shares(study.terms, variance)
        return cls(study, stage, plain, scores, variance, period_slopes(scores), assumption, shares)

    def checked(self, log: Log) -> "FieldFit":
        """With the checks of the first stage."""
        self.study.cache.result(field_errors.warn_of_fixed_patterns, self.plain, log=log)
        checks = check_first_stage(self.study, self.plain, log, self.stage.calibrated)
        return replace(self, diagnostics=self.diagnostics | checks)

    @property
    def scale(self) -> NormalScale:
        """The slopes' intervals as a change of scale."""
        variance = self.variance
        return NormalScale(
            self.scores.beta, variance.covariance, variance.linear, variance.quadratic, variance.df
        )


def first_stage_of(
    stage: SecondStage, covariance_of: Callable[[SecondStage], np.ndarray]
) -> dict[str, dict[str, Any]]:
    """As a diagnostic, each instrumented variable's slopes on its instruments, their errors, and their F."""
    model = stage.regression.model
    if (endogenous := model.endogenous) is None:
        return {}
    excluded = np.flatnonzero(~endogenous.included)
    found = {}
    for name, values in zip(endogenous.names, endogenous.values.T, strict=True):
        own = replace(model, y=values, offset=0 * values, endogenous=None)
        regression = Regression(own, model.regressors_from(stage.imputation.values))
        covariance = covariance_of(replace(stage, regression=regression))[np.ix_(excluded, excluded)]
        slopes = regression.beta[excluded]
        names = [model.terms[k] for k in excluded]
        found[name] = {
            "estimate": dict(zip(names, slopes, strict=True)),
            "se": dict(zip(names, np.sqrt(covariance.diagonal()), strict=True)),
            "F": slopes @ np.linalg.solve(covariance, slopes) / len(slopes),
        }
    return {"first_stage": found}


def _fit(study: Study, family: str, calibrate: bool | str, log: Log) -> FieldFit:
    with blas_threads(study.largest_period):
        plain = SecondStage.of(study, family)
        stage = calibrated(plain, calibrate, log)
        fit = FieldFit.of(study, plain, Scores.of(stage), log)
        first = first_stage_of(stage, lambda own: score_variance(Scores.of(own)).covariance)
    return replace(fit, diagnostics=fit.diagnostics | first | stage.regression.measures_of_fit)


def fit_of_rows(study: Study, family: str, calibrate: bool | str, log: Log) -> FieldFit:
    """Fit a study of usable rows, or reuse its last fit. Either way its warnings are kept in `log`."""
    if calibrate is False and not needs_calibration(SecondStage.of(study, family)):
        calibrate = "auto"
    return study.cache.result(_fit, study, family, calibrate, options=(family, calibrate), log=log)


def unchecked_fit(study: Study, family: str, calibrate: bool | str, log: Log) -> FieldFit:
    """The same for any study."""
    return fit_of_rows(usable_rows(study, family), family, calibrate, log)


def field_fit(study: Study, family: str, calibrate: bool | str, log: Log) -> FieldFit:
    """The same, with the checks of the first stage."""
    fit = unchecked_fit(study, family, calibrate, log)
    fit.stage.regression.report_bias(log)
    return fit.checked(log)
