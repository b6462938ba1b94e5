"""Field standard errors as a result's table, and the cases that they do not cover."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from bayes_misalign.core.errors import Log
from bayes_misalign.data.time.periods import FEWEST_PERIODS
from bayes_misalign.estimate.intervals import coefficient_table
from bayes_misalign.field.kriged.model import Field
from bayes_misalign.field.sites import Sites
from bayes_misalign.inference.calibration.stage import SecondStage
from bayes_misalign.inference.variance.scores import Scores
from bayes_misalign.inference.variance.variance import Variance, score_variance
from bayes_misalign.study.imputation.covariates import Covariate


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
