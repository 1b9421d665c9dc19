"""The key and the date that join a ledger to the policies."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.reading.dates import first_days
from bayes_tariff.reading.labels import header_key
from bayes_tariff.rules import keys
from bayes_tariff.starter.columns import Column, Sample, distinct_rows
from bayes_tariff.starter.cover_dates import Dates
from bayes_tariff.starter.draft import Draft, Setting, one_or_all
from bayes_tariff.starter.identifiers import holds_years
from bayes_tariff.starter.lines import describe_lines


@dataclass(frozen=True, eq=False)
class Link:
    """A column of the portfolio and one of the ledger that hold the same things."""

    ours: Column
    theirs: Column
    codes: Array  # of each line of the ledger, among our column's; −1 if it has none such

    @classmethod
    def of(cls, ours: Column, theirs: Column) -> "Link":
        unpadded = [keys.differ_in_padding(ours.texts, theirs.texts)]
        own, other = (keys.joined([x.texts], False, unpadded) for x in (ours, theirs))
        return cls(ours, theirs, pc.index_in(other, own).fill_null(-1).to_numpy()[theirs.codes])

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
    weight = describe_lines(draft, free, [link.theirs for link in links], date)
    if date:
        is_used = bool(dates) or by_year
        draft.claims.append(Setting("date", date.name, "puts each claim in its period", is_used))
    values = [own.value if isinstance(own.value, list) else [own.value] for own in draft.claims]
    draft.unused = [x.name for x in free if not any(x.name in own for own in values)]
    if links:
        own, other = _rows(links)
        draft.policy = own
        draft.counts = np.bincount(other[other >= 0], weight[other >= 0], own.max() + 1)[own]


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
    found = {link: min((link.codes >= 0).mean() / sampled, 1) for link in links}
    main = [x for x in links if found[x] > 0.3 and x.ours.distinct > len(policies) / 50]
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
            found[link] + 0.5 * min(float(spread), 1) + link.ours.distinct / len(policies) + named
        )

    best = max(main, key=merit)
    if rivals := [x for x in main if x is not best and merit(x) > merit(best) - 0.3]:
        draft.doubt(
            f'The key is taken as "{best.ours.name}", and "{best.theirs.name}" in the ledger.',
            dict.fromkeys(x for link in (best, *rivals) for x in (link.ours, link.theirs)),
        )
    return _with_further_parts(draft, best, policies, ledger, dates)


def _pairs(policies: Sample, ledger: Sample) -> Iterator[tuple[Column, Column]]:
    """Of a column of each. Dates are no part of a key."""
    ours, theirs = ([x for x in own.columns if x.days is None] for own in (policies, ledger))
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
        if any(link.ours is own.ours or link.theirs is own.theirs for own in key):
            continue
        before = [*period, *(own.ours.codes for own in key)]
        repeats = len(policies) - distinct_rows(before)
        if repeats < 1 or (link.codes >= 0).mean() < 0.9:
            continue
        left = len(policies) - distinct_rows([*before, link.ours.codes])
        matched = [(_rows(own)[1] >= 0).mean() for own in (key, [*key, link])]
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
    own, distinct = pd.factorize(key[:size])
    return own, pd.Index(distinct).get_indexer(key[size:])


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
        draft.doubt(f'"{best.name}" is taken as the day of the loss, not of a payment.', dated)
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
