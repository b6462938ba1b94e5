"""Learning the weights from a regression's residuals, with all its periods or without some."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_misalign.core.progress import track
from bayes_misalign.data.projection import Projection
from bayes_misalign.efficient.layout import Layout
from bayes_misalign.efficient.variances import Variances
from bayes_misalign.efficient.whitening import Roots, Whitening, projection_under
from bayes_misalign.study.timeline import Clock
from bayes_misalign.two_step.families import Working
from bayes_misalign.two_step.periods import PeriodJackknife, runs_of
from bayes_misalign.two_step.regression import Regression
from bayes_misalign.two_step.scores import Scores


def _slopes(columns: np.ndarray) -> np.ndarray:
    """Least squares of the last column on the others, whatever their units."""
    size = np.maximum(np.linalg.norm(columns[:, :-1], axis=0), 1e-300)
    return np.linalg.lstsq(columns[:, :-1] / size, columns[:, -1], rcond=1e-7)[0] / size


class Weighted(NamedTuple):
    """Variances; each row's factor under them; and the regressors and outcome, so scaled and projected."""

    variances: Variances
    factor: np.ndarray
    columns: np.ndarray

    @property
    def residuals(self) -> np.ndarray:
        """Those of least squares on the columns."""
        return self.columns @ np.append(-_slopes(self.columns), 1.0)


@dataclass(frozen=True, eq=False)
class Weighting:
    """Weights for a `regression`, on top of its survey weights and its family's. They stay as they are.

    Variances are learnt in `rounds`; with none they are all equal.
    """

    regression: Regression
    layout: Layout
    rounds: int

    def _under(self, variances: Variances, periods: np.ndarray) -> Weighted:
        regression = self.regression
        model = regression.model
        factor = periods[self.layout.period][self.layout.cell_of] / variances.row_sd
        projection = Projection(model.effects, model.controls, regression.working.root_weights * factor)
        columns = np.column_stack([regression.x, regression.y]) * factor[:, None]
        return Weighted(variances, factor, projection(columns))

    def learnt_from(self, periods: np.ndarray) -> Weighted:
        """Regress and estimate the variances in turn, on the periods that are marked."""
        weighted = self._under(Variances.equal(self.layout), periods)
        for _ in range(self.rounds):
            # A survey weight says how many a row stands for, and nothing of its error's size.
            errors = weighted.residuals * weighted.variances.row_sd / self.regression.model.root_weights
            weighted = self._under(weighted.variances.updated(errors, periods), periods)
        return weighted

    @cached_property
    def whole(self) -> Weighted:
        """The same on all periods."""
        return self.learnt_from(np.ones(self.layout.periods, dtype=bool))

    def whitening(self, roots: Roots, variances: Variances) -> Whitening:
        """Under some variances. A period's own is the same in all its contrasts, so it is left out."""
        of_place = variances.of_place[self.layout.place][self.layout.cell_of]
        return roots.whitening(self.regression.model.root_weights / np.sqrt(of_place))

    def working(self, roots: Roots | None) -> Working:
        """The regression's outcome under the variances and any correlation."""
        model = self.regression.model
        weights = self.regression.working.root_weights * self.whole.factor
        whitening = None if roots is None else self.whitening(roots, self.whole.variances)
        projection = projection_under(model.effects, model.controls, weights, whitening)
        return replace(self.regression.working, root_weights=weights, projection=projection)


@dataclass(frozen=True, eq=False)
class RelearntScores(Scores):
    """Scores whose jackknife learns the variances anew without each period.

    A period whose slope is far from the others' gets a large variance, and so little weight. With the
    variances held, the jackknife would miss that, and be far too small.
    """

    weighting: Weighting
    roots: Roots | None
    efficient: Regression
    show: bool

    @cached_property
    def _beyond(self) -> np.ndarray:
        """The efficient regression's columns, less those on which the variances were learnt.

        They differ by the calibration, and by what the effects take out under the correlation.
        """
        whole = self.weighting.whole
        columns = np.column_stack([self.efficient.x, self.efficient.y])
        if self.roots is not None:
            columns = self.weighting.whitening(self.roots, whole.variances)(columns, inverse=True)
        return (columns - whole.columns) / whole.factor[:, None]

    def _slopes_from(self, periods: np.ndarray) -> np.ndarray:
        weighted = self.weighting.learnt_from(periods)
        # That part is held: a change in it moves the slopes only to second order.
        columns = weighted.columns + weighted.factor[:, None] * self._beyond
        if self.roots is not None:
            columns = self.weighting.whitening(self.roots, weighted.variances)(columns)
        return _slopes(columns)

    def jackknife(self, clock: Clock) -> PeriodJackknife:
        times, tick = clock.ticks(self.periods.period)
        run = runs_of(len(times))[tick]
        count = run.max() + 1
        sums = self.periods.merged(run)
        if sums.one_period_decides:
            return super().jackknife(clock)
        left_out = track(range(count), "Learning the weights without each period", count, self.show)
        moves = np.array([self.beta - self._slopes_from(run != own) for own in left_out])
        return PeriodJackknife(clock, times if count == len(times) else np.arange(count), moves, sums)
