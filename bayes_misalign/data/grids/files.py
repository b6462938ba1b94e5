"""`read_grid`: from netCDF, Zarr or GeoTIFF to a lazy DataArray."""

import atexit
import importlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_misalign.core.errors import InputError, first_few
from bayes_misalign.core.options import check_choice, checked_keywords
from bayes_misalign.data.grids.axes import map_dimensions
from bayes_misalign.data.io.files import files_in, names_files

# A DataArray, a Dataset, or the paths of files.
GridLike: TypeAlias = Any
_TIFF_HEADS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_SUFFIXES = (".tif", ".tiff", ".nc", ".nc4", ".zarr")
_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
_DATE = re.compile(r"(?<!\d)((?:18|19|20|21)\d\d)[-._]?(0[1-9]|1[0-2])(?:[-._]?([0-3]\d))?(?!\d)")


def needs(module: str) -> Any:
    """Import a library of the grid extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'This grid needs {module}, of the "grid" extra: pip install ".[grid]" in a clone.'
        ) from error


def _is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zmetadata"))


def names_grid(source: Any) -> bool:
    """Whether this is a path with the ending of a grid."""
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in _SUFFIXES


def is_grid(source: Any) -> bool:
    """Whether this is such a path, or an xarray object."""
    return names_grid(source) or hasattr(source, "dims")


def _paths(source: Any) -> list[Path]:
    if isinstance(source, list | tuple):
        return [path for item in source for path in _paths(item)]
    path = Path(source).expanduser()
    if _is_zarr(path):
        return [path]
    if path.is_dir():
        if found := [own for own in sorted(path.iterdir()) if names_grid(own) and own.name[0] != "."]:
            return found
        raise InputError(f"{path} is a folder, and holds no netCDF, Zarr or GeoTIFF grid.")
    return files_in(source)


def _dates_in(texts: Sequence[Any]) -> pd.DatetimeIndex | None:
    """The dates in names such as chirps.1983.01.31, if each has one of its own."""
    found = [_DATE.search(str(text)) for text in texts]
    spelt = [f"{own[1]}-{own[2]}-{own[3] or '01'}" for own in found if own]
    dates = pd.to_datetime(spelt, format="%Y-%m-%d", errors="coerce")
    return dates if len(dates) == len(texts) and dates.is_unique and not dates.hasnans else None


def _open_tiff(path: Path, chunks: Any) -> Any:
    # GDAL otherwise picks its driver by content, and some drivers open other files or addresses.
    options = {"driver": "GTiff", "cache": False, "chunks": chunks}
    array = needs("rioxarray").open_rasterio(path.resolve(), mask_and_scale=True, **options)
    # GDAL prints errors if a file is still open when Python ends.
    atexit.register(array.close)
    names = array.attrs.get("long_name")
    if isinstance(names, tuple) and (dates := _dates_in(names)) is not None:
        del array.attrs["long_name"]
        array = array.rename(band="time").assign_coords(time=dates)
    return array


def _open(path: Path, chunks: Any) -> Any:
    import xarray as xr

    options: dict[str, Any] = {"decode_coords": "all", "decode_timedelta": False}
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
            options["engine"] = "h5netcdf" if head == b"\x89HDF" else "scipy"
        return xr.open_dataset(path, chunks=chunks, cache=False, **options)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"Could not read the grid {path}: {error}") from error


def open_variables(source: GridLike, chunks: Any = None) -> dict[str, Any]:
    """Every variable that runs over a map, by name, with several files joined in time."""
    if hasattr(source, "data_vars"):
        found = {str(name): item for name, item in source.data_vars.items() if map_dimensions(item)}
        if not found:
            raise InputError("The dataset has no variable that runs over longitude and latitude, or x and y.")
        # A projection is a variable of the dataset, which its arrays would lose.
        mappings = {name: item for name, item in source.data_vars.items() if _describes_projection(item)}
        return {name: item.assign_coords(mappings) for name, item in found.items()}
    if hasattr(source, "dims"):
        return {str(source.name or "value"): source}
    if not names_files(source):
        raise InputError(f"A grid is a DataArray or a file's path, not a {type(source).__name__}.")
    if len(paths := _paths(source)) == 1:
        return open_variables(_open(paths[0], chunks))
    needs("dask.array")
    parts = [open_variables(_open(path, chunks or "auto")) for path in paths]
    names = dict.fromkeys(name for part in parts for name in part)
    return {
        name: _in_sequence(
            [(path, part[name]) for path, part in zip(paths, parts, strict=True) if name in part]
        )
        for name in names
    }


def _describes_projection(item: Any) -> bool:
    return item.ndim == 0 and bool({"grid_mapping_name", "crs_wkt", "spatial_ref"} & set(item.attrs))


def _in_sequence(parts: Sequence[tuple[Path, Any]]) -> Any:
    """Files that each hold some of the dates; a file of one band may have its date in its name."""
    import xarray as xr

    paths, arrays = zip(*parts, strict=True)
    if len(arrays) == 1:
        return arrays[0]
    first = arrays[0]
    steps = [dim for dim in first.dims if dim not in (map_dimensions(first) or ())]
    along = max(steps, key=lambda dim: (first[dim].dtype.kind in "MO", first.sizes[dim]), default="band")
    try:
        whole = xr.concat(arrays, along, coords="minimal", compat="override", join="exact")
    except ValueError as error:
        raise InputError(
            f"{paths[0].name} and the other files do not have the same cells: {error}"
        ) from error
    if along != "band":
        return whole.sortby(along)
    if whole.sizes[along] == len(paths) and (dates := _dates_in([path.stem for path in paths])) is not None:
        return whole.rename(band="time").assign_coords(time=dates).sortby("time")
    return whole.assign_coords(band=1 + np.arange(whole.sizes[along]))


def unpacked(array: Any) -> Any:
    """Turn packed integers into their values and fill values into NaN, lazily."""
    import xarray as xr

    if not _PACKING & set(array.attrs):
        return array
    decoded = xr.decode_cf(array.to_dataset(name="grid"), decode_times=False, decode_timedelta=False)
    return decoded["grid"].rename(array.name)


def dated(array: Any, dates: Any) -> Any:
    """Label the bands; one date is the first of consecutive days."""
    steps = [dim for dim in array.dims if dim not in (map_dimensions(array) or ())]
    along = max(steps, key=array.sizes.get, default=None)
    count = array.sizes.get(along, 1)
    if np.ndim(dates) == 0:
        dates = _following(dates, count)
    index = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else pd.Index(dates)
    if len(index) != count:
        raise InputError(f"The grid has {count:,} bands, and dates= has {len(index):,}.")
    if along is None:
        return array.expand_dims(time=index)
    return (
        array.drop_vars(along, errors="ignore")
        .rename({along: "time"})
        .assign_coords(time=index.rename("time"))
    )


def _following(first: Any, count: int) -> pd.Index:
    """Consecutive years, months or days, by how the first is spelt."""
    text = str(first).removesuffix(" 00:00:00")
    if re.fullmatch(r"\d{4}", text):
        return pd.Index(int(text) + np.arange(count))
    if re.fullmatch(r"\d{4}-\d\d(-\d\d)?", text) and not pd.isna(pd.to_datetime(text, errors="coerce")):
        return pd.period_range(text, periods=count, freq="M" if len(text) == 7 else "D")
    raise InputError(f"The first band's date is written 1983, 1983-01 or 1983-01-01, not {first!r}.")


def chosen(variables: dict[str, Any], variable: str | None, wanted: str | None = None) -> Any:
    """The `variable`; or else the only one, or the one that goes by the `wanted` name."""
    if variable is not None:
        check_choice("variable of the grid", variable, variables)
        return variables[variable]
    if len(variables) > 1 and wanted not in variables:
        raise InputError(
            f"The grid has the variables {first_few(variables, 10)}. Choose one with read_grid(variable=) "
            "(--grid-variable)."
        )
    return variables[wanted] if wanted in variables else next(iter(variables.values()))


@checked_keywords
def read_grid(source: GridLike, *, variable: str | None = None, dates: Any = None, chunks: Any = None) -> Any:
    """Open a gridded product without reading its values.

    Parameters
    ----------
    source : path, folder, pattern, list of paths, DataArray or Dataset
        netCDF, Zarr or GeoTIFF. Several files are joined in time. Dates are taken from the names of a
        GeoTIFF's bands, or of files with one band each, where those have them.
    variable : str, optional
        Needed where a file has several.
    dates : sequence or str, optional
        A date or period for each band; or the first of consecutive days, months or years, written as
        "1983-01-01", "1983-01" or "1983".
    chunks : optional
        As in `xarray.open_dataset`. Values are then read through Dask.

    Returns
    -------
    xarray.DataArray
        Packed integers are unpacked, and fill values are NaN.
    """
    if chunks is not None:
        needs("dask.array")
    array = unpacked(chosen(open_variables(source, chunks), variable))
    return array if dates is None else dated(array, dates)
