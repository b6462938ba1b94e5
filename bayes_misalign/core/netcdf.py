"""The saved-file container: netCDF groups, plus JSON metadata under a format version."""

import json
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayes_misalign.core.errors import StorageError
from bayes_misalign.core.files import PathLike, write_atomically

FORMAT_VERSION = 1


def to_plain(value: Any) -> Any:
    """Copy nested settings into the types that JSON keeps unchanged."""
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)


def write_file(path: PathLike, content: str, metadata: Mapping[str, Any], groups: Mapping[str, Any]) -> Path:
    """Save xarray datasets and metadata atomically."""
    import xarray as xr

    attrs = {
        "bayes_misalign_format": FORMAT_VERSION,
        "bayes_misalign_content": content,
        "bayes_misalign_metadata": json.dumps(to_plain(metadata)),
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    try:
        with tempfile.TemporaryDirectory() as folder:
            scratch = Path(folder) / "content.nc"
            tree.to_netcdf(scratch, engine="h5netcdf")
            payload = scratch.read_bytes()
    except (OSError, RuntimeError) as error:
        raise StorageError(f"Could not write {path}: {error}. Any earlier file is unchanged.") from error
    return write_atomically(path, payload)


def read_file(path: PathLike) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """Return a saved file's kind of content, metadata and datasets."""
    import xarray as xr

    if not Path(path).expanduser().is_file():
        raise StorageError(f"There is no file {path}.")
    try:
        with xr.open_datatree(Path(path).expanduser(), engine="h5netcdf") as tree:
            attrs = dict(tree.attrs)
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise StorageError(f"{path} is not a readable netCDF file; it may be cut short: {error}") from error
    if "bayes_misalign_format" not in attrs:
        raise StorageError(f"{path} was not saved by bayes-misalign. Try arviz.from_netcdf.")
    if (version := int(attrs["bayes_misalign_format"])) > FORMAT_VERSION:
        raise StorageError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade bayes-misalign."
        )
    return attrs["bayes_misalign_content"], json.loads(attrs["bayes_misalign_metadata"]), groups
