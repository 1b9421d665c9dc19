"""Passing over a table, a chunk at a time. Every command reads rows this way.

A *reader* is a dataclass with the field `totals`, the rows that it must set aside as such. Called
with a chunk and its number, it gives the *part* that it keeps of the chunk, and the chunk's
*survey*: what the checks found there. A pass adds up the surveys of all the chunks.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from bayes_tariff.io.cluster import Cluster, each_chunk
from bayes_tariff.io.layout import on_pivot_table
from bayes_tariff.io.table import Chunk, Header, Table
from bayes_tariff.notes import Note, stop_on_doubts
from bayes_tariff.portfolio.rows.far_values import Ends, doubt_far_groups
from bayes_tariff.portfolio.rows.findings import Finding, merged
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.rows.remarks import set_remarks_aside
from bayes_tariff.portfolio.rows.totals import TOTALS, TotalRows, Totals, name_untested_totals

Output = TypeVar("Output")
Reader = Any
Parts = Iterator[tuple[int, Any]]  # in order, each after the number to add to its lines


@dataclass(frozen=True)
class Survey:
    rows_read: int
    row_findings: list[Finding]
    totals: Totals
    ends: Ends

    @classmethod
    def of(
        cls, rows: Inspection, number: int, amounts: Sequence[str], is_dated: bool = False
    ) -> "Survey":
        """Once every check has been applied to the chunk."""
        count = int((~rows.chunk.empty).sum())
        doubt_far_groups(rows)
        if not amounts:
            name_untested_totals(rows, number, is_dated)
        return cls(count, rows.findings(), Totals.of(rows, amounts, number), Ends.of(rows))

    def followed_by(self, later: "Survey", lines: int) -> "Survey":
        """`lines` is added to the later line numbers."""
        return Survey(
            self.rows_read + later.rows_read,
            merged(
                [*self.row_findings, *(finding.shifted(lines) for finding in later.row_findings)]
            ),
            self.totals.followed_by(later.totals, lines),
            self.ends.followed_by(later.ends, lines),
        )

    def findings(self) -> list[Finding]:
        are_costs = not any(use in ("exposure", "claims") for _, use in self.ends.by_column)
        return [
            *self.row_findings,
            *self.totals.doubts(are_costs),
            *self.ends.findings(self.rows_read),
        ]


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
        for lines, (part, of_chunk) in each_chunk(table, reader, cluster, send_chunks):
            # Only empty partitions can come before the first, and they have no lines.
            survey = survey.followed_by(of_chunk, lines) if survey else of_chunk
            yield lines, part

    output = use(parts())
    assert survey is not None
    return Pass(reader, output, survey)


def data_rows(
    header: Header, chunk: Chunk, number: int, amounts: Sequence[str], totals: TotalRows
) -> Inspection:
    """Chunk `number` ready for the checks, with its remarks and known totals already set aside.

    `amounts` are the columns that a row of totals would add up.
    """
    rows = Inspection(header, chunk)
    set_remarks_aside(rows, amounts, is_first=number == 0)
    rows.set_aside(TOTALS, np.isin(np.arange(len(chunk.lines)), totals.get(number, ())))
    return rows


def small_table(
    table: Table, amounts: Sequence[str], accept: Collection[str]
) -> tuple[Chunk, list[Note]]:
    """All its rows at once, and the doubts on it that are accepted.

    Remarks go if it has `amounts` by which to tell them.
    """
    notes = stop_on_doubts([*table.notes, *on_pivot_table(table, table.header.columns)], accept)
    header = table.header.primed(table.head, amounts)
    chunks = [
        chunk.take(
            data_rows(header, chunk, number, amounts, {}).is_data if amounts else ~chunk.empty
        )
        for number, chunk in enumerate(table.chunks())
    ]
    return Chunk.joined(chunks), [note for note in notes if note.accepted]
