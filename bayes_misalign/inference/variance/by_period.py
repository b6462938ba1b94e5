"""Each period's own slopes, as a result shows them."""

import numpy as np

from bayes_misalign.core.errors import Log
from bayes_misalign.estimate.periods import PeriodSlopes
from bayes_misalign.estimate.scale import NormalScale
from bayes_misalign.inference.variance.scores import Scores

# A period carries a slope that moves by this many standard errors without it.
_LEADING = 2 / 3


def period_slopes(scores: Scores) -> PeriodSlopes:
    """The table, with the jackknife's own moves where it left out these very periods."""
    sums = scores.periods
    moves = sums.exact_moves
    for own in scores.jackknives:
        if own.slopes.all() and own.moves.shape == moves.shape and not sums.one_period_decides:
            moves = own.moves[own.clock.ticks(sums.period)[1]]
    labels = [scores.stage.imputation.timeline.labels[period] for period in sums.period]
    return PeriodSlopes(labels, scores.beta + sums.departures, sums.weights, scores.beta - moves)


def note_leading_periods(
    periods: PeriodSlopes, terms: list[str], scale: NormalScale, kind: str, log: Log
) -> None:
    """Name each period that carries a slope, with the slope that it moves most."""
    beta = scale.estimate
    steps = np.nan_to_num(np.abs(periods.without - beta)) / scale.se
    # A slope that is one period's own, as in rain:C(year), is meant to rest on it.
    steps[periods.weight > 0.75] = 0.0
    for period in np.flatnonzero(steps.max(axis=1) > _LEADING):
        j = steps[period].argmax()
        log.note(
            f"The period {periods.labels[period]} carries the {kind} of {terms[j]}: it has "
            f"{periods.weight[period, j]:.0%} of the weight, and without it the slope is "
            f"{periods.without[period, j]:.3g} instead of {beta[j]:.3g}. See plot_periods."
        )
