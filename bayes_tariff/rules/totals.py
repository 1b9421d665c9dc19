"""Telling totals and subtotals from policies.

A level may be called "Total", and a policy may have an empty cell, so neither proves anything.
What does is that the row's amounts are the sum of a run of rows beside it. That can be known only
when the whole table has been read. So each chunk gives its *suspects*, with the running sums before
each, and a table that turns out to have totals is read once more without them.
"""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading.layout import SUBTOTAL, TOTAL
from bayes_tariff.rules.findings import LEFT_OUT, Finding, Rule
from bayes_tariff.rules.sums import (
    LARGER,
    ROUNDED,
    ROUNDING_IN_ALL,
    STALE,
    Tolerance,
    adds_up,
    or_zero,
)
from bayes_tariff.rules.suspects import Suspects
from bayes_tariff.rules.total_words import Word

TotalRows = dict[int, Array]  # by the number of the chunk: the places of its rows of totals
TOTALS = Rule("totals_row", "there are totals", LEFT_OUT, error=False)

_TOTAL = re.compile(rf"\W*(?:{TOTAL})\W*", re.IGNORECASE)  # on its own
_SUBTOTAL = re.compile(rf"(?:.*\W)?(?:{SUBTOTAL})(?:\W.*)?", re.IGNORECASE)  # among any words
_ALL = re.compile(r"(?:.*\W)?all(?:\W.*)?", re.IGNORECASE | re.DOTALL)


