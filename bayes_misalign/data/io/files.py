"""Which files a folder, a pattern or a list stands for, and their tables as one."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_misalign.core.errors import InputError, first_few

_TABLE = r"(?i).*\.(csv|tsv|txt|dat|dly|xlsx|xlsm|dta|sav|parquet|pq|nc|zip)(\.(gz|bz2|xz))?"


def names_files(source: Any) -> bool:
    """Whether this is a path, or a list of paths."""
    listed = source if isinstance(source, list | tuple) and source else [source]
    return all(isinstance(item, str | os.PathLike) for item in listed)


def is_beside(name: str) -> bool:
    """Whether a file is one that the services put beside their readings."""
    return bool(
        re.search(r"(?i)^[._]|readme|stations\.txt|stationen|inventory|^sources|^elements|^metadaten", name)
    )


def files_in(source: Any) -> list[Path]:
    """The files, in the order of their names within a folder or a pattern."""
    if not names_files(source):
        raise InputError(f"A file is read from its path, not from a {type(source).__name__}.")
    if isinstance(source, list | tuple):
        return list(dict.fromkeys(path for item in source for path in files_in(item)))
    path = Path(source).expanduser()
    if path.is_file():
        return [path]
    if path.is_dir():
        found = [
            own
            for own in sorted(path.iterdir())
            if re.fullmatch(_TABLE, own.name) and not is_beside(own.name)
        ]
    else:
        found = [Path(name) for name in sorted(glob.glob(str(path), recursive=True))]
    if not (found := [own for own in found if own.is_file()]):
        raise InputError(f"{path} is a folder, and holds no table." if path.is_dir() else f"No file {path}.")
    return found


def stacked(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Several files' tables as one, with rows by file and line. A column may be absent from some."""
    first = tables[0]
    for table in tables[1:]:
        if len(set(first.columns) & set(table.columns)) < 2:
            raise InputError(
                f"{first.attrs['source']} and {table.attrs['source']} are not one table: they have "
                f"{first_few(first.columns)} and {first_few(table.columns)}. Name the files by a pattern."
            )
    said = {
        key: list(dict.fromkeys(text for table in tables for text in table.attrs[key]))
        for key in ("warnings", "notes")
    }
    units = [table.attrs.get("units", {}) for table in tables]
    if differing := [name for own in units for name in own if own[name] != units[0].get(name, own[name])]:
        raise InputError(
            f"The files give {differing[0]} in different units. aggregate converts them, file by file."
        )
    whole = pd.concat(tables, keys=[table.attrs["source"] for table in tables])
    kept = {key: own for key, own in first.attrs.items() if all(key in table.attrs for table in tables)}
    whole.attrs = kept | said | {"source": f"{first.attrs['source']} and {len(tables) - 1:,} more"}
    return whole
