"""Krig-and-regress with field errors, once for all the methods that build on it."""

from dataclasses import dataclass, replace
from typing import Any

from bayes_misalign.core.errors import Log
from bayes_misalign.core.options import check_choice
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.estimate.periods import PeriodSlopes
from bayes_misalign.estimate.scale import NormalScale
from bayes_misalign.inference.calibration.checks import check_first_stage
from bayes_misalign.inference.calibration.stage import SecondStage, calibrated
from bayes_misalign.inference.regression.families import MEANING, usable_rows
from bayes_misalign.inference.variance import field_errors
from bayes_misalign.inference.variance.by_period import note_leading_periods, period_slopes
from bayes_misalign.inference.variance.scores import Scores
from bayes_misalign.inference.variance.variance import FORMS, Variance, score_variance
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
    def of(
        cls, study: Study, stage: SecondStage, plain: SecondStage, scores: Scores, form: str, log: Log
    ) -> "FieldFit":
        """Find the variance, and say what it rests on."""
        variance = score_variance(stage, scores, form, log)
        periods = period_slopes(stage, scores.beta, scores.periods, list(variance.jackknives.values()))
        field_errors.warn_of_scant_data(stage, variance, log)
        assumption = field_errors.assumption_of(variance, stage.imputation)
        assumption += field_errors.several_fields_caveat(stage, log) + MEANING[stage.regression.family]
        assumption += _ANY_DISPERSION * (stage.regression.family == "poisson")
        shares = field_errors.variance_shares(study.terms, variance)
        return cls(study, stage, plain, scores, variance, periods, assumption, shares)

    def checked(self, log: Log, kind: str = "slope") -> "FieldFit":
        """With the checks of the first stage, and a note on a period that carries a slope of this `kind`."""
        if self.variance.jackknives:
            note_leading_periods(self.periods, self.study.terms, self.scale, kind, log)
        checks = check_first_stage(self.plain, log, calibrated=self.stage.calibrated)
        return replace(self, diagnostics=self.diagnostics | checks)

    @property
    def scale(self) -> NormalScale:
        """The slopes' intervals as a change of scale."""
        variance = self.variance
        return NormalScale(
            self.scores.beta, variance.covariance, variance.linear, variance.quadratic, variance.df
        )


def _fit(study: Study, family: str, calibrate: bool | str, form: str, log: Log) -> FieldFit:
    study = usable_rows(study, family)
    with blas_threads(study.largest_period):
        plain = SecondStage.of(study, family)
        stage = calibrated(plain, calibrate, log)
        fit = FieldFit.of(study, stage, plain, Scores.of(stage), form, log)
        field_errors.warn_of_fixed_patterns(plain, log, form)
    return replace(fit, diagnostics=fit.diagnostics | stage.regression.measures_of_fit)


def unchecked_fit(study: Study, family: str, calibrate: bool | str, log: Log, form: str = "auto") -> FieldFit:
    """Fit, or reuse the study's last fit. Either way its warnings are raised, and kept in `log`."""
    check_choice("family", family, MEANING)
    check_choice("calibrate", calibrate, ["auto", True, False])
    check_choice("form of field errors", form, FORMS)
    options = (family, calibrate, form)
    return study.cache.result(_fit, study, *options, options=options, log=log)


def field_fit(study: Study, family: str, calibrate: bool | str, log: Log, form: str = "auto") -> FieldFit:
    """The same, with the checks of the first stage."""
    return unchecked_fit(study, family, calibrate, log, form).checked(log)
