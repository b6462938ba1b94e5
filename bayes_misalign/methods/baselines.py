"""The imputations in common use, which the paper argues against."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from bayes_misalign.core.arrays import chunks
from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.core.options import check_count, check_positive, checked_keywords
from bayes_misalign.data.table import Columns
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.field.domain import Sites, SpatialField
from bayes_misalign.field.kriged import Field
from bayes_misalign.inference.regression import (
    MEANING,
    ORDINARY_ERRORS,
    Family,
    Ordinary,
    Regression,
    check_error_options,
    ordinary_table,
    usable_rows,
)
from bayes_misalign.study.stand_in import chosen_products, features_from_products
from bayes_misalign.study.study import Study


def _check_enough(field: Field, sites: Sites, count: int) -> None:
    labels = field.stations.periods
    counts = field.stations.readings.counts
    if short := [f"{labels[t]} ({counts[t]})" for t, _ in sites.by_period() if counts[t] < count]:
        raise InputError(
            f"{count} stations are needed in every period, but these have fewer: {first_few(short)}."
        )


def _nearest_readings(field: Field, sites: Sites, count: int) -> np.ndarray:
    """Readings of each site's nearest stations, nearest first."""
    _check_enough(field, sites, count)
    readings = field.stations.readings
    nearest = np.empty((len(sites), count), dtype=int)
    for period, at in sites.by_period():
        ranks = range(1, min(count + 8, readings.counts[period]) + 1)
        distances, near = readings.nearest(period, sites.points[at], ranks)
        # Ties, as on a lattice, go to the first station in the canonical order, whatever the rounding.
        order = np.lexsort((near, np.round(distances / field.stations.diameter, 8)))
        nearest[at] = np.take_along_axis(near, order[:, :count], axis=1)
    return readings.values[nearest]


def _estimate(
    study: Study, regression: Regression, method: str, label: str, log: Log, **settings: Any
) -> Estimate:
    se, cluster, cutoff = (settings[name] for name in ("se", "cluster", "cutoff"))
    check_error_options(se, cluster, cutoff)
    assumption = (
        f"A baseline: assumes {ORDINARY_ERRORS[se]}, and that the imputation does not bias the slope, "
        "which it generally does."
    )
    diagnostics = settings.pop("diagnostics", {})
    regression.report_bias(log)
    groupings = study.clusterings(cluster, log) if se == "cluster" else []
    table, covariance = ordinary_table(regression, se, groupings, study.imputation, log, cutoff)
    return Estimate.from_study(
        study,
        table,
        log,
        method=method,
        label=label,
        assumption=assumption + MEANING[regression.family],
        settings=settings | {"family": regression.family},
        covariance=covariance,
        diagnostics=diagnostics,
    )


def _imputed(study: Study, impute: Callable[[Field, Sites], np.ndarray]) -> np.ndarray:
    """The regressors. An exact grid beside the gauges stays as it is."""
    if not study.without_instruments("A baseline").covariates:
        study.kriged_fields("This baseline")

    def values(field: SpatialField, sites: Sites) -> np.ndarray:
        return impute(field, sites) if isinstance(field, Field) else field.mean_at(sites)

    return study.linear.regressors_from(study.imputation.plugged_in(values))


def _regress(
    study: Study,
    impute: Callable[[Field, Sites], np.ndarray],
    family: str,
    instruments: np.ndarray | None = None,
) -> Regression:
    """A function of a field is taken at the imputed value, as is the practice."""
    regressors = _imputed(study, impute)
    study.linear.check_identified(regressors)
    return Regression(study.linear, regressors, instruments, family)


@checked_keywords
def nearest_neighbor(
    study: Study,
    *,
    k: int = 1,
    se: Ordinary = "naive",
    cluster: Columns | None = None,
    cutoff: float | None = None,
    family: Family = "gaussian",
) -> Estimate:
    """Regress on the mean of the `k` nearest stations of the period.

    Parameters
    ----------
    study : Study
    k : int
    se : {"naive", "robust", "cluster", "conley"}
    cluster, cutoff, family : optional
        As in `krige_and_regress`.

    Returns
    -------
    Estimate
    """
    study = usable_rows(study, family)
    regression = _regress(
        study, lambda field, sites: _nearest_readings(field, sites, check_count("k", k)).mean(axis=1), family
    )
    label = "Nearest station" if k == 1 else f"{k} nearest stations"
    return _estimate(study, regression, "nearest", label, Log(), k=k, se=se, cluster=cluster, cutoff=cutoff)


