"""Learning the weights from a regression's residuals, with all its periods or without some."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_misalign.core.progress import track
from bayes_misalign.core.projection import Projection, Reweighting
from bayes_misalign.inference.efficient.layout import Layout
from bayes_misalign.inference.efficient.variances import Variances
from bayes_misalign.inference.efficient.whitening import Roots, Whitening, projection_under
from bayes_misalign.inference.regression.families import Working
from bayes_misalign.inference.regression.regression import Regression
from bayes_misalign.inference.variance.periods import PeriodSums, runs_of
from bayes_misalign.inference.variance.scores import Scores
from bayes_misalign.study.rows.timeline import Clock


def _slopes(columns: np.ndarray) -> np.ndarray:
    """Least squares of the last column on the others, whatever their units."""
    gram = columns[:, :-1].T @ columns
    size = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    return np.linalg.lstsq(gram[:, :-1] / np.outer(size, size), gram[:, -1] / size, rcond=1e-13)[0] / size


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

    def _next(self, weighted: Weighted, periods: np.ndarray) -> Variances:
        # A survey weight says how many a row stands for, and nothing of its error's size.
        errors = weighted.residuals * weighted.variances.row_sd / self.regression.model.root_weights
        if self.regression.family != "poisson":
            return weighted.variances.updated(errors, errors**2, periods)
        # Less (y - mean) / mean, a count's square shows its dispersion and not whether it happened to occur.
        chance = self.regression.residuals / self.regression.working.root_weights
        return weighted.variances.updated(0 * errors, errors**2 - chance, periods)

    @cached_property
    def _steps(self) -> list[Weighted]:
        """Regress and estimate the variances in turn, on all periods."""
        regression = self.regression
        model = regression.model
        columns = np.column_stack([regression.x, regression.y])
        steps = [Weighted(Variances.equal(self.layout), np.ones(len(model)), columns)]
        for _ in range(self.rounds):
            variances = self._next(steps[-1], np.ones(self.layout.periods, dtype=bool))
            factor = 1 / variances.row_sd
            projection = Projection(model.effects, model.controls, regression.working.root_weights * factor)
            steps.append(Weighted(variances, factor, projection(columns * factor[:, None])))
        return steps

    @property
    def whole(self) -> Weighted:
        """Where that ends."""
        return self._steps[-1]

    @cached_property
    def _effects(self) -> Reweighting | None:
        effects = self.regression.model.effects
        return Reweighting(effects) if effects else None

    def learnt_from(self, periods: np.ndarray) -> Weighted:
        """The same steps on the periods that are marked.

        The controls keep their coefficients, as in the unweighted jackknife. Those that vary by period alone
        would leave a short panel next to nothing to refit from.
        """
        kept = periods[self.layout.period][self.layout.cell_of]
        variances = Variances.equal(self.layout)
        for step in self._steps:
            factor = kept / variances.row_sd
            columns = step.columns * (factor / step.factor)[:, None]
            if self._effects is not None:
                columns = self._effects.absorb(columns, self.regression.working.root_weights * factor)
            weighted = Weighted(variances, factor, columns)
            if step is not self.whole:
                variances = self._next(weighted, periods)
        return weighted

    def whitening(self, roots: Roots, variances: Variances) -> Whitening:
        """Under some variances. A period's own is the same in all its contrasts, so it is left out."""
        of_place = variances.of_place[self.layout.cell_of]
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

    @property
    def bread_of_floor(self) -> np.ndarray:
        """The weights favour calm periods and places, where the weather is calmer than its model's too."""
        x = self.weighting.regression.x
        x = x / np.linalg.norm(x, axis=0)
        weights = self.weighting.whole.factor**2
        same = self.same_fields
        shares = np.linalg.solve(x.T @ x * same, x.T * (weights / weights.mean()) @ x * same).diagonal()
        return super().bread_of_floor * np.sqrt(same @ shares / same.sum(axis=1))

    def _slopes_from(self, periods: np.ndarray) -> np.ndarray:
        weighted = self.weighting.learnt_from(periods)
        # That part is held: a change in it moves the slopes only to second order.
        columns = weighted.columns + weighted.factor[:, None] * self._beyond
        if self.roots is not None:
            columns = self.weighting.whitening(self.roots, weighted.variances)(columns)
        return _slopes(columns)

    def on_clock(self, clock: Clock) -> PeriodSums:
        times, tick = clock.ticks(self.periods.period)
        run = runs_of(len(times))[tick]
        count = run.max() + 1
        sums = self.periods.merged(run)
        if sums.one_period_decides:
            return super().on_clock(clock)
        left_out = track(range(count), "Learning the weights without each period", count, self.show)
        moves = np.array([self.beta - self._slopes_from(run != own) for own in left_out])
        # The scores that would give these moves, were the weights held.
        return replace(sums, scores=np.einsum("tjk,tk->tj", sums.grams.sum(axis=0) - sums.grams, moves))
