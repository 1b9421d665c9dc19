"""Cutting a row of levels into runs, exactly, by dynamic programming (Fisher 1958)."""

from collections.abc import Iterator

import numpy as np

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.selection.marginal_totals import Margin

_MOST_LEVELS = 1000  # of a factor with no order; more are first put in as many narrow classes


def best_runs(margin: Margin, most: int, sign: int = 0) -> Array | None:
    """Each level's run. None if the bounds need more runs.

    With c(i, j) the loss of one run from i to j, the least loss of k runs up to j is

        L(k, j) = min over i of L(k − 1, i − 1) + c(i, j).

    The best monotone runs are made of whole runs of the monotone fit (Hardwick and Stout 2014).
    """
    start = margin.monotone_runs(sign, len(margin)) if sign else np.arange(len(margin))
    margin = margin.grouped(start)
    size, losses = len(margin), _losses_of_runs(margin)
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


def _losses_of_runs(margin: Margin) -> Array:
    """First levels by last levels."""
    within = np.triu(np.ones((len(margin), len(margin)), bool))
    runs = Margin(
        np.cumsum(np.where(within, margin.indicated, 0), axis=1)[within],
        np.cumsum(np.where(within, margin.rest, 0), axis=1)[within],
        np.maximum.accumulate(np.where(within, margin.lower, 0), axis=1)[within],
        np.minimum.accumulate(np.where(within, margin.upper, np.inf), axis=1)[within],
        margin.step,
    )
    losses = np.full(within.shape, np.inf)
    losses[within] = runs.losses()
    return losses


def best_classes(margin: Margin, most: int) -> Array | None:
    """For levels with no order. Without bounds, the best groups are runs in the order of the rates.

    Should the bounds allow no such runs, the levels are put in the order of the fewest groups.
    """
    rates = margin.rates()
    for fewest in (np.zeros(len(margin), int), fewest_classes(margin)):
        narrow = rates
        if len(margin) > _MOST_LEVELS:
            narrow = np.digitize(rates, np.geomspace(rates.min(), rates.max(), _MOST_LEVELS))
        keys = np.column_stack([fewest, narrow])
        place = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        if (run := best_runs(margin.grouped(place), most)) is not None:
            return run[place]
    return None


def fewest_classes(margin: Margin) -> Array:
    """Each group takes the lowest upper bound that is left, and all the levels that allow it."""
    group = np.full(len(margin), -1)
    while (left := group < 0).any():
        rate = np.full(len(margin), margin.upper[left].min())
        allows = Margin(margin.indicated, margin.rest, margin.lower, rate).is_possible
        group[left & allows] = group.max() + 1
    return group


def with_one_cut_moved(run: Array) -> Iterator[Array]:
    cuts = np.diff(run, prepend=0) > 0
    for old in np.flatnonzero(cuts):
        for new in np.flatnonzero(~cuts)[1:]:
            moved = cuts.copy()
            moved[[old, new]] = False, True
            yield np.cumsum(moved)
