"""Running the same work here or on the workers of a Dask cluster."""

import contextlib
import operator
import pickle
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from bayes_tariff.io.frames import columns_of
from bayes_tariff.io.table import Chunk, Header, Table, numbered
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError

Result = TypeVar("Result")
Cluster = Any  # a distributed.Client, or None for this process
WAIT_SECONDS = 60  # for a worker to start, or to come back


@contextlib.contextmanager
def connect(address: str | None) -> Iterator[Cluster]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        problem = 'A scheduler needs Dask. Install it with: pip install ".[dask]"'
        raise InputError(problem, kind=Kind.CLUSTER) from None
    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one, or correct the address.",
            kind=Kind.CLUSTER,
        ) from None
    with client:
        _wait_for_a_worker(client)
        yield client


def each_chunk(
    table: Table, work: Callable[[Chunk, int], Result], cluster: Cluster, send_chunks: bool = False
) -> Iterator[tuple[int, Result]]:
    """`work(chunk, number)` for each chunk, in order, with the number to add to the chunk's lines.

    Workers fetch a table's partitions themselves, and count lines from the partition's start.
    Other chunks are read here, and go to the workers only with `send_chunks`.
    """
    if not (table.partitions or send_chunks):
        cluster = None
    shared = on_cluster(work, cluster)
    if not table.partitions:
        chunks = ((shared, chunk, number) for number, chunk in enumerate(table.chunks()))
        yield from ((0, result) for result in run_each(operator.call, chunks, cluster))
        return
    before = 0
    parts = enumerate(table.partitions)
    tasks = ((shared, table.header, table.columns, part, number) for number, part in parts)
    for rows, results in run_each(_on_partition, tasks, cluster):
        yield from ((before, result) for result in results)
        before += rows


def _on_partition(
    work: Any, header: Header, columns: Sequence[str], partition: Any, number: int
) -> tuple[int, list[Any]]:
    frame = partition(columns) if callable(partition) else columns_of(partition, header, columns)
    return len(frame), [work(chunk, number) for chunk in numbered([frame])]


def on_cluster(value: Any, cluster: Cluster) -> Any:
    """Send once what every task needs. Unlike scattered data, it outlives a lost worker."""
    if cluster is None:
        return value
    from dask import delayed

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return cluster.persist(delayed(pickle.loads)(pickle.dumps(value)))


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
            yield _result(running.popleft(), cluster)
    while running:
        yield _result(running.popleft(), cluster)


def _result(future: Any, cluster: Cluster) -> Any:
    """The scheduler would wait for ever for a worker to come back."""
    from distributed import KilledWorker, wait

    while not future.done():
        with contextlib.suppress(TimeoutError):
            wait(future, timeout=5)
        if not future.done():
            _wait_for_a_worker(cluster)
    try:
        return future.result()
    except KilledWorker:
        problem = "Each Dask worker that took one task was lost. Give the workers more memory."
        raise InputError(problem, kind=Kind.CLUSTER) from None


def _wait_for_a_worker(cluster: Cluster) -> None:
    try:
        cluster.wait_for_workers(1, timeout=WAIT_SECONDS)
    except TimeoutError:
        address = cluster.scheduler.address
        problem = f"The scheduler at {address} has no workers. Run: dask worker {address}"
        raise InputError(problem, kind=Kind.CLUSTER) from None
