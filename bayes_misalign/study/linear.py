"""A study's regression as plain numbers: what the estimators' arithmetic is given in place of the study."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayes_misalign.core.arrays import distinct_rows, mean_by
from bayes_misalign.core.errors import IdentificationError, InputError, Log, first_few
from bayes_misalign.core.projection import Effect, Projection, independent_columns
from bayes_misalign.data.formula.design import response
from bayes_misalign.data.formula.parser import ParsedFormula
from bayes_misalign.data.grids.grid import REACH
from bayes_misalign.data.table import Table
from bayes_misalign.field.checks import check_reach
from bayes_misalign.field.domain import Prediction, Sites
from bayes_misalign.field.exact import GridField
from bayes_misalign.field.kriged import Field, gauged
from bayes_misalign.study.features import FieldLag, exact
from bayes_misalign.study.imputation import Imputation
from bayes_misalign.study.rows import Recipe, build_effect
from bayes_misalign.study.terms import Terms


class Endogenous(NamedTuple):
    """The instrumented columns; and which of the fields' terms are `included` as regressors of their own."""

    names: list[str]
    values: np.ndarray
    included: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class LinearModel:
    """All of a regression but the fields' values. It knows no table, formula or field.

    Attributes
    ----------
    modifiers : (rows, slopes)
        What each slope multiplies its feature by.
    feature_of, cell_of : ndarray
        Each slope's feature, and each row's cell.
    projection : Projection
        Off the controls and fixed effects, for weighted rows.
    endogenous : Endogenous or None
        With it, the fields' `terms` are instruments, and the slopes are its own.
    """

    index: pd.Index
    y: np.ndarray
    offset: np.ndarray
    terms: list[str]
    modifiers: np.ndarray
    feature_of: np.ndarray
    cell_of: np.ndarray
    control_names: list[str]
    controls: np.ndarray
    effects: list[Effect]
    weight_column: str | None
    root_weights: np.ndarray
    mean_weight: float
    projection: Projection
    endogenous: Endogenous | None = None

    def __post_init__(self) -> None:
        for array in (self.y, self.offset, self.modifiers, self.controls, self.root_weights):
            array.flags.writeable = False

    def __len__(self) -> int:
        return len(self.y)

    @property
    def net(self) -> np.ndarray:
        """The outcome less its offsets, as a linear model takes it."""
        return self.y - self.offset

    @property
    def slopes(self) -> list[str]:
        """The names of the slopes that are estimated."""
        own = self.endogenous
        return self.terms if own is None else [*own.names, *itertools.compress(self.terms, own.included)]

    def structural(self, regressors: np.ndarray) -> np.ndarray:
        """Their columns, given those of the fields' terms."""
        own = self.endogenous
        return regressors if own is None else np.hstack([own.values, regressors[:, own.included]])

    @property
    def only_instruments(self) -> bool:
        """Whether no slope is a field's. Errors of Kriging then cost strength, and bring no bias."""
        return self.endogenous is not None and not self.endogenous.included.any()

    @property
    def degrees_of_freedom(self) -> int:
        """Rows less slopes, controls and independent fixed-effect levels."""
        return len(self) - self.projection.rank - len(self.slopes)

    def with_outcome(self, y: np.ndarray, weights: np.ndarray) -> "LinearModel":
        """Of another outcome, with the rows' weights multiplied."""
        product = self.root_weights**2 * weights
        root_weights = np.sqrt(product / product.mean())
        projection = Projection(self.effects, self.controls, root_weights)
        return replace(self, y=y.copy(), root_weights=root_weights, projection=projection)

    def regressors_from(self, values: np.ndarray) -> np.ndarray:
        """Build the slopes' columns from the features' values by cell."""
        return self.modifiers * values[:, self.feature_of][self.cell_of]

    def residualize(self, values: np.ndarray) -> np.ndarray:
        """Scale rows by their root weights, then remove fixed effects and controls."""
        return self.projection.of_unweighted(values)

    def surviving_share(self, pattern: np.ndarray) -> float:
        """How much of a column's variance the fixed effects and controls leave."""
        spread = (pattern - np.average(pattern, weights=self.root_weights**2)) * self.root_weights
        size = float(spread @ spread)
        return (
            float(np.sum(self.projection(spread) ** 2)) / size if size > 1e-20 * (pattern @ pattern) else 1.0
        )

    def loading(self, sites: Sites, modifier: np.ndarray | float) -> sparse.csr_array:
        """The (rows, sites) matrix that spreads site values over weighted rows, times `modifier`."""
        layout = (self.root_weights * modifier, sites.of_row, np.arange(len(self) + 1))
        return sparse.csr_array(layout, shape=(len(self), len(sites)))

    @cached_property
    def canonical_order(self) -> np.ndarray:
        """An order of the rows that does not depend on the order they came in."""
        keys = [*self.controls.T, *self.modifiers.T, *(effect.codes for effect in self.effects)]
        return np.lexsort([*keys, self.root_weights, self.y, self.cell_of])

    def check_identified(self, regressors: np.ndarray) -> None:
        """Refuse slopes whose regressors the controls, fixed effects or other slopes determine."""
        if (bad := ~np.isfinite(regressors).all(axis=0)).any():
            raise InputError(
                f"{self.terms[bad.argmax()]} has no finite expectation at some rows. Choose another function."
            )
        self._check_independent(self.terms, regressors)
        if self.endogenous is not None:
            self._check_independent(self.slopes, self.structural(regressors))

    def _check_independent(self, names: list[str], regressors: np.ndarray) -> None:
        scale = np.linalg.norm(regressors * self.root_weights[:, None], axis=0)
        kept = independent_columns(self.residualize(regressors), 0.01 * scale)[0]
        if absorbed := [term for index, term in enumerate(names) if index not in kept]:
            raise IdentificationError(
                f"The slope of {first_few(absorbed)} is not identified: the fixed effects, controls or "
                "other slopes absorb all its variation. Use coarser effects; an effect for each place "
                "needs several periods."
            )

    def check_estimable(self, outcome: str, table_name: str) -> None:
        """Refuse an outcome of which the controls and fixed effects leave nothing to explain."""
        if self.degrees_of_freedom < 1:
            raise IdentificationError(
                f"There are {len(self)} rows in {table_name} for {len(self) - self.degrees_of_freedom} "
                "coefficients. Use fewer controls or fixed effects."
            )
        if np.linalg.norm(self.residualize(self.net)) <= 1e-11 * np.linalg.norm(self.net):
            raise IdentificationError(f"{outcome} does not vary once controls and fixed effects are removed.")


