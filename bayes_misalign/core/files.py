"""Writes that either finish or leave the earlier file whole."""

import os
import uuid
from pathlib import Path

from bayes_misalign.core.errors import StorageError

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, content: bytes | str) -> Path:
    """Write beside the target, flush to disk, then rename over it."""
    target = Path(path).expanduser()
    scratch = target.parent / f".{target.name}.{uuid.uuid4().hex[:8]}.tmp"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(scratch, "wb") as handle:
                handle.write(content.encode() if isinstance(content, str) else content)
                handle.flush()
                os.fsync(handle.fileno())
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(
            f"Could not write {target}: {error.strerror or error}. Any earlier file there is unchanged."
        ) from error
    return target
