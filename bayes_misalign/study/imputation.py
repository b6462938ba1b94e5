"""From fields to regressors: each feature's expectation at the rows."""

import ast
import copy
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from bayes_misalign.core.arrays import distinct_rows, sum_by
from bayes_misalign.core.errors import InputError, check_size
from bayes_misalign.data.formula.expressions import names_in
from bayes_misalign.data.periods import FEWEST_PERIODS
from bayes_misalign.field.domain import Prediction, Sites, SpatialField
from bayes_misalign.study.expectation import Predictions, expect
from bayes_misalign.study.features import FieldLag, is_affine, lags_in
from bayes_misalign.study.rows import Rows
from bayes_misalign.study.terms import Terms
from bayes_misalign.study.timeline import Timeline
from bayes_misalign.study.trends import Trend
from bayes_misalign.study.windows import Last, Split, Sums, Window, law_of, source_table, with_levels

# Pairs of a place and a period, and the sites of each field that they read.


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


# A secant this many standard deviations each way gives a threshold about its true variance.
_SECANT = 0.75


class _WindowJacobian(LinearOperator):
    """How a feature moves through a window: (cells x features, sites). Slopes are by site, then entry."""

    def __init__(
        self, cells: Cells, sums: Sums, slopes: np.ndarray, outer: Any, sites: int, own: slice
    ) -> None:
        super().__init__(float, (len(cells) * own.step, sites))
        self.average = cells.average
        self.sums = sums
        self.slopes = slopes
        self.outer = outer
        self.own = own

    def _matvec(self, moves: np.ndarray) -> np.ndarray:
        moves = np.pad(self.slopes[: len(moves)] * moves.ravel(), (0, len(self.slopes) - len(moves)))
        values = np.zeros(self.shape[0])
        values[self.own] = self.average @ (self.outer * self.sums.of(moves))
        return values

    def _rmatvec(self, loads: np.ndarray) -> np.ndarray:
        at_entries = self.outer * (self.average.T @ loads.ravel()[self.own])
        return (self.slopes * self.sums.transposed(at_entries, len(self.slopes)))[: self.shape[1]]


