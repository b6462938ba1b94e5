"""Krig-and-regress with field errors, once for all the methods that build on it."""

from dataclasses import dataclass, replace
from typing import Any

from bayes_misalign.core.errors import Log
from bayes_misalign.core.options import check_choice
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.estimate.scale import NormalScale
from bayes_misalign.study.study import Study
from bayes_misalign.two_step import field_errors
from bayes_misalign.two_step.checks import check_first_stage
from bayes_misalign.two_step.families import MEANING, usable_rows
from bayes_misalign.two_step.score import FORMS, Scores, Variance, score_variance
from bayes_misalign.two_step.stage import Stage, calibrated


@dataclass(frozen=True, eq=False)
class FieldFit:
    """The study's usable rows, their regression and its variance."""

    study: Study
    stage: Stage
    scores: Scores
    variance: Variance
    assumption: str
    diagnostics: dict[str, Any]

    @property
    def scale(self) -> NormalScale:
        """The slopes' intervals as a change of scale."""
        variance = self.variance
        return NormalScale(
            self.scores.beta, variance.covariance, variance.linear, variance.quadratic, variance.df
        )


def _fit(study: Study, family: str, calibrate: bool | str, form: str) -> tuple[FieldFit, Stage, Log]:
    """The fit, its uncalibrated stage, and what was said on the way."""
    log, study = Log(), usable_rows(study, family)
    with blas_threads(study.largest_period):
        plain = Stage.of(study, family)
        stage = calibrated(plain, calibrate, log)
        scores = Scores.of(stage.regression)
        variance = score_variance(stage, scores, form, log)
        field_errors.warn_of_fixed_patterns(plain, log, form)
    field_errors.note_few_gauges(stage, variance, log)
    assumption = field_errors.ASSUMPTIONS[variance.form] + field_errors.several_fields_caveat(stage, log)
    shares = field_errors.variance_shares(study.terms, variance)
    return FieldFit(study, stage, scores, variance, assumption + MEANING[family], shares), plain, log


def field_fit(study: Study, family: str, calibrate: bool | str, log: Log, form: str = "auto") -> FieldFit:
    """Fit, or reuse the study's last fit. Either way its warnings are raised, and kept in `log`."""
    check_choice("family", family, MEANING)
    check_choice("calibrate", calibrate, ["auto", True, False])
    check_choice("form of field errors", form, FORMS)
    key, kept = study.cache.get("field fit", (None, None))
    if key == (family, calibrate, form):
        log.repeat(kept[2])
    else:
        kept = _fit(study, family, calibrate, form)
        study.cache["field fit"] = (family, calibrate, form), kept
    fit, plain, said = kept
    checks = check_first_stage(plain, log.inherit(said), calibrated=fit.stage.calibrated)
    return replace(fit, diagnostics=fit.diagnostics | checks)
