"""Filling a gauge's gaps from the same day's neighbours, about each gauge's own level for the month."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from bayes_misalign.core.linalg import chunks, sum_by

_NEIGHBOURS = 8
# How many months of readings a gauge's overall level counts for, beside a calendar month's own.
_PRIOR_MONTHS = 1.0


def _ratio(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return sums / np.maximum(counts, 1e-12)


def monthly_levels(values: np.ndarray, month: np.ndarray, steps_a_month: float) -> np.ndarray:
    """Each gauge's level by calendar month, (12, gauges), from how it stood to the network.

    A month that a gauge seldom read leans on its level over all months, scaled by that month's spread.
    """
    read = np.isfinite(values)
    counts = sum_by(month, read, 12)
    known = np.where(read, values, 0.0)
    network = _ratio(sum_by(month, known, 12).sum(axis=1), counts.sum(axis=1))[:, None]
    spread = np.sqrt(
        _ratio(
            np.bincount(month, (((known - network[month]) * read) ** 2).sum(axis=1), 12), counts.sum(axis=1)
        )
    )[:, None]
    levels = np.repeat(network, values.shape[1], axis=1)
    prior = _PRIOR_MONTHS * steps_a_month
    for _ in range(2):
        # A short record may have had only wet years, so each day's weather over the network is taken off.
        weather = _ratio(((known - levels[month]) * read).sum(axis=1), read.sum(axis=1))[:, None]
        gaps = sum_by(month, (known - weather - network[month]) * read, 12)
        overall = spread * _ratio(gaps.sum(axis=0), (counts * spread).sum(axis=0))
        levels = network + (gaps + prior * overall) / (counts + prior)
    return levels


@dataclass(frozen=True)
class Variogram:
    """The semivariance of two gauges' anomalies: a nugget, and an exponential rise to a sum of one."""

    nugget: float
    length: float

    @classmethod
    def fitted(cls, anomalies: list[np.ndarray], points: np.ndarray, neighbours: np.ndarray) -> "Variogram":
        """Least squares on some pairs of near gauges, pooled over several columns of (days, gauges)."""
        others = neighbours[:, :: max(neighbours.shape[1] // 8, 1)]
        first = np.repeat(np.arange(len(points)), others.shape[1])
        second = others.ravel()
        first, second = (own[:: len(first) // 2_000 + 1] for own in (first, second))
        distance = np.linalg.norm(points[first] - points[second], axis=1)
        pooled = 0.0
        counts = np.zeros(len(first))
        for column in anomalies:
            squares = (column[:, first] - column[:, second]) ** 2
            counts = np.isfinite(squares).sum(axis=0)
            pooled = pooled + _ratio(
                np.nansum(squares, axis=0), counts * _ratio(np.nansum(squares), counts.sum())
            )
        usual = float(np.median(distance)) if len(distance) else 0.0
        root = np.sqrt(counts)
        if not counts.any() or not usual:
            return cls(0.5, usual or 1.0)
        lengths = usual * np.geomspace(0.2, 20, 15)
        fits = [
            nnls(np.column_stack([root, -root * np.expm1(-distance / length)]), root * pooled)
            for length in lengths
        ]
        best = int(np.argmin([misfit for _, misfit in fits]))
        nugget, rise = fits[best][0]
        return cls(float(np.clip(nugget / max(nugget + rise, 1e-300), 1e-3, 1.0)), float(lengths[best]))

    def weights(self, points: np.ndarray, gauge: np.ndarray, near: np.ndarray) -> np.ndarray:
        """Ordinary Kriging weights of each gauge on its `near` ones, where -1 marks an empty place."""
        used = near >= 0
        offsets = (points[near] - points[gauge, None]) / self.length
        products = offsets @ np.swapaxes(offsets, 1, 2)
        squares = np.einsum("nii->ni", products)
        between = np.exp(-np.sqrt(np.abs(squares[:, :, None] + squares[:, None, :] - 2 * products)))
        system = (1 - self.nugget) * between * (used[:, :, None] & used[:, None, :]) + self.nugget * np.eye(
            near.shape[1]
        )
        right = np.stack([(1 - self.nugget) * np.exp(-np.sqrt(squares)) * used, used], axis=2)
        simple, level = np.moveaxis(np.linalg.solve(system, right), 2, 0)
        return simple + level * _ratio(1 - simple.sum(axis=1), level.sum(axis=1))[:, None]


def nearest_that_read(
    read: np.ndarray, step: np.ndarray, gauge: np.ndarray, neighbours: np.ndarray
) -> np.ndarray:
    """For each cell, the nearest few other gauges that read at its step, padded with -1."""
    candidates = neighbours[gauge]
    there = read[step[:, None], candidates]
    order = np.argsort(~there, axis=1, kind="stable")[:, :_NEIGHBOURS]
    return np.take_along_axis(np.where(there, candidates, -1), order, axis=1)


def kriged_anomalies(
    anomalies: list[np.ndarray],
    step: np.ndarray,
    gauge: np.ndarray,
    variogram: Variogram,
    points: np.ndarray,
    neighbours: np.ndarray,
) -> tuple[np.ndarray, int]:
    """Several columns' anomalies at cells that they all lack; and how many had no neighbour."""
    found = np.zeros((len(anomalies), len(step)))
    alone = 0
    read = np.isfinite(anomalies[0])
    if not neighbours.size:
        return found, len(step)
    for cells in chunks(len(step), 20):
        near = nearest_that_read(read, step[cells], gauge[cells], neighbours)
        # A gap of many days mostly keeps its neighbours, and so its weights.
        new = np.r_[True, (np.diff(gauge[cells]) != 0) | np.diff(near, axis=0).any(axis=1)]
        weights = variogram.weights(points, gauge[cells][new], near[new])[np.cumsum(new) - 1]
        for index, column in enumerate(anomalies):
            found[index, cells] = (weights * np.where(near >= 0, column[step[cells, None], near], 0.0)).sum(
                axis=1
            )
        alone += int((near[:, 0] < 0).sum())
    return found, alone
