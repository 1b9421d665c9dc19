"""What one model expects of each level of the new experience, and how far chance may take it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff.design.chance import amount_interval, may_have_no_claim, row_moments
from bayes_tariff.design.draws import Draws, product
from bayes_tariff.design.groupings import Grouping
from bayes_tariff.design.problem import Rows
from bayes_tariff.monitoring.breakdowns import TOTAL, Cut
from bayes_tariff.numerics.arrays import Array, Tensor, indicator, interval
from bayes_tariff.portfolio.portfolio import Portfolio, take
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.tariff.experience import experience_of

_MANY_CLAIMS = 5  # a row that expects so many is a cell, and a count's residual there is no outlier
_WIDE = 0.1  # a variance of log E, from which its skew is more than its own variance tells


@dataclass(frozen=True)
class Levels:
    """One cut of one model's rows. Each array has an entry for each level."""

    actual: Array
    claims: Array
    draws: Array  # of the expected amount: levels by draws
    process: Array  # the variance of the amount, once the parameters are known
    seen: Array  # that variance as the level's own rows show it, about their own mean
    stretch: float  # what the posterior's variance is multiplied by, if it was not widened enough
    is_count: bool  # the amount is a number of claims
    has_zeros: bool

    @property
    def expected(self) -> Array:
        return self.draws.mean(axis=1)

    @property
    def variance(self) -> Array:
        return self.process + self.stretch * self.draws.var(axis=1)

    def process_at(self, k: Tensor) -> Array:
        """If the means were k times as high: by more claims, by larger ones, or by the worse."""
        by_size = k**2 if not self.has_zeros else np.maximum(k, k**2)
        return self.process * (k if self.is_count else by_size)

    def seen_at(self, k: float) -> Array:
        """A count's is brought down from the level's own mean to k times the expected."""
        share = k * self.expected / np.maximum(self.actual, k * self.expected)
        return self.seen * (share if self.is_count else 1)

    def interval(self, level: float) -> Array:
        """Of a gamma law with the predictive mean and variance; for counts, negative binomial.

        Where a wide posterior outweighs chance, as for a new year of a random term, it is that of
        the draws themselves, stretched on the log scale.
        """
        mean = self.expected
        ends = amount_interval(mean, self.variance, level, self.is_count)
        logs = np.log(np.maximum(self.draws, 1e-300))
        of_logs, chance = np.maximum(logs.var(axis=1), 1e-300), self.process / mean**2
        is_wide = of_logs > np.maximum(chance, _WIDE)
        logs, stretch = logs[is_wide], np.sqrt(self.stretch + chance[is_wide] / of_logs[is_wide])
        middle = np.median(logs, axis=1)
        ends[:, is_wide] = np.exp(middle + stretch * (interval(logs, level) - middle))
        if self.is_count:
            return np.rint(ends)
        if self.has_zeros:
            ends[0] *= ~may_have_no_claim(mean, self.process, level)
        return ends

    def take(self, keep: Array) -> "Levels":
        arrays = ("actual", "claims", "draws", "process", "seen")
        return replace(self, **{name: getattr(self, name)[keep] for name in arrays})


def levels_of(
    name: str,
    parts: Sequence[Draws],
    stretch: float,
    portfolio: Portfolio,
    rows: Rows,
    cuts: Mapping[str, Cut],
) -> dict[str, Levels]:
    """`parts` are one model's draws, or those of frequency and severity."""
    by = {
        x: Grouping(own.grouping.labels, own.grouping.codes[rows.record]) for x, own in cuts.items()
    }
    finest = {x: own for x, own in by.items() if x != TOTAL and not cuts[x].finer}
    experience = experience_of(product(parts), portfolio, name, finest)
    draws = {TOTAL: experience.total[None]} | experience.by_level
    for key, cut in cuts.items():
        if cut.finer:
            pooled = np.zeros(len(by[cut.finer].labels), int)
            pooled[by[cut.finer].codes] = by[key].codes
            draws[key] = indicator(pooled, len(by[key].labels)).T @ draws[cut.finer]
    mean, variance = row_moments(parts, take(portfolio.columns, rows.record), rows)
    amount, is_count, found = rows.w * rows.y, KEY_RATIOS[name].is_count, {}
    is_cell = is_count & (mean >= _MANY_CLAIMS * rows.count)
    for key, grouping in by.items():
        actual, roughly = grouping.totals(amount), grouping.totals(mean)
        roughly[roughly == 0] = 1.0
        residual = amount - (actual / roughly)[grouping.codes] * mean
        levels = Levels(
            actual,
            grouping.totals(experience.measure("claims")),
            draws[key],
            grouping.totals(variance),
            grouping.totals(np.where(is_cell, variance, residual**2 / rows.count)),
            stretch,
            is_count,
            parts[0].family.has_zeros,
        )
        found[key] = replace(levels, process=levels.process_at(levels.expected / roughly))
    return found
