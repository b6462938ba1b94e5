"""The joined problem: outcomes, their formula, and the fields that they are regressed on."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.core.projection import Effect
from bayes_misalign.core.work import Memo, blas_threads, digest
from bayes_misalign.data.formula.design import response
from bayes_misalign.data.formula.parser import parse_formula
from bayes_misalign.data.grids.files import GridLike, is_grid
from bayes_misalign.data.grids.grid import Grid, open_grids
from bayes_misalign.data.grids.sampling import open_density
from bayes_misalign.data.io.numbers import Missing
from bayes_misalign.data.period_labels import Frequency
from bayes_misalign.data.places import Coordinates
from bayes_misalign.data.table import Columns, Keys, Table, TableLike, column_names
from bayes_misalign.field.exact import GridField
from bayes_misalign.field.kriged import Field, gauged
from bayes_misalign.study.features import exact
from bayes_misalign.study.imputation import Imputation
from bayes_misalign.study.linear import (
    Absorbed,
    Covariate,
    LinearModel,
    absorbed,
    covariates_of,
    linear_model,
    rows_without_values,
)
from bayes_misalign.study.rows import (
    AnyField,
    Groups,
    Recipe,
    Rows,
    build_clusters,
    groups_of,
    locator_for,
    read_rows,
    under_other_fields,
    usable_rows_of,
)
from bayes_misalign.study.support import Placing
from bayes_misalign.study.terms import Gauges, Readings, Terms, field_factors, fields_in
from bayes_misalign.study.trends import FromGrid, Source

_NO_INSTRUMENTS = "relates the outcome to the fields themselves, and so takes no instruments"


def _sources_of(
    field: AnyField, grids: Mapping[str, Grid], density: Grid | None, log: Log
) -> dict[str, Source]:
    """Where a field's gridded trend variables come from."""
    products = field.products(grids, log) if isinstance(field, Field) else {}
    return {name: FromGrid.of(product, field.domain, density) for name, product in products.items()}


def in_coordinates(field: AnyField, coordinates: Coordinates) -> AnyField:
    """A grid is read in the rows' coordinates."""
    return field.in_coordinates(coordinates) if isinstance(field, GridField) else field


