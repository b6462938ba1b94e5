"""Each slope by spatial scale: what contrasts between near, farther and distant places each say of it."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bayes_misalign.core.arrays import distinct_rows, sum_by
from bayes_misalign.data.places import diameter
from bayes_misalign.inference.calibration import SecondStage

_MOST_PLACES = 2_000
# A slope from less of the variation than this is mere noise.
_LEAST_SHARE = 0.02


def _kernel(points: np.ndarray, width: float) -> tuple[np.ndarray, sparse.csr_array]:
    """Each place's node, and Gaussian weights between nodes. Very many places share the nodes of a grid."""
    node = np.arange(len(points))
    if len(points) > _MOST_PLACES:
        first, node = distinct_rows(np.round(2 * points / width))
        points = sum_by(node, points, len(first)) / np.bincount(node)[:, None]
    tree = KDTree(points)
    pairs = tree.sparse_distance_matrix(tree, 3 * width, output_type="ndarray")
    return node, sparse.csr_array((np.exp(-((pairs["v"] / width) ** 2) / 2), (pairs["i"], pairs["j"])))


def _smoothed(stage: SecondStage, columns: np.ndarray, points: np.ndarray, width: float) -> np.ndarray:
    """Each column's local mean within periods, taken under its slope's modifier."""
    regression = stage.regression
    imputation = stage.imputation
    node, kernel = _kernel(points, width)
    period = np.unique(imputation.cells.period, return_inverse=True)[1][imputation.of_row]
    cell = node[imputation.support.of_row] * (period.max() + 1) + period
    size = kernel.shape[0] * (period.max() + 1)
    smooth = np.empty(columns.shape)

    def near(values: np.ndarray) -> np.ndarray:
        return (kernel @ np.bincount(cell, values, size).reshape(kernel.shape[0], -1)).ravel()[cell]

    for index, modifier in enumerate(regression.model.modifiers.T * regression.working.root_weights):
        smooth[:, index] = (
            modifier * near(modifier * columns[:, index]) / np.maximum(near(modifier**2), 1e-300)
        )
    return smooth


def slope_by_scale(stage: SecondStage) -> dict[str, list[dict[str, Any]]]:
    """By term, three bands of distance, each with its slope and its share of the regressor's variation.

    The shares weigh the three slopes together to Krig-and-regress's.
    """
    regression = stage.regression
    field = stage.imputation.fields[0]
    points = stage.imputation.points
    ratio = max(diameter(points) / field.spacing, 4.0)
    widths = [field.spacing * ratio**0.25, field.spacing * ratio**0.5]
    own = regression.x_alone
    levels = [own, *(_smoothed(stage, own, points, width) for width in widths), 0 * own]
    found: dict[str, list[dict[str, Any]]] = {term: [] for term in regression.model.terms}
    for band, (start, end) in enumerate(zip([0.0, *widths], [*widths, None], strict=True)):
        part = levels[band] - levels[band + 1]
        for j, rows in enumerate(found.values()):
            overlap = part[:, j] @ own[:, j]
            share = overlap / (own[:, j] @ own[:, j])
            slope = (
                regression.beta[j] + part[:, j] @ regression.residuals / overlap
                if share > _LEAST_SHARE
                else None
            )
            rows.append({"from": start, "to": end, "slope": slope, "share": share})
    return found
