"""Pairs of a place and a period, and the sites of each field that they read."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bayes_misalign.core.labels import distinct_rows
from bayes_misalign.core.limits import check_size
from bayes_misalign.field.protocol import Prediction, SpatialField
from bayes_misalign.field.sites import Sites
from bayes_misalign.study.features.features import FieldLag
from bayes_misalign.study.rows.rows import Rows
from bayes_misalign.study.rows.timeline import Timeline
from bayes_misalign.study.rows.trends import Trend
from bayes_misalign.study.terms.terms import Terms
from bayes_misalign.study.terms.windows import Window


@dataclass(frozen=True, eq=False)
class SiteTable:
    """A field's sites under windows: `site` by block in use and column, or -1; and each entry's `column`."""

    site: np.ndarray
    column: np.ndarray

    def spread(self, at_sites: np.ndarray) -> np.ndarray:
        """Values by site as a table, with zeros where no window reaches."""
        return np.append(at_sites, 0.0)[self.site]


def _under_windows(
    windows: Sequence[Window],
    blocks: np.ndarray,
    trend: Trend,
    rows: Rows,
    place: np.ndarray,
    period: np.ndarray,
    version: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which blocks and columns a window reaches; the trend's point at each; and each cell's first column."""
    first, unit = distinct_rows((version if trend.by_block is None else place)[:, None])
    sizes = np.diff(rows.support.weights.indptr)[place[first]]
    starts = np.cumsum(sizes) - sizes
    owner = np.repeat(np.arange(len(first)), sizes)
    present = np.zeros((len(rows.timeline), len(first)), dtype=np.float32)
    present[period, unit] = 1
    lags = list(dict.fromkeys(field_lag for own in windows for field_lag in own.field_lags))
    all_lags = Window(windows[0].inner, lags, np.ones(len(lags)))
    reached = (all_lags.matrix(rows.timeline).T @ present > 0)[:, owner]
    block, column = np.nonzero(reached)
    cell = first[owner[column]]
    points = trend.start[trend.at(place[cell], blocks[block], version[cell])] + column - starts[owner[column]]
    return reached, points, starts[unit]


@dataclass(frozen=True, eq=False)
class Cells:
    """An entry is one point of one cell.

    Attributes
    ----------
    place, period : ndarray
    average : sparse (cells, entries)
    sites : list of Sites
        By field.
    listed : dict
        For each field lag that is read outside a window, each entry's site.
    tables : dict
        For each field that has windows, its sites under them.
    """

    place: np.ndarray
    period: np.ndarray
    average: sparse.csr_array
    timeline: Timeline
    sites: list[Sites]
    listed: dict[FieldLag, np.ndarray]
    tables: dict[int, SiteTable]

    @classmethod
    def of(
        cls,
        fields: Sequence[SpatialField],
        terms: Terms,
        rows: Rows,
        place: np.ndarray,
        period: np.ndarray,
        versions: Sequence[np.ndarray],
        own: bool = False,
    ) -> "Cells":
        """Find the sites. The trends' `versions` serve where they never change, or as a row's `own`."""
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
        pairs = zip(terms.features, terms.windows, strict=True)
        direct = {
            field_lag for feature, window in pairs if window is None for field_lag in feature.field_lags
        }
        sites: list[Sites] = []
        listed: dict[FieldLag, np.ndarray] = {}
        tables: dict[int, SiteTable] = {}
        for index, (field, trend, given) in enumerate(zip(fields, rows.trends, versions, strict=True)):
            field_lags = [
                field_lag for field_lag in timeline.reads if field_lag.field == index and field_lag in direct
            ]
            blocks = []
            points = []
            for field_lag in field_lags:
                block = timeline.reads[field_lag][period]
                version = given if own and not field_lag.lag else trend.at(place, block, given)
                points.append(trend.start[version][cell] + within)
                blocks.append(np.where(block < 0, max(block.max(), 0), block)[cell])
            if windows := [window for window in terms.windows if window and window.field == index]:
                reached, at, first = _under_windows(
                    windows, timeline.blocks_of(index), trend, rows, place, period, given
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
                tables[index] = SiteTable(np.full(reached.shape, -1, dtype=np.int32), first[cell] + within)
                tables[index].site[reached] = of_windows
        average = sparse.csr_array((spread.data, np.arange(spread.nnz), spread.indptr))
        return cls(place, period, average, timeline, sites, listed, tables)

    @classmethod
    def of_rows(cls, fields: Sequence[SpatialField], terms: Terms, rows: Rows) -> tuple["Cells", np.ndarray]:
        """The rows' cells, and each row's. Rows that differ in a trend variable have cells of their own."""
        versions = [trend.of_row for trend in rows.trends]
        first, of_row = distinct_rows(np.column_stack([rows.period, rows.support.of_row, *versions]))
        place = rows.support.of_row[first]
        period = rows.period[first]
        return cls.of(fields, terms, rows, place, period, [own[first] for own in versions], own=True), of_row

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
        table = self.tables[field_lag.field]
        row = np.searchsorted(self.timeline.blocks_of(field_lag.field), self.timeline.reads[field_lag])
        return table.site[row[self.period_of_entry], table.column].clip(0)

    def read(self, field_lag: FieldLag, at_sites: Prediction) -> Prediction:
        """A field lag's law at the entries, from its field's at the sites."""
        prediction = at_sites.take(self.site_of(field_lag))
        return (
            prediction.known_at(self.level_of(field_lag)) if field_lag in self.meeting_levels else prediction
        )