class Study:
    """Outcomes joined to one or more fields: the second stage's data.

    Parameters
    ----------
    formula : str
        Such as ``"height ~ rain:sex + I(rain**2) + lag(rain, 1) + age | district + year"``. A field
        enters under the name left of its own ``~``, or that of its variable, and any function of it
        stands for that function's expectation. Fixed effects follow the bar: ``district``,
        ``district^season``, or ``district[year]`` for a trend in each district. Instruments come last, as
        in ``"conflict ~ 1 | country | growth ~ rain"``.
    data : DataFrame, GeoDataFrame or path
    field : Field, GridField, TableField, or a list of them
    lonlat, xy, period : optional
        Column names, where they differ from the stations'.
    frequency : str, optional
        What one of the outcomes' periods is, as in `fit_field`, where the labels alone do not tell.
    places : DataFrame, GeoDataFrame or path, optional
        Points or polygons for the rows. Several may share a key, and are then averaged.
    on : str, list or dict, optional
        The key that both tables share; a dict gives its name in each.
    place_weights : str, DataArray or path, optional
        A column of `places`, such as population, or a raster of it. By default points count alike and
        polygons by area.
    grids : dict, optional
        As in `fit_field`: for a field that was loaded, for controls, or for `product_as_truth`.
    displacement : float or str, optional
        A radius in the field's unit, or a column of radii, within which the sites were moved in a
        uniform direction by a uniform distance.
    weights : str, optional
        A column of survey weights.
    missing : list or dict, optional
        As in `fit_field`.

    Notes
    -----
    A study cannot be changed, and its arrays are read-only.
    """

    recipe: Recipe
    rows: Rows
    # With those that were left out for their lags or effects.
    all_rows: Rows
    readings: Readings
    encoding: Terms
    imputation: Imputation
    linear: LinearModel
    covariates: list[Covariate]
    regressors: np.ndarray
    cache: Memo

    @checked_keywords
    def __init__(
        self,
        formula: str,
        data: TableLike,
        field: AnyField | Sequence[AnyField],
        *,
        lonlat: Sequence[str] | None = None,
        xy: Sequence[str] | None = None,
        period: Columns | None = None,
        frequency: Frequency | None = None,
        places: TableLike = None,
        on: Keys | None = None,
        place_weights: str | GridLike | None = None,
        grids: Mapping[str, GridLike] | None = None,
        displacement: float | str | None = None,
        weights: str | None = None,
        missing: Missing = None,
    ) -> None:
        fields: list[AnyField] = list(field) if isinstance(field, Sequence) else [field]
        if not fields or not all(isinstance(item, AnyField) for item in fields):
            raise InputError(
                "field must be what fit_field, grid_field or table_field returns, or a list of such fields."
            )
        parsed = parse_formula(formula)
        if len(parsed.left) > 1:
            raise InputError(
                "A study has one outcome. For several, use Study.for_outcomes; for a sum, I(a + b)."
            )
        density = (
            open_density(place_weights) if place_weights is not None and is_grid(place_weights) else None
        )
        place_weights = None if density else place_weights
        for option, value in (("weights", weights), ("place_weights", place_weights)):
            if not isinstance(value, str | None):
                raise InputError(f"{option} takes the name of a column, not a {type(value).__name__}.")
        placing = replace(
            copy.deepcopy(Placing(lonlat, xy, on, place_weights, displacement)), density=density
        )
        periods = column_names("period", period) or None
        offered = fields
        fields = fields_in(parsed, offered)
        trees = field_factors(parsed, fields)
        log = Log().inherit(*(item.log for item in fields))
        if unused := [item.term for item in offered if item not in fields]:
            log.note(f"The formula does not read {first_few(unused)}, so the study is without it.")
        given = {} if grids is None else open_grids(grids)
        sources = [_sources_of(item, given, density, log) for item in fields]
        known = {
            name: grid for item in reversed(gauged(fields).values()) for name, grid in item.grids.items()
        }
        table = Table(data, "outcomes", log, missing)
        locator = locator_for(fields, table, places, placing)
        fields = [in_coordinates(item, locator.coordinates) for item in fields]
        recipe = Recipe(
            formula, parsed, fields, trees, placing, periods, frequency, weights, known | given, sources
        )
        self._hold(recipe, read_rows(recipe, table, locator))

    def with_fields(self, fields: Sequence[AnyField], terms: Terms) -> Imputation:
        """What these `terms` would be at the rows under other fields, one for each of the study's."""
        recipe = self.recipe
        if all(new is old for new, old in zip(fields, self.fields, strict=True)):
            return Imputation(self.fields, terms, self.rows)
        fields = [in_coordinates(item, self.coordinates) for item in fields]
        if any(item.domain.coordinates.geographic != self.coordinates.geographic for item in fields):
            raise InputError("All fields of a study need one kind of coordinates, lon/lat or x/y.")
        sources = [
            _sources_of(
                item, {} if getattr(item, "grids", None) else recipe.grids, recipe.placing.density, Log()
            )
            for item in fields
        ]
        rows = under_other_fields(replace(recipe, fields=fields, sources=sources), self.rows)
        if (lacking := ~(rows.complete & rows.know_their_trends)).any():
            raise InputError(f"Rows {rows.table.rows(lacking)} lag into a period that the new fields lack.")
        imputation = Imputation(fields, terms, rows)
        if (lacking := rows_without_values(imputation, rows.table)).any():
            raise InputError(f"The new fields have no value for rows {rows.table.rows(lacking)}.")
        return imputation

    @classmethod
    def of_rows(cls, recipe: Recipe, rows: Rows, terms: Terms | None = None) -> "Study":
        """A study of rows that are already placed; `terms` keeps another study's knots and levels."""
        study = cls.__new__(cls)
        study._hold(recipe, rows, terms)
        return study

    def _hold(self, recipe: Recipe, rows: Rows, given: Terms | None = None) -> None:
        vars(self)["all_rows"] = rows
        rows = usable_rows_of(recipe, rows)
        y = response(rows.table, recipe.parsed.left[0])
        readings = Readings.of(recipe.fields, rows)
        terms = given or Terms.fit(recipe.parsed, recipe.trees, rows.table, readings)
        imputation = Imputation(recipe.fields, terms, rows)
        if (lacking := rows_without_values(imputation, rows.table)).any():
            rows = usable_rows_of(
                recipe, rows.without(lacking, "lag", "read a period without a value", warn=True)
            )
            y = response(rows.table, recipe.parsed.left[0])
            terms = terms if given else terms.for_rows(recipe.parsed, rows.table)
            imputation = Imputation(recipe.fields, terms, rows)
        linear = linear_model(recipe, rows.table, terms, imputation.of_row, y)
        covariates = covariates_of(imputation, linear.feature_of, rows.table.log)
        with blas_threads(max(field.largest_period for field in recipe.fields)):
            regressors = linear.regressors_from(imputation.values)
            linear.check_estimable(recipe.parsed.left[0].expr, rows.table.name)
            linear.check_identified(regressors)
        regressors.flags.writeable = False
        vars(self).update(linear=linear, regressors=regressors, covariates=covariates, cache=Memo())
        vars(self).update(recipe=recipe, rows=rows, readings=readings, encoding=terms, imputation=imputation)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Study cannot be changed. Make a new one.")

    @classmethod
    def for_outcomes(
        cls, formula: str, data: TableLike, field: AnyField | Sequence[AnyField], **options: Any
    ) -> dict[str, "Study"]:
        """Make one study for each outcome of ``"height + schooling ~ ..."``; they share the Kriging."""
        return {
            name: cls(single, data, field, **options)
            for name, single in parse_formula(formula).split().items()
        }

    def restricted(self, kept: np.ndarray, key: str, reason: str, same_terms: bool = False) -> "Study":
        """A study of some of the rows; `reason` says what the others do."""
        rows = self.rows.with_log(Log().inherit(self.log)).without(~kept, key, reason)
        rows = usable_rows_of(self.recipe, rows)
        terms = self.encoding if same_terms else self.encoding.for_rows(self.recipe.parsed, rows.table)
        study = Study.of_rows(self.recipe, rows, terms)
        vars(study).update(all_rows=self.all_rows, readings=self.readings)
        return study

    def with_outcome(self, y: np.ndarray, weights: np.ndarray) -> "Study":
        """The same rows and terms with another outcome, and with their weights multiplied."""
        study = copy.copy(self)
        vars(study).update(linear=self.linear.with_outcome(y, weights), cache=Memo())
        return study

    def codes(self, column: str) -> Groups:
        """Number the rows by a column, for a hierarchy of your own.

        Parameters
        ----------
        column : str
            Of the outcomes, or of their places.

        Returns
        -------
        codes : ndarray
            For each row that was kept, in the order of `y`, its position among the labels.
        labels : list of str
        """
        if not isinstance(column, str):
            raise InputError(f"Name one column, not {column!r}.")
        return groups_of(self.table.copy(Log()), column)

    def __len__(self) -> int:
        return len(self.linear)

    @property
    def formula(self) -> str:
        """As it was given."""
        return self.recipe.formula

    @property
    def fields(self) -> list[AnyField]:
        """In the order in which they were given."""
        return self.recipe.fields.copy()

    @property
    def gauges(self) -> Gauges:
        """The readings by gauge and period."""
        return self.readings.at_gauges

    @property
    def coordinates_of_fields(self) -> Coordinates:
        """Those in which further rows are expected."""
        return ([own for own in self.fields if not isinstance(own, GridField)] or self.fields)[
            0
        ].domain.coordinates

    @property
    def period(self) -> Columns | None:
        """The outcomes' columns of periods, if they were named."""
        return self.recipe.period

    @property
    def table(self) -> Table:
        """The rows that were kept."""
        return self.rows.table

    @property
    def log(self) -> Log:
        """All that was said so far."""
        return self.rows.table.log

    @property
    def coordinates(self) -> Coordinates:
        """How the rows' places were given."""
        return self.rows.coordinates

    @property
    def left_out(self) -> dict[str, int]:
        """How many rows were left out, by reason, other than for missing values."""
        return self.rows.left_out.copy()

    @property
    def index(self) -> pd.Index:
        """The labels of the rows that were kept."""
        return self.linear.index

    @property
    def y(self) -> np.ndarray:
        """The outcome."""
        return self.linear.y

    @property
    def terms(self) -> list[str]:
        """The slopes: on the fields, or on what they instrument."""
        return self.linear.slopes.copy()

    @property
    def regression_name(self) -> str:
        """What `krige_and_regress` does here, in words."""
        if self.linear.endogenous is not None:
            return "Two-stage least squares"
        return "Krig-and-regress" if self.covariates else "Regression"

    @property
    def outcome(self) -> str:
        """What stands left of the formula's ``~``."""
        return self.recipe.parsed.left[0].expr

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings raised so far, the fields' included."""
        return tuple(self.log.warnings)

    @property
    def notes(self) -> tuple[str, ...]:
        """Decisions made so far that need no action."""
        return tuple(self.log.notes)

    @property
    def field(self) -> Any:
        """The field, or the first of several."""
        return self.fields[0]

    @property
    def raw(self) -> np.ndarray:
        """Each row's coordinates; for an area, their mean."""
        return self.imputation.support.centre[self.imputation.support.of_row]

    @property
    def largest_period(self) -> int:
        """The most stations that any field has in one period."""
        return max(field.largest_period for field in self.fields)

    @property
    def dropped(self) -> int:
        """The number of rows dropped: for missing values, and those in `left_out`."""
        return self.table.dropped + sum(self.left_out.values())

    @property
    def kriged(self) -> pd.DataFrame:
        """The expectation of each field, or function of the fields, that the formula names, at each row."""
        names = [feature.name for feature in self.imputation.features]
        return pd.DataFrame(self.imputation.values[self.imputation.of_row], self.index, names)

    @property
    def fingerprint(self) -> str:
        """A digest of all that the study was made from, and of what it read of its fields."""
        table = self.all_rows.table
        made_of = [self.formula, table.frame, table.groups, self.rows.support, self.rows.period, self.linear]
        for field in self.fields:
            made_of += [
                field.settings,
                field.params,
                field.stations.table if isinstance(field, Field) else None,
            ]
        return digest([*made_of, self.rows.trends, self.imputation.values])

    @cached_property
    def absorbs(self) -> Absorbed:
        """What the fixed effects and controls take out of the fields."""
        return absorbed(self.linear, self.imputation)

    @cached_property
    def absorbs_all_that_lasts(self) -> bool:
        """Whether the effects take out, for every slope, anything that is constant in a place."""
        support = self.imputation.support
        pattern = (
            self.linear.modifiers
            * np.random.default_rng(0).standard_normal(len(support))[support.of_row, None]
        )
        return bool(np.linalg.norm(self.linear.residualize(pattern)) < 1e-8 * np.linalg.norm(pattern))

    def without_spans(self, method: str) -> "Study":
        """Itself, for a method that works period by period."""
        if self.recipe.spans:
            raise InputError(
                f"{method} works period by period, and so takes no between(...). krige_and_regress, the "
                "moment methods, effect and split_halves take this study."
            )
        return self

    def without_instruments(self, method: str) -> "Study":
        """Itself, for a method that takes none."""
        if self.linear.endogenous is not None:
            raise InputError(
                f"{method} {_NO_INSTRUMENTS}. krige_and_regress and the conditional moments (sample_abc, "
                "moment_likelihood) take this study."
            )
        return self

    @property
    def unfit_for_gauges(self) -> str | None:
        """What keeps out a method that works on every field's gauges; None if nothing does."""
        if self.linear.endogenous is not None:
            return _NO_INSTRUMENTS
        names = [field.term for field in exact(self.fields).values()]
        return f"needs gauges, and {first_few(names)} is taken as exact" if names else None

    def kriged_fields(self, method: str) -> list[Field]:
        """The fields, for such a method."""
        if self.without_instruments(method).unfit_for_gauges:
            raise InputError(
                f"{method} {self.unfit_for_gauges}. krige_and_regress, the conditional and efficient "
                "moments, effect and split_halves take this study."
            )
        return list(gauged(self.fields).values())

    @property
    def restriction(self) -> str | None:
        """What keeps the study from being one field, as it is, at points; None if nothing does."""
        if self.unfit_for_gauges:
            return self.unfit_for_gauges
        if len(self.fields) > 1:
            return f"takes one misaligned covariate, and this study has {len(self.fields)}"
        several_names = len(self.imputation.features) > 1
        return self.imputation.restriction or (
            f"takes {self.field.term} under one name" if several_names else None
        )

    def only_covariate(self, method: str) -> Covariate:
        """The single covariate, for a method that needs a plain one."""
        if self.restriction:
            raise InputError(
                f"{method} {self.restriction}. krige_and_regress, two_step_bootstrap and "
                "sample_quasi_posterior take this study."
            )
        return self.covariates[0]

    def clusterings(self, columns: Columns | None, log: Log) -> list[Effect]:
        """Group the rows by each of one or two columns."""
        if not 0 < len(names := column_names("cluster", columns)) <= 2:
            raise InputError("Name the column of clusters, or two, in cluster= (--cluster).")
        return [build_clusters(self.table.copy(log), name) for name in names]

    def clusters(self, column: Columns | None, log: Log) -> Effect:
        """Group the rows by one column."""
        if len(found := self.clusterings(column, log)) > 1:
            raise InputError('This method takes one column of clusters. Two go with se="cluster".')
        return found[0]

    def __repr__(self) -> str:
        dropped = f" ({self.dropped:,} dropped)" if self.dropped else ""
        return (
            f"Study {self.formula}: {len(self):,} rows{dropped} at {len(self.imputation.support):,} places; "
            f"slopes {first_few(self.terms)}"
        )
