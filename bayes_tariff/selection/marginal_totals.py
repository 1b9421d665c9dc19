"""The best rate for each level of one term, while all the other rates stay as they are."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from bayes_tariff.numerics.arrays import Array

ROUNDING = 1e-9  # by which a rate may pass its bound, as a share of it


@dataclass(frozen=True)
class Margin:
    """A level with the rate r adds twice B r − A log r to the distance, apart from a constant.

    That is least at r = A / B, which is the method of marginal totals (Bailey 1963).
    """

    indicated: Array  # A: what the indicated table charges the level
    rest: Array  # B: what the selected one would charge it at a rate of 1
    lower: Array
    upper: Array
    step: float = 0.0  # rates are its multiples, if it is not 0

    def __len__(self) -> int:
        return len(self.rest)

    @property
    def ratios(self) -> Array:
        return self.indicated / self.rest

    @property
    def is_possible(self) -> Array:
        return self.lower <= self.upper * (1 + ROUNDING)

    def rates(self) -> Array:
        rates = self.ratios
        if self.step:  # two multiples are equally good at their logarithmic mean
            below = np.maximum(np.floor(rates / self.step), 1) * self.step
            rates = below + self.step * (rates > self.step / np.log1p(self.step / below))
        return np.minimum(np.maximum(rates, self.lower), self.upper)

    def losses(self, rates: Array | None = None) -> Array:
        """At these rates, or at the best. Infinite for a level whose bounds leave no rate."""
        rates = self.rates() if rates is None else rates
        return np.where(
            self.is_possible, self.rest * rates - self.indicated * np.log(rates), np.inf
        )

    def without_bounds(self) -> "Margin":
        return Margin(self.indicated, self.rest, np.zeros(len(self)), np.full(len(self), np.inf))

    def take(self, levels: Array | slice) -> "Margin":
        arrays = self.indicated, self.rest, self.lower, self.upper
        indicated, rest, lower, upper = (x[levels] for x in arrays)
        return Margin(indicated, rest, lower, upper, self.step)

    def grouped(self, group: Array) -> "Margin":
        """Groups are numbered from 0, and none is empty."""
        size = int(group.max()) + 1
        lower, upper = np.zeros(size), np.full(size, np.inf)
        np.maximum.at(lower, group, self.lower)
        np.minimum.at(upper, group, self.upper)
        sums = np.bincount(group, self.indicated), np.bincount(group, self.rest)
        return Margin(*sums, lower, upper, self.step)

    def joined(self, other: "Margin") -> "Margin":
        """Each level in a group with the other's level in that place."""
        bounds = np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper)
        return Margin(self.indicated + other.indicated, self.rest + other.rest, *bounds, self.step)

    def loss_of(self, group: Array) -> float:
        return float(self.grouped(group).losses().sum())

    def monotone_runs(self, sign: int, ordered: int) -> Array:
        """The runs of the first `ordered` levels that must share a rate, for rates to go one way.

        This is the pooling of adjacent violators (Barlow et al. 1972), with bounds.
        """
        runs: list[tuple[int, float, float, float, float, float]] = []
        arrays = self.indicated, self.rest, self.lower, self.upper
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

        def rates_at(log_t: float, step: float) -> Array:
            scaled = replace(self, rest=self.rest * np.exp(log_t), step=step)
            return scaled.monotone_rates(sign, ordered)

        def gap(log_t: float) -> float:
            return log_t + np.log(self.rest @ rates_at(log_t, 0.0) / self.indicated.sum())

        log_t, reach = np.log(start), 0.1
        if abs(at_start := gap(log_t)) > ROUNDING:
            # Where no bound binds, any t will do, so the aim is just short of such a stretch.
            side = np.sign(at_start)
            aim = side * ROUNDING / 2
            while (gap(other := log_t - side * reach) - aim) * side > 0:
                reach *= 2
            log_t = brentq(lambda x: gap(x) - aim, log_t, other, xtol=ROUNDING)
        return rates_at(log_t, self.step)