def _anomalies(field: SpatialField, sites: Sites) -> np.ndarray:
    """A field less its place's mean in that month of the year."""
    domain = field.domain
    times = domain.calendar.times[domain.positions[sites.period]] // domain.calendar.step()
    place = sites.places[1]
    group = 12 * place + (12 * times // max(domain.calendar.per_year, 1)).astype(int) % 12
    values = field.mean_at(sites)
    counts = np.bincount(group)[group]
    return (values - np.bincount(group, values)[group] / counts) * np.sqrt(counts / (counts - 1).clip(1))


def _turned(place: np.ndarray, share: float) -> np.ndarray:
    """For each site, the one that comes this share of its place's record later, round the end."""
    order = np.argsort(place, kind="stable")
    counts = np.bincount(place)
    first, count = (np.cumsum(counts) - counts)[place], counts[place]
    return order[first + (np.argsort(order) - first + (share * count).astype(int)) % count]


class Imputation:
    """The features' expectations given the readings. Lags, functions, areas and calibration end here.

    Attributes
    ----------
    cells : Cells
        The rows' distinct places and periods, sorted by period.
    of_row : ndarray
        Each row's cell.
    periods : int
        How many have outcomes.
    """

    def __init__(self, fields: Sequence[SpatialField], terms: Terms, rows: Rows) -> None:
        self.fields = fields
        self.features = terms.features
        self.evaluator = terms.evaluator
        self.support = rows.support
        self.timeline = rows.timeline
        self._terms = terms
        self.cells, self.of_row = Cells.of_rows(fields, terms, rows)
        self.periods = len(self.cells.by_period())
        self.on_panel = self.periods >= FEWEST_PERIODS
        self.curved_fields = {
            field_lag.field for own in self.features if not own.affine for field_lag in own.field_lags
        }
        self.linear = not self.curved_fields
        self.mixing = np.eye(len(self.features))

    @cached_property
    def points(self) -> np.ndarray:
        """The places' centres, where distance is Euclidean."""
        return self.fields[0].domain.frame.points(self.support.centre)

    @property
    def restriction(self) -> str | None:
        """What keeps the terms from being fields as they are, at points; None if nothing does."""
        for feature in self.features:
            if not feature.plain:
                term = self.fields[feature.field_lags[0].field].term
                return f"takes {term} only as it is, alone or times columns, not {feature.name}"
        if self.cells.meeting_levels:
            return "takes no periods in which every gauge reads the same"
        return None if self.support.pointlike else "takes outcomes at points, not areas or displaced sites"

    def mixed(self, mixing: np.ndarray) -> "Imputation":
        """The same, with each feature's variation replaced by a combination of all."""
        other = copy.copy(self)
        other.mixing = mixing
        return other

    def _predictions(self) -> list[Prediction]:
        return [
            field.prediction(sites)
            if index in self.curved_fields
            else Prediction.certain(field.mean_at(sites))
            for index, (field, sites) in enumerate(zip(self.fields, self.cells.sites, strict=True))
        ]

    def _laws(self, predictions: Sequence[Prediction]) -> Callable[[Split], Predictions]:
        """For a feature, the laws at the entries of all that its outer function reads."""
        cells = self.cells
        cell = np.repeat(np.arange(len(cells)), np.diff(cells.average.indptr))

        @functools.cache
        def direct(field_lag: FieldLag) -> Prediction:
            if field_lag.field < 0:
                return Prediction.certain(self._terms.columns[~field_lag.field][cells.row[cell]])
            return cells.read(field_lag, predictions[field_lag.field])

        @functools.cache
        def at_sources(field: int) -> Prediction:
            return with_levels(predictions[field], self.timeline.sources[field][1])

        inner = Last(
            lambda window, spread: law_of(
                window.inner, lambda _: at_sources(window.field), self.evaluator, spread
            )
        )

        def summed(window: Window, spread: bool) -> Prediction:
            sums = cells.sums(window)
            if len(names_in(window.inner)) == 1:
                return sums.law(inner(window, spread))
            # A scenario's columns make the function differ from entry to entry.
            entry, position, weight = sums.pairs
            each = law_of(
                window.inner,
                lambda own: (
                    direct(own).take(entry) if own.field < 0 else at_sources(own.field).take(position)
                ),
                self.evaluator,
                spread,
            )
            pairs = np.arange(len(entry))
            rows = np.arange(len(cell))
            return Sums(sparse.csr_array((weight, (entry, pairs))), pairs[:, None], rows, 0 * rows).law(each)

        def of(split: Split) -> Predictions:
            spread = not is_affine(split.outer)
            return functools.cache(
                lambda own: summed(split.windows[own], spread) if own in split.windows else direct(own)
            )

        return of

    def _expected(self, predictions: Sequence[Prediction]) -> np.ndarray:
        laws = self._laws(predictions)
        return np.column_stack(
            [self.cells.average @ own.expected(laws(own), self.evaluator) for own in self._terms.splits]
        )

    def features_at(self, laws: Predictions) -> np.ndarray:
        """The features' expectations in columns, under each field lag's law at some points."""
        return np.column_stack([expect(feature.tree, laws, self.evaluator) for feature in self.features])

    @cached_property
    def plain_values(self) -> np.ndarray:
        """The expectations, (cells, features), before any calibration."""
        return self._expected(self._predictions())

    @property
    def values(self) -> np.ndarray:
        """The regressors' values, (cells, features)."""
        plain = self.plain_values
        return plain + (plain - plain.mean(axis=0)) @ (self.mixing - np.eye(len(self.mixing))).T

    def plugged_in(self, impute: Callable[[Any, Sites], np.ndarray]) -> np.ndarray:
        """The features at values that are imputed some other way and taken as true."""
        pairs = zip(self.fields, self.cells.sites, strict=True)
        return self._expected([Prediction.certain(impute(field, sites)) for field, sites in pairs])

    def given(self, values: Mapping[int, np.ndarray]) -> np.ndarray:
        """The plain features, (rows, features), if some fields had these values by row in its own period."""
        spread = self.cells.average[self.of_row]
        row = np.repeat(np.arange(spread.shape[0]), np.diff(spread.indptr))
        predictions = self._predictions()
        if self.timeline.spans:
            raise InputError("given= sets a field in one period, and between reads many. Use scenario.")

        def law(field_lag: FieldLag) -> Prediction:
            if field_lag.field in values and not field_lag.lag:
                return Prediction.certain(values[field_lag.field][row])
            return self.cells.read(field_lag, predictions[field_lag.field]).take(spread.indices)

        return sum_by(row, self.features_at(functools.cache(law)) * spread.data[:, None], spread.shape[0])

    def _secant(self, split: Split, field_lag: FieldLag, laws: Predictions, step: float) -> np.ndarray:
        if isinstance(split.outer, ast.Name):
            return np.broadcast_to(1.0, laws(field_lag).mean.shape)
        own = laws(field_lag)

        def moved(by: float) -> np.ndarray:
            shifted = own._replace(mean=own.mean + by)
            return split.expected(
                lambda other: shifted if other == field_lag else laws(other), self.evaluator
            )

        return (moved(step) - moved(-step)) / (2 * step)

    @cached_property
    def jacobians(self) -> list[sparse.csr_array | LinearOperator]:
        """By field, how the plain values move with the Kriging means: (cells x features, sites)."""
        cells = self.cells
        count = len(self.features)
        predictions = self._predictions()
        laws = self._laws(predictions)
        cell = np.repeat(np.arange(len(cells)), np.diff(cells.average.indptr))
        steps = [
            _SECANT * field.spread_at(sites) for field, sites in zip(self.fields, cells.sites, strict=True)
        ]
        found: list[Any] = [sparse.csr_array((len(cells) * count, len(sites))) for sites in cells.sites]
        through_windows = []

        @Last
        def under(window: Window, _: bool) -> np.ndarray:
            law = predictions[window.field]
            slopes = self._secant(
                Split(window.inner, {}), window.field_lags[0], lambda _: law, steps[window.field]
            )
            return np.pad(slopes, (0, len(self.timeline.sources[window.field][1]) + 1))

        for index, split in enumerate(self._terms.splits):
            own = laws(split)
            for field_lag in lags_in(split.outer):
                field = field_lag.field
                if (window := split.windows.get(field_lag)) is None:
                    slopes = self._secant(split, field_lag, own, steps[field]) * cells.average.data
                    where = cell * count + index, cells.site_of(field_lag)
                    found[field] += sparse.csr_array(
                        (slopes * np.isnan(cells.level_of(field_lag)), where), found[field].shape
                    )
                    continue
                sums = cells.sums(window)
                outer: Any = 1.0
                if not isinstance(split.outer, ast.Name):
                    step = (
                        steps[field] * np.abs(sums.matrix.data).mean() * np.abs(under(window, False)).mean()
                    )
                    outer = self._secant(split, field_lag, own, step or 1.0)
                parts = cells, sums, under(window, False), outer, len(cells.sites[field]), np.s_[index::count]
                through_windows.append((field, _WindowJacobian(*parts)))
        for field, own_part in through_windows:
            found[field] = aslinearoperator(found[field]) + own_part
        return found

    def site_loads(self, columns: Iterable[np.ndarray], count: int) -> list[np.ndarray]:
        """Turn `count` columns of weights on the values, each (cells, features), into weights on the means.

        The result is (sites, columns) for each field. Columns may be made one at a time, to spare memory.
        """
        jacobians = self.jacobians
        found = [np.empty((len(sites), count)) for sites in self.cells.sites]
        for index, column in enumerate(columns):
            plain = (column @ self.mixing).ravel()
            for own, jacobian in zip(found, jacobians, strict=True):
                own[:, index] = jacobian.T @ plain
        return found

    def linearised_changes(self, count: int) -> Iterator[np.ndarray]:
        """How the values, (cells, features), would move to first order under other periods' anomalies."""
        series = [_anomalies(*own) for own in zip(self.fields, self.cells.sites, strict=True)]
        for turn in range(1, count + 1):
            change = np.zeros(len(self.cells) * len(self.features))
            for jacobian, anomalies, sites in zip(self.jacobians, series, self.cells.sites, strict=True):
                change += jacobian @ anomalies[_turned(sites.places[1], turn / (count + 1))]
            yield change.reshape(len(self.cells), -1) @ self.mixing.T

    def exposures(self, field: int) -> np.ndarray:
        """A field's mean at each entry, in the nearest period that the entry reads."""
        mean = self.fields[field].mean_at(self.cells.sites[field])
        field_lag = self.nearest_lag(field)
        level = self.cells.level_of(field_lag)
        return np.where(np.isnan(level), mean[self.cells.site_of(field_lag)], level)

    def reads_gaps(self, predictions: Sequence[Prediction]) -> np.ndarray:
        """Which cells read a site at which these have NaN."""
        laws = self._laws(predictions)
        bare = (
            Split(
                split.outer,
                {
                    name: replace(own, inner=ast.Name(own.field_lags[0].name))
                    for name, own in split.windows.items()
                },
            )
            for split in self._terms.splits
        )
        return np.isnan(
            self.cells.average @ sum(laws(own)(name).mean for own in bare for name in lags_in(own.outer))
        )

    def nearest_lag(self, field: int) -> FieldLag:
        """Of those at which the formula reads a field."""
        return min((own for own in self.timeline.reads if own.field == field), key=lambda own: abs(own.lag))

    def row_sites(self, field: int) -> Sites:
        """A field's sites, with each row pointing at the first that it reads."""
        field_lag = self.nearest_lag(field)
        entries = self.cells.average.indptr[:-1][self.of_row]
        return replace(self.cells.sites[field], of_row=self.cells.site_of(field_lag)[entries])
