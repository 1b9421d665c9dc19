"""What a ledger's lines hold: a cost, and a claim's id or a number of claims."""

import numpy as np

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.rules.names import meanings
from bayes_tariff.starter.columns import Column, distinct_rows
from bayes_tariff.starter.draft import Draft, Setting, one_or_all
from bayes_tariff.starter.identifiers import holds_years


def describe_lines(
    draft: Draft, free: list[Column], key: list[Column], date: Column | None
) -> Array:
    """Returns each line's number of claims."""
    lines = len([*key, *free][0].codes)
    numbers = [x for x in free if x.given.any() and not x.is_padded and not holds_years(x)]
    small = [x for x in numbers if x.is_whole and np.quantile(x.given, 0.99) < 20]
    counts = [x for x in small if x.is_positive and (x.amounts == 0).mean() > 0.5]
    counts += [x for x in small if x.says("claim") and x.says("count") and x not in counts]
    counts = counts if key and _groups(*key) == lines else []
    ids = [x for x in free if x.days is None and x not in counts and _may_be_id(x, key)]
    amounts = [x for x in numbers if x not in small and (x not in ids or x.says("cost"))]
    amounts = [x for x in amounts if not (x.is_serial and x.says("key"))]
    cost = _choose_cost(draft, amounts or [x for x in numbers if x in ids], ids, key)
    if not (cost or counts):
        draft.doubt("No column of the ledger looks like a cost.")
        draft.claims.append(Setting("cost", "COLUMN", "the amount of each line", active=False))
    if counts:
        reason = "each line has its number of claims"
        draft.claims.append(Setting("count", one_or_all(counts), reason))
        if len(counts) > 1 or not counts[0].says("claim"):
            draft.doubt("These columns of the ledger are added up as the number of claims.", counts)
        return np.sum([x.amounts for x in counts], axis=0)
    others = [x for x in free if x.days is None and x is not cost and (x.x is None or x.is_whole)]
    _choose_id(draft, [x for x in ids if x is not cost], others, key, date)
    if cost:
        _doubt_recoveries(draft, cost, others)
        if (cost.given < 0).any():
            reason = "take claims that are negative in all off every premium"
            draft.claims.append(Setting("negative", "offset", reason, active=False))
    return np.ones(lines)


def _choose_cost(
    draft: Draft, amounts: list[Column], ids: list[Column], key: list[Column]
) -> Column | None:
    """Any other amount is named, since reserves and recoveries belong in the cost too."""
    amounts = [x for x in amounts if not x.says("terms of cover")] or amounts
    if not amounts:
        return None

    def merit(x: Column) -> tuple[bool, ...]:
        is_own = x.says("cost") and not _is_repeated(x, key)
        return (
            not x.says("after a claim"),
            is_own,
            x.says("cost"),
            x.says("incurred"),
            not x.is_whole,
        )

    cost = max(amounts, key=merit)
    if len(amounts) > 1 or cost in ids or cost.says("terms of cover"):
        draft.doubt(
            f'"{cost.name}" in the ledger is taken as the whole cost, with reserves and less '
            "recoveries.",
            amounts,
        )
    draft.claims.append(Setting("cost", cost.name, "the amount of each line"))
    return cost


def _is_repeated(amount: Column, key: list[Column]) -> bool:
    """Whether a policy's lines often have the same, as they do the total of their claim."""
    given = amount.amounts != 0
    return bool(key) and distinct_rows([x.codes[given] for x in (*key, amount)]) < 0.9 * given.sum()


def _doubt_recoveries(draft: Draft, cost: Column, kinds: list[Column]) -> None:
    for column in (x for x in kinds if x.distinct <= 30):
        for code, text in enumerate(column.texts.to_pylist()):
            if "recovery" in meanings(text) and cost.amounts[column.codes == code].sum() > 0:
                draft.doubt(
                    f'Lines whose "{column.name}" is "{text}" add to the cost. If they are '
                    "recoveries, make their amounts negative."
                )


def _choose_id(
    draft: Draft, ids: list[Column], others: list[Column], key: list[Column], date: Column | None
) -> None:
    """`others` are all the columns that could hold one."""
    ids = [x for x in ids if not x.says("part of a claim")]
    dated = [date] if date and key else []

    def merit(x: Column) -> tuple[float, ...]:
        has_one_date = _groups(*key, x) >= 0.98 * _groups(*key, x, *dated)
        is_of_loss = bool(date and date.says("loss date"))
        repeats = x.distinct < len(x.codes)
        return x.says("claim"), has_one_date and is_of_loss, repeats, x.distinct

    if best := max(ids, key=merit, default=None):
        draft.claims.append(Setting("id", best.name, "a policy's lines with one id are one claim"))
        rivals = [x for x in ids if _groups(*key, x) != _groups(*key, best)]
        splits_claims = dated and _groups(*key, *dated) < 0.9 * _groups(*key, best)
        if rivals or splits_claims or not (best.says("claim") or best.distinct < len(best.codes)):
            text = f'"{best.name}" is taken as the number of the claim, not of the payment.'
            draft.doubt(text, [best, *rivals])
        return
    draft.claims.append(
        Setting("id", "COLUMN", "none was found, so each line is a claim", active=False)
    )
    if dated and _groups(*key, *dated) < 0.95 * len(dated[0].codes):
        draft.doubt(
            "Each line of the ledger is taken as a claim, though many share a policy and a date. "
            "If they are payments, set id; the date will do for one.",
            [*others, *dated],
        )
    elif others := [x for x in others if x.distinct > len(x.codes) / 5]:
        draft.doubt("Each line of the ledger is taken as a claim. If not, set its id.", others)


def _may_be_id(column: Column, key: list[Column]) -> bool:
    """A claim has one policy, so its number seldom comes with another; or its name says so."""
    if column.empty.mean() > 0.1 or (column.x is not None and not column.is_whole):
        return False
    if column.says("claim") and column.says("key", "count") and not column.says("cost"):
        return True
    x = column.given
    # Amounts are skewed, and numbers that are handed out in turn are not.
    is_even = not len(x) or (x.min() >= 0 and x.mean() - np.median(x) < 0.15 * x.std() + 1e-9)
    is_even = is_even or (column.says("key") and x.min() > 0.9 * x.max())  # they start with a year
    has_one_policy = column.distinct >= 0.9 * _groups(column, *key[:1])
    return has_one_policy and is_even and not column.says("cost")


def _groups(*columns: Column) -> int:
    return distinct_rows([column.codes for column in columns])