def _inverse_distance_values(field: Field, sites: Sites, power: float, k: int | None) -> np.ndarray:
    _check_enough(field, sites, k or 1)
    usable = field.stations.readings
    values = usable.values
    gauges = usable.points
    parts = []
    for period, at in sites.by_period():
        points = sites.points[at]
        own = usable.of_period(period)
        for rows in chunks(len(points), k or usable.counts[period]):
            if k is None:
                distances = cdist(points[rows], gauges[own])
                readings = values[own]
            else:
                distances, near = usable.nearest(period, points[rows], range(1, k + 1))
                readings = values[near]
            distances = np.maximum(distances, 1e-30 * field.stations.diameter)
            weights = (distances.min(axis=1, keepdims=True) / distances) ** power
            parts.append((weights * readings).sum(axis=1) / weights.sum(axis=1))
    return np.concatenate(parts)


@checked_keywords
def inverse_distance(
    study: Study,
    *,
    power: float = 2.0,
    k: int | None = None,
    se: Ordinary = "naive",
    cluster: Columns | None = None,
    cutoff: float | None = None,
    family: Family = "gaussian",
) -> Estimate:
    """Regress on the stations' mean, weighted by distance to the minus `power`.

    Parameters
    ----------
    study : Study
    power : float
    k : int, optional
        Use only the nearest `k` stations; by default all of the period.
    se, cluster, cutoff, family : optional
        As in `nearest_neighbor`.

    Returns
    -------
    Estimate
    """
    power = check_positive("power", power)
    k = k if k is None else check_count("k", k)
    study = usable_rows(study, family)
    regression = _regress(study, partial(_inverse_distance_values, power=power, k=k), family)
    label = "Inverse distance weighting"
    return _estimate(
        study, regression, "idw", label, Log(), power=power, k=k, se=se, cluster=cluster, cutoff=cutoff
    )


@checked_keywords
def station_iv(
    study: Study,
    *,
    k: int = 5,
    se: Ordinary = "naive",
    cluster: Columns | None = None,
    cutoff: float | None = None,
) -> Estimate:
    """Instrument the nearest station by the second to `k`-th, as Maccini and Yang do.

    Parameters
    ----------
    study : Study
    k : int
    se, cluster, cutoff : optional
        As in `nearest_neighbor`.

    Returns
    -------
    Estimate
        Its diagnostics hold each slope's first-stage F.
    """
    check_count("k", k, 2)

    def ranked(rank: int) -> Callable[[Field, Sites], np.ndarray]:
        return lambda field, sites: _nearest_readings(field, sites, k)[:, rank]

    instruments = np.hstack([_imputed(study, ranked(r)) for r in range(1, k)])
    regression = _regress(study, ranked(0), "gaussian", instruments)
    log = Log()
    left = len(study) - study.linear.projection.rank - instruments.shape[1]
    unexplained = np.maximum(((regression.x - regression.fitted) ** 2).sum(axis=0), np.finfo(float).tiny)
    strength = (regression.fitted**2).sum(axis=0) / (k - 1) / (unexplained / left)
    if strength.min() < 10:
        log.warn(
            f"The farther stations are weak instruments for the nearest (first-stage F {strength.min():.1f})."
        )
    diagnostics = {"first_stage_f": dict(zip(study.terms, strength, strict=True))}
    label = "Nearest station, instrumented"
    return _estimate(
        study,
        regression,
        "iv",
        label,
        log,
        k=k,
        se=se,
        cluster=cluster,
        cutoff=cutoff,
        diagnostics=diagnostics,
    )


@checked_keywords
def product_as_truth(
    study: Study,
    product: str | Mapping[str, str] | None = None,
    *,
    se: Ordinary = "naive",
    cluster: Columns | None = None,
    cutoff: float | None = None,
    family: Family = "gaussian",
) -> Estimate:
    """Regress on a gridded product as if it were the truth, as most applied work does.

    Parameters
    ----------
    study : Study
    product : str or dict, optional
        A grid of the study or of its field, or a column of the outcomes, in the readings' own unit. With
        several fields, a dict by field. By default the one trend variable that changes over time.
    se, cluster, cutoff, family : optional
        As in `nearest_neighbor`.

    Returns
    -------
    Estimate
    """
    names = chosen_products(study, product)
    log = Log()
    study = usable_rows(study, family)
    regressors = (
        study.linear.modifiers * features_from_products(study, names, log)[:, study.linear.feature_of]
    )
    study.linear.check_identified(regressors)
    regression = Regression(study.linear, regressors, None, family)
    label = f"{', '.join(names)} as the truth"
    options = {"product": names, "se": se, "cluster": cluster, "cutoff": cutoff}
    return _estimate(study, regression, "product", label, log, **options)
