"""A regression's normal equations, by cell and by period, and the jackknife over them."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import eigh
from scipy.special import chdtri

from bayes_misalign.core.arrays import block_length, moving_sums, positive_part, sum_by
from bayes_misalign.data.periods import FEWEST_PERIODS
from bayes_misalign.estimate.intervals import PeriodSlopes
from bayes_misalign.inference.calibration import SecondStage
from bayes_misalign.study.timeline import Clock

# The jackknife over periods, which lets each period have a slope of its own.

# A slope that is one period's alone, as in rain:C(year), cannot be found without that period.
_MOST_LEVERAGE = 0.75
# The t keeps a variance, which the samplers report.
FEWEST_DF = FEWEST_PERIODS - 1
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

    def blocks(self, length: int) -> "PeriodSums":
        """The sums over each block of `length` neighbours. The ends cut some, so all periods count alike."""
        first = np.concatenate([np.full(length - 1, self.period[0]), self.period])
        scores = moving_sums(self.scores, length)
        grams = moving_sums(self.grams, length)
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


# A regression's normal equations, by cell and by period.

# What the variance needs of a regression, whatever its weights.

# The share of all variation that stands in for a part which the effects have taken out.
_STEADYING = 0.01
# The first-stage F from which instruments count as strong.
_STRONG = 10
# Tangents are tried on so many turns of the record, or on as many as make about so many rows.
_MOST_TURNS = 8
_ROWS_OF_TURNS = 1_000_000


@dataclass(frozen=True, eq=False)
class Scores:
    """A stage's slopes, and their normal equations by entry: a row, or rows that are alike.

    The `loads` are weights, (cells, features), that turn errors in the features into errors in a slope.

    Attributes
    ----------
    bread : (slopes, slopes)
        The inverse of x'x.
    cell_of : (entries,)
    modifiers : (entries, slopes)
    columns : (entries, 1 + slopes)
        The residuals, then each residualised regressor, under the regression's weights.
    influence : (cells, slopes)
        Each cell's part in the slopes' errors.
    periods : PeriodSums
    """

    stage: SecondStage
    beta: np.ndarray
    bread: np.ndarray
    cell_of: np.ndarray
    modifiers: np.ndarray
    columns: np.ndarray
    influence: np.ndarray
    periods: PeriodSums

    @classmethod
    def of(cls, stage: SecondStage) -> "Scores":
        """Collect them from least squares."""
        regression = stage.regression
        model = regression.model
        cells = stage.imputation.cells
        columns = np.column_stack([regression.residuals, regression.x])
        weighted = regression.working.projection.adjoint(columns) * regression.working.root_weights[:, None]
        by_cell = sum_by(model.cell_of, regression.fitted * regression.residuals[:, None], len(cells))
        if model.endogenous is not None:
            cls, columns = InstrumentScores, np.column_stack([regression.residuals, regression.fitted])
        periods = PeriodSums.of_rows(
            cells.period[model.cell_of], regression.fitted, columns, regression.bread
        )
        entries = model.cell_of, model.modifiers, weighted
        return cls(stage, regression.beta, regression.bread, *entries, by_cell @ regression.bread, periods)

    def _loads(self, column: np.ndarray, by_slope: np.ndarray) -> np.ndarray:
        imputation = self.stage.imputation
        by_feature = (
            np.eye(len(imputation.features))[self.stage.regression.model.feature_of] * by_slope[:, None]
        )
        return sum_by(self.cell_of, self.modifiers @ by_feature * column[:, None], len(imputation.cells))

    def at_estimate(self) -> Iterator[np.ndarray]:
        """Each slope's loads under the fit's residuals."""
        return (self._loads(self.columns[:, 0], own) for own in self.bread)

    @property
    def fields_read(self) -> list[set[int]]:
        """By slope."""
        features = self.stage.imputation.features
        return [
            {lag.field for lag in features[own].field_lags} for own in self.stage.regression.model.feature_of
        ]

    @property
    def same_fields(self) -> np.ndarray:
        """Which pairs of slopes read the same fields."""
        read = self.fields_read
        return np.array([[first == second for first in read] for second in read])

    @property
    def bread_of_floor(self) -> np.ndarray:
        """The bread, for weather as large as its model's."""
        return self.bread

    def _as_correlated(self, gram: np.ndarray) -> np.ndarray:
        """The bread under which fields that know nothing of each other give regressors this `gram`."""
        unit = np.sqrt(self.bread.diagonal())
        gram = gram * np.outer(unit, unit)
        apart = gram * self.same_fields
        sizes, axes = eigh(gram, apart)
        return self.bread_of_floor / unit @ (apart @ axes * np.sqrt(sizes.clip(0)) @ axes.T) * unit

    def _less_curvature(self) -> np.ndarray:
        """What turns the scores of linearised terms into ones that vary no more than the terms' own.

        A square's tangents vary twice as much as the square does, and a cube's three times.
        """
        imputation = self.stage.imputation
        regression = self.stage.regression
        curved = np.flatnonzero([not own.isdisjoint(imputation.curved_fields) for own in self.fields_read])
        turned = np.eye(len(self.beta))
        if len(curved) and imputation.on_panel and regression.model.endogenous is None:
            turns = int(np.clip(_ROWS_OF_TURNS // len(regression.x), 1, _MOST_TURNS))
            changes = map(regression.model.regressors_from, imputation.linearised_changes(turns))
            tangents = sum(own.T @ own for own in map(regression.working.residualize, changes)) / turns
            block = np.ix_(curved, curved)
            unit = np.linalg.norm(regression.x, axis=0)
            actual, tangents = (
                (own * self.same_fields / np.outer(unit, unit))[block]
                for own in (regression.x.T @ regression.x, tangents)
            )
            sizes, axes = eigh(tangents, actual)
            turned[block] = actual @ axes / np.sqrt(sizes.clip(1)) @ axes.T
            turned *= unit[:, None] / unit
        return turned

    def on_new_weather(self) -> Iterator[np.ndarray]:
        """The floor's loads at the estimate, then their change for each unit that a trial slope moves."""
        parts = [(self.columns, self.bread_of_floor)]
        if not self.same_fields.all():
            # Fields go together more in their periods' means than from place to place.
            period = self.stage.imputation.cells.period[self.cell_of]
            means = (sum_by(period, self.columns, period.max() + 1) / np.bincount(period).clip(1)[:, None])[
                period
            ]
            whole = np.linalg.inv(self.bread)
            split = self.columns - means, means
            size = self.columns[:, 1:].T @ self.columns[:, 1:] @ self.bread
            grams = (
                own[:, 1:].T @ own[:, 1:] + _STEADYING * whole * size.trace() / len(size) for own in split
            )
            parts = list(zip(split, map(self._as_correlated, grams), strict=True))
        turned = self._less_curvature()
        parts = [(own, bread @ turned) for own, bread in parts]
        for j in range(len(self.beta)):
            yield functools.reduce(np.add, (self._loads(own[:, 0], bread[j]) for own, bread in parts))
        for j, step in enumerate(-self.bread / self.bread.diagonal()[:, None]):
            yield functools.reduce(np.add, (self._loads(own[:, 1:] @ step, bread[j]) for own, bread in parts))

    def with_null_imposed(self, floor: np.ndarray, weather: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each slope's variance at a step d, as coefficients of 1, d and d^2.

        The `floor` has the estimate's loads, then the steps'. `weather` is the variance at the estimate.
        """
        count = len(self.beta)
        return weather.diagonal(), 2 * floor.diagonal(count), floor.diagonal()[count:]

    def exposures(self) -> Iterator[np.ndarray]:
        """How far each slope falls if a feature is put too high in a cell."""
        return (self._loads(self.columns[:, 1:] @ own, self.beta) for own in self.bread)

    def on_clock(self, clock: Clock) -> PeriodSums:
        """The sums that the jackknife leaves out."""
        return self.periods.merged(clock.ticks(self.periods.period)[1])

    @cached_property
    def jackknives(self) -> list[PeriodJackknife]:
        """One for each clock on which the study is a panel. A slope goes by the slowest that it reads."""
        imputation = self.stage.imputation
        found = []
        waiting = np.ones(len(self.beta), dtype=bool)
        for clock in reversed(imputation.timeline.clocks):
            slopes = waiting & [not own.isdisjoint(clock.fields) for own in self.fields_read]
            if slopes.any() and len(clock.ticks(self.periods.period)[0]) >= FEWEST_PERIODS:
                found.append(PeriodJackknife(clock, self.on_clock(clock), slopes))
                waiting &= ~slopes
        return found


class InstrumentScores(Scores):
    """Those of two-stage least squares: the same score, with the instrumented variables in its residual."""

    def _loads(self, column: np.ndarray, by_slope: np.ndarray) -> np.ndarray:
        return super()._loads(column, self.stage.regression.first_stage @ by_slope)

    @property
    def fields_read(self) -> list[set[int]]:
        """Each slope rests on all the instruments."""
        return [set.union(*super().fields_read)] * len(self.beta)

    def exposures(self) -> Iterator[np.ndarray]:
        """Only the fields' terms that are regressors too can move a slope by their errors."""
        regression = self.stage.regression
        endogenous = regression.model.endogenous
        assert endogenous is not None
        slopes = np.zeros(len(endogenous.included))
        slopes[endogenous.included] = self.beta[len(endogenous.names) :]
        fitted = (
            regression.working.projection.adjoint(regression.fitted) * regression.model.root_weights[:, None]
        )
        return (Scores._loads(self, fitted @ own, slopes) for own in self.bread)

    def with_null_imposed(self, floor: np.ndarray, weather: np.ndarray) -> tuple[np.ndarray, ...]:
        """The jackknife imposes the null too, so one instrument gives Anderson and Rubin's set."""
        regression = self.stage.regression
        count = len(self.beta)
        period = self.stage.imputation.cells.period[self.cell_of]
        rows = []
        for j, step in enumerate(-self.bread / self.bread.diagonal()[:, None]):
            own = floor[j::count, j::count]
            columns = np.column_stack([(regression.x - regression.fitted) @ step, regression.fitted])
            stepped = replace(
                self, periods=PeriodSums.of_rows(period, regression.fitted, columns, self.bread)
            )
            for jackknife in self.jackknives:
                sums = jackknife.sums, stepped.on_clock(jackknife.clock)
                moves = np.column_stack([jackknife.over_blocks(each)[:, j] for each in sums])
                own = own + positive_part(moves.T @ moves - own, own)
            rows.append([max(own[0, 0], weather[j, j]), 2 * own[0, 1], own[1, 1]])
        found = np.array(rows).T
        # Spare weak instruments fit the errors, and a chi-square in their number bounds the test (Zivot,
        # Startz and Nelson, 1998).
        spare = len(regression.first_stage) - count + 1
        weak = found[2] * spare * _STRONG > 1
        return tuple(found * np.where(weak, chdtri(spare, 0.05) / chdtri(1, 0.05), 1.0))


# Each period's own slopes, as a result shows them.


def period_slopes(scores: Scores) -> PeriodSlopes:
    """The table, with the jackknife's own moves where it left out these very periods."""
    sums = scores.periods
    moves = sums.exact_moves
    for own in scores.jackknives:
        if own.slopes.all() and own.moves.shape == moves.shape and not sums.one_period_decides:
            moves = own.moves[own.clock.ticks(sums.period)[1]]
    labels = [scores.stage.imputation.timeline.labels[period] for period in sums.period]
    return PeriodSlopes(labels, scores.beta + sums.departures, sums.weights, scores.beta - moves)
