"""Cutting a row of levels into runs, exactly, by dynamic programming (Fisher 1958)."""

from collections.abc import Iterator

import numpy as np

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.rating.selection.marginal_totals import MarginalTotals

_MOST_LEVELS = 1000  # of a factor with no order; more are first put in as many narrow groups


def best_runs(totals: MarginalTotals, most: int, sign: int = 0) -> Array | None:
    """Each level's run. None if the bounds need more runs.

    With c(i, j) the loss of one run from i to j, the least loss of k runs up to j is

        L(k, j) = min over i of L(k − 1, i − 1) + c(i, j).

    The best monotone runs are made of whole runs of the monotone fit (Hardwick and Stout 2014).
    """
    start = totals.monotone_runs(sign, len(totals)) if sign else np.arange(len(totals))
    totals = totals.grouped(start)
    size, losses = len(totals), _losses_of_runs(totals)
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


def best_unordered(totals: MarginalTotals, most: int) -> Array | None:
    """For levels with no order. Without bounds, the best groups are runs in the order of the rates.

    Should the bounds allow no such runs, the levels are put in the order of the fewest groups.
    """
    rates = totals.rates()
    for fewest in (np.zeros(len(totals), int), fewest_groups(totals)):
        narrow = rates
        if len(totals) > _MOST_LEVELS:
            narrow = np.digitize(rates, np.geomspace(rates.min(), rates.max(), _MOST_LEVELS))
        keys = np.column_stack([fewest, narrow])
        place = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        if (run := best_runs(totals.grouped(place), most)) is not None:
            return run[place]
    return None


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
