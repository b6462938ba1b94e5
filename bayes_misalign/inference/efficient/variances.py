"""A row's error variance, as its period's times its place's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_misalign.inference.efficient.layout import Layout

ROUNDS = 3
# A place's variance is shrunk as if by this many average periods, and a period's by as many places.
_PRIOR_CELLS = 6
# A period's errors are correlated, so however many places it has, it is shrunk this far more.
_PRIOR_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Variances:
    """The errors' variances by period and by place, relative to their mean."""

    layout: Layout
    of_period: np.ndarray
    of_place: np.ndarray

    @classmethod
    def equal(cls, layout: Layout) -> "Variances":
        """The same everywhere."""
        return cls(layout, np.ones(layout.periods), np.ones(len(layout.points)))

    @classmethod
    def of(cls, errors: np.ndarray, layout: Layout, rounds: int = ROUNDS) -> "Variances":
        """From the rows' errors, taken as known."""
        variances = cls.equal(layout)
        for _ in range(rounds):
            variances = variances.updated(errors**2, np.ones(layout.periods, dtype=bool))
        return variances

    @cached_property
    def row_sd(self) -> np.ndarray:
        """Each row's standard deviation."""
        layout = self.layout
        return np.sqrt(self.of_period[layout.period] * self.of_place[layout.place])[layout.cell_of]

    def updated(self, row_squares: np.ndarray, periods: np.ndarray) -> "Variances":
        """One round of estimates from the rows' squared errors, in the periods that are marked."""
        layout = self.layout
        counted = periods[layout.period]
        squares = layout.means(row_squares)[counted]
        period = layout.period[counted]
        place = layout.place[counted]
        of_period = _shrunk_means(period, squares / self.of_place[place], layout.periods)
        of_period = _PRIOR_SHARE + (1 - _PRIOR_SHARE) * of_period
        of_place = _shrunk_means(place, squares / of_period[period], len(layout.points))
        return Variances(layout, of_period, of_place)


def _shrunk_means(group: np.ndarray, squares: np.ndarray, count: int) -> np.ndarray:
    sums = np.bincount(group, squares, count).clip(0) / max(squares.mean(), 1e-300)
    return (sums + _PRIOR_CELLS) / (np.bincount(group, minlength=count) + _PRIOR_CELLS)
