"""Which columns are the claims and their cost, in a portfolio that has its own."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.search.starter import evidence
from bayes_tariff.search.starter.columns import Column
from bayes_tariff.search.starter.draft import Draft, Setting


def choose_count(
    draft: Draft, columns: Sequence[Column], exposures: Sequence[Column]
) -> Column | None:
    """Best of all is a small whole number that is positive just where a cost is.

    `exposures` look like time on risk, with which a count rises and a rating factor does not.
    """
    whole = _whole_numbers(draft, columns)
    paired = [x for x in whole if any(_go_together(x, cost) for cost in _amounts(columns, x))]
    paired = [x for x in paired if _is_sparse(x)] or [x for x in paired if not _is_class(x)]
    named = [x for x in whole if _is_named_count(x)]
    both = [x for x in paired if any(((x.amounts > 0) == (y.amounts > 0)).all() for y in named)]
    both = [x for x in both if x in named or not x.amounts.all()]
    sparse = [] if lists_claims(draft, columns) else [x for x in whole if _is_sparse(x)]
    candidates = both or named or paired or sparse
    if not candidates:
        return None

    def rises(column: Column) -> bool:
        return any(evidence.elasticity(column.amounts, x.amounts)[1] > 3 for x in exposures)

    def merit(column: Column) -> tuple[float, ...]:
        total = column.amounts.sum()  # of policies: not a flag. Of cells: not their number
        size = total if _is_sparse(column) else -total
        return not column.says("large"), rises(column), column.amounts.max() > 1, size

    best = max(candidates, key=merit)
    # A flag or a part of the chosen count is no rival to it.
    rivals = candidates + (paired if best not in paired else [])
    rivals = [x for x in rivals if not (x.amounts <= best.amounts).all()]
    confirmed = best in paired and not best.amounts.all()
    reason = "a whole number that is positive just where a cost is" if confirmed else "by its name"
    is_rate = _looks_like_rate(best, exposures)
    is_odd = (best.amounts == 0).mean() > 0.5 and np.median(best.given[best.given > 0]) > 5
    is_odd |= not (best.amounts % 5).any()  # as a percentage of responsibility is
    if rivals or is_rate or is_odd or not (confirmed or best in named):
        reason = "a guess"
        but = ", but looks like a frequency: if so, multiply it by the exposure" if is_rate else ""
        draft.doubt(
            f'"{best.name}" is taken as the number of claims{but}.', [best, *rivals], named=[best]
        )
    draft.give("claims", best, f"the number of claims: {reason}")
    draft.leave_out(candidates, "it may count claims too")
    draft.counts = best.amounts
    return best


def pairs_of(draft: Draft, columns: Sequence[Column]) -> list[tuple[Column, Column]]:
    """Each count of policies' claims with its own cost, which is positive just where it is."""
    whole = _whole_numbers(draft, columns)
    counts = [x for x in whole if _is_sparse(x)]
    costs = [x for x in _amounts(columns) if x not in counts]

    def merit(count: Column, cost: Column) -> tuple[float, float]:
        """The closest match; and a count before a flag for it."""
        return -float(((count.amounts > 0) != (cost.amounts > 0)).sum()), count.amounts.sum()

    pairs: dict[Column, Column] = {}  # of a count's costs, such as paid and incurred, the largest
    for cost in sorted(costs, key=lambda x: x.amounts.sum()):
        if matching := [count for count in counts if _go_together(count, cost)]:
            pairs[max(matching, key=partial(merit, cost=cost))] = cost
    return sorted(pairs.items(), key=lambda pair: columns.index(pair[0]))


def lists_claims(draft: Draft, columns: Sequence[Column]) -> bool:
    """Whether each row is a claim: it has a cost by name, and that is hardly ever 0."""
    costs = [x for x in draft.free(_amounts(columns)) if _is_named_cost(x)]
    return bool(costs) and all((x.amounts == 0).mean() <= 0.2 for x in costs)


def choose_cost(draft: Draft, columns: Sequence[Column], count: Column | None) -> None:
    """After the count and the exposure, by which a total is told from an average."""
    amounts = draft.free(_amounts(columns, count))
    named = [x for x in amounts if _is_named_cost(x) and not x.says("earlier")]
    if count:
        costs = [x for x in amounts if _go_together(count, x)]
        costs = costs or [x for x in named if x.says("claim") or not _is_sparse(count)]
    else:
        costs = [x for x in amounts if _is_mostly_zero(x) and not x.says("measure")]
        costs = [x for x in costs if x in named] or named or costs
    weights = [x for x in (draft.counts, draft.exposure) if x is not None]
    totals = [x for x in costs if not _is_ratio_of_another(x, costs, weights)]
    totals = [x for x in totals if not x.says("average")] or totals
    if not totals:
        draft.data.append(
            Setting("cost", "COLUMN", "the row's total cost: none was found", active=False)
        )
        return
    best = max(totals, key=lambda x: (x.says("incurred"), x in named, x.amounts.sum()))
    parts = evidence.sums_among(totals).get(best, [])
    rivals = [x for x in totals if x is not best and x not in parts]
    confirmed = count is not None and _go_together(count, best) and not count.amounts.all()
    reason = "positive just where there are claims" if confirmed else "by its name"
    is_average = best.says("average") or bool(
        count and evidence.is_per_claim(best.amounts, count.amounts)
    )
    if rivals or is_average or not (confirmed or best in named):
        reason = "a guess"
        but = ", but looks like an average" if is_average else ""
        draft.doubt(
            f'"{best.name}" is taken as the total cost of each row{but}.',
            [best, *rivals],
            named=[best],
        )
    draft.give("cost", best, f"the row's total cost: {reason}")
    draft.leave_out(costs, "it is a claim amount")
    draft.cost = best.amounts


