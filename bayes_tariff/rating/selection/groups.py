"""The groupings that a variable may have: runs if it is ordered, and territories if on a map."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from bayes_tariff.io import labels
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.variables import Variable, with_all_levels
from bayes_tariff.rating.selection import runs, territories
from bayes_tariff.rating.selection.marginal_totals import SharedTotals

_MOST_CHANGES = 2000


def _canonical(group: Array) -> bytes:
    """The same, however the groups are numbered."""
    return np.unique(group, return_index=True)[1][group].tobytes()


@dataclass(frozen=True, eq=False)
class Layout:
    """A missing level is in no order and on no map. It has a group to itself, or joins any."""

    variable: Variable  # with the levels of all the perils that share its groups
    places: Mapping[str, Array]  # by peril: where its own levels are among those
    sign: int = 0

    @classmethod
    def of(cls, variables: Mapping[str, Variable], sign: int) -> "Layout":
        """From the variable as each peril has it."""
        shared, places = with_all_levels(list(variables.values()))
        return cls(shared, dict(zip(variables, places, strict=True)), sign)

    def spread(self, peril: str, values: Array, otherwise: float) -> Array:
        """From a row for each of one peril's levels, to a row for each level."""
        spread = np.full((len(self.variable.levels), *values.shape[1:]), otherwise, float)
        spread[self.places[peril]] = values
        return spread

    def in_peril(self, peril: str, group: Array) -> Array:
        """The groups of one peril's levels, numbered in their order."""
        return pd.factorize(group[self.places[peril]])[0]

    @property
    def placed(self) -> int:
        """How many of its first levels have a place."""
        levels, order = self.variable.levels, self.variable.settings.order or ()
        is_free = levels[-1] == labels.MISSING and labels.MISSING not in map(labels.spell, order)
        return len(levels) - (is_free and len(levels) > 1 and (self.in_order or self.on_map))

    @property
    def on_map(self) -> bool:
        return self.variable.neighbours is not None

    @property
    def in_order(self) -> bool:
        return not self.on_map and self.variable.has_order

    @property
    def pairs(self) -> Array:
        assert self.variable.neighbours is not None
        return self.variable.neighbours[(self.variable.neighbours < self.placed).all(axis=1)]

    def beside(self) -> Array:
        """Levels by levels: which two may form a group."""
        size = len(self.variable.levels)
        beside = np.eye(size, k=1, dtype=bool) if self.in_order else np.ones((size, size), bool)
        if self.on_map:
            beside[:] = False
            beside[tuple(self.pairs.T)] = True
        beside[self.placed :] = True
        return beside | beside.T

    def best(self, totals: SharedTotals, most: int, start: Array | None = None) -> Array | None:
        """Each level's group. None if no grouping was found within the bounds.

        Only the search for territories has a use for `start`.
        """
        if self.placed == len(totals):
            return self._of_placed(totals, most, start)
        placed, candidates = totals.take(slice(-1)), []
        if most > 1 and (apart := self._of_placed(placed, most - 1, start)) is not None:
            candidates.append(np.append(apart, apart.max() + 1))
        if (among := self._of_placed(placed, most, start)) is not None:
            candidates += [np.append(among, k) for k in range(among.max() + 1)]
        best = min(candidates, key=totals.loss_of, default=None)
        return best if best is not None and np.isfinite(totals.loss_of(best)) else None

    def _of_placed(self, totals: SharedTotals, most: int, start: Array | None) -> Array | None:
        if self.on_map:
            start = np.arange(len(totals)) if start is None else self.allowed(start)[: len(totals)]
            return territories.best_territories(totals, self.pairs, most, start)
        if self.in_order:
            return runs.best_runs(totals, most, self.sign)
        return runs.best_unordered(totals, most)

    def allowed(self, group: Array) -> Array:
        """Groups of any kind, split where they are no run or territory."""
        placed = group[: self.placed]
        if self.on_map:
            split = territories.connected_parts(placed, self.pairs)
        elif self.in_order:
            split = np.cumsum(np.diff(placed, prepend=placed[0]) != 0)
        else:
            split = np.unique(placed, return_inverse=True)[1]
        for free_group in group[self.placed :]:
            split = np.append(split, [*split[placed == free_group], split.max() + 1][0])
        return split

    def nearby(self, totals: SharedTotals, group: Array, count: int) -> list[Array]:
        """So many other groupings: those one change away, the likeliest first, then two, and on."""
        groupings, seen = [group], {_canonical(group)}
        for start in groupings:
            if len(groupings) > count:
                break
            for changed in sorted(
                islice(self._changed(totals, start), _MOST_CHANGES), key=totals.loss_of
            ):
                if _canonical(changed) not in seen:
                    seen.add(_canonical(changed))
                    groupings.append(changed)
        return groupings[1 : count + 1]

    def _changed(self, totals: SharedTotals, group: Array) -> Iterator[Array]:
        placed, free = group[: self.placed], group[self.placed :]
        if self.in_order:
            changed = runs.with_one_edge_moved(placed)
        else:
            placed_totals, pairs = (
                totals.take(slice(self.placed)),
                self.pairs if self.on_map else None,
            )
            changed = territories.with_one_level_moved(placed_totals, pairs, placed, gaining=False)
        return (np.append(x, free) for x in changed)

    def fewest(self, totals: SharedTotals) -> int:
        """A number of groups below which the bounds, or the map, allow no grouping."""
        most = max(int(runs.fewest_groups(x).max()) for x in totals.perils) + 1
        if self.on_map:
            return max(most, int(self.allowed(np.zeros(len(totals), int)).max()) + 1)
        while self.best(totals, most) is None:
            most += 1
        return most
