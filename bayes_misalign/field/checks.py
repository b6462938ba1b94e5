"""A fitted field against its own gauges, and against the sites that it is to serve."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.core.arrays import chunks
from bayes_misalign.core.errors import IdentificationError, Log, MisalignWarning
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.field.blocks import sampled_periods
from bayes_misalign.field.covariance import BY_SCALE, FAMILIES
from bayes_misalign.field.domain import Sites
from bayes_misalign.field.fitting import fit_field
from bayes_misalign.field.held_out import anomaly_errors
from bayes_misalign.field.kriged import Field
from bayes_misalign.field.solvers import Kriger

# Checks of a fitted field against its own stations, and against the sites that it is to serve.


def leave_one_out_checks(field: Field) -> dict[str, float]:
    """Summarise the leave-one-out errors.

    ``slope`` regresses readings on their predictions, both less the trend. It is the factor by
    which Krig-and-regress would misjudge a known slope at the stations, so it should be one.
    """
    table = field.cross_validate().dropna()
    predicted = (table["predicted"] - table["trend"]).to_numpy()
    z = table["z"].to_numpy()
    error = table["error"].to_numpy()
    size = max(float(predicted @ predicted), np.finfo(float).tiny)
    return {
        "rmse": float(np.sqrt(np.mean(error**2))),
        "mean_square_z": float(np.mean(z**2)),
        "slope": 1 + float(predicted @ error) / size,
    }


def warn_of_heavy_tails(field: Field, log: Log) -> None:
    """Warn where the anomalies are so far from Gaussian that intervals from the model come out short."""
    values = field.anomalies.detrended
    error, variance = anomaly_errors(field)
    z = error / np.sqrt(variance)
    skewness = np.mean(values**3) / values.std() ** 3
    kurtosis = np.nanmean(z**4) / np.nanmean(z**2) ** 2
    # Heavy tails alone do little harm, short of those that a wrong reading gives.
    if (abs(skewness) > 1.5 and kurtosis > 6) or kurtosis > 20:
        log.warn(
            f"The readings of {field.term} are far from Gaussian (skewness {skewness:.1f}, kurtosis "
            f"{kurtosis:.0f}), so the interval may be too short. Look for wrong readings, or fit the field "
            'to their log or root, as in "sqrt(rain) ~ 1"; the study may still regress on rain itself.'
        )


def _product_suffices(field: Field) -> bool:
    """Whether a grid, or a trend variable that changes, explains much of how the gauges differ."""
    if not (field.stations.trend_changes or field.stations.gridded):
        return False
    table = field.cross_validate().dropna()
    within = table["observed"] - table.groupby("period")["observed"].transform("mean")
    return bool(np.mean(table["error"] ** 2) < 0.7 * np.mean(within**2))


def check_reach(field: Field, sites: Sites, log: Log) -> None:
    """Refuse a field that says nothing of the outcome sites, and warn when it says little."""
    gaps, correlations = np.full((2, len(sites)), np.nan)
    for period, at in sampled_periods(sites):
        block = field.blocks[period]
        covariance = field.covariance_of(period)
        gaps[at], nearest = block.tree.query(sites.points[at])
        lags = covariance.stretch(block.points[nearest] - sites.points[at])
        correlations[at] = covariance.correlation(np.linalg.norm(lags, axis=1) / covariance.range)
    gaps = gaps[np.isfinite(gaps)]
    of_rows = correlations[sites.of_row]
    if (gaps <= 1e-9 * field.stations.diameter).mean() > 0.5:
        return
    ratio = field.likelihood_ratio
    shared = float(np.nanmean(of_rows**2 if np.isfinite(of_rows).any() else correlations**2))
    if ((ratio is not None and ratio < 12) or shared < 0.05) and _product_suffices(field):
        log.note(
            f"The gauges add little to the product in the trend of {field.term}, so the product is the field."
        )
        return
    if ratio is not None and ratio < 3.84:
        raise IdentificationError(
            f"The stations show no spatial correlation in {field.term} (likelihood ratio "
            f"{max(ratio, 0):.1f} against white noise), so they say nothing of the outcome sites and "
            "the slope is not identified. More or closer stations are needed."
        )
    where = (
        f"a median {np.median(gaps):.3g} {field.stations.coordinates.unit} from the nearest station, "
        f"against a range of {field.covariance.range:.3g}"
    )
    if shared < 1e-3:
        raise IdentificationError(
            f"The outcomes are beyond the reach of {field.term} ({where}), so the slope is not identified."
        )
    causes = [f"The outcomes are nearly beyond the reach of {field.term} ({where})."] * (shared < 0.05)
    if ratio is not None and ratio < 12:
        causes.append(
            f"The spatial correlation of {field.term} is weak (likelihood ratio {ratio:.1f} against white "
            "noise)."
        )
    if causes:
        log.warn(f"{' '.join(causes)} The slope is barely identified, and every interval may be too short.")


def fit_options(field: Field, as_asked: bool = False) -> dict[str, Any]:
    """The options that fit `field.stations.table` in the same form, or `as_asked`, in the very same way."""
    stations = field.stations
    settings = field.settings
    keys = ["covariance", "method", "period", "anisotropy"]
    keys += ["fixed", "per_period", "bins", "cutoff"] * as_asked
    options = {key: settings[key] for key in keys} | {"missing": [], "replicates": True, "progressbar": False}
    options |= {"nugget": "auto" if stations.replicated else settings["nugget"]} if as_asked else {}
    if settings["by_scale"] and settings["covariance"] != BY_SCALE:
        options["covariance"] = "auto"
    options["lonlat" if stations.coordinates.geographic else "xy"] = stations.coordinates.columns
    options |= {"frequency": settings.get("frequency"), "shared_trend": settings.get("shared_trend", False)}
    return options | {"lasting": field.lasting is not None}


def refit(field: Field, **changes: Any) -> Field:
    """Fit the same stations with some options changed; warnings stay in the new field."""
    options = fit_options(field) | changes
    options["lasting"] &= not options["method"].endswith("variogram")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MisalignWarning)
        return fit_field(field.stations.formula, field.stations.table, **options)


def alternatives(field: Field, families: Sequence[str] | None = None) -> dict[str, Field]:
    """Refit the field with each family, by one kind of REML likelihood. The Matern has nu = 1.5."""
    options = {"method": "reml", "approximation": field.settings["approximation"]}
    return {
        family: refit(field, covariance=family, **options, nu=1.5 if family == "matern" else None)
        for family in families or FAMILIES
    }


@checked_keywords
def rank_covariances(field: Field, *, families: Sequence[str] | None = None) -> pd.DataFrame:
    """Refit the field with each covariance family, by REML, and rank them by AIC.

    Parameters
    ----------
    field : Field
    families : list of str, optional
        By default the four that have one range. The Matern family is fitted with nu = 1.5.

    Returns
    -------
    DataFrame
        Best first: ``sill``, ``range``, ``nugget``, ``loglik``, ``aic``, and the leave-one-out
        ``loo_rmse`` and ``loo_slope``, which should be near one.
    """
    return ranking(alternatives(field, families))


def ranking(fields: dict[str, Field]) -> pd.DataFrame:
    """Tabulate fits of the same stations, best AIC first."""
    rows = {}
    for family, other in fields.items():
        checks = leave_one_out_checks(other)
        rows[family] = dict(other.params[["sill", "range", "nugget"]]) | {
            "loglik": other.loglik,
            "aic": 2 * len(other.params_cov) - 2 * other.loglik,
            "loo_rmse": checks["rmse"],
            "loo_slope": checks["slope"],
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("family").sort_values("aic")


# What Kriging would give for a component of the field with a longer range.

TIMES_THE_RANGE = 4.0


def _long_covariances(kriger: Kriger, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    longer = replace(kriger.covariance, range=TIMES_THE_RANGE * kriger.covariance.range)
    for rows in chunks(len(points), len(kriger.block)):
        yield rows, longer.between(points[rows], kriger.block.points)


def regional_pattern(field: Field, sites: Sites) -> np.ndarray:
    """The pattern at each site."""
    parts = []
    for period, at in sites.by_period():
        kriger = field.kriger(period)
        solved = kriger.whiten_transposed(kriger.white_residuals)
        parts += [cross @ solved for _, cross in _long_covariances(kriger, sites.points[at])]
    return np.concatenate(parts)


def regional_variance(
    field: Field, sites: Sites, on_pattern: np.ndarray, on_kriged: np.ndarray
) -> np.ndarray:
    """The variance of each column's weighted sum of the pattern, less that of the Kriged values."""
    variance = np.zeros(on_pattern.shape[1])
    for period, at in sites.by_period():
        kriger = field.kriger(period)
        points = sites.points[at]
        gathered = np.sum(
            [cross.T @ on_pattern[at][rows] for rows, cross in _long_covariances(kriger, points)], 0
        )
        white = kriger.contrast(kriger.whiten(gathered)) - kriger.white_weights(
            points, sites.trend[at], on_kriged[at]
        )
        variance += (white**2).sum(axis=0)
    return variance
