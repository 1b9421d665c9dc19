"""Telling totals and subtotals from policies.

A level may be called "Total", and a policy may have an empty cell, so neither proves anything.
What does is that the row's amounts are the sum of a run of rows beside it. That can be known only
when the whole table has been read. So each chunk gives its *suspects*, with the running sums before
each, and a table that turns out to have totals is read once more without them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_tariff.io import labels
from bayes_tariff.io.layout import is_just_total, total_labels
from bayes_tariff.kinds import Kind
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.rows.findings import LEFT_OUT, Finding, RowCheck, doubtful
from bayes_tariff.portfolio.rows.inspection import Inspection

TotalRows = dict[int, Array]  # by the number of the chunk: the places of its rows of totals
TOTALS = RowCheck(Kind.TOTALS_ROW, "there are totals", LEFT_OUT, error=False)
UNPROVEN = doubtful(
    Kind.TOTALS_ROW,
    "the amounts look like totals, but do not add up to the table,",
    "They would count as ordinary rows. If they are totals, delete them.",
)
UNTESTED = RowCheck(
    Kind.TOTALS_ROW,
    "a row that says total is no valid policy",
    "The spec names no amount in this table that could prove it a total. If it is one, delete it.",
)
LONE = doubtful(
    Kind.TOTALS_ROW,
    "only the first or last row says total",
    "It would count as a policy. If it is a total, delete it.",
)

_ROUNDING, _ROUNDING_IN_ALL = 2e-3, 1e-4  # the share by which a total may be out, and all together
_LARGER = 1.5  # than the mean row, which totals are on average
_MANY, _MOST = 50, 2000  # rows of a chunk with one label, or with one column empty
_FEW = 5  # rows, which can add up by chance
_OFTEN = 0.4  # the share of rows that add up, which is then no chance


class Suspects(NamedTuple):
    """Each array has an entry for each."""

    chunk: Array
    place: Array  # in the chunk
    line: Array
    rank: Array  # among the table's rows
    label: Array  # the cell that says total, or ""
    blank: Array  # whether a cell is empty
    sums_above: Array  # whether it has a label, and is just the sum of some rows right above it
    amounts: Array
    before: Array  # the sums over all earlier rows


@dataclass(frozen=True)
class Totals:
    suspects: Suspects
    sums: Array  # over all rows
    size: int
    largest: float  # of the first amount, on the rows that are not suspects

    @classmethod
    def of(cls, rows: Inspection, columns: Sequence[str], number: int) -> "Totals":
        """Of chunk `number`, whose `columns` hold the amounts. Its two end rows always count."""
        places = np.flatnonzero(rows.is_data)
        amounts = np.empty((len(places), len(columns)), order="F")  # sums run down the columns
        for i, column in enumerate(columns):
            amounts[:, i] = rows.numbers(column)[places]
        known = or_zero(amounts)
        before = known.cumsum(axis=0) - known
        label, blank = np.full(len(places), "", object), np.zeros(len(places), bool)
        suspect, sums_above = blank.copy(), blank.copy()
        for column in (x for x in rows.chunk.frame if x not in columns):
            empty = rows.chunk.blanks[column][places]
            for text, with_text in total_labels(rows.chunk.frame[column]):
                ranks = np.searchsorted(places, with_text[rows.is_data[with_text]])
                if labels.is_null(text) or text == "*":
                    empty[ranks] = True
                    continue
                sums_above[ranks] = _sum_rows_above(ranks, known, before)
                if _may_be_totals(ranks, known, before) or sums_above[ranks].mean() > _OFTEN:
                    label[ranks], suspect[ranks] = text, True
            if _may_be_totals(np.flatnonzero(empty), known, before):
                blank |= empty
        suspect |= blank
        suspect[:1] = suspect[-1:] = True
        at = np.flatnonzero(suspect)
        where = np.full(len(at), number), places[at], rows.chunk.lines[places[at]], at
        suspects = Suspects(*where, label[at], blank[at], sums_above[at], amounts[at], before[at])
        largest = known[:, :1].max(initial=0, where=~suspect[:, None])
        if 2 * suspect.sum() > len(suspect):  # then most of them are ordinary rows too
            largest = max(largest, *np.quantile(known[:, :1], 0.8, axis=0), 0)
        return cls(suspects, known.sum(axis=0), len(places), largest)

    def followed_by(self, later: "Totals", lines: int) -> "Totals":
        shifted = later.suspects
        shifted = shifted._replace(line=shifted.line + lines, rank=shifted.rank + self.size)
        shifted = shifted._replace(before=shifted.before + self.sums)
        return Totals(
            Suspects(*map(np.concatenate, zip(self.suspects, shifted, strict=True))),
            self.sums + later.sums,
            self.size + later.size,
            max(self.largest, later.largest),
        )

    def rows(self) -> TotalRows:
        chunk, place = self.suspects.chunk[self._proven], self.suspects.place[self._proven]
        return {int(number): place[chunk == number] for number in np.unique(chunk)}

    def doubts(self, are_costs: bool) -> list[Finding]:
        """On rows that look like totals by their size. One claim may well dwarf the others."""
        suspects, first = self.suspects, or_zero(self.suspects.amounts[:, :1]).sum(axis=1)
        rest = self.sums[:1].sum() - first
        called = np.array([bool(x) and is_just_total(x) for x in suspects.label], bool)
        called |= (suspects.label != "") & self._in_whole_groups(suspects.blank)
        looks = called | suspects.blank
        if self.size <= _FEW or not self.largest:
            return []
        doubted = (first > 0.7 * rest) & (first > 3 * self.largest)
        if are_costs:
            doubted &= looks
        else:
            doubted &= looks | (first > 10 * self.largest) & (self.size > 30)
            doubted |= looks & (first > 10 * self.largest)
            doubted |= called & self._in_whole_groups(first > _LARGER * self.largest)
        is_telling = (first > self.largest) | (suspects.amounts != 0).all(axis=1)
        doubted |= called & self._in_whole_groups(suspects.sums_above & is_telling)
        if suspects.sums_above.sum() > max(2, _OFTEN * (suspects.label != "").sum()):
            doubted |= called | suspects.sums_above
        share = first[doubted].sum() / max(self.sums[:1].sum() - first[doubted].sum(), 1e-9)
        return [Finding.of(UNPROVEN, suspects.line[doubted], {}, effect=share)]

    @cached_property
    def _proven(self) -> Array:
        suspects, is_total = self.suspects, np.zeros(len(self.suspects.rank), bool)
        labelled, at_edge = suspects.label != "", np.isin(suspects.rank, (0, self.size - 1))
        # A handful of rows can add up by chance, and so can a single column.
        is_long, is_wide = self.size > _FEW, suspects.amounts.shape[1] > 1
        signs = 1 * labelled + suspects.blank * (is_long or is_wide) + is_long + is_wide
        for looks in (labelled, suspects.blank | at_edge):
            for downwards in (True, False):
                candidates = looks & (signs > 1) & ~is_total
                runs, cover_table = self._runs(candidates, is_total, downwards)
                if runs.max(initial=0) > 1:  # a row may well equal its neighbour
                    in_part = labelled & self._in_whole_groups(runs > 0) & suspects.blank
                    is_total = is_total | ((runs > 0) & (cover_table | in_part))
        for candidates in [labelled, labelled | suspects.blank][: is_long * (1 + is_wide)]:
            is_total |= candidates & self._repeat_the_rest(candidates & ~is_total, is_total)
        left = labelled & ~is_total  # such as the totals of only those policies with several rows
        if left.sum() > _FEW and suspects.sums_above[left].all():
            is_total |= left
        return is_total

    def _repeat_the_rest(self, candidates: Array, left_out: Array) -> bool:
        """Whether together they are the other rows so many times over, as the totals by each
        factor are, wherever they stand.
        """
        known, gone = or_zero(self.suspects.amounts), candidates | left_out
        together, rest = known[candidates].sum(axis=0), self.sums - known[gone].sum(axis=0)
        if candidates.sum() < 2 or not (rest[:1] > 0).any():
            return False
        times, others = np.rint(together[0] / rest[0]), self.size - gone.sum()
        are_larger = times * others >= _LARGER * candidates.sum()
        return bool(
            are_larger and np.allclose(together, times * rest, rtol=_ROUNDING_IN_ALL / times)
        )

    def _runs(self, candidates: Array, left_out: Array, downwards: bool) -> tuple[Array, bool]:
        """How many rows each candidate is the sum of, and whether such sums cover the table.

        A run ends just above its total, or starts just below it if not `downwards`. Its other end
        is at the table's edge or at another total, so that subtotals may be nested.
        """
        suspects, known = self.suspects, or_zero(self.suspects.amounts)
        gone = known * left_out[:, None]
        before = suspects.before - (gone.cumsum(axis=0) - gone)
        rank = suspects.rank - (left_out.cumsum() - left_out)
        rows, order = self.size - left_out.sum(), np.flatnonzero(candidates)
        if not downwards:
            before = self.sums - gone.sum(axis=0) - before - known
            rank, order = rows - 1 - rank, order[::-1]
        runs = np.zeros(len(rank), int)
        starts = [np.zeros(1 + known.shape[1])]  # of open runs: the rows before, and their sums
        of_totals = starts[0].copy()
        for i in order:
            here = np.append(rank[i], before[i]) - of_totals
            tried = starts if here[0] == starts[-1][0] else [starts[0], starts[-1]]
            spans = here - np.array(tried)
            fits = _adds_up(spans[:, 1:], suspects.amounts[i], bool(suspects.label[i]))
            if not known[i].any():  # a total of nothing proves nothing, but may be among others
                fits &= bool(suspects.label[i]) & runs.any()
            if (fits := fits & (spans[:, 0] > 0)).any():
                start = tried[np.flatnonzero(fits)[-1]]
                runs[i], of_totals = here[0] - start[0], of_totals + np.append(1, known[i])
                while starts[-1] is not start:
                    starts.pop()
                starts.append(here)
        return runs, starts[-1][0] + of_totals[0] == rows

    def _in_whole_groups(self, holds: Array) -> Array:
        """Whether it holds for every row with this label."""
        group = pd.factorize(self.suspects.label)[0]
        return np.bincount(group, ~holds)[group] == 0


def name_untested_totals(rows: Inspection, number: int, is_dated: bool) -> None:
    """In chunk `number` of a table with no amounts, where no sum can prove a total.

    A word is not enough, as a cover may be called "Total". The row must also fail a check, or be
    the only one with that word, at either end. A row with valid dates is a policy.
    """
    faulty, ranked = rows.wanted & ~rows.valid, np.flatnonzero(rows.is_data)
    may_stand_out = not is_dated and (number > 0 or len(ranked) > _FEW)
    if not (faulty.any() or may_stand_out):
        return
    for column in rows.chunk.frame:
        for text, places in total_labels(rows.chunk.frame[column]):
            if is_just_total(text):
                says = np.isin(np.arange(len(faulty)), places)
                rows.flag(UNTESTED, says & faulty)
                if may_stand_out and len(places) == 1 and places[0] in (*ranked[:1], *ranked[-1:]):
                    rows.flag(LONE, says)


def or_zero(amounts: Array) -> Array:
    return amounts if (known := np.isfinite(amounts)).all() else np.where(known, amounts, 0)


def _adds_up(sums: Array, totals: Array, may_be_rounded: bool = False) -> Array:
    """Whether each total that is given equals its sum, as far as a report's rounding allows."""
    given, totals = np.isfinite(totals), or_zero(totals)
    slack = _ROUNDING * np.abs(totals)
    for unit in (0.01, 0.1, 1) if may_be_rounded else ():
        is_round = np.abs(totals / unit - np.rint(totals / unit)) < 1e-6
        slack = np.where(is_round, np.maximum(slack, np.minimum(unit / 2, 20 * slack)), slack)
    return (~given | (np.abs(sums - totals) <= slack + 1e-9)).all(axis=-1) & given.any(axis=-1)


