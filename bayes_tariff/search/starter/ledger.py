"""The roles of a ledger's columns: the key, the date, the cost, and an id or a count of claims."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from bayes_tariff.io.dates import first_days
from bayes_tariff.io.labels import header_key
from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.portfolio.rows import keys
from bayes_tariff.portfolio.rows.names import meanings
from bayes_tariff.search.starter.columns import Column, Sample, distinct_rows
from bayes_tariff.search.starter.draft import Draft, Setting, one_or_all
from bayes_tariff.search.starter.exposure import Dates
from bayes_tariff.search.starter.identifiers import holds_years


@dataclass(frozen=True, eq=False)
class Link:
    """A column of the portfolio and one of the ledger that hold the same things."""

    ours: Column
    theirs: Column
    codes: Array  # of each line of the ledger, among our column's; −1 if it has none such

    @classmethod
    def of(cls, ours: Column, theirs: Column) -> "Link":
        unpadded = [keys.differ_in_padding(ours.texts, theirs.texts)]
        our_keys, their_keys = (keys.joined([x.texts], False, unpadded) for x in (ours, theirs))
        return cls(
            ours, theirs, pc.index_in(their_keys, our_keys).fill_null(-1).to_numpy()[theirs.codes]
        )

    @property
    def same_name(self) -> bool:
        return header_key(self.ours.name) == header_key(self.theirs.name)


def describe_ledger(draft: Draft, policies: Sample, ledger: Sample, dates: Dates | None) -> None:
    links = _key(draft, policies, ledger, dates)
    free = [x for x in ledger.columns if all(x is not link.theirs for link in links)]
    date = _loss_date(draft, free, policies, dates)
    ours = [link.ours for link in links]
    if date and links and not dates and (year := _year(policies, links, date)):
        ours.append(year)
    by_year = len(ours) > len(links)
    rated = [x for x in ours[1:] if _may_be_rated(x, ours[0])]
    draft.leave_out([x for x in ours if x not in rated], "it is part of the policy key")
    if rated:
        draft.doubt("These are part of the key, and are rated on too.", rated)
    if links:
        reason = "the key; a claim's year comes from its date" if by_year else "the key"
        draft.data.append(Setting("policy", one_or_all(ours), reason))
        theirs = [link.theirs for link in links]
        draft.claims.append(Setting("policy", one_or_all(theirs), "the same key, in the ledger"))
    weight = _describe_lines(draft, free, [link.theirs for link in links], date)
    if date:
        is_used = bool(dates) or by_year
        draft.claims.append(Setting("date", date.name, "puts each claim in its period", is_used))
    values = [x.value if isinstance(x.value, list) else [x.value] for x in draft.claims]
    draft.unused = [x.name for x in free if not any(x.name in names for names in values)]
    if links:
        of_row, of_line = _rows(links)
        draft.policy = of_row
        draft.counts = np.bincount(of_line[of_line >= 0], weight[of_line >= 0], of_row.max() + 1)[
            of_row
        ]


def _may_be_rated(part: Column, policy: Column) -> bool:
    """Whether a part of the key is a cover or a zone, and not a year or a count of vehicles."""
    if part.distinct > 100 or part.says("key") or holds_years(part):
        return False
    firsts = policy.codes[part.amounts == part.given.min()] if len(part.given) else []
    return len(np.unique(firsts)) < 0.8 * policy.distinct


def _key(draft: Draft, policies: Sample, ledger: Sample, dates: Dates | None) -> list[Link]:
    """The column whose values are the ledger's, and then any that tell its rows further apart."""
    sampled = len(policies) / policies.rows
    links = [
        Link.of(ours, theirs)
        for ours, theirs in _pairs(policies, ledger)
        if ours.distinct > min(len(policies) / 50, 1000)
        or header_key(ours.name) == header_key(theirs.name)
    ]
    matched = {link: min((link.codes >= 0).mean() / sampled, 1) for link in links}
    main = [x for x in links if matched[x] > 0.3 and x.ours.distinct > len(policies) / 50]
    if not main:
        draft.doubt("No column of the ledger has the values of one in the portfolio. Name the key.")
        draft.data.append(Setting("policy", "COLUMN", "the key: none was found", active=False))
        return []

    def merit(link: Link) -> float:
        """Claim numbers may lie among the policy numbers, but they do not spread over them."""
        spread = np.std(link.codes[link.codes >= 0]) / (np.std(link.ours.codes) or 1)
        named = (
            link.same_name - 0.5 * link.theirs.says("claim", "cost") + 0.2 * link.theirs.says("key")
        )
        return (
            matched[link] + 0.5 * min(float(spread), 1) + link.ours.distinct / len(policies) + named
        )

    best = max(main, key=merit)
    if rivals := [x for x in main if x is not best and merit(x) > merit(best) - 0.3]:
        draft.doubt(
            f'The key is taken as "{best.ours.name}", and "{best.theirs.name}" in the ledger.',
            dict.fromkeys(x for link in (best, *rivals) for x in (link.ours, link.theirs)),
            named=[best.ours, best.theirs],
        )
    return _with_further_parts(draft, best, policies, ledger, dates)


