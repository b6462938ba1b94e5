"""Krig-and-regress with field errors, once for all the methods that build on it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtr

from bayes_misalign.core.errors import Log
from bayes_misalign.core.work import blas_threads
from bayes_misalign.data.periods import FEWEST_PERIODS
from bayes_misalign.estimate.intervals import NormalScale, PeriodSlopes, coefficient_table
from bayes_misalign.field.checks import regional_pattern, regional_variance, warn_of_heavy_tails
from bayes_misalign.field.domain import Sites
from bayes_misalign.field.kriged import Field
from bayes_misalign.inference.calibration import SecondStage, calibrated, needs_calibration
from bayes_misalign.inference.regression import MEANING, Regression, usable_rows
from bayes_misalign.inference.scores import Scores, period_slopes
from bayes_misalign.inference.variance import Variance, score_variance
from bayes_misalign.study.linear import Covariate
from bayes_misalign.study.study import Study

# A test of whether the outcome follows the field's regional pattern as the model says it should.

_COLLINEAR = 1e-8


def regional_scores(regression: Regression, covariate: Covariate) -> np.ndarray:
    """The residuals' covariance with the regional pattern, in the model's standard errors, for each slope."""
    model = regression.model
    field = covariate.field
    sites = covariate.sites
    own = covariate.slopes
    regional = model.residualize(model.modifiers[:, own] * regional_pattern(field, sites)[sites.of_row, None])
    overlap = regression.bread @ (regression.x.T @ regional)
    beyond = regional - regression.x @ overlap
    sums = model.loading(sites, regression.residuals).T @ model.modifiers[:, own]
    # A wrong first stage leaves the slopes times its error in the residuals.
    exposure = model.loading(sites, model.modifiers[:, own] @ regression.beta[own]).T @ beyond
    variance = field.parameter_covariance(sites, exposure).diagonal() + regional_variance(
        field, sites, sums, sums @ overlap[own]
    )
    testable = ((beyond**2).sum(axis=0) > _COLLINEAR * (regional**2).sum(axis=0)) & (variance > 0)
    return np.where(testable, regression.residuals @ beyond / np.sqrt(np.where(testable, variance, 1.0)), 0.0)


# The checks of the first stage that every method runs. Each warns only where it matters.

LEVEL = 0.01
_MOST_PAIRS = 1e9


def _check_regional_pattern(stage: SecondStage, log: Log) -> dict[str, float] | None:
    imputation = stage.imputation
    covariates = stage.covariates
    terms = stage.regression.model.terms
    if (
        imputation.restriction
        or stage.regression.model.endogenous
        or len(covariates) < len(imputation.fields)
    ):
        return None
    if any(item.field.has_lasting for item in covariates):
        return None
    if sum(len(item.sites) * item.field.largest_period for item in covariates) > _MOST_PAIRS:
        log.note("The regional check was skipped: there are over a billion pairs of a place and a station.")
        return None
    z = np.zeros(len(terms))
    for covariate in covariates:
        z[covariate.slopes] = regional_scores(stage.regression, covariate)
    scores = dict(zip(terms, z.tolist(), strict=True))
    term = max(scores, key=lambda name: abs(scores[name]))
    if 2 * len(scores) * ndtr(-abs(scores[term])) < LEVEL:
        log.warn(
            f"The residuals still follow the regional pattern of {term} (z = {scores[term]:.1f}). Either "
            "the field varies on a longer scale than was fitted, or something else that moves the outcome "
            "shares that pattern, so the slope may be biased beyond its interval. See "
            "plot_cross_covariance, and try regional controls or fixed effects."
        )
    return scores


def _check_at_gauges(stage: SecondStage, calibrated: bool, log: Log) -> dict[str, Any] | None:
    if (gauges := stage.gauges) is None:
        return None
    names = [feature.name for feature in stage.imputation.features]
    slopes = gauges.matrix.diagonal()
    errors = gauges.standard_errors
    far = np.flatnonzero(gauges.far)
    if far.size and not calibrated:
        log.warn(
            f"At the gauges, {names[far[0]]} regresses on its prediction from the others with slope "
            f"{slopes[far[0]]:.2f}, not 1, so its slope may be off by a like factor. Use krige_and_regress "
            "with calibrate=True, or try a nugget, a transform or another family (rank_covariances)."
        )
    return {"terms": names, "matrix": gauges.matrix, "se": errors}


def _check_fields(study: Study, stage: SecondStage, linear: bool, log: Log) -> dict[str, float] | None:
    # On a panel the variance no longer rests on the model of a Gaussian field, as these checks do.
    if study.imputation.on_panel:
        return None
    with blas_threads(study.largest_period):
        for own in study.covariates:
            warn_of_heavy_tails(own.field, log)
        return _check_regional_pattern(stage, log) if linear else None


def check_first_stage(
    study: Study, stage: SecondStage, log: Log, calibrated: bool = False, linear: bool = True
) -> dict[str, Any]:
    """Check an uncalibrated stage, and return diagnostics. The options describe the method that reports."""
    linear = linear and stage.regression.family == "gaussian"
    regional = study.cache.result(_check_fields, study, stage, linear, options=linear, log=log)
    at_gauges = study.cache.result(
        _check_at_gauges, stage, calibrated, options=(stage.gauges, calibrated), log=log
    )
    return {"regional_z": regional, "calibration": at_gauges}


# Field standard errors as a result's table, and the cases that they do not cover.


def assumption_of(scores: Scores) -> str:
    """What field errors assume, and which slope their interval is for."""
    imputation = scores.stage.imputation
    text = "Assumes errors independent of the field, with any correlation, and "
    if (endogenous := scores.stage.regression.model.endogenous) is not None:
        through = f"Assumes that the instruments act through {' and '.join(endogenous.names)} alone."
        text = f"{through} The interval allows for weak instruments. {text}"
    if scores.jackknives:
        text += "that distant periods are independent."
        return f"{text} It is for the average slope over periods like these."
    text += "the field's fitted model."
    if not any(field.domain.period for field in imputation.fields):
        return text
    whose = "this period's" if imputation.periods == 1 else "these periods'"
    return f"{text} It is for {whose} slope; that of others may differ."


def field_table(terms: list[str], beta: np.ndarray, variance: Variance) -> pd.DataFrame:
    """The slopes, with intervals that impose the null."""
    shape = {"linear": variance.linear, "quadratic": variance.quadratic, "df": variance.df}
    return coefficient_table(terms, beta, np.sqrt(variance.covariance.diagonal()), **shape)


def variance_shares(terms: list[str], variance: Variance) -> dict[str, Any]:
    """Each part's share of each slope's variance, as a diagnostic."""
    total = variance.covariance.diagonal()
    shares = {
        term: {name: part[j, j] / total[j] for name, part in variance.parts.items()}
        for j, term in enumerate(terms)
    }
    return {"variance_shares": shares}


def _share(stage: SecondStage, covariate: Covariate, by_site: np.ndarray) -> float:
    """The most that a part of a field makes up of its identifying variation, under any slope's columns."""
    imputation = stage.imputation
    model = stage.regression.model
    cells = imputation.cells
    shares = [0.0]
    for slope in covariate.slopes:
        field_lag = next(
            a for a in imputation.features[model.feature_of[slope]].field_lags if a.field == covariate.index
        )
        part, whole = (
            model.residualize(
                model.modifiers[:, slope] * (cells.average @ values[cells.site_of(field_lag)])[model.cell_of]
            )
            for values in (by_site, covariate.field.mean_at(covariate.sites))
        )
        shares.append(float(part @ part / max(whole @ whole, 1e-300)))
    return max(shares)


