"""Work that several methods share, done once."""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_misalign.core.errors import Log

T = TypeVar("T")


class _Kept(NamedTuple):
    options: Hashable
    value: Any
    log: Log


class Memo:
    """The last result of each piece of work, with what it said on the way."""

    def __init__(self) -> None:
        self._kept: dict[Callable[..., Any], _Kept] = {}

    def result(self, work: Callable[..., T], *arguments: Any, options: Hashable = (), log: Log) -> T:
        """``work(*arguments, log)``, unless it last ran with these `options`. It warns only once."""
        kept = self._kept.get(work)
        if kept is not None and kept.options == options:
            log.inherit(kept.log)
            return kept.value
        said = Log(silent=log.silent)
        value = work(*arguments, said)
        self._kept[work] = _Kept(options, value, said)
        log.inherit(said)
        return value

    def clear(self) -> None:
        """Forget everything."""
        self._kept.clear()


def digest(value: Any) -> str:
    """A fingerprint of what a value holds, whatever it has cached since, and however it lies in memory."""
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        value = [repr(getattr(value, "columns", "")), pd.util.hash_pandas_object(value).to_numpy()]
    elif sparse.issparse(value):
        value = [value.data, value.indices, value.indptr]
    elif isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, list | tuple):
        text = "".join(map(digest, value)).encode()
    elif isinstance(value, np.ndarray):
        text = repr(value.tolist()).encode() if value.dtype == object else value.tobytes()
    else:
        # Other objects follow from those above.
        text = repr(value if isinstance(value, str | int | float | np.generic) else type(value)).encode()
    return hashlib.sha256(text).hexdigest()
