"""Field standard errors as a result's table, and the cases that they do not cover."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from bayes_misalign.core.errors import Log
from bayes_misalign.estimate.intervals import coefficient_table
from bayes_misalign.field.kriged.model import Field
from bayes_misalign.field.sites import Sites
from bayes_misalign.inference.calibration.stage import SecondStage
from bayes_misalign.inference.variance.variance import Variance, full_variance
from bayes_misalign.study.imputation.covariates import Covariate
from bayes_misalign.study.imputation.imputation import Imputation, periods_on
from bayes_misalign.study.rows.timeline import FEWEST_PERIODS

# On real panels, fewer gauges than this covered 0.91.
_FEWEST_GAUGES = 17
# Past this, Bartlett's weights on under 100 days miss about a fifth of the variance, or more.
_MOST_PERSISTENCE = 0.5
_RESTS_ON = {
    "model": "the field's fitted model",
    "periods": "that the field's anomalies have the same distribution in every period",
    "jackknife": "that distant periods are independent",
}


def assumption_of(variance: Variance, imputation: Imputation) -> str:
    """What field errors assume, and which slope their interval is for."""
    source = variance.form if "anomalies" in variance.parts else "jackknife"
    text = f"Assumes errors independent of the field, with any correlation, and {_RESTS_ON[source]}."
    if variance.jackknives:
        return f"{text} It is for the average slope over periods like these."
    if not any(field.domain.period for field in imputation.fields):
        return text
    whose = "this period's" if np.ptp(imputation.cells.period) == 0 else "these periods'"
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


def _warn_of_trend(stage: SecondStage, covariate: Covariate, periods: int, log: Log) -> None:
    field = covariate.field
    sites = covariate.sites
    names = np.array(field.stations.design.names)
    changing = field.stations.columns.changing
    steady, moving = _fixed_part(field, sites, periods)
    if (~changing).sum() > 1 and (share := _share(stage, covariate, steady)) > 0.02:
        log.warn(
            f"About {min(share, 1):.0%} of the variation in Kriged {field.term} comes from its trend "
            f"({', '.join(names[~changing][1:])}), which is not random, so field errors do not "
            "cover it. Add those terms to the study's controls, with the slope's interactions."
        )
    if not changing.any():
        return
    share = _share(stage, covariate, moving)
    words = ", ".join(names[changing])
    head = f"About {min(share, 1):.0%} of the variation in Kriged {field.term} comes from"
    if periods < FEWEST_PERIODS and share > 0.1:
        log.warn(
            f"{head} {words}. Field errors cover that only by comparing {FEWEST_PERIODS} periods or more, "
            "and "
            'not under form="model", so the interval may be too short.'
        )
    elif periods >= FEWEST_PERIODS and share > min(0.1 + 2.5 / periods, 0.8):
        log.warn(
            f"{head} the level that {words} always has at a place, which is not random, so field errors do "
            "not cover it. Add a fixed effect for each place."
        )


def warn_of_fixed_patterns(stage: SecondStage, log: Log, form: str = "auto") -> None:
    """Warn where a slope leans on a pattern that field errors cannot take as random."""
    imputation = stage.imputation
    periods = {k: periods_on(imputation, clock) for clock in imputation.timeline.clocks for k in clock.fields}
    for covariate in stage.covariates:
        field = covariate.field
        sites = covariate.sites
        count = len(covariate.field.domain.periods)
        if len(field.stations.design.names) > 1:
            _warn_of_trend(stage, covariate, 1 if form == "model" else periods.get(covariate.index, 1), log)
        if not field.has_lasting and count >= 3:
            # Independent periods would give a share of about 1 / count.
            pattern = field.recurring_pattern(sites)
            if (share := _share(stage, covariate, pattern)) > min(0.1 + 2.5 / count, 0.8):
                log.warn(
                    f"About {min(share, 1):.0%} of the variation in Kriged {field.term} is the same in every "
                    "period, but the field has no lasting part, so the slope may be biased and its interval "
                    "too short. Fit the field with lasting=True."
                )


def _note_few_gauges(stage: SecondStage, variance: Variance, log: Log) -> None:
    """Say where an interval rests mostly on the part that a thin network measures worst."""
    if not stage.thin:
        return
    counts = {own.field.term: np.median(own.field.stations.readings.counts) for own in stage.thin}
    fewest = min(counts, key=counts.__getitem__)
    if variance.jackknives and counts[fewest] < _FEWEST_GAUGES:
        log.warn(
            f"A typical period has only {counts[fewest]:.0f} gauges of {fewest}. So few cannot measure their "
            "own part of the variance, and a 95% interval may cover only 90% of the time, or less."
        )
        return
    local = sum(variance.parts[name].diagonal() for name in ("gauges", "places") if name in variance.parts)
    if (share := np.max(local / variance.covariance.diagonal())) > 0.5:
        log.note(
            f"Up to {share:.0%} of a slope's variance comes from where the few gauges stand, which more "
            "periods do not reduce. They measure that part roughly, and cannot show how a place unlike all "
            "of them behaves, so the interval may be too short."
        )


def _warn_of_persistence(variance: Variance, log: Log) -> None:
    """Warn where errors and weather last for longer than a daily record without blocks can measure."""
    short = (own for own in variance.jackknives.values() if own.clock.brief and not own.blocks)
    if any(own.persistence.max() > _MOST_PERSISTENCE for own in short):
        log.warn(
            "Both the errors and the weather persist from one period to the next. The record is too short "
            "to allow for that, so a 95% interval may cover only 80% of the time. Take out slow changes "
            "with period effects, or use a longer record."
        )


def warn_of_scant_data(stage: SecondStage, variance: Variance, log: Log) -> None:
    """Say where the gauges or the days are too few to measure their part of the variance."""
    _note_few_gauges(stage, variance, log)
    _warn_of_persistence(variance, log)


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


def warn_if_short_of(variance: Variance, se: np.ndarray, label: str, log: Log) -> None:
    """The same against the estimator's own field errors."""
    wanted = (variance.covariance - variance.parts["parameters"]).diagonal()
    warn_if_under(wanted, variance.df, se, label, "field standard errors", log)


def warn_if_moved(stage: SecondStage, beta: np.ndarray, variance: Variance, label: str, log: Log) -> None:
    """Hausman's test against Krig-and-regress, for a shift that is also over a standard error."""
    own = variance.covariance.diagonal()
    shift = beta - stage.regression.beta
    gain = full_variance(stage).covariance.diagonal() - own
    if (moved := np.flatnonzero(shift**2 > np.maximum(4 * gain, own))).size:
        log.warn(
            f"{label} moves the slope of {stage.regression.model.terms[moved[0]]} by more than its gain in "
            "precision explains. It leans on contrasts between near neighbours, where a real field's model "
            "is least right, so it may be biased. Prefer krige_and_regress."
        )


def several_fields_caveat(stage: SecondStage, log: Log) -> str:
    """Say what is assumed of several covariates, and warn where the data disagree."""
    covariates = stage.covariates
    if len(covariates) < 2:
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
