"""Krig-and-regress under efficient weights, with field errors."""

from dataclasses import asdict, replace
from typing import Any

from bayes_misalign.core.errors import Log
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.data.time.periods import FEWEST_PERIODS
from bayes_misalign.inference.calibration.gauge_fit import GaugeFit, distance_ratio
from bayes_misalign.inference.calibration.stage import SecondStage, calibrated
from bayes_misalign.inference.efficient.at_gauges import WeightsAtGauges
from bayes_misalign.inference.efficient.comparison import against_unweighted
from bayes_misalign.inference.efficient.correlation import Correlation, fit_correlation
from bayes_misalign.inference.efficient.layout import Layout
from bayes_misalign.inference.efficient.variances import ROUNDS
from bayes_misalign.inference.efficient.weighting import RelearntScores, Weighting
from bayes_misalign.inference.efficient.whitening import Roots, can_whiten
from bayes_misalign.inference.field_fit import FieldFit, unchecked_fit
from bayes_misalign.inference.regression.regression import Regression
from bayes_misalign.inference.variance.scores import Scores
from bayes_misalign.study.study import Study

ANOTHER_AVERAGE = (
    " Weights the rows by their errors' precision: where slopes vary this is another average than the "
    "unweighted slope, in which calm periods and places, and near contrasts, count for more."
)


def _rounds(unweighted: FieldFit, log: Log) -> int:
    """How often the variances are learnt."""
    if unweighted.stage.regression.family == "bernoulli":
        log.note(
            "A binary outcome's variance follows from its mean, so the weights add the correlation alone."
        )
        return 0
    if not unweighted.scores.jackknives:
        log.note(f"Under {FEWEST_PERIODS} periods, the weights take all errors to be of one size.")
        return 0
    return ROUNDS


def _correlation(weighting: Weighting, log: Log) -> Correlation | None:
    if not can_whiten(weighting.layout):
        log.note("The places are too many for their correlation, so the weights use the variances alone.")
        return None
    errors = weighting.whole.residuals / weighting.regression.model.root_weights
    if (correlation := fit_correlation(weighting.layout, errors)) is None:
        log.note("The places are too few for their correlation, so the weights use the variances alone.")
    return correlation


def _checked_at_gauges(
    study: Study, weighting: Weighting, correlation: Correlation | None, log: Log
) -> tuple[Correlation | None, GaugeFit | None]:
    """The calibration under the weights, and the correlation if the gauges can answer for it."""
    if distance_ratio(study.covariates) < 1e-6:
        return correlation, None
    at_gauges = WeightsAtGauges(study.gauges, study.imputation, study.absorbs, weighting, correlation)
    if (found := at_gauges.fit()) is not None or correlation is None:
        return correlation, found
    log.note(
        "The gauges are too many, or too few, to check contrasts between near places, so the weights use "
        "the variances alone."
    )
    return None, replace(at_gauges, correlation=None).fit()


def _described(weighting: Weighting, correlation: Correlation | None) -> dict[str, Any]:
    variances = weighting.whole.variances
    return {
        "period_variances": [variances.of_period.min(), variances.of_period.max()],
        "place_variances": [variances.of_place.min(), variances.of_place.max()],
        "correlation": correlation and asdict(correlation),
    }


def _fit(unweighted: FieldFit, calibrate: bool | str, progressbar: bool, log: Log) -> FieldFit:
    study = unweighted.study
    regression = unweighted.stage.regression
    layout = Layout.of(study.imputation)
    weighting = Weighting(regression, layout, _rounds(unweighted, log))
    correlation, gauges = _checked_at_gauges(study, weighting, _correlation(weighting, log), log)
    roots = None if correlation is None else Roots(layout, correlation)
    weighted = Regression(
        study.linear, study.regressors, family=regression.family, held=weighting.working(roots)
    )
    if calibrate == "auto" and gauges is not None and gauges.precise:
        calibrate = True
    stage = calibrated(SecondStage(study.covariates, study.imputation, weighted, gauges), calibrate, log)
    scores = Scores.of(stage)
    if weighting.rounds:
        scores = RelearntScores(
            **vars(scores), weighting=weighting, roots=roots, efficient=stage.regression, show=progressbar
        )
    fit = FieldFit.of(study, replace(unweighted.plain, gauges=gauges), scores, log)
    diagnostics = fit.diagnostics | {
        "weights": _described(weighting, correlation),
        "against_unweighted": against_unweighted(fit, unweighted, log),
    }
    return replace(fit, assumption=fit.assumption + ANOTHER_AVERAGE, diagnostics=diagnostics)


def efficient_fit(study: Study, family: str, calibrate: bool | str, log: Log, progressbar: bool) -> FieldFit:
    """Fit, or reuse the study's last such fit. Either way its warnings are kept in `log`."""
    unweighted = unchecked_fit(
        study.without_instruments("The efficient moments' weighting"), family, calibrate, log
    )
    unweighted.stage.regression.report_bias(log)
    with blas_threads(study.largest_period):
        fit = study.cache.result(
            _fit, unweighted, calibrate, progressbar, options=(family, calibrate), log=log
        )
    return fit.checked(log)
