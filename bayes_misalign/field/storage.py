"""Saving and restoring a fitted field."""

import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import Log, MisalignWarning
from bayes_misalign.core.files import PathLike
from bayes_misalign.core.netcdf import write_file
from bayes_misalign.data.coordinates import Coordinates
from bayes_misalign.data.tables import Table, label_of
from bayes_misalign.field.covariance import Covariance
from bayes_misalign.field.likelihood import Fit
from bayes_misalign.field.model import Field
from bayes_misalign.field.stations import Stations


def save_field(field: Field, path: PathLike) -> Path:
    """Write the stations' columns and the estimates."""
    import xarray as xr

    table, variables, categories = field.stations.table, {}, {}
    for index, name in enumerate(table):
        column = table[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            categories[name], column = column.cat.categories.tolist(), column.cat.codes
        numeric = pd.api.types.is_numeric_dtype(column)
        spell = label_of if name == field.stations.period else str
        # Columns are numbered because netCDF forbids some characters in names.
        variables[f"column_{index}"] = (
            "row",
            column.to_numpy() if numeric else np.array(list(map(spell, column))),
        )
    metadata = {
        "columns": list(table),
        "categories": categories,
        "coordinates": asdict(field.stations.coordinates),
        "dropped": field.stations.dropped,
        "fits": [asdict(fit) for fit in field.fits],
        "settings": field.settings,
        "likelihood_ratio": field.likelihood_ratio,
        "log": asdict(field.log),
    }
    return write_file(path, "field", metadata, {"stations": xr.Dataset(variables)})


def restore_field(metadata: dict[str, Any], groups: dict[str, Any]) -> Field:
    """Rebuild a field from a saved file's contents, without fitting again."""
    saved, settings, system = groups["stations"], metadata["settings"], metadata["coordinates"]
    frame = pd.DataFrame({name: saved[f"column_{i}"].values for i, name in enumerate(metadata["columns"])})
    for name, labels in metadata["categories"].items():
        frame[name] = pd.Categorical.from_codes(frame[name], labels)
    coordinates = Coordinates(tuple(system["columns"]), system["geographic"], system["crs"])
    with warnings.catch_warnings():
        # The saved log already holds what the first reading of these stations warned of.
        warnings.simplefilter("ignore", MisalignWarning)
        table = Table(frame, "stations", Log(), missing=[])
        for name in coordinates.columns:
            table.add_numbers(name)
        stations = Stations(settings["formula"], table, coordinates, settings["period"], replicates=True)
    stations.dropped = metadata["dropped"]
    fits = [
        Fit(
            Covariance(**fit["covariance"]),
            tuple(fit["free"]),
            np.reshape(fit["vcov"], (len(fit["free"]),) * 2),
            fit["loglik"],
        )
        for fit in metadata["fits"]
    ]
    return Field(stations, fits, settings, metadata["likelihood_ratio"], Log(**metadata["log"]))
