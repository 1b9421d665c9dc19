"""Which levels have changed, beyond chance and beyond a shift that they share.

A level has the actual amount A and the expected E, which is the share s of its factor's. With k
the factor's actual over its expected, its departure and the variance of that are

    d = A − k E,      v = (1 − s)² V + s² V′ + k² Var(E − s ΣE).

V and V′ are the process variances of the level and of the others, at k times their means, and the
last variance is over the posterior. The total has k = 1 and s = 0. A count's d is first taken half
a claim towards 0, for continuity. A flag needs two tests to agree:

1. d is in the tail of a Pearson III law with the variance v. Its skew is that of a negative
   binomial for a count, and of a gamma for a cost, with the mean k E.
2. d / √v is in the tail of a normal law, once V is what the level's own rows show where that is
   more, and once a misfit that the level had in the fitted data is taken off d, and its variance
   is added to v.

For a rise in the cost of n claims, the second test also adds d² / n to v. So it is self-normalised
(de la Peña, Lai and Shao 2009): it can reach only √n, and a few very large claims raise no flag.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from bayes_tariff.monitoring.expectation import Levels
from bayes_tariff.numerics.arrays import Array

FALSE_ALARM = 0.07  # the chance of any flag in a whole run, if nothing has changed
OF_TOTALS = 0.2  # the share of that for the models' totals, in equal parts. The rest is for levels
# Two parts share that rest out so. Their product mostly repeats them, and counts tell the most.
OF_PARTS = {"frequency": 0.55, "severity": 0.35, "pure_premium": 0.1}
_MOST_STEPS = 20  # after so many flags in a factor, the rest are judged at once


@dataclass(frozen=True)
class Misfit:
    """How far each level stood from the model in the fitted data, as a share of its expected."""

    mean: Array
    variance: Array

    @classmethod
    def of(cls, ratio: Array, noise: Array) -> "Misfit":
        """From actual over expected then, with its variance by chance, by Bühlmann's credibility.

        The variance of the true misfit is what the factor's levels show beyond chance, or what the
        level itself does, if that is more.
        """
        is_known = np.isfinite(ratio) & np.isfinite(noise) & (noise > 0)
        gap, noise = np.where(is_known, ratio - 1, 0), np.where(is_known, noise, 1)
        excess, weight = gap**2 - noise, is_known / noise
        signal = np.maximum(excess, max(weight @ excess / (weight.sum() or 1), 0)) * is_known
        credibility = signal / (signal + noise)
        return cls(credibility * gap, credibility * noise)


def flag_of_total(levels: Levels, misfit: Misfit, chance: float) -> Array:
    """1 if it is high, −1 if it is low, or 0. `chance` is that of a false flag."""
    by_rows = levels.variance - levels.process + np.maximum(levels.seen_at(1.0), levels.process)
    p = _p_values(levels, levels.expected, levels.variance, by_rows, misfit)
    return np.sign(levels.actual - levels.expected) * (p < chance)


def flags_of_levels(levels: Levels, misfit: Misfit, chance: float) -> Array:
    """The levels share the chance by √E, since a thin one could show little anyway (Bonferroni).

    The clearest is flagged first, and the others are then judged without it, so that one level's
    rise does not make the rest look low.
    """
    flags, bar = np.zeros(len(levels.actual)), np.sqrt(levels.expected)
    bar = chance * (np.ones(2) if len(bar) == 2 else bar / bar.sum())  # two levels make one test
    for step in range(_MOST_STEPS + 1):
        left = np.flatnonzero(flags == 0)
        if len(left) < 2 or not levels.actual[left].any():
            break
        own = levels.take(left)
        departure, p = _against_the_others(own, Misfit(misfit.mean[left], misfit.variance[left]))
        if not (is_clear := p < bar[left]).any():
            break
        # Of two levels, each is as clear as the other. It is the one further from 1 that has moved.
        moved = np.abs(np.log((own.actual + 1e-300) / own.expected)) + 1
        clearest = (moved * (p == p[is_clear].min())).argmax()
        chosen = is_clear if step == _MOST_STEPS else clearest
        flags[left[chosen]] = np.sign(departure[chosen])
    return flags


def _against_the_others(levels: Levels, misfit: Misfit) -> tuple[Array, Array]:
    expected = levels.expected
    k, s = levels.actual.sum() / expected.sum(), expected / expected.sum()

    def of_departure(variance: Array) -> Array:
        return (1 - s) ** 2 * variance + s**2 * (variance.sum() - variance)

    contrasts = levels.draws - np.outer(s, levels.draws.sum(axis=0))
    process, parameter = levels.process_at(k), k**2 * levels.stretch * contrasts.var(axis=1)
    by_model = of_departure(process) + parameter
    by_rows = of_departure(np.maximum(levels.seen_at(k), process)) + parameter
    misfit = Misfit(misfit.mean - s @ misfit.mean, misfit.variance)
    p = _p_values(levels, k * expected, by_model, by_rows, misfit)
    if len(p) == 2:  # the skew is that of the smaller
        p[:] = p[s.argmin()]
    return levels.actual - k * expected, p


def _p_values(
    levels: Levels, mean: Array, by_model: Array, by_rows: Array, misfit: Misfit
) -> Array:
    """Two-sided: the larger of the two tests'."""
    side, sd = np.sign(levels.actual - mean), np.sqrt(by_model)
    size = np.maximum(np.abs(levels.actual - mean) - 0.5 * levels.is_count, 0)
    skew = (2 * by_model / mean - levels.is_count) / sd
    first = stats.pearson3.sf(size / sd, side * skew)
    size = np.maximum(size - np.maximum(side * misfit.mean * mean, 0), 0)
    variance = by_rows + misfit.variance * mean**2
    if not levels.is_count:
        variance += (side > 0) * size**2 / np.maximum(levels.claims, 1)
    return 2 * np.maximum(first, stats.norm.sf(size / np.sqrt(variance)))
