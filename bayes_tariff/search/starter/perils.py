"""The perils of a product: from a ledger's column of them, or from pairs of counts and costs."""

import re
from collections.abc import Sequence
from itertools import permutations

import numpy as np

from bayes_tariff.io.labels import header_key
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.rows.amounts import is_yes
from bayes_tariff.portfolio.rows.names import meanings
from bayes_tariff.search.starter import evidence
from bayes_tariff.search.starter.columns import Column
from bayes_tariff.search.starter.draft import HAS_ROLE, Draft, Setting
from bayes_tariff.search.starter.outcomes import pairs_of
from bayes_tariff.spec import limits
from bayes_tariff.spec.models import TOTAL

_ROLES = "claim", "count", "cost"


def suggest_from_ledger(draft: Draft, lines: Sequence[Column], policies: Sequence[Column]) -> None:
    """As comments: whether each value is worth a tariff of its own is the actuary's choice."""
    kinds = [x for x in lines if x.says("peril") and 1 < x.distinct <= limits.PERILS]
    if not (column := next((x for x in kinds if x.x is None), kinds[0] if kinds else None)):
        return
    draft.claims.append(Setting("peril", column.name, "with [perils], below", active=False))
    lines_with = np.bincount(column.codes)
    for code in np.argsort(-lines_with, kind="stable"):
        level = column.texts[code].as_py()
        name = _unused(draft, re.sub(r"\W+", "_", level).strip("_")[:40])
        keys = {"levels": [level]} | _cover(name, policies, None)
        draft.perils.append(Setting(name, keys, f"{lines_with[code]:,} lines", active=False))


def choose_from_columns(draft: Draft, columns: Sequence[Column]) -> bool:
    """Whether the perils now give the claims. They are only comments if any may hold another's."""
    pairs = pairs_of(draft, columns)
    totals = evidence.sums_among([cost for _, cost in pairs])
    parts = [(count, cost) for count, cost in pairs if cost not in totals]
    if not 1 < len(parts) <= limits.PERILS:
        return False
    counts, costs = (np.sum([x.amounts for x in side], axis=0) for side in zip(*parts, strict=True))
    has_sum = any(np.allclose(x.amounts, total) for x in columns for total in (counts, costs))
    nested = any(_lies_within(part, whole) for part, whole in permutations(parts, 2))
    names = [_peril_words(count, [x for x, _ in parts]) for count, _ in parts]
    # Pairs that no word names, such as n_2023 and cost_2023, may well be periods.
    are_named = all(
        re.search(r"[^\W\d_]{2}", name) and header_key(name) in header_key(cost.name)
        for name, (_, cost) in zip(names, parts, strict=True)
    )
    active = are_named and not (totals or has_sum or nested)
    others = [x for x in columns if not any(x in pair for pair in pairs)]
    for words, (count, cost) in zip(names, parts, strict=True):
        name = _unused(draft, words)
        keys = {"claims": count.name, "cost": cost.name} | _cover(name, others, count.amounts > 0)
        draft.perils.append(Setting(name, keys, f"{count.amounts.sum():,.0f} claims", active))
        if active:
            draft.taken |= {x: HAS_ROLE for x in columns if x.name in keys.values()}
    if active:
        draft.counts, draft.cost = counts, costs
        chosen = [x for pair in parts for x in pair]
        draft.doubt("These are taken as the claims of different perils, not periods.", chosen)
    return active


def _lies_within(part: Sequence[Column], whole: Sequence[Column]) -> bool:
    """Whether one count and cost never exceed the other, as those of large claims would not."""
    return all((x.amounts <= y.amounts).all() for x, y in zip(part, whole, strict=True))


def _peril_words(count: Column, counts: Sequence[Column]) -> str:
    """The part of its name that says which peril it is, as "glass" in "n_glass"."""
    words = [_words(x.name) for x in (count, *counts)]
    distinctive = [word for word in words[0] if not all(word in other for other in words)]
    return "_".join([x for x in distinctive if meanings(x).isdisjoint(_ROLES)] or distinctive)[
        :40
    ].casefold()


def _unused(draft: Draft, name: str) -> str:
    taken = {"", TOTAL, *(peril.key.casefold() for peril in draft.perils)}
    return f"peril_{len(draft.perils) + 1}" if name.casefold() in taken else name


def _cover(name: str, columns: Sequence[Column], claimed: Array | None) -> dict[str, str]:
    """A premium or a flag that bears the peril's name, and is 0 or no where there is no claim.

    If one such premium is paid on every row, all have the cover, and any other is for an extra.
    """
    named = [x for x in columns if _bears(x, name) and not x.says("claim", "cost")]
    if any(x.says("premium") and (x.amounts > 0).all() for x in named):
        return {}
    for column in (x for x in named if x.says("premium") or x.distinct <= 2):
        says_yes = np.array([is_yes(text) for text in column.texts.to_pylist()])
        has = (column.amounts > 0) | says_yes[column.codes]
        fits = has.any() if claimed is None else (~has[claimed]).mean() < (~has).mean() / 3
        if fits and not has.all():
            return {"covered": column.name}
    return {}


def _bears(column: Column, name: str) -> bool:
    """A premium's name may have just the start of the peril's, as "prem_dam" has of "damage"."""
    starts = [header_key(x) for x in _words(column.name) if len(x) > 2 and not meanings(x)]
    is_short = column.says("premium") and header_key(name).startswith(tuple(starts))
    return is_short or header_key(name) in header_key(column.name)


def _words(name: str) -> list[str]:
    return re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[^\W_A-Z]+", name)
