"""Telling totals and subtotals from policies.

A level may be called "Total", and a policy may have an empty cell, so neither proves anything.
What does is that the row's amounts are the sum of a run of rows beside it. That can be known only
when the whole table has been read. So each chunk gives its *suspects*, with the running sums before
each, and a table that turns out to have totals is read once more without them.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading import labels
from bayes_tariff.reading.layout import SUBTOTAL, TOTAL, total_labels
from bayes_tariff.rules.findings import LEFT_OUT, Finding, Rule
from bayes_tariff.rules.inspection import Inspection
from bayes_tariff.rules.total_words import ROUNDING, ROUNDING_IN_ALL, Word, Words, joined, words_of

TotalRows = dict[int, Array]  # by the number of the chunk: the places of its rows of totals
TOTALS = Rule("totals_row", "there are totals", LEFT_OUT, False)

_MANY, _MOST = 50, 2000  # rows of a chunk with one label, or with one column empty
_LARGER = 1.5  # than the mean row, which totals are on average


@dataclass(frozen=True)
class _Tolerance:
    share: float  # by which a total may be out
    amounts: slice  # those that must agree


_ROUNDING = _Tolerance(ROUNDING, slice(None))
# Of a total that was not worked out again after an edit. One row can hold most of the cost.
_STALE = _Tolerance(0.1, slice(1))


@dataclass(frozen=True)
class Suspects:
    """`found` has a row for each: `chunk`, `place` in it, `line`, `rank` among the table's rows,
    `label` (the cell that says total, or ""), `leading` (whether that is its first cell that is
    filled) and `blank` (whether a cell is empty).
    """

    found: pd.DataFrame
    amounts: Array  # suspects by amounts
    before: Array  # the sums over all earlier rows
    sums: Array  # over all rows
    rows: int
    largest: float  # of the first amount, on the rows that are not suspects
    words: Words

    @classmethod
    def of(cls, rows: Inspection, columns: Sequence[str], number: int) -> "Suspects":
        places = np.flatnonzero(rows.is_data)
        amounts = np.empty((len(places), len(columns)))
        for i, column in enumerate(columns):
            amounts[:, i] = rows.numbers(column)[places]
        known = _known(amounts)
        before = known.cumsum(axis=0) - known
        label, blank = np.full(len(places), "", object), np.zeros(len(places), bool)
        suspect, leading, unfilled = blank.copy(), blank.copy(), ~blank
        labelled = []
        for column in (x for x in rows.header.columns if x not in columns):
            empty = rows.chunk.blanks[column][places]
            for text, own in total_labels(rows.chunk.frame[column]):
                own = np.searchsorted(places, own[rows.is_data[own]])
                if labels.is_null(text):
                    empty[own] = True
                    continue
                labelled.append((column, text, own))
                if _may_be_totals(own, known, before):
                    label[own], suspect[own], leading[own] = text, True, unfilled[own]
            if _may_be_totals(np.flatnonzero(empty), known, before):
                blank |= empty
            unfilled &= empty
        suspect |= blank
        largest = known[~suspect, :1].max(initial=0)
        suspect[:1] = suspect[-1:] = True
        own = places[suspect]
        found = {"chunk": number, "place": own, "line": rows.chunk.lines[own]}
        found |= {"rank": np.flatnonzero(suspect), "label": label[suspect], "blank": blank[suspect]}
        found["leading"], sums = leading[suspect], known.sum(axis=0)
        words = words_of(labelled, known, places, rows.chunk.lines[places], number)
        return cls(
            pd.DataFrame(found),
            amounts[suspect],
            before[suspect],
            sums,
            len(places),
            largest,
            words,
        )

    def followed_by(self, later: "Suspects", lines: int) -> "Suspects":
        found = later.found.assign(line=later.found["line"] + lines)
        return Suspects(
            pd.concat(
                [self.found, found.assign(rank=found["rank"] + self.rows)], ignore_index=True
            ),
            np.vstack([self.amounts, later.amounts]),
            np.vstack([self.before, later.before + self.sums]),
            self.sums + later.sums,
            self.rows + later.rows,
            max(self.largest, later.largest),
            joined(self.words, later.words, lines),
        )

    def totals(self) -> TotalRows:
        places = self.found[self._are_totals].groupby("chunk")["place"]
        found = {int(number): own.to_numpy() for number, own in places}
        for word in filter(self._marks_totals, self.words.values()):
            for number, own in word.places.items():
                found[number] = np.append(found.get(number, own[:0]), own)
        return found

    def doubts(self) -> list[Finding]:
        """Rows that look like totals, and are not shown to be."""
        called = self._says(TOTAL) | ((self.found["label"] != "").to_numpy() & self._lacks_cells())
        doubted = self.found[called & self._is_large() & ~self._are_totals]
        large = _doubt(
            "the amounts are large and called a total, but do not add up the rows beside them,"
        )
        found = [Finding.of(large, doubted["line"].to_numpy(), {}, doubted["label"].unique()[:3])]
        for (column, text), word in self.words.items():
            if word.is_doubtful():
                rule = _doubt(
                    f'column "{column}" says "{text}", which often adds up the rows beside it,'
                )
                found.append(replace(word.found, rule=rule))
        return found

    def _marks_totals(self, word: Word) -> bool:
        """Judged against the rows that do not have the word, and are no other totals."""
        if word.found.rows < 2:
            return False
        others = self._are_totals.copy()
        chunk, place = self.found["chunk"].to_numpy(), self.found["place"].to_numpy()
        for number, own in word.places.items():
            others[chunk == number] &= ~np.isin(place[chunk == number], own)
        sums = self.sums - word.sums - _known(self.amounts[others]).sum(axis=0)
        return word.marks_totals(sums, self.rows - word.found.rows - int(others.sum()))

    @cached_property
    def _are_totals(self) -> Array:
        label, blank, rank = (self.found[x].to_numpy() for x in ("label", "blank", "rank"))
        labelled, last = label != "", rank == self.rows - 1
        if self.rows < 2:
            return np.zeros(len(label), bool)
        # These look so like totals that they need not add up exactly. "All" is too often a level.
        evident = self.found["leading"].to_numpy() & self._lacks_cells()
        evident &= ~self.found["label"].str.contains(r"(?i)\ball\b").to_numpy(bool)
        alone = ~self.found["label"].duplicated(keep=False).to_numpy()
        found = self._says(SUBTOTAL) | (self._says(TOTAL) & evident & alone & last)
        # A handful of rows can add up by chance, and so can a single column.
        is_long, is_wide = self.rows > 5, self.amounts.shape[1] > 1
        unlabelled = (blank & (is_long or is_wide)) | ((last | (rank == 0)) & is_long & is_wide)
        for candidates, tolerance, must_cover_table in (
            (evident, _STALE, True),
            (labelled, _ROUNDING, False),
            (unlabelled, _ROUNDING, False),
        ):
            for downwards in (True, False):
                runs, reach_end = self._runs(candidates & ~found, found, downwards, tolerance)
                if runs.max(initial=0) > 1:
                    proven = labelled & self._in_whole_groups((runs > 0) | found)
                    found |= (runs > 0) & (reach_end | (proven & (not must_cover_table)))
        for candidates in (labelled, *[labelled | blank] * (is_long and is_wide)):
            found |= candidates & self._repeat_the_rest(candidates & ~found, found)
        return found | (last & blank & self._is_average(found))

    def _repeat_the_rest(self, candidates: Array, left_out: Array) -> bool:
        """Whether together they are the other rows so many times over, as the totals by each
        factor are, wherever they stand.
        """
        known = _known(self.amounts)
        own, rest = known[candidates].sum(axis=0), self.sums - known[candidates | left_out].sum(0)
        if candidates.sum() < 2 or not (rest[:1] > 0).any():
            return False
        times, others = np.rint(own[0] / rest[0]), self.rows - (candidates | left_out).sum()
        are_larger = times * others >= _LARGER * candidates.sum()
        return bool(are_larger and np.allclose(own, times * rest, rtol=ROUNDING_IN_ALL / times))

    def _is_average(self, totals: Array) -> bool:
        """Whether the last row follows a total, and is the mean of the rows that are none."""
        others = self.rows - totals.sum() - 1
        if len(totals) < 2 or not totals[-2] or others < 2:
            return False
        return bool(_adds_up(self.amounts[-2] / others, self.amounts[-1], True))

    def _runs(
        self, candidates: Array, left_out: Array, downwards: bool, tolerance: _Tolerance
    ) -> tuple[Array, bool]:
        """How many rows each candidate is the sum of, and whether such sums cover the table.

        A run ends just above its total, or starts just below it if not `downwards`. Its other end
        is at the table's edge or at another total, so that subtotals may be nested.
        """
        known = _known(self.amounts)
        gone = known * left_out[:, None]
        before = self.before - (gone.cumsum(axis=0) - gone)
        rank = self.found["rank"].to_numpy() - (left_out.cumsum() - left_out)
        rows, order = self.rows - left_out.sum(), np.flatnonzero(candidates)
        if not downwards:
            before = self.sums - gone.sum(axis=0) - before - known
            rank, order = rows - 1 - rank, order[::-1]
        runs, labelled = np.zeros(len(rank), int), self.found["label"].to_numpy() != ""
        starts = [np.zeros(1 + known.shape[1])]  # of open runs: the rows before, and their sums
        of_totals = starts[0].copy()
        for i in order:
            here = np.append(rank[i], before[i]) - of_totals
            tried = starts if here[0] == starts[-1][0] else [starts[0], starts[-1]]
            spans = here - np.array(tried)
            fits = _adds_up(spans[:, 1:], self.amounts[i], labelled[i], tolerance)
            fits &= spans[:, 0] > 0
            if fits.any():
                start = tried[np.flatnonzero(fits)[-1]]
                runs[i], of_totals = here[0] - start[0], of_totals + np.append(1, known[i])
                while starts[-1] is not start:
                    starts.pop()
                starts.append(here)
        return runs, starts[-1][0] + of_totals[0] == rows

    def _says(self, words: str) -> Array:
        """Whether the label is such a word: on its own, or for a subtotal, with any other."""
        around = r"(?:.*\W)?(?:{})(?:\W.*)?" if words == SUBTOTAL else r"\W*(?:{})\W*"
        pattern = re.compile(around.format(words), re.IGNORECASE)
        return np.array([bool(x and pattern.fullmatch(x)) for x in self.found["label"]], bool)

    def _lacks_cells(self) -> Array:
        blank = self.found["blank"].to_numpy()
        return self._in_whole_groups(blank | ~np.isfinite(self.amounts).all(axis=1))

    def _is_large(self) -> Array:
        """Whether the rows with this label are, as a rule, above every ordinary row."""
        above = pd.Series((self.amounts[:, :1] > (self.largest or np.inf)).any(axis=1))
        return above.groupby(self.found["label"]).transform("mean").to_numpy() > 0.5

    def _in_whole_groups(self, holds: Array) -> Array:
        """Whether it holds for every row with this label."""
        label = pd.factorize(self.found["label"])[0]
        return ~np.isin(label, label[~holds])


def _doubt(what: str) -> Rule:
    outcome = "They are taken as ordinary rows. If they are totals, delete them."
    return Rule("totals_row", what, outcome, error=False, warning=True)


def _known(amounts: Array) -> Array:
    return np.where(np.isfinite(amounts), amounts, 0)


def _may_be_totals(ranks: Array, amounts: Array, before: Array) -> bool:
    """A common label, or a cell that is often empty, is ordinary unless such rows are large, or
    many of them add up.
    """
    if len(ranks) <= _MANY:
        return True
    if (
        len(ranks) <= _MOST
        and (amounts[ranks, :1].mean(0) > amounts[:, :1].mean(0) * _LARGER).any()
    ):
        return True
    between = before[ranks[1:]] - before[ranks[:-1]] - amounts[ranks[:-1]]
    sides = amounts[ranks[1:]], amounts[ranks[:-1]]
    return any(_adds_up(between, own, False).mean() > 0.4 for own in sides)


def _adds_up(
    sums: Array, totals: Array, may_be_rounded: bool, tolerance: _Tolerance = _ROUNDING
) -> Array:
    """Whether each total that is given equals its sum, and one of them is not 0."""
    sums, totals = sums[..., tolerance.amounts], totals[..., tolerance.amounts]
    slack = tolerance.share * np.abs(totals)
    for unit in (0.01, 0.1, 1) if may_be_rounded else ():
        is_round = np.abs(totals / unit - np.rint(totals / unit)) < 1e-6
        slack = np.where(is_round, np.maximum(slack, unit / 2), slack)
    given = np.isfinite(totals)
    agree = ~given | (np.abs(sums - totals) <= slack + 1e-9)
    return agree.all(axis=-1) & (given & (totals != 0)).any(axis=-1)
