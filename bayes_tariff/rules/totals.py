"""Telling a last row of totals from a policy."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading.labels import MISSING, spell
from bayes_tariff.reading.table import Chunk

_WORD = re.compile(
    r"\W*(?:grand "
    r"|sub-?)?(?:total[set]?|totaal|sum|summ?[ae]|somme|gesamt\w*|insgesamt|razem|ogółem|"
    r"yhteensä|i alt|celkem|összesen|toplam|итого|всего|合计|合計)\b",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Ending:
    """The last row read so far, and the sums that a row of totals would hold."""

    line: int
    labelled: bool  # it says "total", in a column where no other row does
    blank: bool  # a rating factor is empty
    amounts: Array
    sums: Array  # over all rows, this one included
    rows: int

    @classmethod
    def of(cls, chunk: Chunk, factors: Iterable[str], amounts: Iterable[Array]) -> "Ending":
        last, columns = {name: x.array[-1] for name, x in chunk.frame.items()}, list(amounts)
        labelled = any(
            isinstance(cell, str) and _WORD.match(cell) and (chunk.frame[name] == cell).sum() == 1
            for name, cell in last.items()
        )
        blank = any(spell(last[name]) == MISSING for name in factors)
        ends = np.array([column[-1] for column in columns])
        sums = np.array([column.sum(where=np.isfinite(column)) for column in columns])
        return cls(int(chunk.lines[-1]), labelled, blank, ends, sums, len(chunk.lines))

    def after(self, earlier: "Ending | None") -> "Ending":
        if earlier is None:
            return self
        sums, rows = earlier.sums + self.sums, earlier.rows + self.rows
        return Ending(self.line, self.labelled, self.blank, self.amounts, sums, rows)

    @property
    def is_totals(self) -> bool:
        given = np.isfinite(self.amounts)
        amounts = self.amounts[given]
        adds_up = (
            np.allclose(amounts, self.sums[given] - amounts, rtol=2e-3, atol=0) and amounts.any()
        )
        if self.labelled:
            return self.rows > 1 and bool(self.blank or adds_up or not given.all())
        # A handful of rows can add up by chance, and so can a single column.
        return bool(
            adds_up and self.rows > 2 and (self.blank or (self.rows > 5 and len(amounts) > 1))
        )
