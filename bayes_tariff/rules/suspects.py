"""The rows that may be totals, with the running sums by which `totals` can judge them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading import labels
from bayes_tariff.reading.layout import total_labels
from bayes_tariff.rules.inspection import Inspection
from bayes_tariff.rules.sums import LARGER, adds_up, or_zero
from bayes_tariff.rules.total_words import Words, merged_words, words_of

_MANY, _MOST = 50, 2000  # rows of a chunk with one label, or with one column empty


class SuspectRows(NamedTuple):
    """Each array has an entry for each suspect."""

    chunk: Array
    place: Array  # in the chunk
    line: Array
    rank: Array  # among the table's rows
    label: Array  # the cell that says total, or ""
    leading: Array  # whether that is its first cell that is filled
    blank: Array  # whether a cell is empty


@dataclass(frozen=True)
class Suspects:
    found: SuspectRows
    amounts: Array  # suspects by amounts
    before: Array  # the sums over all earlier rows
    sums: Array  # over all rows
    rows: int
    largest: float  # of the first amount, on the rows that are not suspects
    words: Words

    @classmethod
    def of(cls, rows: Inspection, columns: Sequence[str], number: int) -> "Suspects":
        """Of chunk `number`, whose `columns` hold the amounts. Its two end rows always count."""
        places = np.flatnonzero(rows.is_data)
        lines = rows.chunk.lines[places]
        amounts = np.empty((len(places), len(columns)), order="F")  # sums run down the columns
        for i, column in enumerate(columns):
            amounts[:, i] = rows.numbers(column)[places]
        known = or_zero(amounts)
        before = known.cumsum(axis=0) - known
        looks = _looks(rows, columns, places, known, before)
        suspect = (looks.label_number > 0) | looks.blank
        largest = known[:, :1].max(initial=0, where=~suspect[:, None])
        suspect[:1] = suspect[-1:] = True
        ranks = np.flatnonzero(suspect)
        texts = np.array(["", *(text for _, text, _ in looks.all_labels)], object)
        found = SuspectRows(
            chunk=np.full(len(ranks), number),
            place=places[ranks],
            line=lines[ranks],
            rank=ranks,
            label=texts[looks.label_number[ranks]],
            leading=looks.leading[ranks],
            blank=looks.blank[ranks],
        )
        return cls(
            found=found,
            amounts=amounts[ranks],
            before=before[ranks],
            sums=known.sum(axis=0),
            rows=len(places),
            largest=largest,
            words=words_of(looks.all_labels, known, places, lines, number),
        )

    def followed_by(self, later: "Suspects", lines: int) -> "Suspects":
        found = later.found
        found = found._replace(line=found.line + lines, rank=found.rank + self.rows)
        return Suspects(
            SuspectRows(*map(np.concatenate, zip(self.found, found, strict=True))),
            np.vstack([self.amounts, later.amounts]),
            np.vstack([self.before, later.before + self.sums]),
            self.sums + later.sums,
            self.rows + later.rows,
            max(self.largest, later.largest),
            merged_words(self.words, later.words, lines),
        )


class _Looks(NamedTuple):
    """Of each row. `leading` and `blank` are as in `SuspectRows`."""

    label_number: Array  # in `all_labels`, counted from 1; or 0
    leading: Array
    blank: Array
    all_labels: list[tuple[str, str, Array]]  # the ordinary ones too: a column, a text, its ranks


def _looks(
    rows: Inspection, amounts: Sequence[str], places: Array, known: Array, before: Array
) -> _Looks:
    """From the columns other than the `amounts`, left to right."""
    leading, blank = np.zeros((2, len(places)), bool)
    label_number, unfilled = np.zeros(len(places), int), np.ones(len(places), bool)
    all_labels = []
    for column in (x for x in rows.header.columns if x not in amounts):
        empty = rows.chunk.blanks[column][places]
        for text, own in total_labels(rows.chunk.frame[column]):
            ranks = np.searchsorted(places, own[rows.is_data[own]])
            if labels.is_null(text):
                empty[ranks] = True
                continue
            all_labels.append((column, text, ranks))
            if _may_be_totals(ranks, known, before):
                label_number[ranks], leading[ranks] = len(all_labels), unfilled[ranks]
        if _may_be_totals(np.flatnonzero(empty), known, before):
            blank |= empty
        unfilled &= empty
    return _Looks(label_number, leading, blank, all_labels)


def _may_be_totals(ranks: Array, amounts: Array, before: Array) -> bool:
    """A common label, or a cell that is often empty, is ordinary unless such rows are large, or
    many of them add up.
    """
    if len(ranks) <= _MANY:
        return True
    first = amounts[:, :1]
    if len(ranks) <= _MOST and (first[ranks].mean(axis=0) > LARGER * first.mean(axis=0)).any():
        return True
    between = before[ranks[1:]] - before[ranks[:-1]] - amounts[ranks[:-1]]
    sides = amounts[ranks[1:]], amounts[ranks[:-1]]
    return any(adds_up(between, own, may_be_rounded=False).mean() > 0.4 for own in sides)