@dataclass(frozen=True)
class Totals:
    """Which of a whole table's suspects are totals."""

    suspects: Suspects

    def rows(self) -> TotalRows:
        suspects = self.suspects.found
        chunk, place = suspects.chunk[self._are_totals], suspects.place[self._are_totals]
        found = {int(number): place[chunk == number] for number in np.unique(chunk)}
        for word in filter(self._marks_totals, self.suspects.words.values()):
            for number, own in word.places.items():
                found[number] = np.append(found.get(number, own[:0]), own)
        return found

    def doubts(self) -> list[Finding]:
        """Rows that look like totals, and are not shown to be."""
        suspects = self.suspects.found
        called = self._says(_TOTAL) | (self._labelled & self._lacks_cells())
        doubted = called & self._is_large() & ~self._are_totals
        what = "the amounts are large and called a total, but do not add up the rows beside them,"
        lines, examples = suspects.line[doubted], pd.unique(suspects.label[doubted])[:3]
        found = [Finding.of(_doubt(what), lines, {}, examples)]
        for (column, text), word in self.suspects.words.items():
            if word.is_doubtful():
                what = f'column "{column}" says "{text}", which often adds up the rows beside it,'
                found.append(replace(word.found, rule=_doubt(what)))
        return found

    def _marks_totals(self, word: Word) -> bool:
        """Judged against the rows that do not have the word, and are no other totals."""
        if word.found.rows < 2:
            return False
        suspects, others = self.suspects, self._are_totals.copy()
        chunk, place = suspects.found.chunk, suspects.found.place
        for number, own in word.places.items():
            others[chunk == number] &= ~np.isin(place[chunk == number], own)
        sums = suspects.sums - word.sums - or_zero(suspects.amounts[others]).sum(axis=0)
        return word.marks_totals(sums, suspects.rows - word.found.rows - int(others.sum()))

    @cached_property
    def _are_totals(self) -> Array:
        rows, suspects = self.suspects.rows, self.suspects.found
        if rows < 2:
            return np.zeros(len(suspects.rank), bool)
        labelled, blank = self._labelled, suspects.blank
        first, last = suspects.rank == 0, suspects.rank == rows - 1
        # These look so like totals that they need not add up exactly. "All" is too often a level.
        evident = suspects.leading & self._lacks_cells() & ~self._says(_ALL)
        alone = self._count_in_group(np.ones_like(labelled)) == 1
        found = self._says(_SUBTOTAL) | (self._says(_TOTAL) & evident & alone & last)
        # A handful of rows can add up by chance, and so can a single column.
        is_long, is_wide = rows > 5, self.suspects.amounts.shape[1] > 1
        unlabelled = (blank & (is_long or is_wide)) | ((first | last) & is_long & is_wide)
        found = self._with_sums(found, evident, STALE, must_cover_table=True)
        found = self._with_sums(found, labelled, ROUNDED)
        found = self._with_sums(found, unlabelled, ROUNDED)
        for candidates in [labelled, labelled | blank] if is_long and is_wide else [labelled]:
            found |= candidates & self._repeat_the_rest(candidates & ~found, found)
        return found | (last & blank & self._is_average(found))

    def _with_sums(
        self, found: Array, candidates: Array, tolerance: Tolerance, must_cover_table: bool = False
    ) -> Array:
        """Those found, and the candidates that add up the rows above them or below them.

        Such sums must cover the table, or else all the rows with their label must add up.
        """
        for downwards in (True, False):
            runs, cover_table = self._runs(candidates & ~found, found, downwards, tolerance)
            if runs.max(initial=0) <= 1:  # a row may well equal its neighbour
                continue
            add_up = runs > 0
            if cover_table:
                found = found | add_up
            elif not must_cover_table:
                found = found | (add_up & self._labelled & self._in_whole_groups(add_up | found))
        return found

    def _repeat_the_rest(self, candidates: Array, left_out: Array) -> bool:
        """Whether together they are the other rows so many times over, as the totals by each
        factor are, wherever they stand.
        """
        known, gone = or_zero(self.suspects.amounts), candidates | left_out
        own, rest = known[candidates].sum(axis=0), self.suspects.sums - known[gone].sum(axis=0)
        if candidates.sum() < 2 or not (rest[:1] > 0).any():
            return False
        times, others = np.rint(own[0] / rest[0]), self.suspects.rows - gone.sum()
        are_larger = times * others >= LARGER * candidates.sum()
        return bool(are_larger and np.allclose(own, times * rest, rtol=ROUNDING_IN_ALL / times))

    def _is_average(self, totals: Array) -> bool:
        """Whether the last row follows a total, and is the mean of the rows that are none."""
        others = self.suspects.rows - totals.sum() - 1
        if len(totals) < 2 or not totals[-2] or others < 2:
            return False
        total, last = self.suspects.amounts[-2:]
        return bool(adds_up(total / others, last, may_be_rounded=True))

    def _runs(
        self, candidates: Array, left_out: Array, downwards: bool, tolerance: Tolerance
    ) -> tuple[Array, bool]:
        """How many rows each candidate is the sum of, and whether such sums cover the table.

        A run ends just above its total, or starts just below it if not `downwards`. Its other end
        is at the table's edge or at another total, so that subtotals may be nested.
        """
        known = or_zero(self.suspects.amounts)
        gone = known * left_out[:, None]
        before = self.suspects.before - (gone.cumsum(axis=0) - gone)
        rank = self.suspects.found.rank - (left_out.cumsum() - left_out)
        rows, order = self.suspects.rows - left_out.sum(), np.flatnonzero(candidates)
        if not downwards:
            before = self.suspects.sums - gone.sum(axis=0) - before - known
            rank, order = rows - 1 - rank, order[::-1]
        runs, labelled = np.zeros(len(rank), int), self._labelled
        starts = [np.zeros(1 + known.shape[1])]  # of open runs: the rows before, and their sums
        of_totals = starts[0].copy()
        for i in order:
            here = np.append(rank[i], before[i]) - of_totals
            tried = starts if here[0] == starts[-1][0] else [starts[0], starts[-1]]
            spans = here - np.array(tried)
            fits = adds_up(spans[:, 1:], self.suspects.amounts[i], labelled[i], tolerance)
            fits &= spans[:, 0] > 0
            if fits.any():
                start = tried[np.flatnonzero(fits)[-1]]
                runs[i], of_totals = here[0] - start[0], of_totals + np.append(1, known[i])
                while starts[-1] is not start:
                    starts.pop()
                starts.append(here)
        return runs, starts[-1][0] + of_totals[0] == rows

    @cached_property
    def _labelled(self) -> Array:
        return self.suspects.found.label != ""

    @cached_property
    def _group(self) -> Array:
        """The suspects with one label have one number."""
        return pd.factorize(self.suspects.found.label)[0]

    def _says(self, words: re.Pattern[str]) -> Array:
        said = self.suspects.found.label
        return np.array([bool(x and words.fullmatch(x)) for x in said], bool)

    def _lacks_cells(self) -> Array:
        blank = self.suspects.found.blank
        return self._in_whole_groups(blank | ~np.isfinite(self.suspects.amounts).all(axis=1))

    def _is_large(self) -> Array:
        """Whether the rows with this label are, as a rule, above every ordinary row."""
        largest = self.suspects.largest or np.inf
        above = np.asarray((self.suspects.amounts[:, :1] > largest).any(axis=1))
        return self._count_in_group(above) > self._count_in_group(~above)

    def _in_whole_groups(self, holds: Array) -> Array:
        """Whether it holds for every row with this label."""
        return self._count_in_group(~holds) == 0

    def _count_in_group(self, holds: Array) -> Array:
        """For how many of the rows with this label it holds."""
        return np.bincount(self._group, holds)[self._group]


def _doubt(what: str) -> Rule:
    outcome = "They are taken as ordinary rows. If they are totals, delete them."
    return Rule("totals_row", what, outcome, error=False, warning=True)
