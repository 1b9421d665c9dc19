"""A word for total that stands on many rows, which are judged together.

Such totals need not cover the table: a report may give one only under a claim with several
payments, or have them all at its end.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading.layout import without_codes
from bayes_tariff.rules.findings import UNNAMED, Finding
from bayes_tariff.rules.sums import ROUNDING, ROUNDING_IN_ALL

_TRIED, _LONGEST_RUN = 300, 100  # rows of a chunk
_MOST, _SOME = 0.8, 0.45  # of the rows tried, that add up; the others may be out of date
# Totals of several rows. One that equals a single row proves little: the file may be sorted.
_ENOUGH, _ENOUGH_AS_SHARE = 3, 0.05
_USUAL = 12  # different amounts, such as months on risk, whose sums may agree by chance
_FEWER = 0.95  # as a share of the rows that they add up: two covers of one policy are as many


@dataclass(frozen=True)
class Word:
    """The rows that have one word in one column."""

    places: dict[int, Array]  # by the number of the chunk
    found: Finding
    sums: Array
    tried: int  # rows with different amounts, since a few usual ones would add up by chance
    adding_up: Array  # of those: to the rows above, and to the rows below
    of_several: Array  # and to more than one row

    def __add__(self, later: "Word") -> "Word":
        return Word(
            self.places | later.places,
            self.found + later.found,
            self.sums + later.sums,
            self.tried + later.tried,
            self.adding_up + later.adding_up,
            self.of_several + later.of_several,
        )

    def marks_totals(self, sums: Array, rows: int) -> bool:
        """Whether most add up the rows beside them, or all add up the rest of the table.

        `sums` and `rows` are those of that rest.
        """
        agree = bool(sums.any()) and np.allclose(self.sums, sums, ROUNDING_IN_ALL, 0)
        are_fewer = self.found.rows < _FEWER * rows
        return (agree and self.tried > _USUAL and are_fewer) or self._add_up(_MOST)

    def is_doubtful(self) -> bool:
        return self._add_up(_SOME)

    def _add_up(self, share: float) -> bool:
        several = self.of_several >= max(_ENOUGH, _ENOUGH_AS_SHARE * self.tried)
        return bool((several & (self.adding_up >= share * self.tried)).any())


Words = Mapping[tuple[str, str], Word]  # by column and word


def words_of(
    labelled: Iterable[tuple[str, str, Array]],
    amounts: Array,
    places: Array,
    lines: Array,
    number: int,
) -> Words:
    """`labelled` has a column, a label and its ranks among the rows of `amounts`, `places` and
    `lines`. `number` is that of the chunk.
    """
    parts = defaultdict(list)
    for column, label, ranks in labelled:
        parts[column, without_codes(label)].append(ranks)
    words = {}
    for word, own in parts.items():
        ranks = np.sort(np.concatenate(own))
        tried, runs = ranks[:0], np.zeros((2, 0))
        if len(ranks) >= _ENOUGH:  # thousands of names may each end in such a word
            tried = _different(ranks, amounts)
            runs = np.array([_runs(tried, amounts, step) for step in (-1, 1)])
        words[word] = Word(
            {number: places[ranks].astype(np.int32)},
            Finding.of(UNNAMED, lines[ranks], {}),
            amounts[ranks].sum(axis=0),
            len(tried),
            (runs > 0).sum(axis=1),
            (runs > 1).sum(axis=1),
        )
    return words


def merged_words(earlier: Words, later: Words, lines: int) -> Words:
    """`lines` is added to the later line numbers."""
    both = dict(earlier)
    for key, word in later.items():
        word = replace(word, found=word.found.shifted(lines))
        both[key] = both[key] + word if key in both else word
    return both


def _different(ranks: Array, amounts: Array) -> Array:
    """Some of these rows, no two with the same amounts and none with only zeros."""
    ranks = ranks[amounts[ranks].any(axis=1)]
    ranks = ranks[:: 1 + len(ranks) // (10 * _TRIED)]
    first = np.unique(amounts[ranks], axis=0, return_index=True)[1] if len(ranks) else ranks
    return ranks[np.sort(first)[:_TRIED]]


def _runs(ranks: Array, amounts: Array, step: int) -> Array:
    """How many rows beside each it is the sum of, or 0. A row with nothing ends a run."""
    beside = ranks[:, None] + step * np.arange(1, _LONGEST_RUN + 1)
    inside = (beside >= 0) & (beside < len(amounts))
    run = amounts[beside * inside]  # ranks by length by amounts
    unbroken = np.logical_and.accumulate(inside & run.any(axis=2), axis=1)
    fits = unbroken & np.isclose(run.cumsum(axis=1), amounts[ranks, None], ROUNDING, 0).all(axis=2)
    return np.where(fits.any(axis=1), fits.argmax(axis=1) + 1, 0)
