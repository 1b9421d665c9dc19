"""Running the same work here or on the workers of a Dask cluster."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from bayes_tariff.notes import InputError

Result = TypeVar("Result")
Cluster = Any  # a distributed.Client, or None for this process


@contextlib.contextmanager
def connect(address: str | None) -> Iterator[Cluster]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError('A scheduler needs Dask. Install it with: pip install ".[dask]"') from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one, or correct the address."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise InputError(
                f"The scheduler at {address} has no workers. Run: dask worker {address}"
            ) from None
        yield client


def run_each(
    function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]], cluster: Cluster
) -> Iterator[Result]:
    """`function(*task)` for each task, in order. An argument may be a Dask delayed value.

    Only a few tasks are out at a time, so results do not pile up. The scheduler runs a task again
    if its worker is lost.
    """
    if cluster is None:
        for task in tasks:
            yield function(*(x.compute() if hasattr(x, "__dask_graph__") else x for x in task))
        return
    from dask import delayed

    def opaque(value: Any) -> Any:
        return value if hasattr(value, "__dask_graph__") else delayed(value, traverse=False)

    window = 2 * max(sum(cluster.nthreads().values()), 1)
    running: deque[Any] = deque()
    for task in tasks:
        running.append(cluster.compute(delayed(function)(*map(opaque, task))))
        if len(running) > window:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()