def _pairs(policies: Sample, ledger: Sample) -> Iterator[tuple[Column, Column]]:
    """Of a column of each. Dates are no part of a key."""
    ours, theirs = ([x for x in sample.columns if x.days is None] for sample in (policies, ledger))
    return product(ours, theirs)


def _with_further_parts(
    draft: Draft, main: Link, policies: Sample, ledger: Sample, dates: Dates | None
) -> list[Link]:
    """Each tells apart many rows that the key so far does not, and loses few of the lines."""
    key = [main]
    is_dated = any(x.days is not None for x in ledger.columns)
    period = [dates.start.codes] if dates and is_dated else []
    others = [Link.of(a, b) for a, b in _pairs(policies, ledger) if 1 < b.distinct <= a.distinct]
    for link in sorted(others, key=lambda link: not link.same_name):
        if any(link.ours is part.ours or link.theirs is part.theirs for part in key):
            continue
        before = [*period, *(part.ours.codes for part in key)]
        repeats = len(policies) - distinct_rows(before)
        if repeats < 1 or (link.codes >= 0).mean() < 0.9:
            continue
        left = len(policies) - distinct_rows([*before, link.ours.codes])
        matched = [(_rows(parts)[1] >= 0).mean() for parts in (key, [*key, link])]
        is_likely = link.same_name or holds_years(link.ours)
        if left <= 0.7 * repeats and matched[1] >= (0.7 if is_likely else 0.98) * matched[0]:
            key.append(link)
            if not link.same_name:
                draft.doubt(f'"{link.theirs.name}" in the ledger is taken as "{link.ours.name}".')
    return key


def _rows(links: Sequence[Link]) -> tuple[Array, Array]:
    """Each policy row's key as a number, and each ledger line's; −1 for a key that no row has."""
    size = len(links[0].ours.codes)
    both = [np.append(link.ours.codes, link.codes) + 1 for link in links]
    key = group_rows(both, len(both[0]))[0]
    of_row, distinct = pd.factorize(key[:size])
    return of_row, pd.Index(distinct).get_indexer(key[size:])


def _loss_date(
    draft: Draft, free: list[Column], policies: Sample, dates: Dates | None
) -> Column | None:
    """A loss comes before its report and its payments."""
    dated = {x: x.days for x in free if x.days is not None and x.empty.mean() < 0.5}
    if not dated:
        return None
    named = [x for x in dated if x.says("loss date") and not x.says("later")]
    best = min(named or dated, key=lambda x: np.nanmean(dated[x]))
    if not named and (dates or any(map(holds_years, policies.columns))):
        draft.doubt(
            f'"{best.name}" is taken as the day of the loss, not of a payment.', dated, named=[best]
        )
    return best


def _year(policies: Sample, links: list[Link], date: Column) -> Column | None:
    """The portfolio's column of years that tells a policy's rows apart and holds the claims."""
    assert date.days is not None
    key, days = [link.ours.codes for link in links], date.days[np.isfinite(date.days)]
    repeats = len(policies) - distinct_rows(key)

    def left(year: Column) -> int:
        return len(policies) - distinct_rows([*key, year.codes])

    years = [x for x in policies.columns if holds_years(x) and left(x) < 0.5 * repeats]
    edges = {x: first_days(np.array([x.given.min(), x.given.max() + 1])) for x in years}
    years = [x for x in years if (np.searchsorted(edges[x], days, "right") == 1).mean() > 0.5]
    return min(years, key=left, default=None)


def _describe_lines(
    draft: Draft, free: list[Column], key: list[Column], date: Column | None
) -> Array:
    """Their cost, and a claim's id or a count. Returns each line's number of claims."""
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
        is_of_line = x.says("cost") and not _is_repeated(x, key)
        return (
            not x.says("after a claim"),
            is_of_line,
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
            named=[cost],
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
            draft.doubt(text, [best, *rivals], named=[best])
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
