"""Cutting a row of levels into runs, exactly, by dynamic programming (Fisher 1958)."""

from collections.abc import Iterator

import numpy as np

from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.rating.selection.marginal_totals import TOLERANCE, MarginalTotals, SharedTotals

_MOST_LEVELS = 1000  # of a factor with no order; more are first put in as many narrow groups
_MOST_ROUNDS = 20


def best_runs(totals: SharedTotals, most: int, sign: int = 0) -> Array | None:
    """Each level's run. None if the bounds need more runs.

    With c(i, j) the loss of one run from i to j, the least loss of k runs up to j is

        L(k, j) = min over i of L(k − 1, i − 1) + c(i, j).

    The best monotone runs are made of whole runs of the monotone fit (Hardwick and Stout 2014).
    """
    start = finest_runs(totals, sign, len(totals))
    totals = totals.grouped(start)
    size, losses = len(totals), sum(map(_losses_of_runs, totals.perils))
    least, firsts = np.append(0.0, np.full(size, np.inf)), []
    for _ in range(min(most, size)):
        options = least[:-1, None] + losses
        firsts.append(options.argmin(axis=0))
        least = np.append(np.inf, options.min(axis=0))
    if np.isinf(least[-1]):
        return None
    run, end = np.zeros(size, int), size
    for k, first in reversed(list(enumerate(firsts))):
        run[first[end - 1] : end], end = k, first[end - 1]
    return run[start]


def finest_runs(totals: SharedTotals, sign: int, ordered: int) -> Array:
    """Those of the monotone fit. With several perils, each one's order is left to its rates."""
    peril, *others = totals.perils
    return peril.monotone_runs(sign, ordered) if sign and not others else np.arange(len(totals))


def _losses_of_runs(totals: MarginalTotals) -> Array:
    """First levels by last levels."""
    within = np.triu(np.ones((len(totals), len(totals)), bool))
    runs = MarginalTotals(
        np.cumsum(np.where(within, totals.indicated, 0), axis=1)[within],
        np.cumsum(np.where(within, totals.at_one, 0), axis=1)[within],
        np.maximum.accumulate(np.where(within, totals.lower, 0), axis=1)[within],
        np.minimum.accumulate(np.where(within, totals.upper, np.inf), axis=1)[within],
        totals.round_to,
    )
    losses = np.full(within.shape, np.inf)
    losses[within] = runs.losses()
    return losses


def best_unordered(totals: SharedTotals, most: int) -> Array | None:
    """For levels with no order. Without bounds, the best groups are runs in the order of the rates.

    Several perils have no one order. So each one's is tried, and that of their sum, and the levels
    then go to the groups that suit them best (Lloyd 1982).
    """
    orders = [x.rates() for x in totals.perils]
    if len(orders) == 1:
        return _runs_by(orders[0], totals, most)
    orders.append(totals.indicated / np.sum([x.at_one for x in totals.perils], axis=0))
    starts = (_runs_by(rates, totals, most) for rates in orders)
    settled = (_settled(totals, group) for group in starts if group is not None)
    return min(settled, key=totals.loss_of, default=None)


def _runs_by(rates: Array, totals: SharedTotals, most: int) -> Array | None:
    """Should the bounds allow no such runs, the levels go in the order of the fewest groups."""
    if len(totals) > _MOST_LEVELS:
        rates = np.digitize(rates, np.geomspace(rates.min(), rates.max(), _MOST_LEVELS))
    for fewest in ([], list(map(fewest_groups, totals.perils))):
        place = group_rows([*fewest, rates], len(totals))[0]
        if (run := best_runs(totals.grouped(place), most)) is not None:
            return run[place]
    return None


def _settled(totals: SharedTotals, group: Array) -> Array:
    for _ in range(_MOST_ROUNDS):
        losses = np.zeros((group.max() + 1, len(totals)))
        for peril in totals.perils:
            rates = peril.grouped(group).rates()[:, None]
            is_allowed = (peril.lower <= rates * (1 + TOLERANCE)) & (
                rates <= peril.upper * (1 + TOLERANCE)
            )
            losses += np.where(is_allowed, peril.losses(rates), np.inf)
        moved = np.unique(losses.argmin(axis=0), return_inverse=True)[1]
        if not totals.loss_of(moved) < totals.loss_of(group):
            break
        group = moved
    return group


def fewest_groups(totals: MarginalTotals) -> Array:
    """Each group takes the lowest upper bound that is left, and all the levels that allow it."""
    group = np.full(len(totals), -1)
    while (left := group < 0).any():
        rate = np.full(len(totals), totals.upper[left].min())
        allows = MarginalTotals(totals.indicated, totals.at_one, totals.lower, rate).is_possible
        group[left & allows] = group.max() + 1
    return group


def with_one_edge_moved(run: Array) -> Iterator[Array]:
    edges = np.diff(run, prepend=0) > 0
    for old in np.flatnonzero(edges):
        for new in np.flatnonzero(~edges)[1:]:
            moved = edges.copy()
            moved[[old, new]] = False, True
            yield np.cumsum(moved)
