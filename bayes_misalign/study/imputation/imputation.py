"""From fields to regressors: each feature's expectation at the rows."""

import ast
import copy
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from bayes_misalign.core.linalg import sum_by
from bayes_misalign.data.time.periods import FEWEST_PERIODS
from bayes_misalign.field.protocol import Prediction, SpatialField
from bayes_misalign.field.sites import Sites
from bayes_misalign.study.features.expectation import Predictions, expect
from bayes_misalign.study.features.features import Feature, FieldLag
from bayes_misalign.study.imputation.cells import Cells
from bayes_misalign.study.rows.rows import Rows
from bayes_misalign.study.terms.terms import Terms
from bayes_misalign.study.terms.windows import Window, once_for_each_inner

# A secant this many standard deviations each way gives a threshold about its true variance.
_SECANT = 0.75


class _WindowJacobian(LinearOperator):
    """How one feature, a window, moves: (cells x features, sites). Its slopes are by site, then by entry."""

    def __init__(
        self, cells: Cells, window: Window, slopes: Any, outer_slopes: Any, feature: int, features: int
    ) -> None:
        super().__init__(float, (len(cells) * features, len(cells.sites[window.field])))
        self.cells = cells
        self.slopes = slopes
        self.outer_slopes = outer_slopes
        self.own = np.s_[feature::features]
        self.table = cells.tables[window.field]
        self.weights = window.matrix(cells.timeline)
        self.position = cells.period_of_entry * self.table.site.shape[1] + self.table.column

    def _matvec(self, moves: np.ndarray) -> np.ndarray:
        by_period = self.weights @ self.table.spread(self.slopes * moves.ravel())
        values = np.zeros(self.shape[0])
        values[self.own] = self.cells.average @ (self.outer_slopes * by_period.ravel()[self.position])
        return values

    def _rmatvec(self, loads: np.ndarray) -> np.ndarray:
        shape = (self.weights.shape[0], self.table.site.shape[1])
        at_entries = self.outer_slopes * (self.cells.average.T @ loads.ravel()[self.own])
        by_block = self.weights.T @ np.bincount(self.position, at_entries, shape[0] * shape[1]).reshape(shape)
        return self.slopes * np.bincount(self.table.site.ravel() + 1, by_block.ravel(), self.shape[1] + 1)[1:]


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

    def _predictions(self, cells: Cells) -> list[Prediction]:
        return [
            field.prediction(sites)
            if index in self.curved_fields
            else Prediction.certain(field.mean_at(sites))
            for index, (field, sites) in enumerate(zip(self.fields, cells.sites, strict=True))
        ]

    def _expected(self, cells: Cells, predictions: Sequence[Prediction]) -> np.ndarray:
        laws = functools.cache(lambda field_lag: cells.read(field_lag, predictions[field_lag.field]))

        @once_for_each_inner
        def under(window: Window) -> np.ndarray:
            at_sites = expect(window.inner, lambda _: predictions[window.field], self.evaluator)
            return cells.tables[window.field].spread(at_sites)

        def at_entries(feature: Feature, window: Window | None) -> np.ndarray:
            if window is None:
                return expect(feature.tree, laws, self.evaluator)
            if window.outer:
                return window.outer_at(*self._law_of_sum(cells, window, predictions), self.evaluator)
            by_period = window.apply(under(window), self.timeline, self.evaluator)
            return by_period[cells.period_of_entry, cells.tables[window.field].column]

        pairs = zip(self.features, self._terms.windows, strict=True)
        return np.column_stack([cells.average @ at_entries(*pair) for pair in pairs])

    def _law_of_sum(
        self, cells: Cells, window: Window, predictions: Sequence[Prediction]
    ) -> tuple[np.ndarray, np.ndarray]:
        """A window's mean and standard deviation at the entries."""
        table = cells.tables[window.field]
        mean, sd = window.law(
            Prediction(*map(table.spread, predictions[window.field])), self.timeline, self.evaluator
        )
        return mean[cells.period_of_entry, table.column], sd[cells.period_of_entry, table.column]

    def features_at(self, laws: Predictions) -> np.ndarray:
        """The features' expectations in columns, under each field lag's law at some points."""
        return np.column_stack([expect(feature.tree, laws, self.evaluator) for feature in self.features])

    @cached_property
    def plain_values(self) -> np.ndarray:
        """The expectations, (cells, features), before any calibration."""
        return self._expected(self.cells, self._predictions(self.cells))

    @property
    def values(self) -> np.ndarray:
        """The regressors' values, (cells, features)."""
        plain = self.plain_values
        return plain + (plain - plain.mean(axis=0)) @ (self.mixing - np.eye(len(self.mixing))).T

    def plugged_in(self, impute: Callable[[Any, Sites], np.ndarray]) -> np.ndarray:
        """The features at values that are imputed some other way and taken as true."""
        pairs = zip(self.fields, self.cells.sites, strict=True)
        return self._expected(
            self.cells, [Prediction.certain(impute(field, sites)) for field, sites in pairs]
        )

    def given(self, values: Mapping[int, np.ndarray]) -> np.ndarray:
        """The plain features, (rows, features), if some fields had these values by row in its own period."""
        spread = self.cells.average[self.of_row]
        row = np.repeat(np.arange(spread.shape[0]), np.diff(spread.indptr))
        predictions = self._predictions(self.cells)

        def law(field_lag: FieldLag) -> Prediction:
            if field_lag.field in values and not field_lag.lag:
                return Prediction.certain(values[field_lag.field][row])
            return self.cells.read(field_lag, predictions[field_lag.field]).take(spread.indices)

        return sum_by(row, self.features_at(functools.cache(law)) * spread.data[:, None], spread.shape[0])

    def _secant(self, tree: ast.expr, field_lag: FieldLag, laws: Predictions, step: float) -> np.ndarray:
        own = laws(field_lag)

        def moved(by: float) -> np.ndarray:
            shifted = own._replace(mean=own.mean + by)
            return expect(tree, lambda other: shifted if other == field_lag else laws(other), self.evaluator)

        return (moved(step) - moved(-step)) / (2 * step)

    @cached_property
    def jacobians(self) -> list[sparse.csr_array | LinearOperator]:
        """By field, how the plain values move with the Kriging means: (cells x features, sites)."""
        cells = self.cells
        count = len(self.features)
        predictions = self._predictions(cells)
        cell = np.repeat(np.arange(len(cells)), np.diff(cells.average.indptr))
        laws = functools.cache(lambda field_lag: cells.read(field_lag, predictions[field_lag.field]))
        steps = [
            _SECANT * field.spread_at(sites) for field, sites in zip(self.fields, cells.sites, strict=True)
        ]
        found = [sparse.csr_array((len(cells) * count, len(sites))) for sites in cells.sites]
        for index, (feature, window) in enumerate(zip(self.features, self._terms.windows, strict=True)):
            for field_lag in () if window else feature.field_lags:
                slopes = (
                    self._secant(feature.tree, field_lag, laws, steps[field_lag.field]) * cells.average.data
                )
                entries = (
                    slopes * np.isnan(cells.level_of(field_lag)),
                    (cell * count + index, cells.site_of(field_lag)),
                )
                found[field_lag.field] += sparse.csr_array(entries, shape=found[field_lag.field].shape)

        @once_for_each_inner
        def under(window: Window) -> np.ndarray:
            law = predictions[window.field]
            return self._secant(window.inner, window.field_lags[0], lambda _: law, steps[window.field])

        def over(window: Window) -> np.ndarray:
            mean, sd = self._law_of_sum(cells, window, predictions)
            step = steps[window.field] * np.abs(window.weights).mean()
            higher, lower = (window.outer_at(mean + by, sd, self.evaluator) for by in (step, -step))
            return (higher - lower) / (2 * step)

        for index, window in enumerate(self._terms.windows):
            if window:
                by_site, by_entry = (1.0, over(window)) if window.outer else (under(window), 1.0)
                own = _WindowJacobian(cells, window, by_site, by_entry, index, count)
                found[window.field] = aslinearoperator(found[window.field]) + own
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

    def exposures(self, field: int) -> np.ndarray:
        """A field's mean at each entry, in the nearest period that the entry reads."""
        mean = self.fields[field].mean_at(self.cells.sites[field])
        field_lag = self._nearest_lag(field)
        level = self.cells.level_of(field_lag)
        return np.where(np.isnan(level), mean[self.cells.site_of(field_lag)], level)

    def _nearest_lag(self, field: int) -> FieldLag:
        return min((own for own in self.timeline.reads if own.field == field), key=lambda own: abs(own.lag))

    def row_sites(self, field: int) -> Sites:
        """A field's sites, with each row pointing at the first that it reads."""
        field_lag = self._nearest_lag(field)
        entries = self.cells.average.indptr[:-1][self.of_row]
        return replace(self.cells.sites[field], of_row=self.cells.site_of(field_lag)[entries])
