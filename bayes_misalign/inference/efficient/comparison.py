"""The efficient slopes against the unweighted ones. Where slopes vary, the two are different averages."""

import numpy as np
from scipy.special import stdtr

from bayes_misalign.core.errors import Log
from bayes_misalign.core.linalg import sum_by
from bayes_misalign.inference.field_fit import FieldFit
from bayes_misalign.inference.variance.periods import long_run, runs_of

_LEVEL = 0.05


def _variance_of_difference(efficient: FieldFit, unweighted: FieldFit) -> np.ndarray:
    own = efficient.variance.covariance.diagonal()
    if not efficient.scores.jackknives:
        # Hausman's, kept from vanishing where the weights gain nothing.
        return np.maximum(unweighted.variance.covariance.diagonal() - own, own / 4)
    # A calibration's noise is no part of any period's move.
    total = np.abs(efficient.variance.parts["gauges"] - unweighted.variance.parts["gauges"]).diagonal()
    for weighted, plain in zip(efficient.scores.jackknives, unweighted.scores.jackknives, strict=True):
        others = plain.moves
        if len(others) > len(weighted.moves):
            others = sum_by(runs_of(len(others)), others, len(weighted.moves))
        total = total + long_run(weighted.moves - others, plain.clock.ordered).diagonal()
    # Weights that change nothing leave rounding alone, which is no difference.
    return np.maximum(total, own / 100)


def against_unweighted(efficient: FieldFit, unweighted: FieldFit, log: Log) -> dict[str, dict[str, float]]:
    """By term, the unweighted slope and a test of the difference. Warns of one beyond chance."""
    terms = efficient.study.terms
    difference = efficient.scores.beta - unweighted.scores.beta
    se = np.sqrt(_variance_of_difference(efficient, unweighted))
    df = np.minimum(unweighted.variance.df, 1e9)
    p_value = 2 * stdtr(df, -np.abs(difference) / se)
    worst = int(p_value.argmin())
    if p_value[worst] < _LEVEL / len(terms):
        log.warn(
            f"The efficient slope of {terms[worst]}, {efficient.scores.beta[worst]:.3g}, differs from the "
            f"unweighted one, {unweighted.scores.beta[worst]:.3g}, by more than chance allows (p = "
            f"{p_value[worst]:.2g}). The slope is not the same in all periods, places or distances, so the "
            "two are different averages. Report both, and see plot_periods."
        )
    columns = {"unweighted": unweighted.scores.beta, "difference": difference, "se": se, "p_value": p_value}
    return {term: {name: float(own[j]) for name, own in columns.items()} for j, term in enumerate(terms)}
