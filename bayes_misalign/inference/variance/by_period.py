"""Each period's own slopes, as a result shows them."""

from bayes_misalign.estimate.periods import PeriodSlopes
from bayes_misalign.inference.variance.scores import Scores


def period_slopes(scores: Scores) -> PeriodSlopes:
    """The table, with the jackknife's own moves where it left out these very periods."""
    sums = scores.periods
    moves = sums.exact_moves
    for own in scores.jackknives:
        if own.slopes.all() and own.moves.shape == moves.shape and not sums.one_period_decides:
            moves = own.moves[own.clock.ticks(sums.period)[1]]
    labels = [scores.stage.imputation.timeline.labels[period] for period in sums.period]
    return PeriodSlopes(labels, scores.beta + sums.departures, sums.weights, scores.beta - moves)
