"""The imputations in common use, which the paper argues against."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.core.options import check_choice, check_count, check_positive, checked_keywords
from bayes_misalign.estimate.result import Estimate
from bayes_misalign.field.kriging import chunks
from bayes_misalign.study.study import Covariate, Study
from bayes_misalign.two_step.regression import ORDINARY_ERRORS, Regression, check_error_options


def _check_enough(covariate: Covariate, count: int) -> None:
    blocks = [covariate.field.blocks[period] for period, _ in covariate.sites.by_period()]
    if short := [f"{block.label} ({len(block)})" for block in blocks if len(block) < count]:
        raise InputError(
            f"{count} stations are needed in every period, but these have fewer: {first_few(short)}."
        )


def _nearest_readings(covariate: Covariate, count: int) -> np.ndarray:
    """Readings of each site's nearest stations, nearest first."""
    _check_enough(covariate, count)
    readings = np.empty((len(covariate.sites), count))
    for period, at in covariate.sites.by_period():
        block = covariate.field.blocks[period]
        distances, near = block.tree.query(
            covariate.sites.points[at], k=np.arange(1, min(count + 8, len(block)) + 1)
        )
        # Ties, as on a lattice, go to the first station in the canonical order, whatever the rounding.
        order = np.lexsort((near, np.round(distances / covariate.field.stations.diameter, 8)))
        readings[at] = block.values[np.take_along_axis(near, order[:, :count], axis=1)]
    return readings


def _estimate(regression: Regression, method: str, label: str, log: Log, **settings: Any) -> Estimate:
    se, cluster, cutoff = (settings[name] for name in ("se", "cluster", "cutoff"))
    check_choice("se", se, ORDINARY_ERRORS)
    check_error_options(se, cluster, cutoff)
    assumption = (
        f"A baseline: assumes {ORDINARY_ERRORS[se]}, and that the imputation does not bias the slope, "
        "which it generally does."
    )
    diagnostics = settings.pop("diagnostics", {})
    table = regression.table(se, log, cluster, cutoff)
    return Estimate.from_study(
        regression.study,
        table,
        log,
        method=method,
        label=label,
        assumption=assumption,
        settings=settings,
        diagnostics=diagnostics,
    )


def _regress(study: Study, values: list[np.ndarray], instruments: np.ndarray | None = None) -> Regression:
    regressors = study.regressors_from(values)
    study.check_identified(regressors)
    return Regression(study, regressors, instruments)


@checked_keywords
def nearest_neighbor(
    study: Study, *, k: int = 1, se: str = "naive", cluster: str | None = None, cutoff: float | None = None
) -> Estimate:
    """Regress on the mean of the `k` nearest stations of the period.

    Parameters
    ----------
    study : Study
    k : int
    se : {"naive", "robust", "cluster", "conley"}
    cluster, cutoff : optional
        As in `krige_and_regress`.

    Returns
    -------
    Estimate
    """
    values = [_nearest_readings(item, check_count("k", k)).mean(axis=1) for item in study.covariates]
    label = "Nearest station" if k == 1 else f"{k} nearest stations"
    return _estimate(
        _regress(study, values), "nearest", label, Log(), k=k, se=se, cluster=cluster, cutoff=cutoff
    )


def _inverse_distance_values(covariate: Covariate, power: float, k: int | None) -> np.ndarray:
    _check_enough(covariate, k or 1)
    parts = []
    for period, at in covariate.sites.by_period():
        block, points = covariate.field.blocks[period], covariate.sites.points[at]
        for rows in chunks(len(points), k or len(block)):
            if k is None:
                distances, readings = cdist(points[rows], block.points), block.values
            else:
                distances, near = block.tree.query(points[rows], k=np.arange(1, k + 1))
                readings = block.values[near]
            distances = np.maximum(distances, 1e-30 * covariate.field.stations.diameter)
            weights = (distances.min(axis=1, keepdims=True) / distances) ** power
            parts.append((weights * readings).sum(axis=1) / weights.sum(axis=1))
    return np.concatenate(parts)


@checked_keywords
def inverse_distance(
    study: Study,
    *,
    power: float = 2.0,
    k: int | None = None,
    se: str = "naive",
    cluster: str | None = None,
    cutoff: float | None = None,
) -> Estimate:
    """Regress on the stations' mean, weighted by distance to the minus `power`.

    Parameters
    ----------
    study : Study
    power : float
    k : int, optional
        Use only the nearest `k` stations; by default all of the period.
    se, cluster, cutoff : optional
        As in `nearest_neighbor`.

    Returns
    -------
    Estimate
    """
    power, k = check_positive("power", power), k if k is None else check_count("k", k)
    regression = _regress(study, [_inverse_distance_values(item, power, k) for item in study.covariates])
    label = "Inverse distance weighting"
    return _estimate(regression, "idw", label, Log(), power=power, k=k, se=se, cluster=cluster, cutoff=cutoff)


@checked_keywords
def station_iv(
    study: Study, *, k: int = 5, se: str = "naive", cluster: str | None = None, cutoff: float | None = None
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
    readings = [_nearest_readings(item, check_count("k", k, 2)) for item in study.covariates]
    instruments = np.hstack([study.regressors_from([r[:, rank] for r in readings]) for rank in range(1, k)])
    regression, log = _regress(study, [r[:, 0] for r in readings], instruments), Log()
    left = len(study) - study.projection.rank - instruments.shape[1]
    unexplained = np.maximum(((regression.x - regression.fitted) ** 2).sum(axis=0), np.finfo(float).tiny)
    strength = (regression.fitted**2).sum(axis=0) / (k - 1) / (unexplained / left)
    if strength.min() < 10:
        log.warn(
            f"The farther stations are weak instruments for the nearest (first-stage F {strength.min():.1f})."
        )
    diagnostics = {"first_stage_f": dict(zip(study.terms, strength, strict=True))}
    label = "Nearest station, instrumented"
    return _estimate(
        regression, "iv", label, log, k=k, se=se, cluster=cluster, cutoff=cutoff, diagnostics=diagnostics
    )
