"""Saving: safe writes, and the container of saved files."""

import copy
import io
import json
import math
import os
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bayes_misalign.core.arrays import to_plain
from bayes_misalign.core.errors import InputError, StorageError

# Writes that either finish or leave the earlier file whole.

PathLike = str | os.PathLike[str]


def hdf5_as_it_is_now() -> dict[str, Any]:
    """Options under which xarray opens a file anew, though one that it has replaced is still open."""
    from xarray.backends.locks import HDF5_LOCK

    # Handles are shared by path only under that very object. A copy holds the same lock.
    return {"engine": "h5netcdf", "lock": copy.copy(HDF5_LOCK)}


def write_atomically(path: PathLike, content: bytes | str) -> Path:
    """Write beside the target, flush to disk, then rename over it, keeping its mode and any link to it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A file is written to a path, not to a {type(path).__name__}.")
    given = Path(path).expanduser()
    target = Path(os.path.realpath(given))
    scratch = target.parent / f".{target.name}.{uuid.uuid4().hex[:8]}.tmp"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(scratch, "wb") as handle:
                if target.exists():
                    shutil.copymode(target, scratch)
                handle.write(content.encode() if isinstance(content, str) else content)
                handle.flush()
                os.fsync(handle.fileno())
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(
            f"Could not write {given}: {error.strerror or error}. Any earlier file there is unchanged."
        ) from error
    return given


# The saved-file container: netCDF groups, plus JSON metadata under a format version.

FORMAT_VERSION = 5
# We write no compression, so honest arrays are never much larger than their file.
_MOST_EXPANSION = 200


def write_file(path: PathLike, content: str, metadata: Mapping[str, Any], groups: Mapping[str, Any]) -> Path:
    """Save xarray datasets and metadata atomically."""
    import xarray as xr

    attrs = {
        "bayes_misalign_format": FORMAT_VERSION,
        "bayes_misalign_content": content,
        "bayes_misalign_metadata": json.dumps(to_plain(metadata)),
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    # In memory, since HDF5 may bring the process down if a write to a disk fails.
    payload = io.BytesIO()
    tree.to_netcdf(payload, engine="h5netcdf")
    return write_atomically(path, payload.getvalue())


def _text_size(dataset: Any, room: int) -> int:
    """What labels take once each is padded to the longest, found without holding more than `room`."""
    if dataset.dtype.kind != "O" or not dataset.shape or not dataset.size:
        return 0
    size = 0
    step = max(1, 100 * len(dataset) // dataset.size)
    for start in range(0, len(dataset), step):
        size = max(size, 4 * dataset.size * max(map(len, dataset[start : start + step].ravel())))
        if size > room:
            break
    return size


def _check_contents(path: Path) -> None:
    """Refuse arrays that are larger than the file could hold, or that point into other files."""
    import h5py

    room = _MOST_EXPANSION * path.stat().st_size
    with h5py.File(path, "r") as file:
        groups = [file]
        seen = set()
        while groups:
            group = groups.pop()
            for name in group:
                if not isinstance(group.get(name, getlink=True), h5py.HardLink) or group[name].id in seen:
                    raise StorageError(f"{path} holds a link, {name!r}, which no saved result does.")
                seen.add((item := group[name]).id)
                if isinstance(item, h5py.Group):
                    groups.append(item)
                elif isinstance(item, h5py.Dataset):
                    room -= math.prod(item.shape or ()) * item.dtype.itemsize
                    if (
                        room < 0
                        or item.external
                        or item.is_virtual
                        or (room := room - _text_size(item, room)) < 0
                    ):
                        raise StorageError(
                            f"{path} is damaged: {name!r} claims data that the file does not hold."
                        )


def read_file(path: PathLike) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """Return a saved file's kind of content, metadata and datasets."""
    import xarray as xr

    if not isinstance(path, str | os.PathLike) or not Path(path).expanduser().is_file():
        raise StorageError(f"There is no file {path}.")
    try:
        _check_contents(Path(path).expanduser())
        with xr.open_datatree(Path(path).expanduser(), **hdf5_as_it_is_now()) as tree:
            attrs = dict(tree.attrs)
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    except StorageError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError, TypeError) as error:
        raise StorageError(f"{path} is not a readable netCDF file; it may be cut short: {error}") from error
    if "bayes_misalign_format" not in attrs:
        raise StorageError(f"{path} was not saved by bayes-misalign. Try arviz.from_netcdf.")
    try:
        if (version := int(attrs["bayes_misalign_format"])) > FORMAT_VERSION:
            raise StorageError(
                f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
                "Upgrade bayes-misalign."
            )
        return str(attrs["bayes_misalign_content"]), json.loads(attrs["bayes_misalign_metadata"]), groups
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise StorageError(f"{path} is damaged: its description cannot be read ({error}).") from error
