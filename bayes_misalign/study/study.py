"""The joined problem: outcomes, their formula, and the fields that they are regressed on."""

import ast
import copy
from collections.abc import Sequence
from dataclasses import dataclass, fields as dataclass_fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import DataWarning, IdentificationError, InputError, Log, first_few
from bayes_misalign.core.options import checked_keywords
from bayes_misalign.core.parallel import blas_threads
from bayes_misalign.data.codes import Missing
from bayes_misalign.data.design import add_variables, response
from bayes_misalign.data.formula import factors_of, parse_formula
from bayes_misalign.data.joining import join_places
from bayes_misalign.data.projection import Effect, Projection
from bayes_misalign.data.tables import Columns, Keys, Table, TableLike, column_names
from bayes_misalign.field.checks import check_reach
from bayes_misalign.field.model import Field
from bayes_misalign.field.sites import Sites
from bayes_misalign.study.effects import build_clusters, build_effect, informative_rows
from bayes_misalign.study.features import atoms_in
from bayes_misalign.study.gauges import Gauges
from bayes_misalign.study.imputation import Imputation
from bayes_misalign.study.linear import LinearModel
from bayes_misalign.study.support import Locator
from bayes_misalign.study.terms import Terms, field_factors
from bayes_misalign.study.timeline import build_timeline, period_option


@dataclass(frozen=True, eq=False)
class Covariate:
    """A field, the study's sites in it, and the positions of the slopes that read it."""

    field: Field
    sites: Sites
    slopes: np.ndarray


