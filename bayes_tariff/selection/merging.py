"""A last way to find groups, for when an interaction's bounds refuse all the others.

Groups are merged, the cheapest pair first, wherever the bounds of every term allow it. Levels that
share their rates today go first, since today's groups are within any limit of change.
"""

import numpy as np

from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.selection.groups import Layout
from bayes_tariff.selection.marginal_totals import TOLERANCE
from bayes_tariff.selection.table import Table


def merged(table: Table, layout: Layout, most: int) -> Array:
    """Each level's group. There are more than `most` if no further pair can be merged."""
    totals, size = table.totals_of(layout.variable).without_bounds(), len(layout.variable.levels)
    group, limits = np.arange(size), [_limits(table, layout, x) for x in (True, False)]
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


def _limits(table: Table, layout: Layout, as_today: bool) -> tuple[Array, Array]:
    """The lower and upper bounds, as the variable's levels by their rates in all its terms."""
    name, size = layout.variable.name, len(layout.variable.levels)
    lowest, highest = [np.zeros((size, 1))], [np.full((size, 1), np.inf)]
    for term in table.terms_of(layout.variable):
        own = dict(zip((x.name for x in term.factors), term.combinations.T, strict=True))
        if name not in own:  # departures, which have no bounds
            continue
        others = [
            table.groups[x][k] if x in table.groups else k for x, k in own.items() if x != name
        ]
        place = own[name], group_rows(others, term.size)[0]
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
