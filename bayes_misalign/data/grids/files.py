"""From netCDF, Zarr or GeoTIFF to lazy arrays."""

import atexit
import functools
import gzip
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import DataWarning, InputError, Log, check_size, first_few, require, warn
from bayes_misalign.core.options import check_choice
from bayes_misalign.core.storage import hdf5_as_it_is_now
from bayes_misalign.data.conventions import (
    conversion,
    interpreted,
    quantity_of,
    reach,
    unit_in_name,
    without_reach,
)
from bayes_misalign.data.grids.axes import map_dimensions
from bayes_misalign.data.grids.values import as_documented, converted, times_in
from bayes_misalign.data.io.files import files_in, names_files

# A DataArray, a Dataset, or the paths of files.
GridLike: TypeAlias = Any
_TIFF_HEADS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_SUFFIXES = (".tif", ".tiff", ".nc", ".nc4", ".zarr")
_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}


def needs(module: str) -> Any:
    """Import a library of the grid extra."""
    return require(module, "grid", f"This grid, which is read with {module},")


def _is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zmetadata"))


def names_grid(source: Any) -> bool:
    """Whether this is a path with the ending of a grid."""
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in _SUFFIXES


def is_grid(source: Any) -> bool:
    """Whether this is such a path, or an xarray object."""
    return names_grid(source) or hasattr(source, "dims")


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory:
    """Unpacked files are read lazily, so they stay until Python ends."""
    return tempfile.TemporaryDirectory(ignore_cleanup_errors=True)


def _unpacked(path: Path) -> list[Path]:
    """The grids in an archive, whatever its name says, or else the file itself."""
    with open(path, "rb") as file:
        head = file.read(2)
    if head not in (b"PK", b"\x1f\x8b"):
        return [path]
    folder = Path(tempfile.mkdtemp(dir=_scratch().name))
    try:
        if head != b"PK":
            with gzip.open(path) as packed, open(folder / path.stem, "wb") as plain:
                shutil.copyfileobj(packed, plain)
            return [folder / path.stem]
        with zipfile.ZipFile(path) as archive:
            members = [
                own
                for own in archive.infolist()
                if names_grid(own.filename) and "/." not in f"/{own.filename}"
            ]
            check_size(
                "A grid", "bytes in an archive", sum(own.file_size for own in members), "Unpack it first."
            )
            if found := sorted(Path(archive.extract(own, folder)) for own in members):
                return found
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"Could not unpack {path}: {error}") from error
    raise InputError(f"{path} holds no netCDF or GeoTIFF grid.")


def _paths(source: Any) -> list[Path]:
    if isinstance(source, list | tuple):
        return [path for item in source for path in _paths(item)]
    path = Path(source).expanduser()
    if _is_zarr(path):
        return [path]
    if not path.is_dir():
        return [own for file in files_in(source) for own in _unpacked(file)]
    listed = [own for own in sorted(path.iterdir()) if own.name[0] != "."]
    packed = [own for own in listed if own.suffix == ".zip" or (own.suffix == ".gz" and names_grid(own.stem))]
    if found := [own for own in listed if names_grid(own)] or packed:
        return _paths(found)
    raise InputError(f"{path} is a folder, and holds no netCDF, Zarr or GeoTIFF grid.")


def _open_tiff(path: Path, chunks: Any) -> Any:
    # GDAL otherwise picks its driver by content, and some drivers open other files or addresses.
    options = {"driver": "GTiff", "cache": False, "chunks": chunks}
    array = needs("rioxarray").open_rasterio(path.resolve(), mask_and_scale=True, **options)
    # GDAL prints errors if a file is still open when Python ends.
    atexit.register(array.close)
    names = array.attrs.get("long_name")
    if isinstance(names, tuple) and isinstance(dates := times_in(names)[1], pd.DatetimeIndex):
        del array.attrs["long_name"]
        array = array.rename(band="time").assign_coords(time=dates)
    return array


def _open(path: Path, chunks: Any) -> Any:
    import xarray as xr

    options: dict[str, Any] = {"decode_coords": "all", "decode_timedelta": False, "decode_times": False}
    try:
        if path.is_dir():
            needs("zarr")
            options |= {"engine": "zarr", "consolidated": False}
        else:
            with open(path, "rb") as file:
                head = file.read(4)
            if head in _TIFF_HEADS:
                return _open_tiff(path, chunks)
            if head not in (b"\x89HDF", b"CDF\x01", b"CDF\x02"):
                raise InputError(
                    f"{path} is not a netCDF, Zarr or GeoTIFF grid. Open it with xarray, and pass that."
                )
            options |= hdf5_as_it_is_now() if head == b"\x89HDF" else {"engine": "scipy"}
        return xr.open_dataset(path, chunks=chunks, cache=False, **options)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"Could not read the grid {path}: {error}") from error


def open_variables(source: GridLike, chunks: Any = None) -> dict[str, Any]:
    """Every variable that runs over a map, by name, with several files joined in time."""
    found = _variables(source, chunks).items()
    return {name: as_documented(own, str(own.attrs.get("history", ""))) for name, own in found}


