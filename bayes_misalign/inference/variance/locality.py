"""Slopes that rest on part of the map, such as a region's. Local errors average out less in them."""

import numpy as np
from scipy.spatial import KDTree

from bayes_misalign.core.linalg import sum_by
from bayes_misalign.inference.calibration.stage import SecondStage


def _shares(
    stage: SecondStage, group: np.ndarray, count: int
) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """Each group's share in the rows' weights, and in the slopes of each feature that has modifiers.

    The latter is a matrix: how an error in that group's own slopes moves the slopes of all the rows.
    """
    model = stage.regression.model
    weights = stage.regression.working.root_weights**2
    blocks = []
    features = np.unique(model.feature_of) if model.endogenous is None else ()
    for slopes in (np.flatnonzero(model.feature_of == feature) for feature in features):
        columns = model.modifiers[:, slopes]
        if np.ptp(columns, axis=0).any():
            grams = np.stack(
                [sum_by(group, columns * (own * weights)[:, None], count) for own in columns.T], axis=1
            )
            blocks.append((slopes, np.linalg.solve(grams.sum(axis=0), grams)))
    return np.bincount(group, weights, count) / weights.sum(), blocks


def by_nearest_gauge(stage: SecondStage, covariance: np.ndarray) -> np.ndarray:
    """Let each slope meet the errors of its own gauges, where `covariance` has all meet all."""
    if not stage.covariates or not np.ptp(stage.regression.model.modifiers, axis=0).any():
        return covariance
    support = stage.imputation.support
    gauges = np.unique(np.vstack([own.field.stations.gauge_raw for own in stage.covariates]), axis=0)
    tree = KDTree(stage.imputation.fields[0].domain.frame.points(gauges))
    used, nearest = np.unique(tree.query(stage.imputation.points)[1], return_inverse=True)
    plain, blocks = _shares(stage, nearest[support.of_row], len(used))
    moves = plain[:, None, None] * np.eye(len(covariance))
    for slopes, shares in blocks:
        moves[:, slopes[:, None], slopes] = shares
    return (moves @ covariance @ np.swapaxes(moves, 1, 2)).sum(axis=0) / (plain @ plain)


def with_leverage(stage: SecondStage, by_place: np.ndarray) -> np.ndarray:
    """Restore to each place's influence what a slope that few places carry has fitted away."""
    plain, blocks = _shares(stage, stage.imputation.support.of_row, len(by_place))
    restored = by_place.copy()
    for slopes, shares in blocks:
        restored[:, slopes] += (
            np.einsum("pjk,pk->pj", shares, by_place[:, slopes]) - plain[:, None] * by_place[:, slopes]
        )
    return restored
