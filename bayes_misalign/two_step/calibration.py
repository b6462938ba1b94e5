"""Calibration at the gauges: regress each feature's true value on the expectations from the other gauges.

The coefficients form a matrix A, which is the identity if the first stage is right.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_misalign.data.expressions import Evaluator
from bayes_misalign.data.labels import distinct_rows
from bayes_misalign.data.projection import Effect, Projection
from bayes_misalign.field.sites import sum_by
from bayes_misalign.study.covariates import Covariate
from bayes_misalign.study.features import Feature
from bayes_misalign.study.gauges import Gauges
from bayes_misalign.two_step.weather import ENOUGH_PERIODS


@dataclass(frozen=True, eq=False)
class GaugeFit:
    """A, and how each cell of the gauges moves it.

    Attributes
    ----------
    matrix : (features, features)
    influence : (cells, features, features)
    checked : (features,)
        Which rows of A the gauges could estimate.
    """

    matrix: np.ndarray
    influence: np.ndarray
    checked: np.ndarray
    gauge: np.ndarray
    period: np.ndarray
    earlier: list[tuple[float, np.ndarray]]

    def covariances(self, exposure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of sums `exposure` (sums, features, features) times A.

        First from the periods' weather; then what clustering by gauge adds to that, of either sign.
        """
        scores = self.influence.reshape(len(self.gauge), -1) @ exposure.reshape(len(exposure), -1).T
        by_gauge, by_cell = sum_by(self.gauge, scores, self.gauge.max() + 1), scores.T @ scores
        # Neighbours predict each other, which doubles the variance that single cells show.
        weather = 2 * by_cell
        if len(np.unique(self.period)) >= ENOUGH_PERIODS:
            by_period = sum_by(self.period, scores, self.period.max() + 2)
            weather = by_period.T @ by_period
            for weight, before in self.earlier:
                product = weight * by_period[:-1].T @ by_period[before]
                weather += product + product.T
        return weather, by_gauge.T @ by_gauge - by_cell

    @property
    def standard_errors(self) -> np.ndarray:
        """Those of A's diagonal."""
        unit = np.eye(len(self.matrix))
        weather, excess = self.covariances(unit[:, :, None] * unit[:, None, :])
        return np.sqrt(weather.diagonal() + np.maximum(excess.diagonal(), 0.0))


def distance_ratio(covariates: Sequence[Covariate]) -> float:
    """The outcomes' median distance to a gauge, over the gauges' to each other; the most extreme field's."""
    ratios = []
    for covariate in covariates:
        field, sites = covariate.field, covariate.sites
        gaps = [
            field.blocks[t].tree.query(sites.points[at][:: len(sites) // 20_000 + 1])[0]
            for t, at in sites.by_period()
        ]
        ratios.append(float(np.median(np.concatenate(gaps))) / field.spacing)
    return max(ratios, key=lambda ratio: abs(np.log(ratio + 1e-6)) if max(ratios) > 1e-6 else 0)


def fit_at_gauges(
    gauges: Gauges, features: Sequence[Feature], evaluator: Evaluator, absorbs: tuple[bool, bool]
) -> GaugeFit | None:
    """A with its influence, with place and period effects as in `absorbs`; None with too few gauges."""
    expected, count = gauges.expected(features, evaluator), len(features)
    matrix, influence, checked = np.eye(count), np.zeros((len(expected), count, count)), np.zeros(count, bool)
    solvers: dict[bytes, tuple] = {}
    for index, feature in enumerate(features):
        error = gauges.true(feature.tree, evaluator) - expected[:, index]
        rows = np.flatnonzero(np.isfinite(error) & np.isfinite(expected).all(axis=1))
        if len(rows) < 10 * count:
            continue
        if rows.tobytes() not in solvers:
            solvers[rows.tobytes()] = _solver(
                absorbs, expected[rows], gauges.gauge[rows], gauges.period[rows]
            )
        projection, x, solver = solvers[rows.tobytes()]
        if len(rows) - projection.rank >= 10 * count:
            error = projection(error[rows])
            matrix[index] += (shift := solver @ error)
            influence[rows, index], checked[index] = (solver * (error - x @ shift)).T, True
    clock = gauges.timeline.clocks[-1]
    times, tick = clock.ticks(gauges.period)
    earlier = clock.earlier(times, len(times))
    return GaugeFit(matrix, influence, checked, gauges.gauge, tick, earlier) if checked.any() else None


def _solver(absorbs: tuple[bool, bool], expected: np.ndarray, gauge: np.ndarray, period: np.ndarray) -> tuple:
    """The projection off the study's kind of effects, the projected columns, and their pseudo-inverse."""
    ones, effects = np.ones((len(gauge), 1)), []
    for wanted, codes in zip(absorbs, (gauge, period), strict=True):
        first, levels = distinct_rows(codes[:, None])
        effects += [Effect("", levels, [""] * len(first), ones)] * (
            wanted and len(first) <= 0.75 * len(codes)
        )
    projection = Projection(effects, ones, ones[:, 0])
    x = projection(expected)
    scale = np.maximum(np.linalg.norm(x, axis=0), 1e-9 * np.linalg.norm(expected, axis=0) + 1e-300)
    return projection, x, np.linalg.pinv(x / scale, rcond=1e-7) / scale[:, None]
