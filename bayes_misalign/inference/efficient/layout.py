"""Where and when a regression's rows lie."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_misalign.core.labels import distinct_rows
from bayes_misalign.study.imputation.imputation import Imputation


@dataclass(frozen=True, eq=False)
class Layout:
    """Rows in cells, a cell being one place in one period.

    Attributes
    ----------
    points : (places, dimensions)
    place, period : (cells,)
        Sorted by period. Periods count from zero, without gaps.
    cell_of : (rows,)
    """

    points: np.ndarray
    place: np.ndarray
    period: np.ndarray
    cell_of: np.ndarray

    @classmethod
    def of_rows(cls, points: np.ndarray, place: np.ndarray, period: np.ndarray) -> "Layout":
        """From each row's place among `points`, and its period."""
        first, cell_of = distinct_rows(np.column_stack([period, place]))
        return cls(points, place[first], np.unique(period[first], return_inverse=True)[1], cell_of)

    @classmethod
    def of(cls, imputation: Imputation) -> "Layout":
        """A study's rows. An area lies at its centre."""
        return cls.of_rows(
            imputation.points, imputation.support.of_row, imputation.cells.period[imputation.of_row]
        )

    @property
    def periods(self) -> int:
        """How many there are."""
        return int(self.period[-1]) + 1

    @cached_property
    def rows(self) -> np.ndarray:
        """How many each cell has."""
        return np.bincount(self.cell_of)

    def by_period(self) -> list[np.ndarray]:
        """Each period's cells."""
        return np.split(np.arange(len(self.period)), np.flatnonzero(np.diff(self.period)) + 1)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Each cell's mean of its rows' values."""
        return np.bincount(self.cell_of, values) / self.rows
