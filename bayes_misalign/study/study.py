"""The joined problem: outcomes, their formula, and the fields that they are regressed on."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_misalign.core.errors import IdentificationError, InputError, Log, first_few
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.data.coordinates import add_coordinates, check_overlap, checked_positions
from bayes_misalign.data.formula import (
    FixedEffect,
    ParsedFormula,
    add_variables,
    factors_of,
    model_matrix,
    parse_formula,
    response,
    variables_of,
)
from bayes_misalign.data.projection import Effect, Projection, independent_columns
from bayes_misalign.data.tables import Table, TableLike
from bayes_misalign.field.checks import check_reach
from bayes_misalign.field.model import Field
from bayes_misalign.field.sites import Sites, distinct_rows

FEW_CLUSTERS = 30


@dataclass(frozen=True, eq=False)
class Covariate:
    """A field, the study's sites in it, and the positions of the slopes that multiply it."""

    field: Field
    sites: Sites
    slopes: np.ndarray


class Study:
    """Outcomes joined to one or more fields: the second stage's data.

    Parameters
    ----------
    formula : str
        Such as ``"height ~ rain:sex + sex + age | district + year"``. A field enters under the name
        left of its own ``~``, alone or in interactions. Fixed effects follow the bar:
        ``district``, ``district^season``, or ``district[year]`` for a trend in each district.
    data : DataFrame, GeoDataFrame or path
    field : Field or list of Field
    lonlat, xy, period : optional
        Column names, where they differ from the stations'.
    weights : str, optional
        A column of positive survey weights.
    missing : list of float, optional
        Codes for missing values; an empty list says that there are none.

    Attributes
    ----------
    outcome : str
    terms, control_names : list of str
        The slopes on the fields, and the controls that were kept.
    y, modifiers, controls : ndarray
        By row: the outcome, what each slope multiplies its field by, and the controls.
    index : Index
        The labels of the rows that were kept.
    """

    @checked_keywords
    def __init__(
        self,
        formula: str,
        data: TableLike,
        field: Field | Sequence[Field],
        *,
        lonlat: Sequence[str] | None = None,
        xy: Sequence[str] | None = None,
        period: str | None = None,
        weights: str | None = None,
        missing: Sequence[float] | None = None,
    ) -> None:
        fields: list[Field] = list(field) if isinstance(field, Sequence) else [field]
        if not fields or not all(isinstance(item, Field) for item in fields):
            raise InputError("field must be what fit_field returns, or a list of such fields.")
        parsed = parse_formula(formula)
        if len(parsed.left) > 1:
            raise InputError(
                "A study has one outcome. For several, use Study.for_outcomes; for a sum, I(a + b)."
            )
        self.formula, self.fields, self.weight_column = formula, fields, weights
        self.outcome: str = parsed.left[0].expr
        self.log = Log().inherit(*(item.log for item in fields))
        self.cache: dict[str, Any] = {}
        names = [item.term for item in fields]
        _check_linear(parsed, fields)

        table = self._table = Table(data, "outcomes", self.log, missing)
        self.coordinates = add_coordinates(table, lonlat, xy, fields[0].stations.coordinates)
        self._take_columns(parsed, period)
        self.index: pd.Index = table.source.index[table.frame.index]
        self.raw = checked_positions(table, self.coordinates)
        self.y = response(table, parsed.left[0])
        self.root_weights = self._root_weights()

        self.effects = [self._effect(effect) for effect in parsed.effects]
        owners = self._build_design(parsed, names)
        self.covariates = []
        for position, item in enumerate(fields):
            if item.stations.coordinates.geographic != self.coordinates.geographic:
                raise InputError("All fields of a study need one kind of coordinates, lon/lat or x/y.")
            check_overlap(table, self.raw, item.stations.raw, item.stations.frame)
            sites = item.sites_of(
                table, self.raw, period if item.stations.period or len(fields) == 1 else None
            )
            self.covariates.append(Covariate(item, sites, np.flatnonzero(owners == position)))
            check_reach(item, sites, self.log)
        self._check_slopes()

    @classmethod
    def for_outcomes(
        cls, formula: str, data: TableLike, field: Field | Sequence[Field], **options: Any
    ) -> dict[str, "Study"]:
        """Make one study for each outcome of ``"height + schooling ~ ..."``; they share the Kriging."""
        return {
            name: cls(single, data, field, **options)
            for name, single in parse_formula(formula).split().items()
        }

    def _take_columns(self, parsed: ParsedFormula, period: str | None) -> None:
        table, names = self._table, [item.term for item in self.fields]
        for name in variables_of(parsed.left[0]):
            table.add_numbers(name)
        add_variables(table, [factor for factor in factors_of(parsed.terms) if factor.expr not in names])
        for item in self.fields:
            item.stations.add_site_columns(table, period if item.stations.period or len(names) == 1 else None)
            if any(table.has(name) for name in item.stations.variables):
                self.log.note(f"{item.term} comes from the stations; the outcomes' own column is not used.")
        for effect in parsed.effects:
            for name in effect.slopes:
                table.add_numbers(name)
            for name in effect.groups:
                table.add_labels(name)
        if self.weight_column is not None:
            table.add_numbers(self.weight_column)
        table.drop_missing()

    def _root_weights(self) -> np.ndarray:
        if self.weight_column is None:
            return np.ones(len(self.y))
        weights = self._table.frame[self.weight_column].to_numpy(dtype=float)
        if (weights <= 0).any():
            raise InputError(
                f"The weights in column {self.weight_column!r} of {self._table.name} must be positive, but "
                f"are not in rows {self._table.rows(weights <= 0)}. Remove those rows."
            )
        return np.sqrt(weights / weights.mean())

    def _effect(self, effect: FixedEffect) -> Effect:
        columns = [self._table.labels(name) for name in effect.groups]
        first, codes = distinct_rows(np.column_stack([column for column, _ in columns]))
        labels = ["^".join(names[column[row]] for column, names in columns) for row in first]
        trends = [self._table.frame[name].to_numpy(dtype=float) for name in effect.slopes]
        values = np.column_stack([np.ones(len(codes)), *(trend - trend.mean() for trend in trends)])
        return Effect(effect.name, codes, labels, values)

    def _build_design(self, parsed: ParsedFormula, names: list[str]) -> np.ndarray:
        """Split the design into slopes and controls; return each slope's field."""
        frame = self._table.frame

        def width(factor: Any) -> int:
            used = [] if factor.expr in names else variables_of(factor)
            labels = [n for n in used if factor.expr.startswith("C(") or frame[n].dtype.kind not in "fiub"]
            return max((frame[name].nunique() for name in labels), default=1)

        columns = sum(np.prod([float(width(factor)) for factor in term.factors]) for term in parsed.terms)
        advice = "Put variables with many levels after the bar, as fixed effects."
        check_size("A study", "cells in the matrix of controls", columns * len(frame), advice)

        design = model_matrix(self._table, parsed.terms, dict.fromkeys(names, 1.0))
        owners = np.full(design.shape[1], -1)
        for term, positions in design.model_spec.term_indices.items():
            for factor in term.factors:
                if factor.expr in names:
                    owners[positions] = names.index(factor.expr)
        values, labels = np.asarray(design, dtype=float), np.array(design.columns, dtype=object)
        self.modifiers, self.terms = values[:, owners >= 0], list(labels[owners >= 0])
        is_control = (owners < 0) & ~((labels == "Intercept") & bool(self.effects))
        controls, labels = values[:, is_control], labels[is_control]
        self.projection = Projection(self.effects, controls, self.root_weights)
        self.controls, self.control_names = (
            controls[:, self.projection.kept],
            list(labels[self.projection.kept]),
        )
        if dropped := [name for name in labels if name not in self.control_names]:
            self.log.warn(
                "Dropped controls that other controls or the fixed effects determine: "
                f"{first_few(dropped, 10)}."
            )
        return owners[owners >= 0]

    def _check_slopes(self) -> None:
        if self.degrees_of_freedom < 1:
            raise IdentificationError(
                f"There are {len(self)} rows in {self._table.name} for "
                f"{len(self) - self.degrees_of_freedom} coefficients. Use fewer controls or fixed effects."
            )
        if np.linalg.norm(self.residualize(self.y)) <= 1e-11 * np.linalg.norm(self.y):
            raise IdentificationError(
                f"{self.outcome} does not vary once controls and fixed effects are removed."
            )
        self.check_identified(self.regressors)

    def check_identified(self, regressors: np.ndarray) -> None:
        """Refuse slopes whose regressors the controls, fixed effects or other slopes determine."""
        scale = np.linalg.norm(regressors * self.root_weights[:, None], axis=0)
        kept = independent_columns(self.residualize(regressors), 0.01 * scale)[0]
        if absorbed := [term for index, term in enumerate(self.terms) if index not in kept]:
            raise IdentificationError(
                f"The slope of {first_few(absorbed)} is not identified: the fixed effects, controls or "
                "other slopes absorb all its variation. Use coarser effects; an effect for each place "
                "needs several periods."
            )

    def __len__(self) -> int:
        return len(self.y)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings raised so far, the fields' included."""
        return tuple(self.log.warnings)

    @property
    def notes(self) -> tuple[str, ...]:
        """Decisions made so far that need no action."""
        return tuple(self.log.notes)

    @property
    def field(self) -> Field:
        """The field, or the first of several."""
        return self.fields[0]

    @property
    def largest_period(self) -> int:
        """The most stations that any field has in one period."""
        return max(len(block) for field in self.fields for block in field.blocks)

    @property
    def dropped(self) -> int:
        """The number of rows dropped for missing values."""
        return self._table.dropped

    @property
    def degrees_of_freedom(self) -> int:
        """Rows less slopes, controls and independent fixed-effect levels."""
        return len(self) - self.projection.rank - len(self.terms)

    @property
    def kriged(self) -> pd.DataFrame:
        """Each field's Kriging mean at each row."""
        columns = {c.field.term: c.field.krige(c.sites)[c.sites.of_row] for c in self.covariates}
        return pd.DataFrame(columns, self.index)

    def regressors_from(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Build the slopes' columns from each field's values at its sites."""
        columns = self.modifiers.copy()
        for covariate, at_sites in zip(self.covariates, values, strict=True):
            columns[:, covariate.slopes] *= at_sites[covariate.sites.of_row, None]
        return columns

    @cached_property
    def regressors(self) -> np.ndarray:
        """The slopes' columns, with Kriged values for the fields."""
        return self.regressors_from([item.field.krige(item.sites) for item in self.covariates])

    def residualize(self, values: np.ndarray) -> np.ndarray:
        """Scale rows by their root weights, then remove fixed effects and controls."""
        return self.projection((values.T * self.root_weights).T)

    def loading(self, sites: Sites, modifier: np.ndarray | float) -> sparse.csr_array:
        """The (rows, sites) matrix that spreads site values over weighted rows, times `modifier`."""
        layout = (self.root_weights * modifier, sites.of_row, np.arange(len(self) + 1))
        return sparse.csr_array(layout, shape=(len(self), len(sites)))

    @cached_property
    def canonical_order(self) -> np.ndarray:
        """An order of the rows that does not depend on the order they came in."""
        keys = [*self.controls.T, *self.modifiers.T, *(effect.codes for effect in self.effects)]
        return np.lexsort([*keys, self.root_weights, self.y, self.covariates[0].sites.of_row])

    def only_covariate(self, method: str) -> Covariate:
        """The single covariate, for a method that cannot take several."""
        if len(self.covariates) > 1:
            raise InputError(
                f"{method} takes one misaligned covariate, and this study has {len(self.covariates)}. "
                "Krig-and-regress and the two-step bootstrap take several."
            )
        return self.covariates[0]

    def clusters(self, column: str | None, log: Log) -> Effect:
        """Group the rows by a column, warning if the groups are few."""
        if column is None:
            raise InputError("Name the column of clusters in cluster= (--cluster).")
        table = Table(self._table.source, "outcomes", log, self._table.missing)
        table.frame = table.frame.loc[self._table.frame.index]
        table.add_labels(column)
        table.refuse_missing()
        codes, labels = table.labels(column)
        if len(labels) < 2:
            raise InputError(f"Column {column!r} of {table.name} has one cluster; at least two are needed.")
        if len(labels) < FEW_CLUSTERS:
            log.warn(
                f"There are only {len(labels)} clusters in {column!r}; clustered intervals may be too short."
            )
        return Effect(column, codes, labels, np.ones((len(self), 1)))

    def __repr__(self) -> str:
        dropped = f" ({self.dropped:,} dropped)" if self.dropped else ""
        return (
            f"Study {self.formula}: {len(self):,} rows{dropped} at {len(self.covariates[0].sites):,} sites; "
            f"slopes {first_few(self.terms)}"
        )


def _check_linear(parsed: ParsedFormula, fields: Sequence[Field]) -> None:
    """Allow each field only as a plain factor: Kriging does not commute with other functions."""
    names = [field.term for field in fields]
    if len(set(names)) < len(names):
        raise InputError(f"Two fields have the same name, in {first_few(names)}. Rename a column.")
    advice = (
        "A function of a Kriged value is not the Kriged value of that function. Transform at the "
        "stations, in the field's formula, or use the latent builder: outcome_regression(..., basis=...)."
    )
    for term in parsed.terms:
        if sum(factor.expr in names for factor in term.factors) > 1:
            raise InputError(f"{term} multiplies two misaligned covariates. {advice}")
    for field in fields:
        # In a formula, rain**2 and rain:rain would silently mean rain.
        name = rf"(?<![\w.])`?{re.escape(field.term)}`?"
        if re.search(rf"{name}\s*(\*\*|\^|[:*]\s*{name}(?![\w.]))", parsed.right_text):
            raise InputError(f"The formula raises {field.term} to a power. {advice}")
        for factor in factors_of(parsed.terms):
            if factor.expr not in names and set(variables_of(factor)) & set(field.stations.variables):
                raise InputError(f"The formula has {factor.expr}, but the field is {field.term}. {advice}")
        if field.term not in [factor.expr for factor in factors_of(parsed.terms)]:
            raise InputError(
                f"The field {field.term} is not right of ~ in the study's formula. It goes by the name left "
                "of its own ~."
            )
