"""Long work: its progress, its cores, and results that are reused."""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import time
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_misalign.core.errors import InputError, Log
from bayes_misalign.core.options import check_count

# Progress bars on standard error.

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


# Running independent tasks in this process, on several cores, or on a Dask cluster.

R = TypeVar("R")
_THREADS_PAY_FROM = 1_000


@functools.cache
def _controller() -> Any:
    # SciPy ships a BLAS of its own, which must be loaded for the controller to see it.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    # Freeing one large block raises glibc's threshold for returning memory to the system. Without
    # that, every temporary matrix is faulted in afresh, which can cost more than the arithmetic.
    np.empty(4_000_000)
    return ThreadpoolController()


def blas_threads(size: int = 0) -> contextlib.AbstractContextManager[Any]:
    """Hold BLAS to one thread unless matrices of this order gain from more."""
    controller = _controller()
    return (
        controller.limit(limits=1, user_api="blas") if size < _THREADS_PAY_FROM else contextlib.nullcontext()
    )


def _run_one(function: Callable[[T], R], task: T) -> R:
    # One thread everywhere, so that sums round alike on any number of cores.
    with blas_threads():
        return function(task)


def run_tasks(
    function: Callable[[T], R],
    tasks: Sequence[T],
    *,
    cores: int = 1,
    scheduler: Any = None,
    ordered: bool = True,
) -> Iterator[R]:
    """Yield `function(task)` for each task, in order or as they finish.

    `scheduler` is a Dask address or client.
    """
    check_count("cores", cores)
    if scheduler is not None:
        yield from _run_on_dask(function, tasks, scheduler, ordered)
    elif cores == 1 or len(tasks) < 2:
        yield from (_run_one(function, task) for task in tasks)
    else:
        from joblib import Parallel, delayed

        pool = Parallel(n_jobs=cores, return_as="generator" if ordered else "generator_unordered")
        yield from pool(delayed(_run_one)(function, task) for task in tasks)


def _run_on_dask(
    function: Callable[[T], R], tasks: Sequence[T], scheduler: Any, ordered: bool
) -> Iterator[R]:
    try:
        import dask
        from distributed import Client, as_completed
    except ImportError as error:
        raise InputError('A scheduler needs the "dask" extra: pip install ".[dask]" in a clone.') from error

    with contextlib.ExitStack() as stack:
        client = scheduler
        if not isinstance(scheduler, Client):
            try:
                client = stack.enter_context(Client(scheduler, timeout=15, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from error
        # As a graph node, unlike scattered data, the function survives the loss of a worker.
        shared = dask.delayed(function, traverse=False)
        futures = client.compute([dask.delayed(_run_one)(shared, task) for task in tasks])
        yield from (
            future.result() for future in (futures if ordered else as_completed(futures, loop=client.loop))
        )


# Work that several methods share, done once.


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
