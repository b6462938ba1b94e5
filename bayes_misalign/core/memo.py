"""Work that several methods share, done once."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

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
        """``work(*arguments, log)``, unless it last ran with these `options`. Either way it warns."""
        kept = self._kept.get(work)
        if kept is not None and kept.options == options:
            log.repeat(kept.log)
            return kept.value
        said = Log(silent=log.silent)
        value = work(*arguments, said)
        self._kept[work] = _Kept(options, value, said)
        log.inherit(said)
        return value

    def clear(self) -> None:
        """Forget everything."""
        self._kept.clear()