def other_outcomes(draft: Draft, columns: Sequence[Column]) -> list[Column]:
    """Amounts that are nearly always 0, as the cost of another cover or period would be."""
    others = [x for x in draft.free(_amounts(columns)) if _is_mostly_zero(x)]
    others = [x for x in others if x.says("claim", "cost") or not x.says("measure")]
    others = [x for x in others if not draft.follows_a_claim(x)]  # of those there is no doubt
    draft.leave_out(others, "it may be a claim amount")
    return others


def other_counts(draft: Draft, columns: Sequence[Column]) -> list[Column]:
    """Counts that are mostly 0 and rise with the exposure, as another cover's claims would.

    Where exposure does not vary, any such count is taken.
    """
    whole = _whole_numbers(draft, columns)
    counts = [x for x in whole if _is_sparse(x) and x.amounts.max() > 1]
    rare = [x for x in counts if (x.amounts == 0).mean() > 0.7]
    if draft.exposure is None:
        return [x for x in rare if not x.says("measure")]
    slopes = {x: evidence.elasticity(x.amounts, draft.exposure) for x in rare}
    return [x for x, (b, z) in slopes.items() if b > 0.4 and z > 3]


def _amounts(columns: Sequence[Column], count: Column | None = None) -> list[Column]:
    """Those other than the count that could be a cost."""
    return [
        x
        for x in columns
        if x is not count
        and (x.given > 0).any()
        and (x.given < 0).sum() < 0.2 * (x.given > 0).sum()
        and not (x.says("premium") or x.is_serial)
        and (x.says("cost") or x.distinct > min(10, 0.5 * (x.given > 0).sum()))
    ]


def _whole_numbers(draft: Draft, columns: Sequence[Column]) -> list[Column]:
    """Those that could count claims."""
    whole = [x for x in draft.free(columns) if x.is_whole and x.is_positive and not x.is_padded]
    return [x for x in whole if not x.says("premium", "earlier", "after a claim")]


def _is_named_cost(column: Column) -> bool:
    """Unlike a sum insured or a deductible, whose names may have a word for an amount too."""
    is_other = column.says("measure", "terms of cover") and not column.says("claim")
    return column.says("cost") and not is_other


def _is_ratio_of_another(column: Column, costs: Sequence[Column], weights: Sequence[Array]) -> bool:
    others = [x.amounts for x in costs if x is not column]
    return any(evidence.is_quotient(column.amounts, cost, w) for cost in others for w in weights)


def _is_named_count(column: Column) -> bool:
    is_small = np.median(column.given[column.given > 0]) < 10 or not column.says("cost")
    by_name = column.says("count") or not column.says("cost", "key")
    is_id = column.distinct > 50 and column.says("key") and np.median(column.given) > 100
    return column.says("claim") and not column.says("large") and by_name and is_small and not is_id


def _looks_like_rate(column: Column, exposures: Sequence[Column]) -> bool:
    """A cell's count grows with its exposure, with an elasticity b near 1; a frequency does not.

    A policy's count may grow slowly, and is often called its frequency, so neither tells.
    """
    if _is_sparse(column):
        return any(_gives_whole_claims(column.amounts, x.amounts) for x in exposures)
    slopes = (evidence.elasticity(column.amounts, x.amounts) for x in exposures)
    grows = any(b > 0.3 and z > 3 for b, z in slopes)
    return not grows and (bool(exposures) or column.says("rate"))


def _gives_whole_claims(frequency: Array, exposure: Array) -> bool:
    """Whether their product is whole even for parts of a year."""
    claims = (frequency * exposure)[(frequency > 0) & (exposure % 1 > 0)]
    is_whole = (np.abs(claims - np.rint(claims)) < 0.001) & (claims > 0.5)
    return bool(len(claims) >= 5 and is_whole.mean() > 0.9)


def _is_class(column: Column) -> bool:
    """Whether it numbers a few classes of cells from 1, which may well be in order of size."""
    return bool(
        column.amounts.all() and column.amounts.max() == column.distinct < len(column.codes) / 3
    )


def _is_sparse(column: Column) -> bool:
    """Whether 0 is its most common value, then 1, then 2, as with the claims of policies."""
    rows = np.bincount(np.clip(column.amounts, 0, 4).astype(int), minlength=5)
    return bool(rows[0] >= rows[1] > 0 and rows[1] >= rows[2] >= rows[3] and rows[1] > rows[4])


def _is_mostly_zero(column: Column) -> bool:
    return (column.amounts == 0).mean() >= 0.6 and column.distinct > min(10, len(column.codes) / 10)


def _go_together(count: Column, cost: Column) -> bool:
    """Some claims close with no cost, but there is no cost without a claim."""
    n, paid = count.amounts, cost.amounts > 0
    if not (paid & (n > 0)).any() or (n[paid] > 0).mean() < 0.97 or paid[n > 0].mean() < 0.5:
        return False
    if np.median(cost.amounts[paid] / np.maximum(n[paid], 1)) < 10:
        return False
    return _is_sparse(count) or evidence.log_correlation(n, cost.amounts) > 0.6
