"""Joining regions into connected territories.

No exact method is fast on a large map. So neighbours are merged, the cheapest pair first (Ward
1963), and regions on a border change sides for as long as that helps (Openshaw and Rao 1995). The
last few blocks, which are all of a small map, are then joined in the best way that there is.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.rating.selection.marginal_totals import SharedTotals

_FEW = 4  # times the number wanted: from so many territories down, the borders move
_BLOCKS = 12  # so many are joined exactly; the work is 3 to that power
_RESTARTS = 10
_GAIN = 1e-12  # of the total, below which a change is rounding


def connected_parts(group: Array, pairs: Array) -> Array:
    """Each group, split into the parts that hang together."""
    inside = pairs[group[pairs[:, 0]] == group[pairs[:, 1]]]
    graph = sparse.coo_array((np.ones(len(inside)), tuple(inside.T)), (len(group),) * 2)
    return csgraph.connected_components(graph, directed=False)[1]


def best_territories(totals: SharedTotals, pairs: Array, most: int, start: Array) -> Array | None:
    """From those of `start`. None if the map or the bounds stop the merging too soon."""
    if len(totals) <= _BLOCKS:
        return _joined_exactly(totals, pairs, most)
    best = _merged(totals, pairs, most, start)
    # A region that is far from its territory's rate may be the seed of a better one.
    for attempt in range(_RESTARTS):
        if best is None:
            break
        excess_loss = totals.losses_in(best) - totals.losses()
        seeds = np.argsort(-excess_loss, kind="stable")[attempt::_RESTARTS][
            : max(_BLOCKS - most, 1)
        ]
        split = best.copy()
        split[seeds] = -1 - np.arange(len(seeds))
        candidate = _merged(totals, pairs, most, connected_parts(split, pairs))
        if candidate is not None and _gains(totals, best, candidate):
            best = candidate
    return best


def _merged(totals: SharedTotals, pairs: Array, most: int, group: Array) -> Array | None:
    """Down to `most` territories: the cheapest pair at a time, and the last blocks exactly."""
    while group.max() >= max(most, _BLOCKS):
        whole, (first, second) = totals.grouped(group), group[pairs].T
        first, second, losses = first[first != second], second[first != second], whole.losses()
        costs = whole.take(first).joined(whole.take(second)).losses()
        costs -= losses[first] + losses[second]
        if not np.isfinite(costs).any():
            return None
        kept, gone = sorted((first[costs.argmin()], second[costs.argmin()]))
        group = np.where(group == gone, kept, group - (group > gone))
        if group.max() < _FEW * most:
            group = _with_best_borders(totals, pairs, group)
    if group.max() >= most:
        if (joined := _joined_exactly(totals.grouped(group), group[pairs], most)) is None:
            return None
        group = joined[group]
    return _with_best_borders(totals, pairs, group)


def _joined_exactly(totals: SharedTotals, pairs: Array, most: int) -> Array | None:
    """A set of blocks is a binary number. With c(T) the loss of a connected set as one territory,

    L(k, S) = min over the T within S that hold its first block of c(T) + L(k − 1, S − T).
    """
    size = len(totals)
    holds = (np.arange(1, 2**size)[:, None] >> np.arange(size)) % 2 == 1  # sets by blocks
    beside = np.eye(size)
    beside[tuple(pairs.T)] = beside[tuple(pairs.T[::-1])] = 1
    reached = holds & (holds.cumsum(axis=1) == 1)
    for _ in range(size):
        reached = (reached @ beside > 0) & holds
    sets, blocks = np.nonzero(holds)
    losses = np.where(
        (reached == holds).all(axis=1), totals.take(blocks).grouped(sets).losses(), np.inf
    )
    whole, part = _sets_and_parts(size)
    is_territory = np.isfinite(losses[part - 1])
    whole, part = whole[is_territory], part[is_territory]
    least = [np.append(0.0, np.full(len(holds), np.inf))]
    for _ in range(min(most, size)):
        least.append(least[0].copy())
        np.minimum.at(least[-1], whole, losses[part - 1] + least[-2][whole - part])
    if np.isinf(least.pop()[left := len(holds)]):
        return None
    group = np.full(size, -1)
    while left:
        parts = part[whole == left]
        best = parts[(losses[parts - 1] + least.pop()[left - parts]).argmin()]
        group[holds[best - 1]], left = group.max() + 1, left - best
    return group


@cache
def _sets_and_parts(size: int) -> tuple[Array, Array]:
    """Each set, with each part of it that holds its first block."""
    whole, part = np.zeros((2, 1), int)
    for bit in 2 ** np.arange(size):
        whole = np.concatenate([whole, whole + bit, whole + bit])
        part = np.concatenate([part, part, part + bit])
    holds_first = (whole & -whole & part) > 0
    return whole[holds_first], part[holds_first]


def _with_best_borders(totals: SharedTotals, pairs: Array, group: Array) -> Array:
    while True:
        better = next(with_one_level_moved(totals, pairs, group, gaining=True), None)
        if better is None:
            return group
        group = better


def with_one_level_moved(
    totals: SharedTotals, pairs: Array | None, group: Array, gaining: bool
) -> Iterator[Array]:
    """The groupings with one level moved, the most promising first. With no map, to any group."""
    if pairs is None:
        level, to = np.indices((len(group), group.max() + 1)).reshape(2, -1)
    else:
        level, beside = np.vstack([pairs, pairs[:, ::-1]]).T
        level, to = np.divmod(np.unique(level * len(group) + group[beside]), len(group))
    is_allowed = (to != group[level]) & (np.bincount(group)[group[level]] > 1)
    level, to = level[is_allowed], to[is_allowed]
    whole, moving = totals.grouped(group), totals.take(level)
    left, losses = whole.take(group[level]).less(moving), whole.losses()
    gain = (
        losses[group[level]] + losses[to] - left.losses() - whole.take(to).joined(moving).losses()
    )
    least = _GAIN * totals.indicated.sum() if gaining else -np.inf
    for k in np.argsort(-gain, kind="stable")[: np.count_nonzero(gain > least)]:
        moved = group.copy()
        moved[level[k]] = to[k]
        if pairs is not None:
            moved = _with_what_it_cuts_off(totals, pairs, moved, group[level[k]], to[k])
        if not gaining or _gains(totals, group, moved):
            yield moved


def _with_what_it_cuts_off(
    totals: SharedTotals, pairs: Array, group: Array, old: int, new: int
) -> Array:
    """A territory that has fallen apart keeps its largest part, and the rest go with the region."""
    part = connected_parts(group, pairs)
    largest = np.bincount(part, totals.indicated * (group == old)).argmax()
    return np.where((group == old) & (part != largest), new, group)


def _gains(totals: SharedTotals, before: Array, after: Array) -> bool:
    return totals.loss_of(after) < totals.loss_of(before) - _GAIN * totals.indicated.sum()
