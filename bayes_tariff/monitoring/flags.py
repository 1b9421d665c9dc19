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
   is added to v. A count's v then rises with the misfit that both periods show together, as in
   the score test of two Poisson rates.

For a rise in the cost of n claims, the second test also adds d² / n to v. So it is self-normalised
(de la Peña, Lai and Shao 2009): it can reach only √n, and a few very large claims raise no flag.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import stats

from bayes_tariff.monitoring.expectation import Levels
from bayes_tariff.numerics.arrays import Array

FALSE_ALARM = 0.07  # the chance of any flag in a run's models, if nothing has changed
OF_TOTALS = 0.15  # the share of that for the models' totals, in equal parts; levels have the rest
OF_LARGE_CLAIMS = 0.02  # the chance of a flag in the large claims, beside FALSE_ALARM
# Two parts share that rest out so. Their product mostly repeats them, and counts tell the most.
OF_PARTS = {"frequency": 0.65, "severity": 0.3, "pure_premium": 0.05}
_OF_RISES = 0.75  # of a level's chance: a rise loses money, and a fall may be only late claims
_BY_SIZE = 0.8  # of the levels' chance, the part that goes by their sizes
_FULL_SHARE = 500  # the claims from which a level has a full share: a rise of a third then shows
_AS_CLEAR = 10  # of two p-values within this ratio, neither is much the clearer
_MOST_SINGLY = 20  # after so many flags in a factor, the rest are judged at once


@dataclass(frozen=True)
class Misfit:
    """How far each level stood from the model in the fitted data, as a share of its expected."""

    mean: Array
    variance: Array

    @classmethod
    def of(cls, ratio: Array, noise: Array) -> "Misfit":
        """From actual over expected then, with its variance by chance, by Bühlmann's credibility.

        With z a level's gap in its own standard errors, the credibility is 1 − 1 / z². The mean z²
        of the factor's levels is taken where that is more, as one misfit may be small by chance.
        """
        is_known = np.isfinite(ratio) & np.isfinite(noise) & (noise > 0)
        gap, noise = np.where(is_known, ratio - 1, 0), np.where(is_known, noise, 1)
        squares = gap**2 / noise
        of_factor = max(squares.sum() / max(is_known.sum(), 1), 1)
        credibility = is_known * (1 - 1 / np.maximum(squares, of_factor))
        return cls(credibility * gap, credibility * noise)


def flag_of_total(levels: Levels, misfit: Misfit, false_alarm_rate: float) -> Array:
    """1 if it is high, −1 if it is low, or 0. `false_alarm_rate` is the chance of a false flag."""
    by_rows = (
        levels.variance - levels.process + np.maximum(levels.empirical_at(1.0), levels.process)
    )
    p = _p_values(levels, levels.expected, levels.variance, by_rows, misfit)
    return np.sign(levels.actual - levels.expected) * (p < false_alarm_rate)


def false_alarm_rates_of_levels(
    factors: Mapping[str, Levels], false_alarm_rate: float
) -> dict[str, Array]:
    """One model's chance of a false flag, shared out among its levels (weighted Bonferroni).

    Most goes by the square of a level's size E² / V, which for Poisson counts is its expected
    claims: a thin level can show only a gross change, and that needs little of the chance. The rest
    goes equally to the factors, and to the tests of each. Two levels make one test, and one none.
    """
    tested = {name: levels for name, levels in factors.items() if len(levels.actual) > 1}
    weights = {}
    for name, levels in tested.items():
        size = np.minimum(levels.expected**2 / levels.process, _FULL_SHARE)
        weights[name] = (size if len(size) > 2 else size.min(keepdims=True)) ** 2
    total = sum(weight.sum() for weight in weights.values())
    false_alarm_rates = {name: np.zeros(len(levels.actual)) for name, levels in factors.items()}
    for name, weight in weights.items():
        share = _BY_SIZE * weight / total + (1 - _BY_SIZE) / (len(tested) * len(weight))
        false_alarm_rates[name][:] = false_alarm_rate * share
    return false_alarm_rates


