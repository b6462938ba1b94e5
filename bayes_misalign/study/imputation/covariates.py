"""Each field as a study reads it."""

from dataclasses import dataclass

import numpy as np

from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.data.grids.grid import REACH
from bayes_misalign.data.tables.table import Table
from bayes_misalign.field.exact.model import GridField, exact
from bayes_misalign.field.kriged.checks import check_reach
from bayes_misalign.field.kriged.model import Field, gauged
from bayes_misalign.field.protocol import Prediction
from bayes_misalign.field.sites import Sites
from bayes_misalign.study.features.features import FieldLag
from bayes_misalign.study.imputation.imputation import Imputation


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
