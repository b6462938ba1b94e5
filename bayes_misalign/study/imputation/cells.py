"""Pairs of a place and a period, and the sites of each field that they read."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_misalign.core.labels import distinct_rows
from bayes_misalign.core.limits import check_size
from bayes_misalign.field.protocol import Prediction, SpatialField
from bayes_misalign.field.sites import Sites
from bayes_misalign.study.features.features import FieldLag, lags_in
from bayes_misalign.study.rows.rows import Rows
from bayes_misalign.study.rows.timeline import Timeline
from bayes_misalign.study.rows.trends import Trend
from bayes_misalign.study.terms.terms import Terms
from bayes_misalign.study.terms.windows import Sums, Window, source_table


def _under_windows(
    windows: Sequence[Window],
    blocks: np.ndarray,
    trend: Trend,
    rows: Rows,
    place: np.ndarray,
    period: np.ndarray,
    kind: np.ndarray,
    version: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which blocks and columns a window reaches; the trend's point at each; and each cell's first column."""
    first, unit = distinct_rows((version if trend.by_block is None else place)[:, None])
    sizes = np.diff(rows.support.weights.indptr)[place[first]]
    starts = np.cumsum(sizes) - sizes
    owner = np.repeat(np.arange(len(first)), sizes)
    reached = np.zeros((len(blocks), len(first)), dtype=bool)
    for window in {(*own.field_lags, own.span): own for own in windows}.values():
        matrix = abs(window.matrix(rows.timeline))
        present = sparse.csr_array(
            (np.ones(len(unit)), (kind if window.span else period, unit)), (matrix.shape[0], len(first))
        )
        reached |= (matrix.T @ present)[: len(blocks)].toarray() > 0
    reached = reached[:, owner]
    block, column = np.nonzero(reached)
    cell = first[owner[column]]
    points = trend.start[trend.at(place[cell], blocks[block], version[cell])] + column - starts[owner[column]]
    return reached, points, starts[unit]


@dataclass(frozen=True, eq=False)
class Cells:
    """An entry is one point of one cell.

    Attributes
    ----------
    place, period, kind, row : ndarray
        The last is one of the cell's rows.
    average : sparse (cells, entries)
    sites : list of Sites
        By field.
    listed : dict
        For each field lag that is read outside a window, each entry's site.
    tables : dict
        For each field that has windows: by source and column, the site, or then the level; and each entry's
        column.
    """

    place: np.ndarray
    period: np.ndarray
    kind: np.ndarray
    row: np.ndarray
    average: sparse.csr_array
    timeline: Timeline
    sites: list[Sites]
    listed: dict[FieldLag, np.ndarray]
    tables: dict[int, tuple[np.ndarray, np.ndarray]]

    @classmethod
    def of_rows(cls, fields: Sequence[SpatialField], terms: Terms, rows: Rows) -> tuple["Cells", np.ndarray]:
        """The rows' cells, and each row's. Rows that differ in dates, or in a column, have their own."""
        apart = [
            *(trend.of_row for trend in rows.trends),
            rows.kind,
            *(pd.factorize(own)[0] for own in terms.columns),
        ]
        row, of_row = distinct_rows(np.column_stack([rows.period, rows.support.of_row, *apart]))
        place, period, kind = rows.support.of_row[row], rows.period[row], rows.kind[row]
        advice = "Use a coarser grid, or average it over the places first, with sample_grid."
        check_size(
            "A study",
            "points of places times periods",
            np.diff(rows.support.weights.indptr)[place].sum(),
            advice,
        )
        spread = rows.support.weights[place]
        timeline = rows.timeline
        cell = np.repeat(np.arange(len(place)), np.diff(spread.indptr))
        within = np.arange(spread.nnz) - spread.indptr[cell]
        direct = {field_lag for split in terms.splits for field_lag in lags_in(split.outer)}
        sites: list[Sites] = []
        listed: dict[FieldLag, np.ndarray] = {}
        tables = {}
        for index, (field, trend) in enumerate(zip(fields, rows.trends, strict=True)):
            given = trend.of_row[row]
            field_lags = [
                field_lag for field_lag in timeline.reads if field_lag.field == index and field_lag in direct
            ]
            blocks = []
            points = []
            for field_lag in field_lags:
                block = timeline.reads[field_lag][period]
                version = trend.at(place, block, given) if field_lag.lag else given
                points.append(trend.start[version][cell] + within)
                blocks.append(np.where(block < 0, max(block.max(), 0), block)[cell])
            if windows := [
                own for split in terms.splits for own in split.windows.values() if own.field == index
            ]:
                reached, at, first = _under_windows(
                    windows, timeline.blocks_of(index), trend, rows, place, period, kind, given
                )
                blocks.append(timeline.blocks_of(index)[np.nonzero(reached)[0]])
                points.append(at)
            sites.append(
                field.domain.sites(
                    np.concatenate(blocks), trend.raw[trend.point], trend.design, np.concatenate(points)
                )
            )
            *of_lags, of_windows = np.split(sites[-1].of_row, spread.nnz * np.arange(1, len(field_lags) + 1))
            listed |= dict(zip(field_lags, of_lags, strict=True))
            if windows:
                tables[index] = (
                    source_table(reached, of_windows, len(sites[-1]), timeline.sources[index][1]),
                    first[cell] + within,
                )
        average = sparse.csr_array((spread.data, np.arange(spread.nnz), spread.indptr))
        return cls(place, period, kind, row, average, timeline, sites, listed, tables), of_row

    def __len__(self) -> int:
        return len(self.place)

    def by_period(self) -> list[slice]:
        """The positions of each period that has cells."""
        starts = np.flatnonzero(np.diff(self.period, prepend=-1))
        return list(map(slice, starts, [*starts[1:], len(self)]))

    @cached_property
    def period_of_entry(self) -> np.ndarray:
        """Each entry's period."""
        return np.repeat(self.period, np.diff(self.average.indptr))

    @cached_property
    def meeting_levels(self) -> set[FieldLag]:
        """The field lags that meet periods whose gauges all read the same."""
        periods = np.unique(self.period)
        return {
            field_lag
            for field_lag, levels in self.timeline.levels.items()
            if np.isfinite(levels[periods]).any()
        }

    def level_of(self, field_lag: FieldLag) -> np.ndarray:
        """Each entry's value in such a period, or NaN."""
        return self.timeline.levels[field_lag][self.period_of_entry]

    def site_of(self, field_lag: FieldLag) -> np.ndarray:
        """Each entry's site. In such a period it is a mere placeholder."""
        if field_lag in self.listed:
            return self.listed[field_lag]
        table, column = self.tables[field_lag.field]
        row = np.searchsorted(self.timeline.blocks_of(field_lag.field), self.timeline.reads[field_lag])
        site = table[row[self.period_of_entry], column]
        # A span need not reach the period that stands for its cohort.
        return np.where(
            site < 0, table[: -1 - len(self.timeline.sources[field_lag.field][1])].max(axis=0)[column], site
        ).clip(0)

    def sums(self, window: Window) -> Sums:
        """A window at the entries."""
        table, column = self.tables[window.field]
        unit = np.repeat(self.kind, np.diff(self.average.indptr)) if window.span else self.period_of_entry
        return Sums(window.matrix(self.timeline), table, unit, column)

    def read(self, field_lag: FieldLag, at_sites: Prediction) -> Prediction:
        """A field lag's law at the entries, from its field's at the sites."""
        prediction = at_sites.take(self.site_of(field_lag))
        return (
            prediction.known_at(self.level_of(field_lag)) if field_lag in self.meeting_levels else prediction
        )
