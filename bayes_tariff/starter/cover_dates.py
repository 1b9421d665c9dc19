"""Which two dates are the start and the end of cover."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading.numbers import DAYS_IN_YEAR
from bayes_tariff.rules.periods import day_of_month
from bayes_tariff.starter.columns import Column
from bayes_tariff.starter.draft import Draft

_LONGEST_TERM = 800  # days, of the median policy


@dataclass(frozen=True)
class Dates:
    start: Column
    end: Column
    first: Array
    last: Array

    def includes_end(self, policy: Array | None) -> bool:
        """Whether a policy's next period starts on the day after the end, and not on that day.

        Failing that, whether a year more often runs to 31 December than to 1 January.
        """
        known = np.isfinite(self.first + self.last)
        first, last = self.first[known], self.last[known]
        if policy is not None:
            order = np.lexsort([first, policy[known]])
            gaps = (first[order][1:] - last[order][:-1])[np.diff(policy[known][order]) == 0]
            if np.isin(gaps, (0, 1)).any():
                return bool((gaps == 1).sum() > (gaps == 0).sum())
        on_anniversary = [(day_of_month(last + k) == day_of_month(first)).sum() for k in (0, 1)]
        return bool(on_anniversary[1] > on_anniversary[0])

    def have_room_for(self, years: Array) -> bool:
        """Whether that much time on risk fits between them on nearly every row."""
        return bool((years > (self.last - self.first + 5) / DAYS_IN_YEAR).mean() < 0.1)


def find_dates(draft: Draft, columns: Sequence[Column]) -> Dates | None:
    """Two dates of which one follows the other by about a policy's term."""
    pairs = []
    for start, end in permutations(draft.free(columns), 2):
        if start.days is None or end.days is None or start.empty.mean() > 0.1:
            continue
        if draft.follows_a_claim(end):
            continue
        term = (end.days - start.days)[np.isfinite(end.days - start.days)]
        closed = term[np.abs(term) < 15 * 365]
        named = start.says("start") and end.says("end")
        if not len(closed) or (closed >= 0).mean() <= 0.95:
            continue
        if named or 14 <= np.median(closed) <= _LONGEST_TERM:
            merit = start.says("start") + end.says("end"), -abs(np.median(closed) - 365)
            pairs.append((merit, Dates(start, end, start.days, end.days)))
    pairs.sort(key=lambda pair: pair[0], reverse=True)
    if len(pairs) > 1 and pairs[0][0][0] == pairs[1][0][0]:
        best, dated = pairs[0][1], [x for x in columns if x.days is not None]
        draft.doubt(f'Cover is taken to run from "{best.start.name}" to "{best.end.name}".', dated)
    return pairs[0][1] if pairs else None


def doubt_earlier_ends(draft: Draft, columns: Sequence[Column], dates: Dates) -> None:
    """Such as the day of a cancellation, beside the end that the contract gives."""
    for x in draft.free(columns):
        if x.days is None or x.empty.mean() < 0.2:
            continue
        inside = ((x.days >= dates.first) & (x.days <= dates.last))[~x.empty].mean() > 0.9
        if inside and not draft.follows_a_claim(x):
            draft.doubt(
                f'If cover stops on "{x.name}", the exposure is too high: write that day in '
                f'"{dates.end.name}".'
            )
