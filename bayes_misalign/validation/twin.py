"""A study's twin at hidden gauges: its own rows, periods, effects and weights, where the fields are known."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.labels import distinct_rows
from bayes_misalign.core.linalg import mean_by
from bayes_misalign.data.formula.parser import Factor, factor_of, parse_formula
from bayes_misalign.data.tables.table import Table
from bayes_misalign.field.kriged.checks import fit_options
from bayes_misalign.field.kriged.model import Field
from bayes_misalign.inference.calibration.stage import SecondStage
from bayes_misalign.study.features.features import FieldLag
from bayes_misalign.study.rows.rows import Rows
from bayes_misalign.study.rows.sources import FromGauges, Source
from bayes_misalign.study.rows.support import Support
from bayes_misalign.study.rows.timeline import build_timeline
from bayes_misalign.study.rows.trends import Trend
from bayes_misalign.study.study import Study
from bayes_misalign.validation.planting import hide, outcomes
from bayes_misalign.validation.residual_structure import ResidualStructure
from bayes_misalign.validation.slope_structure import SlopeStructure

_FEWEST_GAUGES = 16
_OUTCOME = "planted outcome"


def _refit(field: Field, shown: np.ndarray, fitter: Callable[..., Field]) -> Field:
    """The field from some of its readings, under the same transform."""
    stations = field.stations
    formula = f"I({factor_of(stations.transform.tree).expr}) ~ {parse_formula(stations.formula).right_text}"
    unchanged = ast.dump(stations.transform.tree) == ast.dump(stations.factor.tree)
    return fitter(
        stations.formula if unchanged else formula, stations.table[shown], **fit_options(field, as_asked=True)
    )


def _means_by_period(values: np.ndarray) -> np.ndarray:
    return np.nansum(values, axis=0) / np.isfinite(values).sum(axis=0).clip(1)


def _centred(columns: np.ndarray, group: np.ndarray) -> np.ndarray:
    return np.column_stack([column - mean_by(group, column)[group] for column in columns.T])


@dataclass(frozen=True, eq=False)
class Twin:
    """One draw: which gauges are hidden, the rows that are kept, their places there, and their outcomes.

    A point of `support` has its gauge as its `source`.
    """

    study: Study
    truth: dict[str, float]
    hidden: np.ndarray
    kept: np.ndarray
    support: Support
    y: np.ndarray
    relative: bool = False

    def _trend(self, index: int, field: Field, rows: Rows) -> Trend:
        """The hidden gauges' own trend variables, in each row's period where they have it."""
        study = self.study
        support = rows.support
        stations = self.study.covariates[index].field.stations
        table = Table(stations.table, "stations", Log(), missing=[])
        field.stations.design.add_columns(table, skip=stations.coordinates.columns)
        design = field.stations.site_trend(table, stations.raw)
        design = design[stations.readings.row]
        now = FieldLag(index, 0)
        block = stations.at_positions(study.rows.timeline.positions[now][study.rows.period[self.kept]])[0]
        block = block * stations.trend_changes
        first, version = distinct_rows(np.column_stack([support.of_row, block]))
        spread = support.weights[support.of_row[first]]
        positions = study.gauges.positions[index]
        gauge = support.source[spread.indices]
        reading = positions[np.repeat(block[first], np.diff(spread.indptr)), gauge]
        reading = np.where(reading < 0, positions.max(axis=0)[gauge], reading)
        own_block = field.stations.at_positions(rows.timeline.positions[now][rows.period])[0]
        return Trend.of(field.stations, support, design[reading], version, own_block)

    def _products(self, index: int, field: Field) -> dict[str, Source]:
        """What may stand in for a field at the hidden gauges, on the calendar of its new fit."""
        study = self.study
        stations = self.study.covariates[index].field.stations
        old = stations.calendar.position(stations.calendar.times_of(field.stations.calendar))
        found: dict[str, Source] = {}
        for name in (name for name in stations.trend_variables if stations.table[name].dtype.kind == "f"):
            values = np.full((len(study.gauges.raw), len(stations.calendar)), np.nan)
            values[study.gauges.of_reading[index], stations.period_of_reading] = stations.table[name]
            # On a dry day a gauge's reading is known even where it has no row, but the product's is not.
            found[name] = FromGauges(
                name, np.where(np.isnan(values), _means_by_period(values), values)[:, old]
            )
        return found

    def _in_known_periods(self, fields: list[Field]) -> "Twin":
        """Without the rows in periods that the remaining gauges no longer cover."""
        recipe = self.study.recipe
        table = self.study.table.take(self.kept)
        known = np.ones(len(table), dtype=bool)
        for stations in (field.stations for field in fields if field.stations.period):
            codes, own = stations.site_calendar(table, recipe.period, recipe.frequency)
            known &= stations.knows(stations.calendar.times_of(own))[codes]
        if not known.any():
            raise InputError("The gauges that remain cover none of the study's periods.")
        return replace(
            self, kept=self.kept[known], support=self.support.take(np.flatnonzero(known))[0], y=self.y[known]
        )

    def studies(self, fitter: Callable[..., Field], **options: Any) -> dict[str, Study]:
        """Fit the fields without the hidden gauges, and join the planted outcomes to them."""
        study = self.study
        shown = [~self.hidden[gauge] for gauge in study.gauges.of_reading.values()]
        fields = [
            _refit(field, own, fitter)
            for field, own in zip(study.kriged_fields("validate"), shown, strict=True)
        ]
        twin = self._in_known_periods(fields)
        planted = Factor(study.outcome, ast.Name(_OUTCOME, ast.Load()))
        sources = [self._products(index, field) for index, field in enumerate(fields)]
        recipe = replace(
            study.recipe,
            fields=list(fields),
            parsed=replace(study.recipe.parsed, left=[planted]),
            sources=sources,
        )
        table = study.table.take(twin.kept).copy(Log().inherit(*(field.log for field in fields)))
        table.frame[_OUTCOME] = twin.y.astype(float)
        timeline, period, kind = build_timeline(
            table, fields, recipe.field_lags, recipe.period, recipe.frequency, recipe.spans
        )
        rows = Rows(table, study.coordinates, twin.support, [], timeline, period, kind)
        rows = replace(rows, trends=[twin._trend(index, field, rows) for index, field in enumerate(fields)])
        return {study.outcome: Study.of_rows(recipe, rows, study.encoding)}


class Twins:
    """Draws twins of a study, with its estimated slopes as the truth. `as_points` moves areas whole."""

    def __init__(self, study: Study, stage: SecondStage, share: float, as_points: bool) -> None:
        self.study = study
        self.share = share
        self.as_points = as_points
        self.regression = stage.regression
        self.residuals = ResidualStructure.of(stage)
        self.slopes = SlopeStructure.of(stage, self.residuals)
        self.truth = dict(zip(study.terms, stage.regression.beta.tolist(), strict=True))
        gauges = study.gauges
        terms = study.encoding
        self.values = np.full((len(gauges.timeline), len(gauges.raw), len(terms.features)), np.nan)
        for index, feature in enumerate(terms.features):
            self.values[gauges.period, gauges.gauge, index] = gauges.truth(feature, terms.evaluator)
        self.periods_read = np.isfinite(self.values[np.unique(study.rows.period)]).all(axis=2).sum(axis=0)
        if np.count_nonzero(self.periods_read) < _FEWEST_GAUGES:
            raise InputError(
                f"Validation needs at least {_FEWEST_GAUGES} gauges that have readings of every field in the "
                "formula, in the study's periods."
            )

    @property
    def _noise(self) -> float:
        """The residuals' length, less what the periods' own slopes make up of it."""
        x = self.regression.x
        residuals = self.regression.residuals
        total = residuals @ residuals
        return float(np.sqrt(max(total - np.sum(x.T @ x * self.slopes.covariance), total / 10)))

    def _moved(self, hidden: np.ndarray) -> Support:
        """Move each point to the nearest hidden gauge that read in most of the study's periods."""
        own = self.study.rows.support
        frame = self.study.field.stations.frame
        raw = self.study.gauges.raw
        read = self.periods_read * hidden
        hosts = np.flatnonzero((read > 0) & (read >= 0.75 * np.quantile(read[read > 0], 0.6)))
        points, weights = (
            (own.centre, sparse.eye_array(len(own), format="csr"))
            if self.as_points
            else (own.raw, own.weights)
        )
        nearest = hosts[KDTree(frame.points(raw[hosts])).query(frame.points(points))[1]]
        on_gauges = weights @ sparse.csr_array(
            (np.ones(len(nearest)), (np.arange(len(nearest)), nearest)), (len(nearest), len(raw))
        )
        centre = on_gauges @ frame.unwrapped(raw)
        first, place = distinct_rows(centre.round(9))
        spread = on_gauges[first]
        weights = sparse.csr_array((spread.data, np.arange(spread.nnz), spread.indptr))
        return Support(weights, raw[spread.indices], spread.indices, centre[first], place[own.of_row])

    def _true_regressors(self, support: Support) -> np.ndarray:
        study = self.study
        first, cell = distinct_rows(np.column_stack([study.rows.period, support.of_row]))
        spread = support.weights[support.of_row[first]]
        period = np.repeat(study.rows.period[first], np.diff(spread.indptr))
        at_points = self.values[period, support.source[spread.indices]] * spread.data[:, None]
        return (
            study.modifiers * np.add.reduceat(at_points, spread.indptr[:-1])[:, study.linear.feature_of][cell]
        )

    def __call__(self, rng: np.random.Generator) -> Twin:
        study = self.study
        regression = self.regression
        hidden = hide(len(study.gauges.raw), self.share, rng)
        hidden[self.periods_read.argmax()] |= not self.periods_read[hidden].any()
        support = self._moved(hidden)
        change = self._true_regressors(support) - regression.regressors
        kept = np.flatnonzero(np.isfinite(change).all(axis=1))
        # The fitted effects and controls stay, and so does a place's usual level.
        change = _centred(change[kept], study.rows.support.of_row[kept] * study.absorbs.places)
        roots = regression.working.root_weights
        fitted = regression.working.y + study.offset - regression.residuals / roots
        errors = self.residuals.draw(rng)
        if regression.family == "gaussian":
            errors *= self._noise / np.linalg.norm(study.linear.residualize(errors))
        # A period's own slope acts on what the effects leave of the true regressors.
        varying = regression.x[kept] / roots[kept, None] + change
        departures = (varying * self.slopes.draw(rng)[kept]).sum(axis=1)
        predictor = fitted[kept] + change @ regression.beta + departures
        y = outcomes(regression.family, predictor, errors[kept], float(study.y.mean()), rng)
        return Twin(study, self.truth, hidden, kept, support.take(kept)[0], y)
