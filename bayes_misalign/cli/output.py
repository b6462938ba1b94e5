"""The one owner of what a command writes."""

import contextlib
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from bayes_misalign.core.errors import InputError, StorageError
from bayes_misalign.core.files import write_atomically

_EARLIER = "earlier-run"
# The folders that this command writes to, until it ends.
LOCKS = contextlib.ExitStack()


def is_same_file(first: Path, second: Path) -> bool:
    """By any link or spelling."""
    try:
        return os.path.samefile(first.expanduser(), second.expanduser())
    except OSError:
        return False


def paths_among(values: Iterable[Any]) -> Iterator[Path]:
    """The files that some flags name: as they are, in a folder or a pattern, or after NAME=."""
    from bayes_misalign.data.io.files import files_in

    for value in values:
        if isinstance(value, list | tuple):
            yield from paths_among(value)
        elif isinstance(value, Path) or (isinstance(value, str) and "." in value):
            with contextlib.suppress(InputError, OSError, ValueError, RuntimeError):
                yield from files_in(value if isinstance(value, Path) else value.rpartition("=")[2])


class Output:
    """A folder, and the files that this run will write there.

    With the first write, an earlier run's files of those names move to a folder below. So none stands beside
    new ones if the run is killed, and none is lost before its successor is whole.
    """

    def __init__(
        self, folder: Path, names: Iterable[str], inputs: Iterable[Path] = (), kept: Iterable[str] = ()
    ) -> None:
        """The files that are `kept` already hold what would be written."""
        self._kept = set(kept)
        self.folder = folder
        self._names = [name for name in names if name not in self._kept]
        self._begun = False
        for path in inputs:
            if any(
                is_same_file(path, own / name) for name in self._names for own in (folder, folder / _EARLIER)
            ):
                raise InputError(
                    f"{path} is an input, and the results would replace it. Choose another --out."
                )
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(
                f"--out {folder} is not a folder that can be written: {error.strerror}."
            ) from error
        key = hashlib.sha256(os.fsencode(folder.resolve())).hexdigest()[:16]
        try:
            LOCKS.enter_context(
                FileLock(
                    Path(tempfile.gettempdir(), f"bayes-misalign-{key}.lock"), timeout=0, is_singleton=True
                )
            )
        except Timeout:
            raise InputError(
                f"Another run is writing to {folder}. Wait for it, or choose another --out."
            ) from None

    def others(self, names: Iterable[str]) -> list[str]:
        """Which of these are in the folder, and are none of this run's."""
        return [
            name
            for name in names
            if name not in (*self._names, *self._kept) and (self.folder / name).exists()
        ]

    def _set_aside(self, name: str) -> None:
        path = self.folder / name
        if path.is_file():
            (self.folder / _EARLIER).mkdir(exist_ok=True)
            os.replace(path, self.folder / _EARLIER / name)

    def _succeed(self, earlier: Path, path: Path, write: Callable[[Path], Any]) -> None:
        """Write a file that takes over the mode of an earlier one, or goes through its link."""
        with tempfile.TemporaryDirectory(prefix=".", dir=self.folder) as folder:
            write(scratch := Path(folder) / path.name)
            if earlier.is_symlink():
                os.replace(earlier, path)
                write_atomically(path, scratch.read_bytes())
            else:
                shutil.copymode(earlier, scratch)
                os.replace(scratch, path)

    def write(self, name: str, write: Callable[[Path], Any]) -> None:
        """Have `write` make one of the files."""
        if name in self._kept:
            return
        path = self.folder / name
        earlier = self.folder / _EARLIER / name
        try:
            for other in () if self._begun else self._names:
                self._set_aside(other)
            self._begun = True
            if os.path.lexists(earlier) and not os.path.lexists(path):
                self._succeed(earlier, path, write)
            else:
                write(path)
        except OSError as error:
            raise (
                error if isinstance(error, StorageError) else StorageError(f"Could not write {path}: {error}")
            ) from error
        with contextlib.suppress(OSError):
            earlier.unlink(missing_ok=True)
            earlier.parent.rmdir()
