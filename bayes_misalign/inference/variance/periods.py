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
# Times the root of their number, the periods in a block (Lazarus, Lewis, Stock and Watson, 2018).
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


@dataclass(frozen=True, eq=False)
class BlockJackknife:
    """How far the slopes fall without each block of neighbouring periods (Künsch, 1989).

    Over days, terms and errors both persist, and a month's effects tie its days together. Single days' moves
    then understate the variance, even with their neighbours' products.

    Attributes
    ----------
    moves : (blocks, slopes)
        Scaled so that their products add up to the covariance.
    df : (slopes,)
    """

    moves: np.ndarray
    df: np.ndarray

    @classmethod
    def of(cls, sums: PeriodSums) -> "BlockJackknife":
        """From the sums of periods in their order."""
        periods = len(sums.period)
        length = round(_BLOCK_LENGTH * np.sqrt(periods))
        blocks = sums.blocks(length)
        moves = blocks.moves * np.sqrt((1 - length / periods) / length)
        # Blocks that overlap measure a variance as well as half as many again that do not.
        return cls(moves, np.maximum(1.5 * (blocks.equivalent / length - 1), FEWEST_DF))

    @property
    def covariance(self) -> np.ndarray:
        """That of the slopes."""
        return self.moves.T @ self.moves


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
    blocks : BlockJackknife or None
        On a long record of brief periods, what measures the variance in their place.
    """

    clock: Clock
    times: np.ndarray
    moves: np.ndarray
    sums: PeriodSums
    enough: int = _ENOUGH_ALONE
    blocks: BlockJackknife | None = None

    @classmethod
    def of(cls, clock: Clock, times: np.ndarray, sums: PeriodSums) -> "PeriodJackknife":
        """From the sums at each of a clock's `times`."""
        in_blocks = clock.brief and len(times) >= _ENOUGH_ALONE
        return cls(clock, times, sums.moves, sums, blocks=BlockJackknife.of(sums) if in_blocks else None)

    def through(self, slopes: np.ndarray) -> "PeriodJackknife":
        """The moves that come through the scores of the marked slopes alone."""
        if slopes.all():
            return self
        marked = np.linalg.solve(self.sums.bread, slopes[:, None] * self.sums.bread)
        blocks = self.blocks and replace(self.blocks, moves=self.blocks.moves @ marked)
        return replace(self, moves=self.moves @ marked, blocks=blocks)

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
    def persistence(self) -> np.ndarray:
        """By slope, the correlation of each period's move with that of the period just before."""
        follows = np.diff(self.times) == 1
        products = (self.moves[1:] * self.moves[:-1])[follows].sum(axis=0)
        return products / np.maximum((self.moves**2).sum(axis=0), 1e-300)

    @property
    def df(self) -> np.ndarray:
        """By slope, one less than the number of equal periods that would weigh as these do."""
        return np.maximum(self.sums.equivalent - 1, FEWEST_DF)