def flags_of_levels(levels: Levels, misfit: Misfit, false_alarm_rates: Array) -> Array:
    """Each level's flag, where `false_alarm_rates` are the chances of a false one.

    The clearest is flagged first, and the others are then judged without it, so that one level's
    rise does not make the rest look low.
    """
    flags = np.zeros(len(levels.actual))
    for flagged in range(_MOST_SINGLY + 1):
        left = np.flatnonzero(flags == 0)
        if len(left) < 2 or not levels.actual[left].any():
            break
        unflagged = levels.take(left)
        departure, p = _against_the_others(
            unflagged, Misfit(misfit.mean[left], misfit.variance[left])
        )
        of_side = np.where(departure > 0, _OF_RISES, 1 - _OF_RISES) if len(left) > 2 else 0.5
        if not (is_clear := p / 2 < of_side * false_alarm_rates[left]).any():
            break
        clearest = np.where(is_clear, p, np.inf).argmin()
        chosen = (
            is_clear
            if flagged == _MOST_SINGLY
            else _level_that_changed(unflagged, departure, p, clearest)
        )
        flags[left[chosen]] = np.sign(departure[chosen])
    return flags


def _level_that_changed(levels: Levels, departure: Array, p: Array, clearest: np.intp) -> np.intp:
    """Where two levels hold nearly all, one's rise is the other's fall, and about as clear.

    The flag then goes to the side that is further from what was expected of it.
    """

    def distance(side: Array) -> float:
        ratio = levels.actual[side].sum() / levels.expected[side].sum()
        return abs(math.log(ratio)) if ratio > 0 else math.inf

    rival = np.where(departure * departure[clearest] < 0, p, np.inf).argmin()
    is_clearest = np.arange(len(p)) == clearest
    is_as_clear = p[rival] <= _AS_CLEAR * p[clearest]
    return rival if is_as_clear and distance(~is_clearest) > distance(is_clearest) else clearest


def _against_the_others(levels: Levels, misfit: Misfit) -> tuple[Array, Array]:
    expected = levels.expected
    k, s = levels.actual.sum() / expected.sum(), expected / expected.sum()

    def of_departure(variance: Array) -> Array:
        return (1 - s) ** 2 * variance + s**2 * (variance.sum() - variance)

    contrasts = levels.draws - np.outer(s, levels.draws.sum(axis=0))
    process, parameter = levels.process_at(k), k**2 * levels.widening * contrasts.var(axis=1)
    by_model = of_departure(process) + parameter
    by_rows = of_departure(np.maximum(levels.empirical_at(k), process)) + parameter
    misfit = Misfit(misfit.mean - s @ misfit.mean, misfit.variance)
    p = _p_values(levels, k * expected, by_model, by_rows, misfit)
    if len(p) == 2:  # the skew is that of the smaller
        p[:] = p[s.argmin()]
    return levels.actual - k * expected, p


def _p_values(
    levels: Levels, mean: Array, by_model: Array, by_rows: Array, misfit: Misfit
) -> Array:
    """Two-sided: the larger of the two tests', whose v are `by_model` and `by_rows`.

    A gamma's skew is 2 sd / mean, and a negative binomial's is less than that by 1 / sd.
    """
    side, sd = np.sign(levels.actual - mean), np.sqrt(by_model)
    size = np.maximum(np.abs(levels.actual - mean) - 0.5 * levels.is_count, 0)
    skew = (2 * by_model / mean - levels.is_count) / sd
    first = stats.pearson3.sf(size / sd, side * skew)
    size = np.maximum(size - np.maximum(side * misfit.mean * mean, 0), 0)
    of_misfit = misfit.variance * mean**2
    variance = by_rows + of_misfit
    if levels.is_count:
        pooled = misfit.mean + of_misfit / variance * side * size / mean
        variance *= 1 + np.maximum(pooled, 0)
    else:
        variance += (side > 0) * size**2 / np.maximum(levels.claims, 1)
    return 2 * np.maximum(first, stats.norm.sf(size / np.sqrt(variance)))
