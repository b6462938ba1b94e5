"""Field standard errors: hold the residuals fixed and let the field be the random part."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.options import check_choice
from bayes_misalign.estimate.result import coefficient_table
from bayes_misalign.study.study import Covariate, Study
from bayes_misalign.two_step.regression import Regression

FORMS = ("auto", "model", "periods")
ENOUGH_PERIODS = 20
ASSUMPTIONS = {
    "model": "Assumes errors independent of the field, with any correlation, and the field's fitted model.",
    "periods": "Assumes errors independent of the field, with any correlation, and periods that are "
    "independent draws of the field.",
}


@dataclass(frozen=True)
class Scores:
    """What field errors need of a regression.

    `sums[l]` is (sites, 1 + slopes): the residuals, then each residualised regressor, times slope l's
    modifier and summed by site. `bread` is the inverse of x'x.
    """

    beta: np.ndarray
    bread: np.ndarray
    sums: list[np.ndarray]

    @classmethod
    def of(cls, regression: Regression) -> "Scores":
        """Collect them from least squares."""
        study, columns = regression.study, np.column_stack([regression.residuals, regression.x])
        sums = {
            slope: study.loading(item.sites, study.modifiers[:, slope]).T @ columns
            for item in study.covariates
            for slope in item.slopes
        }
        return cls(regression.beta, regression.bread, [sums[slope] for slope in range(len(sums))])

    def loads(self, covariate: Covariate) -> np.ndarray:
        """Site weights, (sites, 2 slopes), that turn Kriged values into each slope's error.

        At the trial value estimate + d, slope j's weights are column j plus d times column k + j.
        """
        partialled = self.bread / self.bread.diagonal()
        parts = [
            np.tile(self.bread[s], 2)
            * np.hstack([np.tile(self.sums[s][:, :1], len(self.beta)), -self.sums[s][:, 1:] @ partialled])
            for s in covariate.slopes
        ]
        return np.sum(parts, axis=0)

    def sensitivity(self, covariate: Covariate) -> np.ndarray:
        """The derivative of each slope in each site's Kriged value, (sites, slopes)."""
        parts = [
            self.sums[s][:, :1] * self.bread[s] - self.beta[s] * (self.sums[s][:, 1:] @ self.bread)
            for s in covariate.slopes
        ]
        return np.sum(parts, axis=0)


def choose_form(study: Study, form: str, log: Log) -> str:
    """Resolve "auto": across periods when there are enough."""
    check_choice("form of field errors", form, FORMS)
    periods = min(len(field.blocks) for field in study.fields)
    if form == "auto":
        return "periods" if periods >= ENOUGH_PERIODS else "model"
    if form == "periods" and periods < 5:
        raise InputError(f'Field errors across periods need at least 5 periods, not {periods}. Use "model".')
    if form == "periods" and periods < ENOUGH_PERIODS:
        log.warn(f"Field errors across only {periods} periods are noisy; {ENOUGH_PERIODS} are advised.")
    return form


def model_covariance(covariate: Covariate, loads: np.ndarray) -> np.ndarray:
    """The covariance of loads' R^ under the fitted field."""
    field, sites = covariate.field, covariate.sites
    spread = _spread_of_period_means(covariate)
    total = np.zeros((loads.shape[1],) * 2)
    for period, at in sites.by_period():
        total += field.kriger(period).load_covariance(sites.points[at], sites.trend[at], loads[at])
        total += spread * np.outer(loads[at].sum(axis=0), loads[at].sum(axis=0))
    return total


def _spread_of_period_means(covariate: Covariate) -> float:
    """Period means are as random as the rest of the field; this is their variance beyond sampling noise."""
    field, typical = covariate.field, covariate.sites.trend.mean(axis=0)
    if len(field.blocks) < 2:
        return 0.0
    krigers = [field.kriger(period) for period in range(len(field.blocks))]
    noise = np.mean([np.sum((typical @ kriger.trend_spread) ** 2) for kriger in krigers])
    return max(float(np.var([typical @ kriger.trend for kriger in krigers], ddof=1) - noise), 0.0)


