"""Seeking each variable's groups, together with all the rates.

`regrouped` finds one variable's groups, and `improved` goes round all the variables. `merged` is a
last way to find groups, for when an interaction's bounds refuse all the others.
"""

from dataclasses import dataclass

import numpy as np

from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.rating.selection.groups import Layout
from bayes_tariff.rating.selection.marginal_totals import TOLERANCE
from bayes_tariff.rating.selection.table import TrialProduct, TrialTable

_GAIN = 1e-4  # a change of groups must take this share off the distance
_MOST_ROUNDS = 10
_BASE_RATES = (0.8, 0.9, 1.1, 1.25)
# Of the groupings that a round tries for each variable: their work, counted in cells, and number.
_TRIAL_BUDGET, _WORK_OF_A_TERM, _MOST_TRIALS = 400_000, 2000, 40


@dataclass(frozen=True)
class Grouped:
    """A variable that has at most so many rates."""

    layout: Layout
    most: int
    is_auto: bool  # then it may have more, if the bounds need them

    @property
    def name(self) -> str:
        return self.layout.variable.name


def improved(product: TrialProduct, grouped: list[Grouped]) -> TrialProduct:
    """Each variable in turn takes its best groups, given the other rates, which then adjust.

    Those rates have suited themselves to the groups, and so hold them in place. So the likeliest
    small changes are also tried with all the rates refitted, as many as a budget allows.
    """
    if not grouped:
        return product
    work = sum(len(x.rates) * (len(x.charged) + _WORK_OF_A_TERM) for x in product.tables.values())
    work += 10 * sum(len(x.layout.variable.levels) ** 2 for x in grouped)
    trials = min(_TRIAL_BUDGET // (work * len(grouped)), _MOST_TRIALS)
    for _ in range(_MOST_ROUNDS):
        start, product = product, _each_regrouped(product, grouped)
        for variable in grouped if trials and product is start else ():
            layout, others = variable.layout, [x for x in grouped if x is not variable]
            near = layout.nearby(product.totals_of(layout), product.groups[layout], trials)
            tried = filter(None, (with_groups(product, layout, group) for group in near))
            product = _nearer(
                product, [_each_regrouped(x.with_best_rates(layout.places), others) for x in tried]
            )
        if product is start:
            break
    return product


def _each_regrouped(start: TrialProduct, grouped: list[Grouped]) -> TrialProduct:
    product = start
    for variable in grouped:
        product = _nearer(product, [regrouped(product, variable)])
    return product if product is start else _nearer(product, [product.with_best_rates()])


def _nearer(product: TrialProduct, others: list[TrialProduct | None]) -> TrialProduct:
    best = min(filter(None, others), key=TrialProduct.distance, default=product)
    return best if best.distance() < (1 - _GAIN) * product.distance() else product


def regrouped(product: TrialProduct, grouped: Grouped) -> TrialProduct | None:
    """With the best of a few groupings, or None if the bounds allow none of them.

    The bounds tie the rates to the base rate, which may yet move. So one grouping ignores them, and
    others are for a base rate that is somewhat higher or lower.
    """
    layout, most = grouped.layout, grouped.most
    totals, now = product.totals_of(layout), product.groups.get(layout)
    lower, upper = (
        np.array([getattr(x, end) for x in totals.perils]) for end in ("lower", "upper")
    )
    candidates = [layout.best(totals, most, now)]
    if np.isfinite(upper).any():
        candidates.append(layout.best(totals.without_bounds(), most, now))
    if (lower < upper)[np.isfinite(upper)].any() and not layout.on_map:
        candidates += [layout.best(totals.at_base_rate(t), most) for t in _BASE_RATES]
    distinct = {x.tobytes(): x for x in candidates if x is not None}
    if now is not None:
        distinct.pop(now.tobytes(), None)
    products = (with_groups(product, layout, group) for group in distinct.values())
    return min(filter(None, products), key=TrialProduct.distance, default=None)


def with_groups(product: TrialProduct, layout: Layout, group: Array) -> TrialProduct | None:
    """With the best rates for the variable's terms, or None if the bounds allow no such groups."""

    def names(table: TrialTable) -> list[str]:
        return [term.name for term in table.terms_of(layout.variable.name)]

    product = product.with_groups(layout, group)
    tables = [product.tables[peril] for peril in layout.places]
    if not all(table.allows(name) for table in tables for name in names(table)):
        return None
    return product.each(lambda table: table.with_best_rates(names(table)), layout.places)


def merged(product: TrialProduct, layout: Layout, most: int) -> Array:
    """Each level's group. There are more than `most` if no further pair can be merged.

    Groups are merged, the cheapest pair first, wherever the bounds of every term allow it. Levels
    that share their rates today go first, since today's groups are within any limit of change.
    """
    totals, size = product.totals_of(layout).without_bounds(), len(layout.variable.levels)
    group, limits = np.arange(size), [_limits(product, layout, x) for x in (True, False)]
    for lower, upper in limits:
        beside = layout.beside()
        for k in np.flatnonzero(group != np.arange(size)).tolist():
            _merge(group[k], k, lower, upper, beside, layout)
        fits = np.array([_fits(k, lower, upper) for k in range(size)])
        while len(leaders := np.unique(group)) > most:
            first, second = np.nonzero(np.triu((fits & beside)[np.ix_(leaders, leaders)], 1))
            if not len(first):
                break
            whole = totals.grouped(np.searchsorted(leaders, group))
            losses = whole.losses()
            costs = whole.take(first).joined(whole.take(second)).losses()
            best = (costs - losses[first] - losses[second]).argmin()
            kept, gone = leaders[first[best]], leaders[second[best]]
            group[group == gone] = kept
            _merge(kept, gone, lower, upper, beside, layout)
            fits[kept] = fits[:, kept] = _fits(kept, lower, upper)
    return np.unique(group, return_inverse=True)[1]


def _merge(kept: int, gone: int, lower: Array, upper: Array, beside: Array, layout: Layout) -> None:
    lower[kept] = np.maximum(lower[kept], lower[gone])
    upper[kept] = np.minimum(upper[kept], upper[gone])
    if gone < layout.placed:  # a missing level makes no two groups neighbours
        beside[kept] = beside[:, kept] = beside[kept] | beside[gone]


def _fits(level: int, lower: Array, upper: Array) -> Array:
    """Which levels could share all their rates with this one."""
    highest = np.minimum(upper, upper[level]) * (1 + TOLERANCE)
    return (np.maximum(lower, lower[level]) <= highest).all(axis=1)


def _limits(product: TrialProduct, layout: Layout, as_today: bool) -> tuple[Array, Array]:
    """The lower and upper bounds, as the variable's levels by their rates in all its terms."""
    name, size = layout.variable.name, len(layout.variable.levels)
    lowest, highest = [np.zeros((size, 1))], [np.full((size, 1), np.inf)]
    for peril, places in layout.places.items():
        table = product.tables[peril]
        for term in table.terms_of(name):
            codes = dict(zip((x.name for x in term.factors), term.combinations.T, strict=True))
            if name not in codes:  # departures, which have no bounds
                continue
            groups = table.groups
            others = [groups[x][k] if x in groups else k for x, k in codes.items() if x != name]
            place = places[codes[name]], group_rows(others, term.size)[0]
            bounds, shape = table.bounds[term.name], (size, place[1].max() + 1)
            lowest.append(np.zeros(shape))
            highest.append(np.full(shape, np.inf))
            np.maximum.at(lowest[-1], place, bounds.lower[: term.size])
            np.minimum.at(highest[-1], place, bounds.upper[: term.size])
            if as_today:  # levels fit if their bounds are the same, so each must hold the other's
                is_free = np.isinf(highest[-1])
                lowest += [np.where(is_free, 0, x) for x in (lowest[-1], highest[-1])]
                highest += [np.where(is_free, np.inf, x) for x in lowest[-2:]]
    return np.hstack(lowest), np.hstack(highest)