def _fixed_part(field: Field, sites: Sites, periods: int) -> tuple[np.ndarray, np.ndarray]:
    """By site, what the trend's steady columns add to the field, and the place's mean of what others add."""
    columns = field.stations.columns
    values = columns.joined(sites.trend, sites.shared)
    parts = (values - values.mean(axis=0)) * field.trend.mean().to_numpy()
    moving = parts[:, columns.changing].sum(axis=1)
    place = sites.places[1]
    if periods >= FEWEST_PERIODS:
        # A place that is seen once cannot tell what lasts from what passes.
        counts = np.bincount(place)
        moving = (np.bincount(place, moving) / counts * (counts >= FEWEST_PERIODS))[place]
    return parts[:, ~columns.changing].sum(axis=1), moving


def _fixed_patterns(field: Field, sites: Sites, periods: int) -> Iterator[tuple[np.ndarray, float, str]]:
    """By site, each part of a field that is not random; the share of it that is harmless; and what to say."""
    names = np.array(field.stations.design.names)
    changing = field.stations.columns.changing
    words = ", ".join(names[changing])
    steady, moving = _fixed_part(field, sites, periods) if len(names) > 1 else np.zeros((2, 0))
    if (~changing).sum() > 1:
        advice = "Add those terms to the study's controls, with the slope's interactions."
        yield steady, 0.02, f"comes from its trend ({', '.join(names[~changing][1:])}). {advice}"
    if words and periods < FEWEST_PERIODS:
        yield (
            moving,
            0.1,
            f"comes from {words}, whose maps it takes {FEWEST_PERIODS} periods or more to compare.",
        )
    elif words:
        advice = "Add a fixed effect for each place."
        yield (
            moving,
            _by_chance_alike(periods),
            f"comes from the level that {words} always has at a place. {advice}",
        )
    if not field.has_lasting and (count := len(field.domain.periods)) >= 3:
        advice = "The slope may be biased too: fit the field with lasting=True."
        yield (
            field.recurring_pattern(sites),
            _by_chance_alike(count),
            f"is the same in every period. {advice}",
        )


