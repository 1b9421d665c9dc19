"""Passing over a table, a chunk at a time. Every command reads rows this way.

A *reader* is a dataclass with the field `totals`, the rows that it must set aside as such. Called
with a chunk and its number, it gives the *part* that it keeps of the chunk, and the chunk's survey.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from bayes_tariff.reading.cluster import Cluster, each_chunk
from bayes_tariff.reading.table import Table
from bayes_tariff.rules.survey import Survey

Output = TypeVar("Output")
Reader = Any
Parts = Iterator[tuple[int, Any]]  # in order, each after the number to add to its lines


@dataclass(frozen=True)
class Pass(Generic[Output]):
    reader: Reader
    output: Output
    survey: Survey


def without_totals(
    table: Table,
    reader: Reader,
    use: Callable[[Parts], Output],
    cluster: Cluster,
    send_chunks: bool = False,
) -> Pass[Output]:
    """One pass; and a second if the first shows rows of totals, which it took for data."""
    first = one_pass(table, reader, use, cluster, send_chunks)
    if not (totals := first.survey.totals.rows()):
        return first
    del first  # so that the table is not held twice
    return one_pass(table, replace(reader, totals=totals), use, cluster, send_chunks)


def one_pass(
    table: Table,
    reader: Reader,
    use: Callable[[Parts], Output],
    cluster: Cluster,
    send_chunks: bool = False,
) -> Pass[Output]:
    """`use` must take every part."""
    survey: Survey | None = None

    def parts() -> Parts:
        nonlocal survey
        for lines, (part, own) in each_chunk(table, reader, cluster, send_chunks):
            # Only empty partitions can come before the first, and they have no lines.
            survey = survey.followed_by(own, lines) if survey else own
            yield lines, part

    output = use(parts())
    assert survey is not None
    return Pass(reader, output, survey)