class Study(LinearModel):
    """Outcomes joined to one or more fields: the second stage's data.

    Parameters
    ----------
    formula : str
        Such as ``"height ~ rain:sex + I(rain**2) + lag(rain, 1) + age | district + year"``. A field
        enters under the name left of its own ``~``, or that of its variable, and any function of it
        stands for that function's expectation. Fixed effects follow the bar: ``district``,
        ``district^season``, or ``district[year]`` for a trend in each district.
    data : DataFrame, GeoDataFrame or path
    field : Field or list of Field
    lonlat, xy, period : optional
        Column names, where they differ from the stations'.
    places : DataFrame, GeoDataFrame or path, optional
        Points or polygons for the rows. Several may share a key, and are then averaged.
    on : str, list or dict, optional
        The key that both tables share; a dict gives its name in each.
    place_weights : str, optional
        A column of `places`, such as population. By default points count alike and polygons by area.
    displacement : float or str, optional
        A radius in the field's unit, or a column of radii, within which the sites were moved in a
        uniform direction by a uniform distance.
    weights : str, optional
        A column of survey weights.
    missing : list or dict, optional
        As in `fit_field`.

    Attributes
    ----------
    outcome : str
    terms, control_names : list of str
        The slopes on the fields, and the controls that were kept.
    y, offset, modifiers, controls : ndarray
        By row: the outcome, the offsets' sum, what each slope multiplies its feature by, and the controls.
    index : Index
        The labels of the rows that were kept.
    left_out : dict
        How many rows were left out, by reason, other than for missing values.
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
        period: Columns | None = None,
        places: TableLike = None,
        on: Keys | None = None,
        place_weights: str | None = None,
        displacement: float | str | None = None,
        weights: str | None = None,
        missing: Missing = None,
    ) -> None:
        fields: list[Field] = list(field) if isinstance(field, Sequence) else [field]
        if not fields or not all(isinstance(item, Field) for item in fields):
            raise InputError("field must be what fit_field returns, or a list of such fields.")
        parsed = self.parsed = parse_formula(formula)
        if len(parsed.left) > 1:
            raise InputError(
                "A study has one outcome. For several, use Study.for_outcomes; for a sum, I(a + b)."
            )
        for option, value in (("weights", weights), ("place_weights", place_weights)):
            if not isinstance(value, str | None):
                raise InputError(f"{option} takes the name of a column, not a {type(value).__name__}.")
        self.formula, self.fields, self.weight_column = formula, fields, weights
        self.outcome: str = parsed.left[0].expr
        self.log, self._trees = Log().inherit(*(item.log for item in fields)), field_factors(parsed, fields)
        self.left_out: dict[str, int] = {}
        self.period = column_names("period", period) or None
        self.placing: dict[str, Any] = {
            "lonlat": lonlat,
            "xy": xy,
            "place_weights": place_weights,
            "displacement": displacement,
        }
        self.placing = copy.deepcopy(self.placing | {"on": on})

        table = Table(data, "outcomes", self.log, missing)
        keys, like = join_places(table, places, on), fields[0].stations.coordinates
        self._locator = Locator.take(table, like, (lonlat, xy), keys, place_weights, displacement)
        self.coordinates = self._locator.coordinates
        self._take_columns(table)
        self._assemble(table)

    @classmethod
    def for_outcomes(
        cls, formula: str, data: TableLike, field: Field | Sequence[Field], **options: Any
    ) -> dict[str, "Study"]:
        """Make one study for each outcome of ``"height + schooling ~ ..."``; they share the Kriging."""
        return {
            name: cls(single, data, field, **options)
            for name, single in parse_formula(formula).split().items()
        }

    def _take_columns(self, table: Table) -> None:
        parsed = self.parsed
        numbers = [name for factor in (*parsed.left, *parsed.offsets) for name in factor.variables]
        numbers += [name for effect in parsed.effects for name in effect.slopes]
        for name in numbers + column_names("weights", self.weight_column):
            table.add_numbers(name)
        add_variables(table, [factor for factor in factors_of(parsed.terms) if factor not in self._trees])
        for item in self.fields:
            item.stations.add_site_columns(table, period_option(self.fields, item, self.period))
            if any(table.has(name) for name in item.stations.variables):
                self.log.note(f"{item.term} comes from the stations; the outcomes' own column is not used.")
        for name in (name for effect in parsed.effects for name in effect.groups):
            table.add_labels(name)
        table.drop_missing()
        if self.weight_column is not None:
            weights = table.frame[self.weight_column].to_numpy()
            if (weights < 0).any():
                raise InputError(
                    f"The weights in column {self.weight_column!r} of {table.name} must be positive, but are "
                    f"not in rows {table.rows(weights < 0)}. Remove those rows."
                )
            self._leave_out(table, weights > 0, "zero_weight", "have zero weight")

    def _leave_out(self, table: Table, kept: np.ndarray, key: str, reason: str, warn: bool = False) -> None:
        if kept.all():
            return
        if not kept.any():
            raise IdentificationError(
                f"The slope of {first_few(f.expr for f in self._trees)} is not identified: all rows of "
                f"{table.name} {reason}."
            )
        message = f"Left out {(~kept).sum():,} rows of {table.name} that {reason} (rows {table.rows(~kept)})."
        self.log.warn(message, DataWarning) if warn else self.log.note(message)
        self.left_out = self.left_out | {key: self.left_out.get(key, 0) + int((~kept).sum())}
        table.keep(kept)

    def _assemble(self, table: Table) -> None:
        parsed, self.table = self.parsed, table
        self.cache: dict[str, Any] = {}
        atoms = list(dict.fromkeys(atom for tree in self._trees.values() for atom in atoms_in(tree)))
        timeline, periods = build_timeline(table, self.fields, atoms, self.period)
        kept = timeline.complete[periods]
        lacking = first_few(timeline.calendar.labels[t] for t in np.unique(periods[~kept]))
        self._leave_out(table, kept, "lag", f"lag into a period without readings, from {lacking}", warn=True)
        self.effects = [build_effect(table, effect) for effect in parsed.effects]
        if not (informative := informative_rows(self.effects, len(table))).all():
            names = first_few(effect.name for effect in self.effects)
            self._leave_out(table, informative, "singleton", f"are alone in a fixed effect ({names})")
            self.effects = [build_effect(table, effect) for effect in parsed.effects]

        self.index, self.y = table.index, response(table, parsed.left[0])
        self.offset = sum((response(table, factor) for factor in parsed.offsets), np.zeros(len(table)))
        weights = (
            np.ones(len(table)) if self.weight_column is None else table.frame[self.weight_column].to_numpy()
        )
        self.mean_weight = float(weights.mean())
        self.root_weights = np.sqrt(weights / self.mean_weight)
        support, self.gauges = self._locator.support(table, self.fields), Gauges.of(self.fields, timeline)
        terms = self.encoding = Terms.fit(parsed, self._trees, table, self.gauges)
        self.imputation = Imputation(
            self.fields, terms.features, terms.evaluator, support, timeline, periods[kept][informative]
        )
        self.cell_of = self.imputation.of_row
        self._split_design(terms.design.matrix(table))
        self.covariates = []
        for index, item in enumerate(self.fields):
            reads = np.array(
                [any(atom.field == index for atom in feature.atoms) for feature in terms.features]
            )
            self.covariates.append(
                Covariate(item, self.imputation.row_sites(index), np.flatnonzero(reads[self.feature_of]))
            )
            check_reach(item, self.covariates[-1].sites, self.log)
        with blas_threads(self.largest_period):
            self.regressors = self.regressors_from(self.imputation.values)
            self._check_slopes()

    def _split_design(self, values: np.ndarray) -> None:
        owners, labels = self.encoding.feature_of, np.array(self.encoding.design.names, dtype=object)
        self.modifiers, self.terms, self.feature_of = (
            values[:, owners >= 0],
            list(labels[owners >= 0]),
            owners[owners >= 0],
        )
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

    def _check_slopes(self) -> None:
        if self.degrees_of_freedom < 1:
            raise IdentificationError(
                f"There are {len(self)} rows in {self.table.name} for "
                f"{len(self) - self.degrees_of_freedom} coefficients. Use fewer controls or fixed effects."
            )
        if np.linalg.norm(self.residualize(self.net)) <= 1e-11 * np.linalg.norm(self.net):
            raise IdentificationError(
                f"{self.outcome} does not vary once controls and fixed effects are removed."
            )
        self.check_identified(self.regressors)

    def restricted(self, kept: np.ndarray, key: str, reason: str) -> "Study":
        """A study of some of the rows; `reason` says what the others do."""
        other = object.__new__(Study)
        other.__dict__ = {name: value for name, value in self.__dict__.items() if not hasattr(Study, name)}
        other.log = Log().inherit(self.log)
        table = self.table.copy(other.log)
        other._leave_out(table, kept, key, reason)
        other._assemble(table)
        return other

    @cached_property
    def linear(self) -> LinearModel:
        """The regression's numbers alone, without the tables and fields."""
        return LinearModel(*(getattr(self, item.name) for item in dataclass_fields(LinearModel)))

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

    @cached_property
    def absorbs(self) -> tuple[bool, bool]:
        """Whether the effects take out most of what lasts in a place, and most of what a period shares."""
        imputation, cells = self.imputation, self.imputation.cells
        if len(np.unique(cells.period)) == 1:
            return False, True
        first, found = imputation.values[:, 0], []
        for codes, other in ((cells.unit, cells.period), (cells.period, cells.unit)):
            own = first - (np.bincount(other, first) / np.maximum(np.bincount(other), 1))[other] * (
                codes is cells.unit
            )
            means = (np.bincount(codes, own) / np.maximum(np.bincount(codes), 1))[codes]
            found.append(self.surviving_share(means[imputation.of_row]) < 0.1)
        return found[0], found[1]

    @property
    def obstacle(self) -> str | None:
        """What keeps the study from being one field, as it is, at points; None if nothing does."""
        if len(self.fields) > 1:
            return f"takes one misaligned covariate, and this study has {len(self.fields)}"
        for feature in self.imputation.features:
            if not isinstance(feature.tree, ast.Name) or feature.atoms[0].lag:
                return f"takes {self.field.term} only as it is, alone or times columns, not {feature.name}"
        if len(self.imputation.features) > 1:
            return f"takes {self.field.term} under one name"
        return (
            None
            if self.imputation.support.pointlike
            else "takes outcomes at points, not areas or displaced sites"
        )

    def only_covariate(self, method: str) -> Covariate:
        """The single covariate, for a method that needs a plain one."""
        if self.obstacle:
            raise InputError(
                f"{method} {self.obstacle}. Krig-and-regress (krige_and_regress) and the two-step bootstrap "
                "take this study."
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
            f"Study {self.formula}: {len(self):,} rows{dropped} at {len(self.imputation.cells):,} sites; "
            f"slopes {first_few(self.terms)}"
        )
