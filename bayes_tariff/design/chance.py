"""How far chance may take the amount of some rows from what is expected of them."""

from collections.abc import Sequence

import numpy as np

from bayes_tariff.design.draws import Draws
from bayes_tariff.design.predictive import predictive
from bayes_tariff.design.problem import Rows
from bayes_tariff.numerics.arrays import Array, blocks_of
from bayes_tariff.numerics.cores import each
from bayes_tariff.portfolio.portfolio import Columns, take
from bayes_tariff.portfolio.records import policy_weight
from bayes_tariff.spec.key_ratios import KeyRatio

_MOMENT_DRAWS = 20  # a row's variance differs little between draws
_NEARLY_ONE = 1 - 1e-9


def row_moments(parts: Sequence[Draws], columns: Columns, rows: Rows) -> Array:
    """The mean and the process variance of each row's amount, over a few draws."""
    kept = [part.take(slice(None, None, max(len(part) // _MOMENT_DRAWS, 1))) for part in parts]
    weight = policy_weight(rows.w, rows.count)

    def of_block(block: slice) -> Array:
        law = predictive(kept, take(columns, block), weight[block])
        return np.array([x.mean(axis=1) for x in law.moments(rows.w[block, None])])

    return np.hstack(each(of_block, list(blocks_of(len(rows), len(kept[0])))))


def amount_interval(mean: Array, variance: Array, level: float, is_count: bool) -> Array:
    """The two ends of a gamma law with this mean and variance, which are never below 0.

    A count is negative binomial, with Poisson as its limit. A binomial's variance is below its
    mean, so it keeps the gamma, rounded.
    """
    from scipy import stats  # slow to import, and scoring does not need it

    tails = np.array([[1 - level], [1 + level]]) / 2
    ends = stats.gamma.ppf(tails, mean**2 / variance, scale=variance / mean)
    if not is_count:
        return ends
    p = np.minimum(mean / variance, _NEARLY_ONE)
    counts = stats.nbinom.ppf(tails, mean * p / (1 - p), p)
    return np.where(variance >= _NEARLY_ONE * mean, counts, np.rint(ends))


def may_have_no_claim(mean: Array, process_variance: Array, level: float) -> Array:
    """Whether the interval of a cost reaches 0.

    A compound Poisson sum expects at least mean² / variance claims, so that the probability of
    none is at most exp(−mean² / variance).
    """
    return np.exp(-(mean**2) / process_variance) >= (1 - level) / 2


def chance_band(expected: Array, process_variance: Array, level: float, ratio: KeyRatio) -> Array:
    """Where each actual amount should fall if the expected one is right. Empty if that is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = amount_interval(expected, process_variance, level, ratio.is_count)
        if not ratio.is_count and ratio.weight != "claims":
            ends[0] *= ~may_have_no_claim(expected, process_variance, level)
    return ends
