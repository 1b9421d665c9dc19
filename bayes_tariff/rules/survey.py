"""What the rules found in a table, gathered chunk by chunk."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_tariff.notes import settled
from bayes_tariff.reading.layout import on_pivot_table
from bayes_tariff.reading.table import Chunk, Header, Table
from bayes_tariff.rules.far_values import Ends, doubt_far_groups
from bayes_tariff.rules.findings import Finding, merged
from bayes_tariff.rules.inspection import Inspection
from bayes_tariff.rules.remarks import set_remarks_aside
from bayes_tariff.rules.totals import TOTALS, TotalRows, Totals, name_untested_totals


def data_rows(
    header: Header, chunk: Chunk, number: int, amounts: Sequence[str], totals: TotalRows
) -> Inspection:
    """Chunk `number` under the rules, with its remarks and known totals already set aside.

    `amounts` are the columns that a row of totals would add up.
    """
    rows = Inspection(header, chunk)
    set_remarks_aside(rows, amounts, is_first=number == 0)
    rows.set_aside(TOTALS, np.isin(np.arange(len(chunk.lines)), totals.get(number, ())))
    return rows


def small_table(table: Table, amounts: Sequence[str], accept: Collection[str]) -> Chunk:
    """All its rows at once. Remarks go if it has `amounts` by which to tell them."""
    settled([*table.notes, *on_pivot_table(table, table.header.columns)], accept)
    header = table.header.primed(table.head, amounts)
    chunks = [
        chunk.take(
            data_rows(header, chunk, number, amounts, {}).is_data if amounts else ~chunk.empty
        )
        for number, chunk in enumerate(table.chunks())
    ]
    return Chunk.joined(chunks)


@dataclass(frozen=True)
class Survey:
    rows_read: int
    found: list[Finding]
    totals: Totals
    ends: Ends

    @classmethod
    def of(
        cls, rows: Inspection, number: int, amounts: Sequence[str], is_dated: bool = False
    ) -> "Survey":
        """Once every rule has been applied to the chunk."""
        count = int((~rows.chunk.empty).sum())
        doubt_far_groups(rows)
        if not amounts:
            name_untested_totals(rows, number, is_dated)
        return cls(count, rows.findings(), Totals.of(rows, amounts, number), Ends.of(rows))

    def followed_by(self, later: "Survey", lines: int) -> "Survey":
        """`lines` is added to the later line numbers."""
        return Survey(
            self.rows_read + later.rows_read,
            merged([*self.found, *(finding.shifted(lines) for finding in later.found)]),
            self.totals.followed_by(later.totals, lines),
            self.ends.followed_by(later.ends, lines),
        )

    def findings(self) -> list[Finding]:
        are_costs = not any(use in ("exposure", "claims") for _, use in self.ends.found)
        return [*self.found, *self.totals.doubts(are_costs), *self.ends.findings(self.rows_read)]