def _sum_rows_above(ranks: Array, amounts: Array, before: Array) -> Array:
    """Whether each is the sum of two or more. A run of recoveries may hide that.

    Round amounts add up by chance, so it must be no such sum at thirty other places.
    """

    def fit_at(places: Array, totals: Array) -> Array:
        start = np.searchsorted(before[:, 0], (before[places] - totals)[:, 0] - 0.005)
        sums = before[places] - before[start.clip(max=places)]
        return (np.abs(sums - totals) < 0.006).all(axis=1) & (places - start > 1)

    fits = fit_at(ranks, amounts[ranks]) if amounts.size else np.zeros(len(ranks), bool)
    coincidences = sum(
        fit_at((ranks[fits] + k) % len(before), amounts[ranks[fits]])
        for k in range(5, 35)
        if fits.any()
    )
    fits[fits] = coincidences < 2
    return fits


def _may_be_totals(ranks: Array, amounts: Array, before: Array) -> bool:
    """A common label, or a cell that is often empty, is ordinary unless such rows are large, or
    many of them add up.
    """
    if len(ranks) <= _MANY:
        return True
    their_sum, all_rows = amounts[ranks, :1].sum(), amounts[:, :1].sum()
    is_large = their_sum * (len(amounts) - len(ranks)) > _LARGER * (all_rows - their_sum) * len(
        ranks
    )
    if len(ranks) <= _MOST and is_large:
        return True
    between = before[ranks[1:]] - before[ranks[:-1]] - amounts[ranks[:-1]]
    sides = amounts[ranks[1:]], amounts[ranks[:-1]]
    return any((_adds_up(between, side) & side.any(axis=1)).mean() > _OFTEN for side in sides)
