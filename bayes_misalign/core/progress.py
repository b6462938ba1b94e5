"""Progress bars on standard error."""

import contextlib
import itertools
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")
_QUIET_SECONDS = 1.0
_LOG_SECONDS = 15.0


def track(
    items: Iterable[T], description: str, total: int | None, show: bool = True
) -> Generator[T, None, None]:
    """Yield the items; once that has taken a second, show a bar, or lines where there is no terminal."""
    iterator = iter(items)
    done = 0
    start = time.monotonic()
    for item in iterator:
        yield item
        done += 1
        if show and time.monotonic() - start > _QUIET_SECONDS:
            break
    else:
        return

    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    live = console.is_terminal or console.is_jupyter
    with Progress(console=console, transient=True, disable=not live) as progress:
        task = progress.add_task(description, total=total, completed=done)
        for item in iterator:
            yield item
            done += 1
            progress.advance(task)
            if not live and time.monotonic() - start > _LOG_SECONDS:
                console.print(f"{description}: {done}" + (f" of {total}" if total else ""), markup=False)
                start = time.monotonic()


@contextlib.contextmanager
def counter(description: str, show: bool) -> Iterator[Callable[[], object]]:
    """Give a function to call at each step of work whose length is not known."""
    with contextlib.closing(track(itertools.count(), description, None, show)) as steps:
        yield steps.__next__
