"""Saving and restoring a fitted field."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import Log, MisalignWarning
from bayes_misalign.core.files import PathLike
from bayes_misalign.core.limits import check_size
from bayes_misalign.core.netcdf import write_file
from bayes_misalign.data.geo.coordinates import Coordinates
from bayes_misalign.data.tables.table import Table
from bayes_misalign.field.covariance import BY_SCALE, FAMILIES, WEIGHTS, Covariance
from bayes_misalign.field.fit.likelihood import Fit
from bayes_misalign.field.stations.stations import Stations


def write_field(
    path: PathLike,
    stations: Stations,
    fits: Sequence[Fit],
    lasting: Fit | None,
    settings: Mapping[str, Any],
    likelihood_ratio: float | None,
    log: Log,
) -> Path:
    """Write the stations' columns and the estimates."""
    import xarray as xr

    table = stations.table
    variables = {}
    categories = {}
    for index, name in enumerate(table):
        column = table[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            categories[name] = column.cat.categories.tolist()
            column = column.cat.codes
        numeric = pd.api.types.is_numeric_dtype(column)
        # Columns are numbered because netCDF forbids some characters in names.
        variables[f"column_{index}"] = (
            "row",
            column.to_numpy() if numeric else np.array(list(map(str, column))),
        )
    metadata = {
        "columns": list(table),
        "categories": categories,
        "coordinates": asdict(stations.coordinates),
        "dropped": stations.dropped,
        "fits": [asdict(fit) for fit in fits],
        "lasting": lasting and asdict(lasting),
        "settings": settings,
        "likelihood_ratio": likelihood_ratio,
        "log": {"warnings": log.warnings, "notes": log.notes},
    }
    return write_file(path, "field", metadata, {"stations": xr.Dataset(variables)})


def _checked_fit(saved: Mapping[str, Any]) -> Fit:
    given: dict[str, Any] = saved["covariance"]
    covariance = Covariance(**given)
    covariance = replace(covariance, spans=tuple(covariance.spans), weights=tuple(covariance.weights))
    sizes = (covariance.sill, covariance.range, covariance.ratio, *covariance.spans, *covariance.weights)
    free = tuple(saved["free"])
    if (
        covariance.family not in (*FAMILIES, BY_SCALE)
        or {len(covariance.spans), len(covariance.weights)} != {len(WEIGHTS)}
        or not all(0 < size < math.inf for size in sizes)
        or not (
            0 <= covariance.nugget < math.inf and 0 < covariance.nu <= 50 and math.isfinite(covariance.angle)
        )
        or not set(free) <= {"sill", "range", "nugget", "nu", "angle", "ratio", *WEIGHTS}
    ):
        raise ValueError("its covariance is not a valid one")
    return Fit(
        covariance,
        free,
        np.array(saved["vcov"], dtype=float).reshape(len(free), len(free)),
        float(saved["loglik"]),
    )


def read_field(
    metadata: dict[str, Any], groups: dict[str, Any]
) -> tuple[Stations, list[Fit], Fit | None, dict[str, Any], float | None, Log]:
    """Rebuild what `write_field` was given, without fitting again."""
    saved = groups["stations"]
    settings = metadata["settings"]
    # Before format 5, a field did not say whether its form was the user's choice.
    usual = settings["covariance"] == "exponential" and bool(settings["nugget"])
    settings.setdefault(
        "by_scale", usual and not any(settings[key] for key in ("fixed", "anisotropy", "per_period"))
    )
    system = metadata["coordinates"]
    frame = pd.DataFrame({name: saved[f"column_{i}"].values for i, name in enumerate(metadata["columns"])})
    for name, labels in metadata["categories"].items():
        frame[name] = pd.Categorical.from_codes(frame[name], labels)
    coordinates = Coordinates(tuple(system["columns"]), system["geographic"], system["crs"])
    with warnings.catch_warnings():
        # The saved log already holds what the first reading of these stations warned of.
        warnings.simplefilter("ignore", MisalignWarning)
        frame.attrs["saved"] = True
        table = Table(frame, "stations", Log(), missing=[])
        for name in coordinates.columns:
            table.add_numbers(name)
        options = (
            settings.get("frequency"),
            settings.get("shared_trend", False),
            None,
            settings.get("grids"),
            settings.get("season"),
        )
        stations = Stations(settings["formula"], table, coordinates, settings["period"], True, *options)
    stations.dropped = metadata["dropped"]
    fits = list(map(_checked_fit, metadata["fits"]))
    lasting = metadata.get("lasting")
    if len(fits) not in (1, len(stations.blocks)):
        raise ValueError(f"it has {len(fits)} fits for {len(stations.blocks)} periods")
    if settings["approximation"] != "vecchia":
        largest = max(map(len, stations.blocks))
        check_size("A field", "stations in a period, with exact algebra", largest, "Fit it again.")
    lasting = lasting and _checked_fit(lasting)
    return stations, fits, lasting, settings, metadata["likelihood_ratio"], Log(**metadata["log"])
