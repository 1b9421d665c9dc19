"""Sharing work among the processor's cores, by threads.

Work is always cut into the same pieces, and they are put together in the same order, so no result
depends on the number of cores.
"""

import contextlib
import contextvars
import ctypes
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import numpy as np

from bayes_tariff import progress

Item = TypeVar("Item")
Result = TypeVar("Result")

_SWITCH_SECONDS = 2e-4
# One flag for each `each` that this thread works for.
_abandoned = contextvars.ContextVar[tuple[threading.Event, ...]]("abandoned", default=())


def cores() -> int:
    """Those that this process may use, within its affinity mask and its container's quota."""
    from joblib import cpu_count

    return cpu_count()


def each(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    stage: str | None = None,
    threads: int | None = None,
) -> list[Result]:
    """`function` of each item, in order. If one fails, or on Ctrl-C, the rest are abandoned."""
    items = list(items)
    with progress.stage(stage, len(items)) if stage else contextlib.nullcontext() as shown:

        def run(item: Item) -> Result:
            check_wanted()
            result = function(item)
            if shown:
                shown.advance()
            return result

        if len(items) < 2:
            return [run(item) for item in items]
        with one_thread_for_blas:
            return _in_threads(run, items, threads or cores())


def together(*tasks: Callable[[], Any]) -> list[Any]:
    """The results of a few different tasks."""
    return each(lambda task: task(), tasks)


def check_wanted() -> None:
    """Long loops call this, since Ctrl-C reaches the main thread only."""
    if any(flag.is_set() for flag in _abandoned.get()):
        raise CancelledError


def _in_threads(run: Callable[[Item], Result], items: list[Item], threads: int) -> list[Result]:
    flag, errors = threading.Event(), deque[BaseException]()

    def guarded(item: Item) -> Result:
        _abandoned.set((*_abandoned.get(), flag))
        try:
            return run(item)
        except BaseException as error:
            errors.append(error)
            flag.set()
            raise

    with ThreadPoolExecutor(threads) as pool:
        try:
            futures: list[Future[Result]] = [
                pool.submit(contextvars.copy_context().run, guarded, item) for item in items
            ]
            return [future.result() for future in futures]
        except CancelledError:
            raise errors[0] from None  # the cause, and not the tasks that it stopped
        finally:
            flag.set()


class _Sharing(contextlib.ContextDecorator):
    """Two settings of the process, changed for as long as any thread is within.

    On matrices of a tariff's size, and beside our own threads, those of BLAS only lose time. And a
    thread that comes back from NumPy should not wait long for one that is busy in Python.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
                _keep_freed_memory()
                self._interval = sys.getswitchinterval()
                sys.setswitchinterval(min(self._interval, _SWITCH_SECONDS))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()
                sys.setswitchinterval(self._interval)


@cache
def _keep_freed_memory() -> None:
    """glibc hands freed memory back to the system unless it has seen a larger piece freed before.

    Each block of a pass would then fetch its pages anew, which takes a third of the time.
    """
    np.empty(30_000_000, np.uint8)


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  # it brings a library of its own, which must be found too
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


one_thread_for_blas = _Sharing()


def release_memory() -> None:
    """Linux's allocator keeps what one thread has freed from the others, as after a large file."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