def period_covariance(covariate: Covariate, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same covariance from how Kriged values vary across periods, with its degrees of freedom."""
    panel = covariate.field.krige_all_periods(covariate.sites)
    centred, place = panel - panel.mean(axis=1, keepdims=True), covariate.sites.places()[1]
    # Each period's loads against the field of every period: (outcome periods, field periods, loads).
    swapped = np.array([centred[place[at]].T @ loads[at] for _, at in covariate.sites.by_period()])
    count, by_period = panel.shape[1], (swapped**2).sum(axis=0)
    satterthwaite = (
        2 * count * by_period.mean(axis=0) ** 2 / np.maximum(by_period.var(axis=0, ddof=1), 1e-300)
    )
    return np.einsum("tsi,tsj->ij", swapped, swapped) / (count - 1), np.maximum(satterthwaite, count - 1)


def first_stage_variance(covariate: Covariate, sensitivity: np.ndarray) -> np.ndarray:
    """The variance that the estimated covariance parameters add to sensitivity' R^, by the delta method."""
    field, sites = covariate.field, covariate.sites
    slopes = [np.zeros((len(fit.free), sensitivity.shape[1])) for fit in field.fits]
    for (period, at), gradient in zip(sites.by_period(), field.krige_gradients(sites), strict=True):
        slopes[field.group_of(period)] += gradient.T @ sensitivity[at]
    return np.sum(
        [((fit.vcov @ g) * g).sum(axis=0) for fit, g in zip(field.fits, slopes, strict=True)], axis=0
    )


def field_table(study: Study, scores: Scores, form: str, log: Log) -> pd.DataFrame:
    """The slopes, with intervals that impose the null."""
    count = len(study.terms)
    total, first_stage, df = np.zeros((2 * count, 2 * count)), np.zeros(count), np.full(count, np.inf)
    for covariate in study.covariates:
        loads = scores.loads(covariate)
        if form == "periods":
            covariance, own_df = period_covariance(covariate, loads)
            df[covariate.slopes] = own_df[covariate.slopes]
        else:
            covariance = model_covariance(covariate, loads)
        total += covariance
        first_stage += first_stage_variance(covariate, scores.sensitivity(covariate))
        _warn_of_trend(study, covariate, log)
        warn_of_persistence(study, covariate, log)
    se = np.sqrt(total.diagonal()[:count] + first_stage)
    linear, quadratic = 2 * total.diagonal(count), total.diagonal()[count:]
    return coefficient_table(study.terms, scores.beta, se, linear=linear, quadratic=quadratic, df=df)


def _share(study: Study, covariate: Covariate, part: np.ndarray) -> float:
    """The largest share of a regressor's identifying variation that comes from `part` of the field."""
    modifiers = study.modifiers[:, covariate.slopes]
    own = study.residualize(modifiers * part[covariate.sites.of_row, None])
    whole = study.residualize(study.regressors[:, covariate.slopes])
    return float(((own**2).sum(axis=0) / (whole**2).sum(axis=0)).max())


def _warn_of_trend(study: Study, covariate: Covariate, log: Log) -> None:
    field, sites = covariate.field, covariate.sites
    if sites.trend.shape[1] == 1:
        return
    usual = (sites.trend - sites.trend.mean(axis=0)) @ field.trend.mean().to_numpy()
    if (share := _share(study, covariate, usual)) > 0.02:
        log.warn(
            f"About {min(share, 1):.0%} of the variation in Kriged {field.term} comes from its trend "
            f"({', '.join(field.stations.trend_names[1:])}), which is not random, so field errors do not "
            "cover it. Add those terms to the study's controls, with the slope's interactions."
        )


def warn_of_persistence(study: Study, covariate: Covariate, log: Log) -> None:
    """Warn where a pattern that is the same in every period drives the regressor."""
    field, sites, count = covariate.field, covariate.sites, len(covariate.field.blocks)
    if count < 3:
        return
    lasting = field.krige_all_periods(sites).mean(axis=1)[sites.places()[1]]
    lasting -= sites.trend @ field.trend.mean().to_numpy()
    # Independent periods would give a share of about 1 / count.
    if (share := _share(study, covariate, lasting)) > min(0.1 + 2.5 / count, 0.8):
        log.warn(
            f"About {min(share, 1):.0%} of the variation in Kriged {field.term} is the same in every period, "
            "but periods are taken as independent, so the interval may be too short. Add fixed effects "
            "for places, or use anomalies (log_anomaly)."
        )


def warn_if_too_short(regression: Regression, se: np.ndarray, label: str, log: Log) -> None:
    """Warn where the residuals show correlation that another kind of standard error has missed."""
    study, scores = regression.study, Scores.of(regression)
    variance = sum(model_covariance(item, scores.loads(item)[:, : len(se)]) for item in study.covariates)
    if (ratio := float((np.sqrt(np.diag(variance)) / se).max())) > 1.25:
        log.warn(
            f"{label}: field standard errors are {ratio:.1f} times these, so the errors look spatially "
            "correlated and this interval is too short for the model's slope. Use krige_and_regress with "
            'se="field".'
        )


def several_fields_caveat(regression: Regression, log: Log) -> str:
    """Say what is assumed of several covariates, and warn where the data disagree."""
    covariates = regression.study.covariates
    if len(covariates) == 1:
        return ""
    correlations = np.corrcoef(regression.x.T)
    for index, first in enumerate(covariates):
        for second in covariates[:index]:
            if (size := np.abs(correlations[np.ix_(first.slopes, second.slopes)]).max()) > 0.3:
                log.warn(
                    f"Kriged {first.field.term} and {second.field.term} are correlated ({size:.2f}), "
                    "but each "
                    "is Kriged from its own stations as if they were not. One slope can pick up the "
                    "other's Kriging error."
                )
    return " The fields are taken as uncorrelated with each other."
