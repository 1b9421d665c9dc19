"""Which column, or pair of dates, is the time on risk."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from bayes_tariff.io.numbers import DAYS_IN_YEAR
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.rows.amounts import IN_A_YEAR
from bayes_tariff.portfolio.rows.periods import day_of_month
from bayes_tariff.search.starter import evidence
from bayes_tariff.search.starter.columns import Column
from bayes_tariff.search.starter.draft import Draft, Setting

_LONGEST_TERM = 800  # days, of the median policy
_OF_CELLS = 3  # claims in the mean row, above which rows are cells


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
        draft.doubt(
            f'Cover is taken to run from "{best.start.name}" to "{best.end.name}".',
            dated,
            named=[best.start, best.end],
        )
    return pairs[0][1] if pairs else None


def _doubt_earlier_ends(draft: Draft, columns: Sequence[Column], dates: Dates) -> None:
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


def choose_exposure(
    draft: Draft, columns: Sequence[Column], dates: Dates | None, needs_dates: bool
) -> None:
    """`needs_dates` asks for start and end beside a column of exposure, to place claims by."""
    best, rivals, is_sure = _best_column(draft, columns)
    if best and is_sure and dates and not dates.have_room_for(_in_years(best)):
        draft.doubt(f'Exposure is taken from the dates, which "{best.name}" goes beyond.')
        is_sure = False
    if best and (is_sure or not dates):
        _give_column(draft, best, rivals, is_sure)
    if dates and (needs_dates or draft.exposure is None):
        _give_dates(draft, dates)
        if draft.exposure is None:
            _doubt_earlier_ends(draft, columns, dates)
            draft.exposure = np.nan_to_num(dates.last - dates.first + 1)
    if draft.exposure is None:
        draft.data.append(
            Setting("exposure", "COLUMN", "time on risk: none was found", active=False)
        )
        draft.doubt("No column looks like exposure, so each row counts as one year.", rivals)


def _give_column(draft: Draft, best: Column, rivals: list[Column], is_sure: bool) -> None:
    if not is_sure:
        draft.doubt(f'"{best.name}" is taken as the exposure.', [best, *rivals], named=[best])
    draft.give("exposure", best, "time on risk" if is_sure else "time on risk: a guess")
    draft.exposure = best.amounts
    if (unit := _unit(best, _are_cells(draft))) in IN_A_YEAR:
        draft.data.append(Setting("exposure_unit", unit, "so that rates are for a year"))
    elif _usual(best) > 1.5:
        draft.doubt(
            f'Rates are for one unit of "{best.name}". If it is no year, see exposure_unit.'
        )


def _give_dates(draft: Draft, dates: Dates) -> None:
    draft.give("start", dates.start, "the first day of cover")
    draft.give("end", dates.end, "when it ends")
    included = dates.includes_end(draft.policy)
    draft.data.append(Setting("end_inclusive", included, "whether the end date is on risk"))
    draft.data.append(
        Setting("as_of", "YYYY-MM-DD", "the valuation date, if cover runs on", active=False)
    )


def _in_years(column: Column) -> Array:
    return column.amounts / IN_A_YEAR.get(_unit(column, of_cells=False) or "", 1)


def looks_like_time(column: Column) -> bool:
    return _unit_by_values(column) is not None or column.says("exposure")


def _best_column(
    draft: Draft, columns: Sequence[Column]
) -> tuple[Column | None, list[Column], bool]:
    """The evidence is its name, the range of its values, and claims that grow with it.

    Gives the best, its rivals, and whether it is well ahead of them.
    """
    counts = draft.counts
    of_cells = _are_cells(draft)
    scores, rising = {}, []
    for x in draft.free(columns):
        if not x.is_positive or x.empty.mean() > 0.5 or (x.amounts == 0).mean() > 0.5:
            continue
        if x.says("premium", "claim", "cost") and not x.says("exposure"):
            continue
        b, z = evidence.elasticity(counts, x.amounts) if counts is not None else (0, 0)
        rises = bool(z > 3 and 0.15 < b < 1.6)
        unit = None if of_cells else _unit_by_values(x)
        named = x.says("exposure") or (unit in ("days", "months") and x.says(unit))
        if of_cells and counts is not None:
            rises = rises and evidence.log_correlation(counts, x.amounts) > 0.5
            rises &= bool(counts.all() or x.amounts[counts == 0].any())  # unlike a cost
        if rises and b > 0.7:
            rising.append(x)
        if named or unit == "years" or (rises and (unit or of_cells)):
            is_flat = not unit and abs(z) < 3 and abs(b) < 0.1 * abs(z)  # b = 0 ± 0.1
            fits = rises or not (x.is_whole or is_flat) or x.distinct == 1
            score = 2 * named + bool(unit) + rises + 0.5 * fits + 0.1 * (unit == "years")
            if of_cells and counts is not None:  # a claim costs more than there are years to one
                score += 0.2 * (x.amounts.sum() < 200 * counts.sum()) + 0.1 * (not x.is_whole)
            scores[x] = score, z
    if not scores:
        return None, rising, False
    best = max(scores, key=scores.__getitem__)
    rivals = [
        x for x in scores if x is not best and (of_cells or not evidence.follows(x, best.amounts))
    ]
    is_sure = scores[best][0] >= 2.5 and all(scores[x][0] < scores[best][0] - 0.7 for x in rivals)
    return best, rivals, is_sure


def _are_cells(draft: Draft) -> bool:
    return draft.counts is not None and bool(draft.counts.mean() > _OF_CELLS)


def _unit_by_values(column: Column) -> str | None:
    """The unit of time in which its values are those of policies that last up to a year."""
    x = column.given[column.given > 0]
    if len(x) < 2 or not column.is_positive or (top := np.quantile(x, 0.98)) == x.min():
        return None
    if column.is_whole and 330 <= top <= 366:
        return "days"
    if column.is_whole:
        return "months" if top == 12 else None
    if x.min() > 0.3:  # some policies are short, so this is more likely a bonus-malus coefficient
        return None
    parts = np.unique(np.round(x % 1, 6))
    in_days = np.any([np.abs(parts * n - np.rint(parts * n)) < 0.02 for n in (365, 365.25, 366)], 0)
    return "years" if 0.8 <= top <= 1.01 or (len(parts) > 20 and in_days.mean() > 0.9) else None


def _unit(column: Column, of_cells: bool) -> str | None:
    if _unit_by_values(column) == "years" and column.given.max() < 2:
        return "years"
    named = next((unit for unit in ("days", "months") if column.says(unit)), None)
    if of_cells:
        return named
    a_year = {365: "days", 366: "days", 12: "months"}.get(round(_usual(column)))
    is_days = column.given.max() <= 367 and np.median(column.given) > 100
    by_size = "days" if is_days and column.is_whole else None
    return named or a_year or _unit_by_values(column) or by_size


def _usual(column: Column) -> float:
    """The value that many policies have, as they do a full term; or 0 if there is none."""
    values, rows = np.unique(column.given, return_counts=True)
    return float(values[rows.argmax()]) if rows.max() > max(0.15 * rows.sum(), 3) else 0.0
