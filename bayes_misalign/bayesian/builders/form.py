"""The form that a joint model takes, and the sizes that it can hold. Needs no PyMC."""

import math
from collections.abc import Collection

import numpy as np
from scipy.special import fdtrc

from bayes_misalign.core.limits import check_size
from bayes_misalign.core.linalg import mean_by
from bayes_misalign.field.covariance import scale_ranges
from bayes_misalign.field.kriged.model import Field
from bayes_misalign.field.predict.held_out import variance_of_spread
from bayes_misalign.field.sites import Sites
from bayes_misalign.inference.likelihood.error_model import centred_controls
from bayes_misalign.study.study import Study

CHEAPER = (
    "bm.effect needs no latent field: use it in a model of your own, or sample_posterior with "
    'route="effect" (--route effect). sample_quasi_posterior takes seconds.'
)
# What would move a slope by less than this share is left out of the model.
_NEGLIGIBLE = 0.02
# The prior variance of the index's mean and trend, in units of its own: as good as flat.
_WIDE = 25.0


def check_periods(sizes: np.ndarray) -> None:
    """Refuse periods of these sizes if a PyMC model, which pads all to the largest, could not hold them."""
    check_size("A PyMC model", "places or stations in a period", sizes.max(), CHEAPER)
    pairs = np.count_nonzero(sizes) * float(sizes.max()) ** 2
    check_size("A PyMC model", "pairs of places within periods, in a PyMC model", pairs, CHEAPER)


def period_sizes(study: Study) -> list[np.ndarray]:
    """The number of each field's gauges in each period, and then of its sites."""
    sizes = [field.stations.readings.counts for field in study.kriged_fields("The joint model")]
    return sizes + [np.bincount(item.sites.period) for item in study.covariates]


def ranges_of(field: Field, priors: Collection[str] = ()) -> np.ndarray | None:
    """The fixed ranges of the field's covariance by scale; None if the user chose another form."""
    if not field.settings["by_scale"] or {"sill", "range"} & set(priors):
        return None
    return scale_ranges(field.spacing, field.stations.gauge_points)


def scale_labels(ranges: np.ndarray | None) -> list[float]:
    """The labels of the dimension "scale"."""
    return [] if ranges is None else [float(f"{length:.3g}") for length in ranges]


def error_ranges(ranges: np.ndarray | None, errors: str, priors: Collection[str]) -> np.ndarray | None:
    """The same for the errors, which follow the field unless a prior names their one range."""
    return ranges if errors == "spatial" and not {"error_sd", "error_range"} & set(priors) else None


def spread_sd(study: Study) -> float:
    """The prior sd of the log of `spread`, the field's size at the outcomes over that at the gauges."""
    sd = math.sqrt(variance_of_spread(study.field, study.covariates[0].sites))
    return sd if sd > _NEGLIGIBLE else 0.0


def _trend_columns(sites: Sites) -> np.ndarray:
    """Each period's own trend columns, and the shared ones."""
    own = [sites.trend * (sites.period == period)[:, None] for period, _ in sites.by_period()]
    return np.hstack([*own, sites.shared])


def _less(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    unit = columns / np.linalg.norm(columns, axis=0).clip(1e-300)
    return values - unit @ np.linalg.lstsq(unit, values)[0]


def control_index(study: Study) -> np.ndarray | None:
    """By site, the sum of the controls that follows the field best, in units of its spread; if one does.

    Such a control also knows part of the Kriging error. A model that ignored that would credit the control
    with the field's effect.
    """
    linear = study.linear
    if not (controls := centred_controls(linear)[1]).size:
        return None
    field = study.field
    sites = study.covariates[0].sites

    def by_site(rows: np.ndarray) -> np.ndarray:
        return np.column_stack([mean_by(sites.of_row, column) for column in rows.T])

    trend = _trend_columns(sites)
    anomaly = field.mean_at(sites) - field.trend_at(sites)
    rows = np.column_stack([controls / controls.std(axis=0).clip(1e-300), anomaly[sites.of_row]])
    roots = linear.root_weights[:, None]
    left = _less(by_site(linear.projection.absorb(rows * roots) / roots), trend)
    own = np.flatnonzero(left[:, :-1].std(axis=0) > 1e-6)
    free = len(sites) - trend.shape[1] - min(linear.projection.effect_rank, len(sites) // 2)
    if not 0 < len(own) < free:
        return None
    weights = np.linalg.lstsq(left[:, own], left[:, -1])[0]
    unexplained = np.var(left[:, -1] - left[:, own] @ weights) * free / (free - len(own))
    odds = left[:, -1].var() / unexplained - 1
    by_chance = fdtrc(len(own), free - len(own), max(1 + odds * free / len(own), 0.0)) > 0.05
    # The index knows about as much of the Kriging errors, for their size, as of the Kriged values.
    if by_chance or not odds * field.prediction(sites).variance.mean() / anomaly.var() > _NEGLIGIBLE:
        return None
    index = _less(by_site(rows[:, own]) @ weights, trend)
    return index / index.std()


def index_trend(trend: np.ndarray) -> np.ndarray:
    """The covariance that leaves the index a free mean and trend, at one period's rows of the trend."""
    vectors, sizes, _ = np.linalg.svd(trend / np.linalg.norm(trend, axis=0).clip(1e-300), full_matrices=False)
    basis = vectors[:, sizes > 1e-8]
    return _WIDE * len(trend) * basis @ basis.T