def _by_chance_alike(periods: int) -> float:
    """Independent periods have about one part in their number in common."""
    return min(0.1 + 2.5 / periods, 0.8)


def warn_of_fixed_patterns(stage: SecondStage, log: Log) -> None:
    """Warn where a slope leans on a pattern that field errors cannot take as random."""
    clocks = stage.imputation.timeline.clocks
    periods = {k: len(own.ticks(stage.imputation.cells.period)[0]) for own in clocks for k in own.fields}
    for own in stage.covariates:
        for pattern, harmless, words in _fixed_patterns(own.field, own.sites, periods.get(own.index, 1)):
            if (share := _share(stage, own, pattern)) > harmless:
                log.warn(
                    f"About {min(share, 1):.0%} of the variation in Kriged {own.field.term} {words} Field "
                    "errors do not cover that part, so the interval may be too short."
                )


def by_chance(df: np.ndarray) -> np.ndarray:
    """How many times too large a standard error with these degrees of freedom is once in a hundred."""
    df = np.minimum(df, 1e9)
    return np.sqrt(chdtri(df, 0.01) / df)


def warn_if_under(
    wanted: np.ndarray, df: np.ndarray, se: np.ndarray, label: str, source: str, log: Log
) -> None:
    """Warn where the variances that some `source` gives are clearly larger than `se` allows."""
    ratios = np.sqrt(wanted) / se
    if (short := ratios > np.maximum(1.25, by_chance(df))).any():
        log.warn(
            f"{label}: {source} are {ratios[short].max():.1f} times these, so the errors are "
            "more correlated, in space or time, than it allows, or the slope varies between periods. Its "
            'interval is too short for the model\'s slope. Use krige_and_regress with se="field".'
        )


def warn_if_short(scores: Scores, se: np.ndarray, label: str, log: Log) -> None:
    """The same for ordinary errors: against the jackknife, which is cheap, or else against field errors."""
    for own in scores.jackknives:
        covariance, df = own.variance
        warn_if_under(covariance.diagonal(), df, se, label, "standard errors clustered by period", log)
    if not scores.jackknives:
        warn_if_short_of(score_variance(scores), se, label, log)


def warn_if_short_of(variance: Variance, se: np.ndarray, label: str, log: Log) -> None:
    """The same against the estimator's own field errors."""
    wanted = (variance.covariance - variance.parts["parameters"]).diagonal()
    warn_if_under(wanted, variance.df, se, label, "field standard errors", log)


def several_fields_caveat(stage: SecondStage, log: Log) -> str:
    """Say what is assumed of several covariates, and warn where the data disagree."""
    covariates = stage.covariates
    if len(covariates) < 2 or stage.regression.model.endogenous:
        return ""
    correlations = np.corrcoef(stage.regression.x.T)
    for index, first in enumerate(() if stage.calibrated else covariates):
        for second in covariates[:index]:
            pairs = np.ix_(
                np.setdiff1d(first.slopes, second.slopes), np.setdiff1d(second.slopes, first.slopes)
            )
            if (size := np.abs(np.atleast_2d(correlations)[pairs]).max(initial=0.0)) > 0.3:
                log.warn(
                    f"Kriged {first.field.term} and {second.field.term} are correlated ({size:.2f}), but "
                    "each is Kriged by itself. Uncalibrated, one slope can pick up the other's Kriging error."
                )
    return " The fields are Kriged as if uncorrelated with each other."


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
        assumption = assumption_of(scores)
        assumption += several_fields_caveat(stage, log) + MEANING[stage.regression.family]
        assumption += _ANY_DISPERSION * (stage.regression.family == "poisson")
        shares = variance_shares(study.terms, variance)
        return cls(study, stage, plain, scores, variance, period_slopes(scores), assumption, shares)

    def checked(self, log: Log) -> "FieldFit":
        """With the checks of the first stage."""
        self.study.cache.result(warn_of_fixed_patterns, self.plain, log=log)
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
