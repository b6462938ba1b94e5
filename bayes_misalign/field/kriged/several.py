"""`fit_fields`: a field for each of several columns of one table."""

from typing import Any

import pandas as pd

from bayes_misalign.data.formula.parser import parse_formula
from bayes_misalign.data.io.files import names_files
from bayes_misalign.data.io.reading import read_cells
from bayes_misalign.data.tables.table import TableLike
from bayes_misalign.field.kriged.fitting import fit_field
from bayes_misalign.field.kriged.model import Field


def fit_fields(formula: str, stations: TableLike, **options: Any) -> list[Field]:
    """Fit a field to each variable left of the ``~``, as in ``"gdd + edd + rain ~ 1"``.

    A gauge may lack some of the variables: each field takes the rows that have its own.

    Parameters
    ----------
    formula : str
    stations : DataFrame, GeoDataFrame or path
    **options
        As in `fit_field`.

    Returns
    -------
    list of Field
        As `Study` takes it.
    """
    parsed = parse_formula(formula)
    table = read_cells(stations) if names_files(stations) else stations
    fields = []
    for factor, single in zip(parsed.left, parsed.split().values(), strict=True):
        own = table
        if isinstance(table, pd.DataFrame) and set(factor.variables) <= set(table.columns):
            absent = table[factor.variables].isna().any(axis=1)
            if absent.any() and not absent.all():
                own = table[~absent].copy()
                own.attrs["notes"] = [
                    *table.attrs.get("notes", []),
                    f"{absent.sum():,} rows have no {factor.expr}.",
                ]
        fields.append(fit_field(single, own, **options))
    return fields
