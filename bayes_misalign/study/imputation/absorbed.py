"""What a study's effects take out of the fields, so that the same can be taken out at the gauges."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayes_misalign.core.labels import distinct_rows
from bayes_misalign.core.linalg import mean_by
from bayes_misalign.core.projection import Effect
from bayes_misalign.study.imputation.imputation import Imputation
from bayes_misalign.study.imputation.linear import LinearModel

_LITTLE = 0.1


class Absorbed(NamedTuple):
    """Whether a regression takes out most of what lasts in a place, and most of what a period shares.

    Where a place's effect holds only for a spell, as under `area^month`, `spells` has each period's.
    """

    places: bool
    periods: bool
    spells: np.ndarray | None = None


def _means(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return mean_by(codes, values)[codes]


def _spells(effect: Effect, period: np.ndarray, count: int) -> np.ndarray | None:
    """The groups of periods that the effect's levels tie together; None if it is not one of place by time."""
    one_period = np.empty(len(effect.labels), dtype=period.dtype)
    one_period[effect.codes] = period
    tied_to = one_period[effect.codes]
    if (tied_to == period).all() or np.ptp(tied_to) == 0:
        return None
    ties = sparse.coo_array((np.ones(len(period), bool), (period, tied_to)), (count, count))
    group = connected_components(ties, directed=False)[1]
    has_outcomes = np.bincount(period, minlength=count) > 0
    found, own = np.unique(group[has_outcomes], return_inverse=True)
    if not 1 < len(found) < min(len(own), len(effect.labels)):
        return None
    # The gauges' other periods are cut into spells of the same length.
    spells = len(found) + np.arange(count) // round(len(own) / len(found))
    spells[has_outcomes] = own
    return spells


def absorbed(model: LinearModel, imputation: Imputation) -> Absorbed:
    """Ask the effects about each feature's own means, since coarse effects may take out a smooth pattern."""
    cells = imputation.cells
    if len(np.unique(cells.period)) == 1:
        return Absorbed(places=False, periods=True)

    def taken_out(pattern: np.ndarray) -> bool:
        return model.surviving_share(pattern[imputation.of_row]) < _LITTLE

    def left_of(pattern: np.ndarray) -> float:
        return float(np.sum(model.residualize(pattern[imputation.of_row]) ** 2))

    def only_local_is_left(column: np.ndarray, shared: np.ndarray) -> bool:
        """Months take out the seasons, and so most of what days share, yet leave the days' weather."""
        return taken_out(shared) and left_of(shared) < _LITTLE * left_of(column)

    columns = imputation.plain_values.T
    by_period = [_means(cells.period, column) for column in columns]
    by_place = [
        _means(cells.place, column - shared) for column, shared in zip(columns, by_period, strict=True)
    ]
    whole = Absorbed(
        places=any(map(taken_out, by_place)), periods=any(map(only_local_is_left, columns, by_period))
    )
    if not whole.places:
        return whole

    def holds_within(spells: np.ndarray) -> bool:
        codes = distinct_rows(np.column_stack([cells.place, spells[cells.period]]))[1]
        return any(
            taken_out(_means(codes, column - shared - lasting))
            for column, shared, lasting in zip(columns, by_period, by_place, strict=True)
        )

    period = cells.period[imputation.of_row]
    candidates = (_spells(effect, period, len(imputation.timeline)) for effect in model.effects)
    held = [own for own in candidates if own is not None and holds_within(own)]
    return whole._replace(spells=max(held, key=lambda own: len(np.unique(own)), default=None))
