"""A gridded product, or a column, taken for a field's true value."""

from collections.abc import Mapping

import numpy as np

from bayes_misalign.core.arrays import distinct_rows
from bayes_misalign.core.errors import DataWarning, InputError, Log, first_few
from bayes_misalign.core.options import check_choice
from bayes_misalign.field.domain import Prediction
from bayes_misalign.field.kriged import Field
from bayes_misalign.field.products import like_readings
from bayes_misalign.study.features import FieldLag
from bayes_misalign.study.study import Study
from bayes_misalign.study.trends import FromGrid, Source, in_periods

# Beyond this ratio of sizes at the gauges, the product is taken to be in another unit.
_OTHER_UNIT = 5.0


def raw_readings(field: Field) -> np.ndarray:
    """The readings before any transform, as a product gives them."""
    stations = field.stations
    variable = stations.transform.variable
    return stations.table[variable].to_numpy(float) if variable else stations.values


def product_at_gauges(field: Field, name: str, study: Study | None = None) -> np.ndarray | None:
    """A product's value at each reading, or NaN; None if the gauges do not have it."""
    stations = field.stations
    grids = field.grids if study is None else study.recipe.grids
    if name in stations.trend_variables and stations.table[name].dtype.kind == "f":
        return stations.table[name].to_numpy()
    if name in grids:
        return like_readings(stations.as_points(Log()), grids[name], field.stations.variables[0])[1]
    return None


def product_names(field: Field, study: Study | None = None) -> list[str]:
    """The variables that may be products for a field: those of its trend that change, and unused grids."""
    stations = field.stations
    grids = field.grids if study is None else study.recipe.grids
    steady = {
        name
        for column, changes in zip(stations.design.columns, stations.columns.changing, strict=True)
        for factor, _ in column.parts
        for name in factor.variables
        if not changes
    }
    names = [
        name
        for name in stations.trend_variables
        if name not in steady and stations.table[name].dtype.kind == "f"
    ]
    return names or [name for name, grid in grids.items() if grid.calendar is not None]


def chosen_products(study: Study, product: str | Mapping[str, str] | None) -> list[str]:
    """One name for each field."""
    fields = study.kriged_fields("Comparing a product with the truth")
    terms = [field.term for field in fields]
    if isinstance(product, str) and len(terms) == 1:
        return [product]
    if not isinstance(product, Mapping | None):
        raise InputError(
            f'Give the name of a product, or one for each field, as in {{"{terms[0]}": "name"}}.'
        )
    for term in (given := dict(product or {})):
        check_choice("field", term, terms)
    for field in (field for field in fields if field.term not in given):
        if len(found := product_names(field, study)) != 1:
            raise InputError(
                f"Name the grid or column that stands for {field.term} (--product)."
                + f" The study has {first_few(found)}." * bool(found)
            )
        given[field.term] = found[0]
    return [given[term] for term in terms]


def _source(study: Study, index: int, name: str) -> Source | None:
    recipe = study.recipe
    field = study.covariates[index].field
    if name in recipe.sources[index] or name not in recipe.grids:
        return recipe.sources[index].get(name)
    product = like_readings(field.stations.as_points(Log()), recipe.grids[name], field.stations.variables[0])[
        0
    ]
    return FromGrid.of(product, field.stations, recipe.placing.density)


def _from_rows(study: Study, index: int, name: str) -> np.ndarray:
    """A column of the outcomes as a source would give it. Rows that were left out still serve for lags."""
    rows = study.all_rows
    table = study.all_rows.table.copy(Log())
    if not table.has(name) and not (table.places and table.places.has(name)):
        known = first_few(study.recipe.grids) or "none"
        raise InputError(f"{name!r} is no grid of the study ({known}), and no column of {table.name}.")
    table.add_numbers(name)
    table.refuse_missing()
    position = rows.timeline.positions[FieldLag(index, 0)][rows.period]
    table_of_values = np.full(
        (len(rows.support), len(study.covariates[index].field.stations.calendar) + 1), np.nan
    )
    table_of_values[rows.support.of_row, position] = table.frame[name]
    own = study.rows.support
    place = np.zeros(len(own), dtype=int)
    place[own.of_row] = rows.support.of_row[table.frame.index.get_indexer(study.table.frame.index)]
    return np.repeat(table_of_values[place, :-1], np.diff(own.weights.indptr), axis=0)


def _warn_of_unit(field: Field, name: str, study: Study, log: Log) -> None:
    if (values := product_at_gauges(field, name, study)) is None:
        return
    both = np.isfinite(values)
    ours = np.abs(raw_readings(field)[both]).mean()
    theirs = np.abs(values[both]).mean()
    if max(ours, theirs) > _OTHER_UNIT * min(ours, theirs):
        log.warn(
            f"At the gauges, {name} is typically {theirs:.3g} and the readings {ours:.3g}, so it may be in "
            "another unit. Its slope is then in that unit too.",
            DataWarning,
        )


def _at_entries(study: Study, index: int, name: str, row: np.ndarray) -> dict[FieldLag, np.ndarray]:
    """A product at the points of some rows, for each field lag of one field."""
    rows = study.rows
    source = _source(study, index, name)
    values = _from_rows(study, index, name) if source is None else source.at(rows.support, rows.table)
    spread = rows.support.weights[rows.support.of_row[row]]
    owner = np.repeat(row, np.diff(spread.indptr))
    found = {}
    for field_lag in (field_lag for field_lag in rows.timeline.reads if field_lag.field == index):
        position = rows.timeline.positions[field_lag][rows.period]
        found[field_lag] = in_periods(values, spread.indices, position[owner])
        if source is None and not field_lag.lag:
            found[field_lag] = _column(study, name)[owner]
        if (empty := np.isin(np.arange(len(rows)), owner[np.isnan(found[field_lag])])).any():
            raise (
                source.lacking(rows.table, empty, position)
                if source
                else InputError(
                    f"Rows {rows.table.rows(empty)} lag into a period in which no row gives their place's "
                    f"{name}. Give it as a grid, or remove those rows."
                )
            )
    return found


def _column(study: Study, name: str) -> np.ndarray:
    table = study.table.copy(Log())
    table.add_numbers(name)
    return table.frame[name].to_numpy()


def features_from_products(study: Study, names: list[str], log: Log) -> np.ndarray:
    """The features by row, were each field's named product its true value."""
    imputation = study.imputation
    support = study.rows.support
    columns = [_column(study, name) for k, name in enumerate(names) if _is_column(study, k, name)]
    first, of_row = distinct_rows(np.column_stack([imputation.of_row, *columns]))
    predictions = {}
    for index, (field, name) in enumerate(zip(study.kriged_fields("A product"), names, strict=True)):
        _warn_of_unit(field, name, study, log)
        transform = field.stations.transform
        for field_lag, values in _at_entries(study, index, name, first).items():
            own = transform(values) if transform.variable else values
            if not np.isfinite(own).all():
                raise InputError(
                    f"{field.term} has no value where {name} is {values[~np.isfinite(own)][0]:g}. Fit the "
                    "field with log1p or sqrt."
                )
            predictions[field_lag] = Prediction.certain(own)
    spread = support.weights[support.of_row[first]]
    at_points = imputation.features_at(predictions.__getitem__) * spread.data[:, None]
    return np.add.reduceat(at_points, spread.indptr[:-1])[of_row]


def _is_column(study: Study, index: int, name: str) -> bool:
    return (
        name not in study.recipe.sources[index] and name not in study.recipe.grids and study.table.has(name)
    )
