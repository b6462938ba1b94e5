"""Finished runs, kept so that an experiment can resume."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import joblib

from bayes_misalign.core.errors import InputError, StorageError
from bayes_misalign.core.files import PathLike, write_atomically
from bayes_misalign.study.study import Study


class Result(TypedDict):
    """One slope of one fit, the warnings that were `said`, and whether the `joint` region covered."""

    term: str
    truth: float
    estimate: float
    se: float
    lower: float
    upper: float
    said: list[str]
    joint: NotRequired[bool]


class Record(TypedDict):
    """One method on one run of a design."""

    design: str
    method: str
    run: int
    results: list[Result]
    failure: NotRequired[str]


class Journal:
    """Finished runs, one line each, so that an interrupted experiment goes on where it stopped.

    Without a folder they are only kept in memory.
    """

    def __init__(
        self, folder: Path | None = None, experiment: str = "", identity: Mapping[str, Any] | None = None
    ) -> None:
        self.path = folder and folder.expanduser() / f"{experiment}.jsonl"
        self.records: dict[tuple[str, str, int], Record] = {}
        if self.path is None:
            return
        self._header = header = json.dumps(dict(identity or {}), sort_keys=True)
        if not self.path.exists() or not self.path.stat().st_size:
            write_atomically(self.path, header + "\n")
        text = self.path.read_text()
        first, *lines = text[: text.rfind("\n") + 1].splitlines() or [""]
        if first != header:
            raise InputError(f"{self.path} holds runs made with {first}, not {header}. Choose another --out.")
        if not text.endswith("\n"):
            # An interruption cut the last line short.
            write_atomically(self.path, "\n".join([first, *lines, ""]))
        self._remember(map(json.loads, lines))

    def _remember(self, records: Any) -> None:
        self.records |= {(item["design"], item["method"], item["run"]): item for item in records}

    def append(self, records: list[Record]) -> None:
        """Add finished runs to the file."""
        if self.path is None:
            return self._remember(records)
        try:
            with open(self.path, "a") as handle:
                # A twin of this run may have finished, and removed the file.
                lines = [self._header] * (not handle.tell())
                handle.write("".join(f"{line}\n" for line in [*lines, *map(json.dumps, records)]))
                handle.flush()
                os.fsync(handle.fileno())
        except OSError as error:
            raise StorageError(
                f"Could not add to {self.path}: {error.strerror}. Earlier runs are kept."
            ) from error
        self._remember(records)


def code_digest() -> str:
    """A fingerprint of our source, and of the numerical libraries' versions."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    versions = " ".join(version(name) for name in ("numpy", "scipy", "pandas"))
    return hashlib.sha256(versions.encode() + b"".join(path.read_bytes() for path in files)).hexdigest()[:12]


@contextlib.contextmanager
def until_finished(folder: PathLike | None, name: str, study: Study, *options: Any) -> Iterator[Journal]:
    """A journal for a check of a user's study, which outlasts only an interruption."""
    if folder is None:
        yield Journal()
        return
    key = joblib.hash([code_digest(), study.fingerprint, repr(options)])
    journal = Journal(Path(folder), f"{name}-runs-{key[:10]}")
    yield journal
    assert journal.path is not None
    journal.path.unlink(missing_ok=True)
