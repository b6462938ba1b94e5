"""Ordinary standard errors, which take the imputed values as data."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from scipy.linalg import eigvalsh
from scipy.spatial.distance import cdist

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.labels import is_determined
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.linalg import chunks, positive_part, sum_by
from bayes_misalign.core.options import check_positive
from bayes_misalign.core.projection import Effect, Projection
from bayes_misalign.data.geo.coordinates import diameter
from bayes_misalign.data.tables.table import Columns
from bayes_misalign.estimate.intervals import coefficient_table
from bayes_misalign.field.kriged.model import gauged
from bayes_misalign.inference.regression.regression import Regression
from bayes_misalign.study.imputation.imputation import Imputation
from bayes_misalign.study.imputation.linear import LinearModel

Ordinary = Literal["naive", "quasi", "robust", "cluster", "conley"]
ORDINARY_ERRORS = {
    "naive": "independent errors of equal variance",
    "quasi": "independent errors, with the family's variance times one dispersion",
    "robust": "independent errors",
    "cluster": "errors independent between clusters",
    "conley": "errors uncorrelated past the cutoff, in any two periods",
}


def check_error_options(se: str, cluster: Columns | None, cutoff: float | None) -> None:
    """Refuse options that the chosen standard errors would ignore."""
    if cutoff is not None and se != "conley":
        raise InputError('cutoff belongs to se="conley".')
    if cluster is not None and se not in ("cluster", "field"):
        raise InputError(f'cluster={cluster!r} has no effect on se={se!r}. Use se="cluster".')


def ordinary_table(
    regression: Regression,
    se: str,
    groupings: Sequence[Effect],
    imputation: Imputation,
    log: Log,
    cutoff: float | None = None,
) -> tuple[pd.DataFrame, np.ndarray]:
    """Slopes and controls with one of these kinds of standard error, and the slopes' covariance."""
    model = regression.model
    estimates, solver = regression.with_controls
    linear = regression.family == "gaussian"
    df = float(model.degrees_of_freedom)
    influence = (solver * regression.residuals).T
    robust = influence.T @ influence * len(model) / df
    if se in ("naive", "quasi"):
        # A likelihood knows its variance, for weights that count rows.
        known = se == "naive" and not linear
        scale = 1 / model.mean_weight if known else regression.residuals @ regression.residuals / df
        covariance = solver @ solver.T * scale
    elif se == "robust":
        covariance = robust
    elif se == "cluster":
        count = min(len(groups.labels) for groups in groupings)
        correction = count / (count - 1) * (len(model) - 1) / (df + _nested_levels(model, groupings))
        covariance = _clustered(influence, groupings) * correction
        df = count - 1
    else:
        covariance = _conley(imputation, influence, conley_cutoff(imputation, cutoff)) * len(model) / df
    names = model.slopes + model.control_names
    slopes = len(model.slopes)
    variances = np.where(covariance.diagonal() > 0, covariance.diagonal(), robust.diagonal())
    covariance = covariance[:slopes, :slopes]
    robust = robust[:slopes, :slopes]
    if (se == "conley" or len(groupings) > 1) and eigvalsh(covariance, robust).min() <= 0:
        # Setting the negative directions to zero, as fixest does, would give them errors of zero.
        log.note(f"The {se} covariance was not positive, so it was raised to at least the robust one.")
        covariance = robust + positive_part(covariance - robust, robust)
        variances[:slopes] = covariance.diagonal()
    is_slope = np.arange(len(names)) < slopes
    table = coefficient_table(
        names, estimates, np.sqrt(variances), df=df if linear else np.inf, slope=is_slope
    )
    return table, covariance


def _clustered(influence: np.ndarray, groupings: Sequence[Effect]) -> np.ndarray:
    """With two groupings, the sum of each less that of their intersection."""
    signed = [(1, groups.codes) for groups in groupings]
    signed += [
        (-1, pd.factorize(a.codes * len(b.labels) + b.codes)[0])
        for a, b in itertools.combinations(groupings, 2)
    ]
    sums = [(sign, sum_by(codes, influence, codes.max() + 1)) for sign, codes in signed]
    return np.sum([sign * part.T @ part for sign, part in sums], axis=0)


def _nested_levels(model: LinearModel, groupings: Sequence[Effect]) -> int:
    """As in fixest, effects inside clusters cost one degree of freedom in all. Their trends still count."""
    nested = [
        replace(effect, values=effect.values[:, :1])
        for effect in model.effects
        if any(is_determined(groups.codes, effect.codes, len(effect.labels)) for groups in groupings)
    ]
    return Projection(nested, model.controls[:, :0], model.root_weights).rank - 1 if nested else 0


def conley_cutoff(imputation: Imputation, cutoff: float | None) -> float:
    """The given cutoff, or three ranges up to a third of the stations' diameter, or of the outcomes'."""
    if cutoff is not None:
        return check_positive("cutoff", cutoff)
    for field in gauged(imputation.fields).values():
        return min(3 * field.covariance.range, field.domain.diameter / 3)
    return diameter(imputation.points) / 3


def _conley(imputation: Imputation, influence: np.ndarray, cutoff: float) -> np.ndarray:
    """Bartlett weights on pairs of places, each summed over its periods, as in fixest."""
    points = imputation.points
    check_size("Conley's estimator", "pairs of places", len(points) ** 2, 'Use se="field".')
    sums = sum_by(imputation.support.of_row, influence, len(points))
    parts = chunks(len(points), len(points))
    return np.sum(
        [sums[at].T @ ((1 - cdist(points[at], points) / cutoff).clip(0) @ sums) for at in parts], axis=0
    )
