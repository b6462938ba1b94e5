"""The jackknife over periods, which lets each period have a slope of its own."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_misalign.core.linalg import sum_by
from bayes_misalign.study.rows.timeline import FEWEST_PERIODS, Clock

# A slope that is one period's alone, as in rain:C(year), cannot be found without that period.
_MOST_LEVERAGE = 0.75
# The t keeps a variance, which the samplers report.
FEWEST_DF = FEWEST_PERIODS - 1
# With fewer periods the serial sums have under 20 degrees of freedom, and are too often short.
_ENOUGH_ALONE = 100
# A record of more periods than the first is cut into about as many runs as the second.
_MOST_SINGLY = 50
_RUNS = 30


def runs_of(count: int) -> np.ndarray:
    """Each of `count` periods' run of neighbours, for work that is done anew for every run."""
    return np.arange(count) if count <= _MOST_SINGLY else np.arange(count) * _RUNS // count


@dataclass(frozen=True, eq=False)
class PeriodSums:
    """A regression's normal equations, period by period.

    Attributes
    ----------
    period : (periods,)
        Positions on the timeline.
    scores : (periods, slopes)
        Each period's x'u.
    grams : (periods, slopes, slopes)
        Each period's x'x.
    bread : (slopes, slopes)
        The inverse of the whole x'x.
    """

    period: np.ndarray
    scores: np.ndarray
    grams: np.ndarray
    bread: np.ndarray

    @classmethod
    def of_rows(
        cls, period: np.ndarray, weighted: np.ndarray, columns: np.ndarray, bread: np.ndarray
    ) -> "PeriodSums":
        """From each row's period, its `weighted` regressors, and its `columns`: residual, then regressors."""
        counts = np.bincount(period)
        present = np.flatnonzero(counts)
        # Short integers are sorted by radix.
        order = np.argsort(period.astype(np.min_scalar_type(len(counts))), kind="stable")
        groups = np.split(order, np.cumsum(counts[present])[:-1])
        sums = np.array([weighted.take(rows, axis=0).T @ columns.take(rows, axis=0) for rows in groups])
        return cls(present, sums[..., 0], sums[..., 1:], bread)

    def merged(self, group: np.ndarray) -> "PeriodSums":
        """The sums over groups of periods. The first period of each stands for it."""
        first = np.unique(group, return_index=True)[1]
        scores = sum_by(group, self.scores, len(first))
        grams = sum_by(group, self.grams, len(first))
        return PeriodSums(self.period[first], scores, grams, self.bread)

    @cached_property
    def weights(self) -> np.ndarray:
        """Each period's share in each slope, (periods, slopes), with the other terms partialled out."""
        return ((self.grams @ self.bread) * self.bread).sum(axis=1) / self.bread.diagonal()

    @property
    def departures(self) -> np.ndarray:
        """Each period's own slopes less the common ones; NaN where a period says nothing of a slope."""
        return self.scores @ self.bread / np.where(self.weights > 1e-9, self.weights, np.nan)

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Each period's leverages, and their directions among the slopes."""
        root = np.linalg.cholesky(self.bread)
        leverages, directions = np.linalg.eigh(root.T @ self.grams @ root)
        return leverages, root @ directions

    @property
    def leverage(self) -> float:
        """The largest share that one period has in any combination of the slopes."""
        return float(self._spectrum[0].max())

    @property
    def one_period_decides(self) -> bool:
        """Whether some combination of the slopes is all but one period's own."""
        return self.leverage > _MOST_LEVERAGE

    def _moves(self, leverages: np.ndarray) -> np.ndarray:
        directions = self._spectrum[1]
        along = np.einsum("tjk,tj->tk", directions, self.scores)
        return np.einsum("tjk,tk->tj", directions, along / (1 - leverages))

    @property
    def exact_moves(self) -> np.ndarray:
        """How far the slopes fall without each period, (X'X - X_t'X_t)^-1 X_t'u_t; NaN if they need it."""
        leverages = self._spectrum[0]
        return self._moves(np.where(leverages < 1 - 1e-6, leverages, np.nan))

    @property
    def moves(self) -> np.ndarray:
        """The same with a cap on the leverage, so that it is always finite."""
        return self._moves(np.minimum(self._spectrum[0], _MOST_LEVERAGE))


@dataclass(frozen=True, eq=False)
class PeriodJackknife:
    """How far the slopes fall, (periods, slopes), without each period, or each run of them.

    Attributes
    ----------
    times : (periods,)
        When each one was, in steps of one.
    sums : PeriodSums
    enough : int
        From how many periods on it needs no other measure of the variance beside it.
    """

    clock: Clock
    times: np.ndarray
    moves: np.ndarray
    sums: PeriodSums
    enough: int = _ENOUGH_ALONE

    def through(self, slopes: np.ndarray) -> "PeriodJackknife":
        """The moves that come through the scores of the marked slopes alone."""
        if slopes.all():
            return self
        scores = np.linalg.solve(self.sums.bread, self.moves.T).T
        return replace(self, moves=(scores * slopes) @ self.sums.bread)

    @property
    def suffices(self) -> bool:
        """Whether the periods are many enough, and even enough, to measure the variance by themselves."""
        periods, slopes = self.moves.shape
        return periods >= max(self.enough, 2 * slopes) and self.sums.leverage < 0.5

    @property
    def spread(self) -> np.ndarray:
        """The slopes' covariance if periods are independent."""
        return self.moves.T @ self.moves * (1 - 1 / len(self.moves))

    @property
    def serial(self) -> np.ndarray:
        """What neighbouring periods add to that under Bartlett's weights, of either sign."""
        padded = np.pad(self.moves, ((0, 1), (0, 0)))
        earlier = np.zeros_like(self.moves)
        for weight, before in self.clock.earlier(self.times, len(self.times)):
            earlier += weight * padded[before]
        products = self.moves.T @ earlier
        return (products + products.T) * (1 - 1 / len(self.moves))

    @property
    def df(self) -> np.ndarray:
        """By slope, one less than the number of equal periods that would weigh as these do."""
        weights = self.sums.weights
        equivalent = weights.sum(axis=0) ** 2 / (weights**2).sum(axis=0)
        return np.maximum(equivalent - 1, FEWEST_DF)
