"""A proposal for the posterior's scales, in coordinates where they are nearly normal. Needs no PyMC.

Data pin down the sum of two variances far better than either, so their logs lie along an L that no
t can follow. The sum and the ratio straighten it.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_misalign.bayesian.proposals.laws import StudentProposal

_DEGREES_OF_FREEDOM = 15.0
_SKEWS = np.linspace(-0.8, 0.8, 17)


@dataclass(frozen=True)
class Pooling:
    """Replace two log scales by the log of their variances' sum at a short lag, and their log ratio.

    The map keeps volumes, so it adds no Jacobian.

    Attributes
    ----------
    noise, signal, length : int
        Columns of a point. `length` is the signal's log range, or None if it has none.
    power : float
        1 for the logs of variances, 2 for those of standard deviations.
    """

    noise: int
    signal: int
    length: int | None
    power: float
    log_lag: float

    def _log_share(self, points: np.ndarray) -> np.ndarray | float:
        """Roughly the part of the signal that varies within the lag."""
        if self.length is None:
            return 0.0
        return -np.logaddexp(0.0, points[:, self.length] - self.log_lag) / self.power

    def forward(self, points: np.ndarray) -> np.ndarray:
        """Pool points in rows."""
        noise = points[:, self.noise]
        signal = points[:, self.signal] + self._log_share(points)
        pooled = points.copy()
        pooled[:, self.noise] = np.logaddexp(self.power * noise, self.power * signal) / self.power
        pooled[:, self.signal] = signal - noise
        return pooled

    def backward(self, pooled: np.ndarray) -> np.ndarray:
        """Undo `forward`."""
        ratio = pooled[:, self.signal]
        points = pooled.copy()
        points[:, self.noise] -= np.logaddexp(0.0, self.power * ratio) / self.power
        points[:, self.signal] = points[:, self.noise] + ratio - self._log_share(pooled)
        return points


def poolings(names: Sequence[str], first_column: int, lag: float) -> list[Pooling]:
    """The pairs of variances that compete, among the scales `names` that start at `first_column`."""
    column = {name: index for index, name in enumerate(names, first_column)}
    return [
        Pooling(column[noise], column[signal], column.get(length), power, math.log(lag))
        for noise, signal, length, power in (
            ("nugget", "sill", "range", 1.0),
            ("sigma", "error_sd", "error_range", 2.0),
            ("sigma", "cluster_sd", "", 2.0),
        )
        if noise in column and signal in column
    ]


def _pool(points: np.ndarray, pairs: Sequence[Pooling]) -> np.ndarray:
    for pair in pairs:
        points = pair.forward(points)
    return points


def _unskew(standard: np.ndarray, skew: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """The sinh-arcsinh map, which stretches one tail and shortens the other, and its log derivative."""
    straight = np.sinh(np.arcsinh(standard) - skew)
    return straight, (np.log1p(straight**2) - np.log1p(standard**2)) / 2


@dataclass(frozen=True, eq=False)
class PooledProposal:
    """A t over points that are pooled, standardised by `centre` and `unit`, and rid of their `skew`."""

    pairs: Sequence[Pooling]
    centre: np.ndarray
    unit: np.ndarray
    skew: np.ndarray
    student: StudentProposal

    @classmethod
    def fitted(cls, points: np.ndarray, weights: np.ndarray, pairs: Sequence[Pooling]) -> "PooledProposal":
        """Fit to points with weights that sum to one, pooling only the pairs that it helps."""
        fits = [cls._fitted_with(points, weights, chosen) for chosen in _subsets(pairs)]
        return max(fits, key=lambda fit: float(weights @ fit.logpdf(points)))

    @classmethod
    def _fitted_with(
        cls, points: np.ndarray, weights: np.ndarray, pairs: Sequence[Pooling]
    ) -> "PooledProposal":
        pooled = _pool(points, pairs)
        centre = weights @ pooled
        unit = np.sqrt(weights @ (pooled - centre) ** 2)
        standard = (pooled - centre) / unit

        def normal_loglik(skew: float) -> np.ndarray:
            straight, log_slope = _unskew(standard, skew)
            return weights @ log_slope - np.log(weights @ (straight - weights @ straight) ** 2) / 2

        skew = _SKEWS[np.argmax([normal_loglik(value) for value in _SKEWS], axis=0)]
        straight = _unskew(standard, skew)[0]
        scale = np.cov(straight.T, aweights=weights, bias=True)
        return cls(pairs, centre, unit, skew, StudentProposal(weights @ straight, scale, _DEGREES_OF_FREEDOM))

    def widened(self) -> "PooledProposal":
        """The same shape with far more in the tails."""
        return replace(self, student=replace(self.student, scale=2 * self.student.scale, df=4.0))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` points in rows."""
        points = self.centre + self.unit * _unskew(self.student.draw(count, rng), -self.skew)[0]
        for pair in self.pairs:
            points = pair.backward(points)
        return points

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        """The log density of points in rows."""
        straight, log_slope = _unskew((_pool(points, self.pairs) - self.centre) / self.unit, self.skew)
        return self.student.logpdf(straight) + log_slope.sum(axis=1) - np.log(self.unit).sum()


def _subsets(pairs: Sequence[Pooling]) -> Iterator[tuple[Pooling, ...]]:
    for size in range(len(pairs) + 1):
        yield from itertools.combinations(pairs, size)
