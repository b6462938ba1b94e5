"""The jackknife over periods, which lets each period have a slope of its own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_misalign.core.arrays import sum_by
from bayes_misalign.data.periods import FEWEST_PERIODS
from bayes_misalign.study.timeline import Clock

# A slope that is one period's alone, as in rain:C(year), cannot be found without that period.
_MOST_LEVERAGE = 0.75
# The t keeps a variance, which the samplers report.
FEWEST_DF = FEWEST_PERIODS - 1
# A record of more periods than the first is cut into about as many runs as the second.
_MOST_SINGLY = 50
_RUNS = 30
# Times the root of their number, the most periods in a block (Lazarus, Lewis, Stock and Watson, 2018).
_BLOCK_LENGTH = 1.3


def runs_of(count: int) -> np.ndarray:
    """Each of `count` periods' run of neighbours, for work that is done anew for every run."""
    return np.arange(count) if count <= _MOST_SINGLY else np.arange(count) * _RUNS // count


def _moving_sums(values: np.ndarray, length: int) -> np.ndarray:
    totals = np.cumsum(np.concatenate([np.zeros_like(values[:1]), values]), axis=0)
    ends = np.arange(1, len(values) + length)
    return totals[np.minimum(ends, len(values))] - totals[np.maximum(ends - length, 0)]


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

    def blocks(self, length: int) -> "PeriodSums":
        """The sums over each block of `length` neighbours. The ends cut some, so all periods count alike."""
        first = np.concatenate([np.full(length - 1, self.period[0]), self.period])
        scores = _moving_sums(self.scores, length)
        grams = _moving_sums(self.grams, length)
        return PeriodSums(first, scores, grams, self.bread)

    @cached_property
    def weights(self) -> np.ndarray:
        """Each period's share in each slope, (periods, slopes), with the other terms partialled out."""
        return ((self.grams @ self.bread) * self.bread).sum(axis=1) / self.bread.diagonal()

    @property
    def equivalent(self) -> np.ndarray:
        """By slope, the number of equal periods that would weigh as these do."""
        return self.weights.sum(axis=0) ** 2 / (self.weights**2).sum(axis=0)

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


def block_length(moves: np.ndarray, ordered: bool) -> int:
    """Andrews's (1991) rule, from how neighbouring periods' `moves`, (periods, columns), are correlated."""
    rho = (moves[1:] * moves[:-1]).sum(axis=0) / np.maximum((moves**2).sum(axis=0), 1e-300)
    square = ordered * np.mean(rho.clip(0, 0.99) ** 2)
    length = 2 * (len(moves) * 4 * square / (1 - square) ** 2) ** (1 / 3)
    return round(np.clip(length, 1, _BLOCK_LENGTH * np.sqrt(len(moves))))


def long_run(moves: np.ndarray, ordered: bool) -> np.ndarray:
    """The covariance of the sum of periods' `moves`, by blocks of neighbours."""
    blocks = _moving_sums(moves, length := block_length(moves, ordered))
    return blocks.T @ blocks / length


@dataclass(frozen=True, eq=False)
class PeriodJackknife:
    """How far the slopes fall without each block of neighbouring periods (Künsch, 1989).

    Attributes
    ----------
    sums : PeriodSums
        Of each of the clock's periods, or runs of them.
    slopes : (slopes,)
        Marks those whose scores count.
    """

    clock: Clock
    sums: PeriodSums
    slopes: np.ndarray

    def _marked(self, moves: np.ndarray) -> np.ndarray:
        bread = self.sums.bread
        return moves if self.slopes.all() else moves @ np.linalg.solve(bread, self.slopes[:, None] * bread)

    @cached_property
    def moves(self) -> np.ndarray:
        """Those without single periods, (periods, slopes)."""
        return self._marked(self.sums.moves)

    @cached_property
    def _length(self) -> int:
        return block_length(self.moves, self.clock.ordered)

    def over_blocks(self, sums: PeriodSums) -> np.ndarray:
        """The moves without each block, scaled so that their squares add up to a variance."""
        return self._marked(sums.blocks(self._length).moves) * np.sqrt(1 / self._length - 1 / len(self.moves))

    @cached_property
    def variance(self) -> tuple[np.ndarray, np.ndarray]:
        """The slopes' covariance, and their degrees of freedom."""
        length = self._length
        moves = self.over_blocks(self.sums)
        # Long blocks that overlap measure a variance as well as half as many again that do not.
        df = (self.sums.blocks(length).equivalent / length - 1) * 3 * length**2 / (2 * length**2 + 1)
        return moves.T @ moves, np.maximum(df, FEWEST_DF)
