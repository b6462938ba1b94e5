"""Writes that either finish or leave the earlier file whole."""

import os
import shutil
import uuid
from pathlib import Path

from bayes_misalign.core.errors import InputError, StorageError

PathLike = str | os.PathLike[str]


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
