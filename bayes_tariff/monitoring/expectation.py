"""What one model expects of each level of the new experience, and how far chance may take it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff.fitting.experience import experience_of
from bayes_tariff.model.draws import Draws, product
from bayes_tariff.model.groupings import Grouping
from bayes_tariff.model.predictive import amount_interval, may_have_no_claim, row_moments
from bayes_tariff.model.problem import Rows
from bayes_tariff.monitoring.breakdowns import TOTAL, Breakdown
from bayes_tariff.numerics.arrays import Array, Tensor, indicator, interval
from bayes_tariff.portfolio.pairs import Pairs
from bayes_tariff.portfolio.portfolio import Portfolio, take
from bayes_tariff.spec.key_ratios import KEY_RATIOS

_MANY_CLAIMS = 5  # a row that expects so many is a cell, and a count's residual there is no outlier
_WIDE = 0.1  # a variance of log E, from which its skew is more than its own variance tells


@dataclass(frozen=True)
class Levels:
    """One breakdown of one model's rows. Each array has an entry for each level."""

    actual: Array
    claims: Array
    draws: Array  # of the expected amount: levels by draws
    process: Array  # the variance of the amount, once the parameters are known
    empirical: Array  # that variance as the level's own rows show it, about their own mean
    lasting: Array  # what the pairs of its policies' rows add to that
    widening: float  # of the posterior's variance, for an overdispersion that the fit left out
    is_count: bool  # the amount is a number of claims
    has_zeros: bool

    @property
    def expected(self) -> Array:
        return self.draws.mean(axis=1)

    @property
    def variance(self) -> Array:
        return self.process + self.widening * self.draws.var(axis=1)

    def process_at(self, k: Tensor) -> Array:
        """If the means were k times as high."""
        return self.process * _growth(k, self.is_count, self.has_zeros)

    def empirical_at(self, k: float) -> Array:
        """A count's is brought down from the level's own mean to k times the expected.

        The lasting part is not, as that mean may be the doing of one policy.
        """
        share = k * self.expected / np.maximum(self.actual, k * self.expected)
        return self.empirical * (share if self.is_count else 1) + self.lasting

    def interval(self, level: float) -> Array:
        """Of a gamma law with the predictive mean and variance; for counts, negative binomial.

        Where a wide posterior outweighs chance, as for a new year of a random term, it is that of
        the draws of log E. With v their variance and c = process / E², they are stretched about
        their median by √(widening + c / v), which gives them the variance widening × v + c.
        """
        mean = self.expected
        ends = amount_interval(mean, self.variance, level, self.is_count)
        logs = np.log(np.maximum(self.draws, 1e-300))
        v, c = np.maximum(logs.var(axis=1), 1e-300), self.process / mean**2
        is_wide = v > np.maximum(c, _WIDE)
        logs, stretch = logs[is_wide], np.sqrt(self.widening + c[is_wide] / v[is_wide])
        middle = np.median(logs, axis=1)
        ends[:, is_wide] = np.exp(middle + stretch * (interval(logs, level) - middle))
        if self.is_count:
            return np.rint(ends)
        if self.has_zeros:
            ends[0] *= ~may_have_no_claim(mean, self.process, level)
        return ends

    def take(self, keep: Array) -> "Levels":
        arrays = ("actual", "claims", "draws", "process", "empirical", "lasting")
        return replace(self, **{name: getattr(self, name)[keep] for name in arrays})


def _growth(k: Tensor, is_count: bool, has_zeros: bool) -> Tensor:
    """Of a variance, as its mean grows k-fold: by more claims, by larger ones, or by the worse."""
    return k if is_count else np.maximum(k, k**2) if has_zeros else k**2


def levels_of(
    name: str,
    parts: Sequence[Draws],
    widening: float,
    portfolio: Portfolio,
    rows: Rows,
    breakdowns: Mapping[str, Breakdown],
) -> dict[str, Levels]:
    """`parts` are one model's draws, or those of frequency and severity.

    Two rows of one policy have the covariance τ mᵢ mⱼ, where m is a row's expected amount. The
    products of their residuals give τ, and each level's own products add to what its rows show.
    """
    by = {
        x: Grouping(by_record.grouping.labels, by_record.grouping.codes[rows.record])
        for x, by_record in breakdowns.items()
    }
    finest = {x: by_row for x, by_row in by.items() if x != TOTAL and not breakdowns[x].finer}
    experience = experience_of(product(parts), portfolio, name, finest)
    draws = {TOTAL: experience.total[None]} | experience.by_level
    for key, breakdown in breakdowns.items():
        if breakdown.finer:
            pooled = np.zeros(len(by[breakdown.finer].labels), int)
            pooled[by[breakdown.finer].codes] = by[key].codes
            draws[key] = indicator(pooled, len(by[key].labels)).T @ draws[breakdown.finer]
    mean, variance = row_moments(parts, take(portfolio.columns, rows.record), rows)
    amount, is_count, by_factor = rows.w * rows.y, KEY_RATIOS[name].is_count, {}
    is_cell = is_count & (mean >= _MANY_CLAIMS * rows.count)
    pairs, tau, has_zeros = Pairs.of(portfolio, rows.record), 0.0, parts[0].family.has_zeros
    if pairs and amount.any() and (products := pairs.total(mean)) > 0:
        k = amount.sum() / mean.sum()
        tau = max(pairs.total(amount - k * mean) / products, 0) / _growth(k, is_count, has_zeros)
    for key, grouping in by.items():
        actual, by_few_draws = grouping.totals(amount), grouping.totals(mean)
        by_few_draws[by_few_draws == 0] = 1.0
        residual = amount - (actual / by_few_draws)[grouping.codes] * mean
        process, lasting = variance, np.zeros(len(rows))
        if pairs:
            in_level = pairs.within(grouping.codes)
            process, lasting = process + tau * in_level.by_row(mean), in_level.by_row(residual)
        levels = Levels(
            actual=actual,
            claims=grouping.totals(experience.measure("claims")),
            draws=draws[key],
            process=grouping.totals(process),
            empirical=grouping.totals(np.where(is_cell, variance, residual**2 / rows.count)),
            lasting=np.maximum(grouping.totals(lasting), 0),
            widening=widening,
            is_count=is_count,
            has_zeros=has_zeros,
        )
        # The variance is of a few draws, so it is brought to the mean of them all.
        by_factor[key] = replace(levels, process=levels.process_at(levels.expected / by_few_draws))
    return by_factor
