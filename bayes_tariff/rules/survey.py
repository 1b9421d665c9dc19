"""What the rules found in a table, gathered chunk by chunk."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_tariff.reading.table import Chunk, Header, Table
from bayes_tariff.rules.far_values import Ends
from bayes_tariff.rules.findings import Finding, merged
from bayes_tariff.rules.inspection import Inspection
from bayes_tariff.rules.remarks import set_remarks_aside
from bayes_tariff.rules.suspects import Suspects
from bayes_tariff.rules.totals import TOTALS, TotalRows, Totals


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


def small_table(table: Table, amounts: Sequence[str]) -> Chunk:
    """All its rows at once. Remarks go if it has `amounts` by which to tell them."""
    header = table.header.primed(table.head, amounts)
    chunks = [
        chunk.take(
            data_rows(header, chunk, number, amounts, {}).is_data if amounts else ~chunk.empty
        )
        for number, chunk in enumerate(table.chunks())
    ]
    frame = pd.concat([chunk.frame for chunk in chunks], ignore_index=True)
    return Chunk(frame, np.concatenate([chunk.lines for chunk in chunks]))


@dataclass(frozen=True)
class Survey:
    rows_read: int
    found: list[Finding]
    suspects: Suspects
    ends: Ends

    @classmethod
    def of(cls, rows: Inspection, number: int, amounts: Sequence[str]) -> "Survey":
        """Once every rule has been applied to the chunk."""
        count = int((~rows.chunk.empty).sum())
        return cls(count, rows.findings(), Suspects.of(rows, amounts, number), Ends.of(rows))

    def followed_by(self, later: "Survey", lines: int) -> "Survey":
        """`lines` is added to the later line numbers."""
        return Survey(
            self.rows_read + later.rows_read,
            merged([*self.found, *(finding.shifted(lines) for finding in later.found)]),
            self.suspects.followed_by(later.suspects, lines),
            self.ends.followed_by(later.ends, lines),
        )

    @cached_property
    def totals(self) -> Totals:
        return Totals(self.suspects)

    def findings(self) -> list[Finding]:
        return [*self.found, *self.totals.doubts(), *self.ends.findings()]
