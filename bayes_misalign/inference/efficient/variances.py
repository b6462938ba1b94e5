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
    """By cell, the variance of its period and that of its place, relative to their mean.

    Each is learnt from the other cells alone. A rare event has a large error by chance, and if that cost
    it its weight, the slope would shrink.
    """

    layout: Layout
    of_period: np.ndarray
    of_place: np.ndarray

    @classmethod
    def equal(cls, layout: Layout) -> "Variances":
        """The same everywhere."""
        return cls(layout, *np.ones((2, len(layout.place))))

    @classmethod
    def of(cls, errors: np.ndarray, layout: Layout, rounds: int = ROUNDS) -> "Variances":
        """From the rows' errors, taken as known."""
        variances = cls.equal(layout)
        for _ in range(rounds):
            variances = variances.updated(errors, errors**2, np.ones(layout.periods, dtype=bool))
        return variances

    @cached_property
    def row_sd(self) -> np.ndarray:
        """Each row's standard deviation."""
        return np.sqrt(self.of_period * self.of_place)[self.layout.cell_of]

    def updated(self, errors: np.ndarray, squares: np.ndarray, periods: np.ndarray) -> "Variances":
        """One round of estimates from the rows' errors and their squares, in the periods that are marked."""
        layout = self.layout
        counted = periods[layout.period]
        means = layout.means(errors)
        squares = layout.means(squares)

        def of_others(group: np.ndarray, scale: np.ndarray) -> np.ndarray:
            own = np.array([counted, counted * means / np.sqrt(scale), counted * squares / scale])
            whole = np.array([np.bincount(group, part)[group] for part in own])
            count, total, square = whole - own
            # A fixed effect passes a cell's error on to the others' mean, so the whole group's stands in.
            square += count * (whole[1] / whole[0].clip(1)) ** 2 - total**2 / count.clip(1)
            usual = max(own[2].sum() / counted.sum(), 1e-300)
            # Squares of heavy-tailed errors say less.
            prior = _PRIOR_CELLS * max(own[2, counted].var() / usual**2 / 2, 1.0)
            return (square.clip(0) / usual + prior) / (count + prior)

        of_period = _PRIOR_SHARE + (1 - _PRIOR_SHARE) * of_others(layout.period, self.of_place)
        return Variances(layout, of_period, of_others(layout.place, of_period))