def offset_of(parsed: ParsedFormula, table: Table) -> np.ndarray:
    """The sum of a formula's offsets."""
    return sum((response(table, factor) for factor in parsed.offsets), np.zeros(len(table)))


def _roles(parsed: ParsedFormula, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """Which of the design's columns are instrumented, and which are their instruments."""
    names = np.array(terms.design.names)
    endogenous, instruments = (
        np.array([column.term in own for column in terms.design.columns])
        for own in (parsed.endogenous, parsed.instruments)
    )
    if (bad := endogenous & (terms.feature_of >= 0)).any():
        raise InputError(f"{first_few(names[bad])} reads a field, and only a column can be instrumented.")
    if (bad := instruments & (terms.feature_of < 0)).any():
        raise InputError(
            f"The instrument {first_few(names[bad])} reads no field. Make it one with table_field."
        )
    if instruments.sum() < endogenous.sum():
        raise IdentificationError(
            f"{first_few(names[endogenous])} need {endogenous.sum()} instruments, and have "
            f"{instruments.sum()}."
        )
    return endogenous, instruments


def linear_model(
    recipe: Recipe, table: Table, terms: Terms, cell_of: np.ndarray, y: np.ndarray
) -> LinearModel:
    """Evaluate the terms at the rows, and drop the controls that others determine."""
    effects = [build_effect(table, effect) for effect in recipe.parsed.effects]
    weights = np.ones(len(table)) if recipe.weights is None else table.frame[recipe.weights].to_numpy()
    root_weights = np.sqrt(weights / weights.mean())
    values = terms.design.matrix(table)
    names = np.array(terms.design.names, dtype=object)
    is_slope = terms.feature_of >= 0
    instrumented, instruments = _roles(recipe.parsed, terms)
    endogenous = Endogenous(list(names[instrumented]), values[:, instrumented], ~instruments[is_slope])
    is_control = ~is_slope & ~instrumented & ~((names == "Intercept") & bool(effects))
    projection = Projection(effects, values[:, is_control], root_weights)
    kept = np.flatnonzero(is_control)[projection.kept]
    if dropped := [name for name in names[is_control] if name not in names[kept]]:
        table.log.warn(
            f"Dropped controls that other controls or the fixed effects determine: {first_few(dropped, 10)}."
        )
    return LinearModel(
        index=table.index,
        y=y.copy(),
        offset=offset_of(recipe.parsed, table),
        terms=list(names[is_slope]),
        modifiers=values[:, is_slope],
        feature_of=terms.feature_of[is_slope],
        cell_of=cell_of,
        control_names=list(names[kept]),
        controls=values[:, kept],
        effects=effects,
        weight_column=recipe.weights,
        root_weights=root_weights,
        mean_weight=float(weights.mean()),
        projection=projection,
        endogenous=endogenous if instrumented.any() else None,
    )


# What a study's effects take out of the fields, so that the same can be taken out at the gauges.

_LITTLE = 0.1


class Absorbed(NamedTuple):
    """Whether a regression takes out most of what lasts in a place, and most of what a period shares.

    Where a place's effect holds only for a spell, as under `area^month`, `spells` has each period's.
    """

    places: bool
    periods: bool
    spells: np.ndarray | None = None


def _means(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return mean_by(codes, values)[codes]


def _spells(effect: Effect, period: np.ndarray, count: int) -> np.ndarray | None:
    """The groups of periods that the effect's levels tie together; None if it is not one of place by time."""
    one_period = np.empty(len(effect.labels), dtype=period.dtype)
    one_period[effect.codes] = period
    tied_to = one_period[effect.codes]
    if (tied_to == period).all() or np.ptp(tied_to) == 0:
        return None
    ties = sparse.coo_array((np.ones(len(period), bool), (period, tied_to)), (count, count))
    group = connected_components(ties, directed=False)[1]
    has_outcomes = np.bincount(period, minlength=count) > 0
    found, own = np.unique(group[has_outcomes], return_inverse=True)
    if not 1 < len(found) < min(len(own), len(effect.labels)):
        return None
    # The gauges' other periods are cut into spells of the same length.
    spells = len(found) + np.arange(count) // round(len(own) / len(found))
    spells[has_outcomes] = own
    return spells


def absorbed(model: LinearModel, imputation: Imputation) -> Absorbed:
    """Ask the effects about each feature's own means, since coarse effects may take out a smooth pattern."""
    cells = imputation.cells
    if len(np.unique(cells.period)) == 1:
        return Absorbed(places=False, periods=True)

    def taken_out(pattern: np.ndarray) -> bool:
        return model.surviving_share(pattern[imputation.of_row]) < _LITTLE

    def left_of(pattern: np.ndarray) -> float:
        return float(np.sum(model.residualize(pattern[imputation.of_row]) ** 2))

    def only_local_is_left(column: np.ndarray, shared: np.ndarray) -> bool:
        """Months take out the seasons, and so most of what days share, yet leave the days' weather."""
        return taken_out(shared) and left_of(shared) < _LITTLE * left_of(column)

    columns = imputation.plain_values.T
    by_period = [_means(cells.period, column) for column in columns]
    by_place = [
        _means(cells.place, column - shared) for column, shared in zip(columns, by_period, strict=True)
    ]
    whole = Absorbed(
        places=any(map(taken_out, by_place)), periods=any(map(only_local_is_left, columns, by_period))
    )
    if not whole.places:
        return whole

    def holds_within(spells: np.ndarray) -> bool:
        codes = distinct_rows(np.column_stack([cells.place, spells[cells.period]]))[1]
        return any(
            taken_out(_means(codes, column - shared - lasting))
            for column, shared, lasting in zip(columns, by_period, by_place, strict=True)
        )

    period = cells.period[imputation.of_row]
    candidates = (_spells(effect, period, len(imputation.timeline)) for effect in model.effects)
    held = [own for own in candidates if own is not None and holds_within(own)]
    return whole._replace(spells=max(held, key=lambda own: len(np.unique(own)), default=None))


# Each field as a study reads it.


@dataclass(frozen=True, eq=False)
class Covariate:
    """A Kriged field, its position, the study's sites in it, and the positions of the slopes that read it."""

    index: int
    field: Field
    sites: Sites
    slopes: np.ndarray


def covariates_of(imputation: Imputation, feature_of: np.ndarray, log: Log) -> list[Covariate]:
    """One for each field that has gauges, once it is sure that the field reaches the rows."""
    found = []
    for index, field in gauged(imputation.fields).items():
        reads = np.array(
            [any(field_lag.field == index for field_lag in own.field_lags) for own in imputation.features]
        )
        found.append(Covariate(index, field, imputation.row_sites(index), np.flatnonzero(reads[feature_of])))
        check_reach(field, found[-1].sites, log)
    return found


def rows_without_values(imputation: Imputation, table: Table) -> np.ndarray:
    """Those that lag into a gap of an exact field, or meet one in a table. Any other gap is an error."""
    cells = imputation.cells
    lacking = np.zeros(len(cells), dtype=bool)
    for index, field in exact(imputation.fields).items():
        sites = cells.sites[index]
        if not (empty := np.isnan(field.mean_at(sites))).any():
            continue
        known = [
            Prediction.certain(np.where(empty, np.nan, 0.0) if k == index else np.zeros(len(own)))
            for k, own in enumerate(cells.sites)
        ]
        lacking |= imputation.reads_gaps(known)
        place = sites.places[1]
        never = (np.bincount(place, ~empty) == 0)[place]
        nearest = cells.site_of(imputation.nearest_lag(index))
        now = isinstance(field, GridField) and FieldLag(index, 0) in cells.listed
        if (refused := cells.average @ (empty if now else never)[nearest] > 0).any():
            periods = first_few((field.domain.periods[own] for own in np.unique(sites.period[empty])), 3)
            why = f"their cells, and all within {REACH} of them, are empty" + f" in {periods}" * bool(
                field.domain.period
            )
            why = why if isinstance(field, GridField) else "none of its places has their coordinates"
            rows = table.rows(refused[imputation.of_row])
            raise InputError(
                f"The field {field.term} has no value for rows {rows} of {table.name}: {why}. Remove those "
                "rows."
            )
    return lacking[imputation.of_row]
