"""Running independent tasks in this process, on several cores, or on a Dask cluster."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from bayes_misalign.core.errors import InputError
from bayes_misalign.core.options import check_count

T = TypeVar("T")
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
