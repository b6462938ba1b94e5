"""Predictive checks of a user's own model."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from bayes_misalign.core.arviz_compat import to_groups
from bayes_misalign.core.errors import InputError
from bayes_misalign.core.linalg import sum_by
from bayes_misalign.core.options import check_choice, check_level
from bayes_misalign.reporting.plots.style import BLUE, log_axis, new_figure, styled
from bayes_misalign.study.study import Study

_RANKS = np.array([1, 2, 4, 8, 16, 32])
_MOST_REPLICATES = 400


def neighbour_correlations(study: Study, outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By rank of neighbour: the median distance, and the residuals' correlation, (ranks, outcomes)."""
    imputation = study.imputation
    cells = imputation.cells
    x = study.linear.residualize(study.regressors)
    residuals = study.linear.residualize(outcomes)
    residuals = sum_by(imputation.of_row, residuals - x @ np.linalg.lstsq(x, residuals)[0], len(cells))
    ranks = _RANKS[np.median(np.bincount(cells.period)[cells.period]) / 2 > _RANKS]
    if not len(ranks):
        raise InputError("A period has too few places for neighbours to be compared.")
    found = []
    for at in (at for at in cells.by_period() if at.stop - at.start > ranks[-1]):
        points = imputation.points[cells.place[at]]
        distance, other = KDTree(points).query(points, ranks + 1)
        own = residuals[at]
        found.append((distance, (own[:, None] * own[other]).sum(axis=0), (own**2).sum(axis=0)))
    distances, products, squares = zip(*found, strict=True)
    return np.median(np.vstack(distances), axis=0), np.sum(products, axis=0) / np.sum(squares, axis=0)


@styled
def plot_spatial_check(idata: Any, study: Study, *, name: str | None = None, level: float = 0.95) -> Figure:
    """Draw how the residuals of neighbours go together, in the data and in a model's replicates.

    Parameters
    ----------
    idata : InferenceData or DataTree
        With a ``posterior_predictive`` group, as `pm.sample_posterior_predictive` gives it.
    study : Study
        The residuals are those of least squares on its terms, controls and effects.
    name : str, optional
        The outcome's variable; by default the first with a value for each row.
    level : float

    Returns
    -------
    matplotlib.figure.Figure
        If the data lie above the band, try ``baseline(spatial=True)``.
    """
    drawn = to_groups(idata).get("posterior_predictive", {})
    by_row = [key for key, values in drawn.items() if values.shape[2:] == (len(study),)]
    if not by_row:
        raise InputError("idata has no replicates of the study's rows. Run pm.sample_posterior_predictive.")
    check_choice("name", name, [None, *by_row])
    replicates = drawn[name or by_row[0]].values.reshape(-1, len(study))
    replicates = replicates[:: -(-len(replicates) // _MOST_REPLICATES)]
    distance, found = neighbour_correlations(study, np.vstack([study.y, replicates]).T.astype(float))
    band = np.quantile(found[:, 1:], [(1 - check_level(level)) / 2, (1 + level) / 2], axis=1)
    figure, (axis,) = new_figure(6, 3.6)
    axis.fill_between(distance, *band, color=BLUE, alpha=0.3, label=f"{level:.0%} of the replicates")
    axis.plot(distance, found[:, 0], "o-", color="black", label="the data")
    axis.set(xscale="log", ylabel="Correlation of the residuals within a period")
    axis.set_xlabel(
        f"Distance to the nearest place, the second nearest, the fourth... ({study.coordinates.unit})"
    )
    axis.set_xticks([float(f"{own:.2g}") for own in distance])
    log_axis(axis.xaxis)
    axis.legend()
    return figure