def _variables(source: GridLike, chunks: Any = None) -> dict[str, Any]:
    if hasattr(source, "data_vars"):
        source = interpreted(source)
        found = {str(name): item for name, item in source.data_vars.items() if map_dimensions(item)}
        if not found:
            raise InputError("The dataset has no variable that runs over longitude and latitude, or x and y.")
        # A projection is a variable of the dataset, which its arrays would lose.
        mappings = {name: item for name, item in source.data_vars.items() if _describes_projection(item)}
        history = {"history": source.attrs["history"]} if "history" in source.attrs else {}
        return {name: item.assign_coords(mappings).assign_attrs(history) for name, item in found.items()}
    if hasattr(source, "dims"):
        return {
            str(source.name or "value"): interpreted(source.to_dataset(name="grid"))["grid"].rename(
                source.name
            )
        }
    if not names_files(source):
        raise InputError(f"A grid is a DataArray or a file's path, not a {type(source).__name__}.")
    if len(paths := _paths(source)) == 1:
        return _variables(_open(paths[0], chunks))
    needs("dask.array")
    parts = [_variables(_open(path, chunks or "auto")) for path in paths]
    names = dict.fromkeys(name for part in parts for name in part)
    # A list that is not in the order of the alphabet is in the user's own.
    own_order = isinstance(source, list | tuple) and list(map(str, source)) != sorted(map(str, source))
    pieces = (
        (name, {path: part[name] for path, part in zip(paths, parts, strict=True) if name in part})
        for name in names
    )
    return {name: _in_sequence(own, own_order) for name, own in pieces}


def _describes_projection(item: Any) -> bool:
    return item.ndim == 0 and bool({"grid_mapping_name", "crs_wkt", "spatial_ref"} & set(item.attrs))


def _joined(arrays: Sequence[Any], along: Any, name: str) -> Any:
    """In the unit of the first."""
    import xarray as xr

    unit = next((own.attrs["units"] for own in arrays if own.attrs.get("units")), None)
    if any(reach(own, along) is None for own in arrays):
        arrays = [without_reach(own, along) for own in arrays]
    options: dict[str, Any] = {"coords": "minimal", "compat": "override", "join": "exact"}
    try:
        whole = xr.concat(arrays, along, **options)
    except ValueError as error:
        raise InputError(f"{name} and the other files do not have the same cells: {error}") from error
    if all(own.attrs.get("units", unit) == unit for own in arrays):
        return whole
    # A file of one step cannot tell that step's length, so each is converted as a part of the whole.
    ends = np.cumsum([0, *(own.sizes.get(along, 1) for own in arrays)])
    as_each = {own.attrs.get("units", unit): own.attrs for own in arrays}
    wholes = {
        key: converted(whole.drop_attrs(deep=False).assign_attrs(attrs), str(unit), Log())
        for key, attrs in as_each.items()
    }
    pieces = zip(arrays, ends, ends[1:], strict=False)
    return xr.concat(
        [wholes[own.attrs.get("units", unit)][{along: slice(*span)}] for own, *span in pieces],
        along,
        **options,
    )


def _in_sequence(parts: dict[Path, Any], own_order: bool) -> Any:
    """Files that each hold some of the dates, or have a date or a number in their names."""
    paths = list(parts)
    first = parts[paths[0]]
    if len(parts) == 1:
        return first
    steps = [dim for dim in first.dims if dim not in (map_dimensions(first) or ())]
    if not steps and (
        dates := [name for name, own in first.coords.items() if not own.ndim and own.dtype.kind == "M"]
    ):
        steps = dates[:1]
        parts = {path: own.expand_dims(steps) for path, own in parts.items()}
    along = max(steps, key=lambda dim: (first[dim].dtype.kind in "MO", first[dim].size), default="band")
    if along != "band" and along in first.coords:
        return _joined(list(parts.values()), along, paths[0].name).sortby(along)
    stems = [path.stem for path in paths]
    times, labels = times_in(
        stems if len(set(stems)) == len(stems) else [path.with_suffix("") for path in paths]
    )
    if times is None and not own_order:
        warn(
            f"The names of {first_few((path.name for path in paths), 3)} tell no order in time, so they are "
            "taken in that of the alphabet. To give another, list the files.",
            DataWarning,
        )
    order = np.arange(len(paths)) if times is None or (own_order and labels is None) else np.argsort(times)
    arrays = [parts[paths[at]] for at in order]
    if labels is None or any(own.sizes.get(along, 1) > 1 for own in arrays):
        whole = _joined(arrays, along, paths[0].name)
        return whole.assign_coords({along: 1 + np.arange(whole.sizes[along])}).rename({along: "band"})
    dim = "time" if isinstance(labels, pd.DatetimeIndex) else "year"
    single = (own.squeeze(steps).drop_vars(along, errors="ignore") for own in arrays)
    return _joined(
        [own.expand_dims({dim: labels[[at]]}) for own, at in zip(single, order, strict=True)],
        dim,
        paths[0].name,
    )


def unpacked(array: Any) -> Any:
    """Turn packed integers into their values and fill values into NaN, lazily."""
    import xarray as xr

    if not _PACKING & set(array.attrs):
        return array
    decoded = xr.decode_cf(array.to_dataset(name="grid"), decode_times=False, decode_timedelta=False)
    return decoded["grid"].rename(array.name)


def chosen(variables: dict[str, Any], variable: str | None, wanted: str | None = None) -> Any:
    """The `variable`; or else the only one, or the one that goes by the `wanted` name or has its unit."""
    if variable is not None:
        check_choice("variable of the grid", variable, variables)
        return variables[variable]
    if (unit := unit_in_name(str(wanted))) and wanted not in variables:
        # Of an ERA5 file's rain and temperature, only one can be rain_mm.
        alike = [name for name, own in variables.items() if conversion(str(own.attrs.get("units")), unit)]
        wanted = (
            alike[0]
            if len(alike) == 1 and quantity_of(alike[0], variables[alike[0]].attrs["units"])
            else wanted
        )
    if len(variables) > 1 and wanted not in variables:
        raise InputError(
            f"The grid has the variables {first_few(variables, 10)}. Choose one with read_grid(variable=) "
            "(--grid-variable)."
        )
    return variables[wanted] if wanted in variables else next(iter(variables.values()))
