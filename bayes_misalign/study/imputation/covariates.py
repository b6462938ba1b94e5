"""Each field as a study reads it."""

from dataclasses import dataclass

import numpy as np

from bayes_misalign.core.errors import InputError, Log, first_few
from bayes_misalign.data.grids.grid import REACH
from bayes_misalign.data.tables.table import Table
from bayes_misalign.field.exact.model import exact
from bayes_misalign.field.kriged.checks import check_reach
from bayes_misalign.field.kriged.model import Field, gauged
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


class EmptyPeriods(InputError):
    """The field at `index` has no value at any of the rows' places in some `periods`."""

    index: int
    periods: np.ndarray


def check_grids_have_values(imputation: Imputation, table: Table) -> None:
    """Name the rows that read an exact grid where it is empty."""
    cells = imputation.cells
    for index, field in exact(imputation.fields).items():
        sites = cells.sites[index]
        if not (empty := np.isnan(field.mean_at(sites))).any():
            continue
        lags = [field_lag for field_lag in imputation.timeline.reads if field_lag.field == index]
        lacking = (cells.average @ np.any([empty[cells.site_of(own)] for own in lags], axis=0) > 0)[
            imputation.of_row
        ]
        labels = first_few((field.domain.periods[period] for period in np.unique(sites.period[empty])), 3)
        error = EmptyPeriods(
            f"The grid {field.term} has no value for rows {table.rows(lacking)} of {table.name}: their "
            f"cells, and all within {REACH} of them, are empty"
            + f" in {labels}" * bool(field.domain.period)
            + ". Remove those rows."
        )
        # Only a lag may step over an empty period.
        own = sites.period[cells.site_of(FieldLag(index, 0))] if FieldLag(index, 0) in lags else []
        error.index = index
        error.periods = np.setdiff1d(sites.period[empty], np.r_[sites.period[~empty], own]).astype(int)
        raise error
