"""The best rate for each level of one term, while all the other rates stay as they are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from bayes_tariff.numerics.arrays import Array

TOLERANCE = 1e-9  # by which a rate may pass its bound, as a share of it


@dataclass(frozen=True)
class MarginalTotals:
    """A level with the rate r adds twice B r − A log r to the distance, apart from a constant.

    That is least at r = A / B, which is the method of marginal totals (Bailey 1963).
    """

    indicated: Array  # A: what the indicated table charges the level
    at_one: Array  # B: what the selected one would charge it at a rate of 1
    lower: Array
    upper: Array
    round_to: float = 0.0  # rates are its multiples; 0 if they are not rounded

    def __len__(self) -> int:
        return len(self.at_one)

    @property
    def ratios(self) -> Array:
        return self.indicated / self.at_one

    @property
    def is_possible(self) -> Array:
        return self.lower <= self.upper * (1 + TOLERANCE)

    def rates(self) -> Array:
        rates = self.ratios
        if self.round_to:  # two multiples are equally good at their logarithmic mean
            below = np.maximum(np.floor(rates / self.round_to), 1) * self.round_to
            rates = below + self.round_to * (
                rates > self.round_to / np.log1p(self.round_to / below)
            )
        return np.minimum(np.maximum(rates, self.lower), self.upper)

    def losses(self, rates: Array | None = None) -> Array:
        """At these rates, or at the best. Infinite for a level whose bounds leave no rate."""
        rates = self.rates() if rates is None else rates
        return np.where(
            self.is_possible, self.at_one * rates - self.indicated * np.log(rates), np.inf
        )

    def without_bounds(self) -> "MarginalTotals":
        return MarginalTotals(
            self.indicated, self.at_one, np.zeros(len(self)), np.full(len(self), np.inf)
        )

    def take(self, levels: Array | slice) -> "MarginalTotals":
        arrays = self.indicated, self.at_one, self.lower, self.upper
        indicated, at_one, lower, upper = (x[levels] for x in arrays)
        return MarginalTotals(indicated, at_one, lower, upper, self.round_to)

    def grouped(self, group: Array) -> "MarginalTotals":
        """Groups are numbered from 0, and none is empty."""
        size = int(group.max()) + 1
        lower, upper = np.zeros(size), np.full(size, np.inf)
        np.maximum.at(lower, group, self.lower)
        np.minimum.at(upper, group, self.upper)
        sums = np.bincount(group, self.indicated), np.bincount(group, self.at_one)
        return MarginalTotals(*sums, lower, upper, self.round_to)

    def joined(self, other: "MarginalTotals") -> "MarginalTotals":
        """Each level in a group with the other's level in that place."""
        bounds = np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper)
        return MarginalTotals(
            self.indicated + other.indicated, self.at_one + other.at_one, *bounds, self.round_to
        )

    def loss_of(self, group: Array) -> float:
        return float(self.grouped(group).losses().sum())

    def monotone_runs(self, sign: int, ordered: int) -> Array:
        """The runs of the first `ordered` levels that must share a rate, for rates to go one way.

        This is the pooling of adjacent violators (Barlow et al. 1972), with bounds.
        """
        runs: list[tuple[int, float, float, float, float, float]] = []  # size, A, B, bounds, rate
        arrays = self.indicated, self.at_one, self.lower, self.upper
        for a, b, lower, upper in zip(*(x[:ordered].tolist() for x in arrays), strict=True):
            size, rate = 1, min(max(a / b, lower), upper)
            while runs and sign * (rate - runs[-1][-1]) < 0:
                n, a0, b0, lower0, upper0, _ = runs.pop()
                size, a, b = size + n, a + a0, b + b0
                lower, upper = max(lower, lower0), min(upper, upper0)
                rate = min(max(a / b, lower), upper)
            runs.append((size, a, b, lower, upper, rate))
        sizes = [run[0] for run in runs] + [1] * (len(self) - ordered)
        return np.repeat(np.arange(len(sizes)), sizes)

    def monotone_rates(self, sign: int, ordered: int) -> Array:
        if not sign:
            return self.rates()
        run = self.monotone_runs(sign, ordered)
        return self.grouped(run).rates()[run]

    def rates_beside_base(self, sign: int, ordered: int, start: float) -> Array:
        """The best rates r, together with a factor t on the base rate, sought from `start`.

        The distance is convex in log t, and is least where the total balances: t Σ B r = Σ A.
        """

        def rates_at(log_t: float, round_to: float) -> Array:
            scaled = replace(self, at_one=self.at_one * np.exp(log_t), round_to=round_to)
            return scaled.monotone_rates(sign, ordered)

        def gap(log_t: float) -> float:
            return log_t + np.log(self.at_one @ rates_at(log_t, 0.0) / self.indicated.sum())

        log_t, width = np.log(start), 0.1
        if abs(at_start := gap(log_t)) > TOLERANCE:
            # Where no bound binds, any t will do, so the aim is just short of such a stretch.
            side = np.sign(at_start)
            aim = side * TOLERANCE / 2
            while (gap(other := log_t - side * width) - aim) * side > 0:
                width *= 2
            log_t = brentq(lambda x: gap(x) - aim, log_t, other, xtol=TOLERANCE)
        return rates_at(log_t, self.round_to)


@dataclass(frozen=True)
class SharedTotals:
    """One variable's levels in each peril. The perils share the groups, each at rates of its own.

    So a grouping's loss is the sum of its losses in them.
    """

    perils: Sequence[MarginalTotals]

    def __len__(self) -> int:
        return len(self.perils[0])

    def each(self, change: Callable[[MarginalTotals], MarginalTotals]) -> "SharedTotals":
        return SharedTotals([change(x) for x in self.perils])

    @property
    def indicated(self) -> Array:
        return np.sum([x.indicated for x in self.perils], axis=0)

    def losses(self) -> Array:
        return np.sum([x.losses() for x in self.perils], axis=0)

    def losses_in(self, group: Array) -> Array:
        """Of each level, at its group's rates."""
        return np.sum([x.losses(x.grouped(group).rates()[group]) for x in self.perils], axis=0)

    def loss_of(self, group: Array) -> float:
        return sum(x.loss_of(group) for x in self.perils)

    def without_bounds(self) -> "SharedTotals":
        return self.each(MarginalTotals.without_bounds)

    def at_base_rate(self, factor: float) -> "SharedTotals":
        return self.each(lambda x: replace(x, at_one=factor * x.at_one))

    def take(self, levels: Array | slice) -> "SharedTotals":
        return self.each(lambda x: x.take(levels))

    def grouped(self, group: Array) -> "SharedTotals":
        return self.each(lambda x: x.grouped(group))

    def joined(self, other: "SharedTotals") -> "SharedTotals":
        return SharedTotals([x.joined(y) for x, y in zip(self.perils, other.perils, strict=True)])

    def less(self, other: "SharedTotals") -> "SharedTotals":
        """Each group without the other's level in that place. Its bounds stay as they were."""
        return SharedTotals(
            [
                replace(x, indicated=x.indicated - y.indicated, at_one=x.at_one - y.at_one)
                for x, y in zip(self.perils, other.perils, strict=True)
            ]
        )
