"""What varies at a place: a field's trend variables, looked up by place and period."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_misalign.data.labels import distinct_rows
from bayes_misalign.data.tables import Table
from bayes_misalign.field.sites import sum_by
from bayes_misalign.field.stations import Stations
from bayes_misalign.study.support import Support


@dataclass(frozen=True, eq=False)
class Trend:
    """A field's trend design at the places. A version is one set of values for all points of one place.

    Attributes
    ----------
    raw, design : ndarray
        The points of all versions, one after the other, and the design there.
    start : ndarray
        Each version's first point.
    of_row, usual : ndarray
        Each row's version, and each place's average one.
    by_block : (places, blocks) or None
        For variables that change over time, the version in each of the field's periods, or -1.
    """

    raw: np.ndarray
    design: np.ndarray
    start: np.ndarray
    of_row: np.ndarray
    usual: np.ndarray
    by_block: np.ndarray | None

    @classmethod
    def of(
        cls, stations: Stations, support: Support, design: np.ndarray, of_row: np.ndarray, block: np.ndarray
    ) -> "Trend":
        """From the `design` of each version in turn, each row's version, and each row's own block."""
        place = np.zeros(of_row.max() + 1, dtype=int)
        place[of_row] = support.of_row
        spread = support.weights[place]
        usual = sum_by(spread.indices, design, len(support.raw))
        usual /= np.maximum(np.bincount(spread.indices, minlength=len(usual)), 1)[:, None]
        by_block = None
        if stations.trend_changes:
            by_block = np.full((len(support), len(stations.blocks)), -1)
            np.maximum.at(by_block, (support.of_row[block >= 0], block[block >= 0]), of_row[block >= 0])
        return cls(
            np.vstack([support.raw[spread.indices], support.raw]),
            np.vstack([design, usual]),
            np.r_[spread.indptr[:-1], spread.nnz + support.weights.indptr[:-1]],
            of_row,
            len(place) + np.arange(len(support)),
            by_block,
        )

    @classmethod
    def read(cls, table: Table, stations: Stations, support: Support, block: np.ndarray) -> "Trend":
        """Take the variables from the rows or, point by point, from their table of places."""
        names = stations.trend_variables
        own = [table.frame[name] if name in table.frame else table.groups[name].cat.codes for name in names]
        rows, of_row = distinct_rows(np.column_stack([support.of_row, *own]))
        spread = support.weights[support.of_row[rows]]
        at_points = table.take(np.repeat(rows, np.diff(spread.indptr)))
        if table.places is not None:
            _take_by_point(at_points, table.places.copy(table.log), names, support.source[spread.indices])
        return cls.of(
            stations, support, stations.site_trend(at_points, support.raw[spread.indices]), of_row, block
        )

    def at(self, place: np.ndarray, block: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """The version at places in periods, or -1 if unknown; `fixed` serves variables that never change."""
        return fixed if self.by_block is None else np.where(block < 0, fixed, self.by_block[place, block])

    def take(self, rows: np.ndarray, places: np.ndarray) -> "Trend":
        """The same for some rows and their places. What other rows told of other periods stays known."""
        by_block = None if self.by_block is None else self.by_block[places]
        return replace(self, of_row=self.of_row[rows], usual=self.usual[places], by_block=by_block)


def _take_by_point(table: Table, places: Table, names: list[str], rows: np.ndarray) -> None:
    """A trend variable that only the places hold is taken at each of their points."""
    for name in (name for name in names if not table.has(name)):
        if name in table.frame:
            places.add_numbers(name)
            table.frame = table.frame.assign(**{name: places.frame[name].to_numpy()[rows]})
        else:
            places.add_labels(name, named=True)
            table.groups = table.groups.assign(**{name: places.groups[name].array[rows]})
    places.refuse_missing()
