"""Which levels have changed, beyond chance and beyond a shift that they share.

A level has the actual amount A and the expected E, which is the share s of its factor's. With k
the factor's actual over its expected, its departure and the variance of that are

    d = A − k E,      Var d = (1 − s)² V + s² V′ + k² Var(E − s ΣE),

where V and V′ are the process variances of the level and of the others, and the last is over the
posterior. The total has k = 1 and s = 0. A flag needs two tests to agree:

1. d is in the tail of a gamma law with that variance, which allows for the skew of few claims.
2. d is in the tail of a normal law, if V is what the level's own rows show, where that is more,
   and if a misfit that the level had in the fitted data is taken off.

For costs the second is self-normalised (de la Peña, Lai and Shao 2009): n claims can give no more
than √n standard errors, so that a few very large ones raise no flag.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_tariff.monitoring.expectation import Levels
from bayes_tariff.numerics.arrays import Array

FALSE_ALARM = 0.05  # the chance of any flag in a whole run, if nothing has changed
OF_TOTAL = 0.25  # the share of a model's part of that chance that goes to its total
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
    parameter = levels.variance - levels.process
    own = np.maximum(_seen(levels, 1.0), levels.process)
    p = _p_values(levels, levels.expected, levels.variance, own + parameter, misfit)
    return np.sign(levels.actual - levels.expected) * (p < chance)


def flags_of_levels(levels: Levels, misfit: Misfit, chance: float) -> Array:
    """Each level has an equal part of the chance (Bonferroni).

    The clearest is flagged first, and the others are then judged without it, so that one level's
    rise does not make the rest look low.
    """
    flags, bar = np.zeros(len(levels.actual)), chance / len(levels.actual)
    for step in range(_MOST_STEPS + 1):
        left = np.flatnonzero(flags == 0)
        if len(left) < 2 or not levels.actual[left].any():
            break
        own = levels.take(left)
        departure, p = _against_the_others(own, Misfit(misfit.mean[left], misfit.variance[left]))
        if p.min() >= bar:
            break
        # Of two levels, each is as clear as the other. It is the one further from 1 that has moved.
        moved = np.abs(np.log((own.actual + 1e-300) / own.expected)) * (p == p.min())
        chosen = p < bar if step == _MOST_STEPS else moved.argmax()
        flags[left[chosen]] = np.sign(departure[chosen])
    return flags


def _against_the_others(levels: Levels, misfit: Misfit) -> tuple[Array, Array]:
    expected = levels.expected
    k, s = levels.actual.sum() / expected.sum(), expected / expected.sum()

    def of_departure(variance: Array) -> Array:
        return (1 - s) ** 2 * variance + s**2 * (variance.sum() - variance)

    # A count's variance goes with its mean. A cost's may go with the square.
    process = levels.process * (
        k if levels.is_count else max(k, k**2) if levels.has_zeros else k**2
    )
    contrasts = levels.draws - np.outer(s, levels.draws.sum(axis=0))
    parameter = k**2 * levels.stretch * contrasts.var(axis=1)
    by_model = of_departure(process) + parameter
    by_rows = of_departure(np.maximum(_seen(levels, k), process)) + parameter
    misfit = Misfit(misfit.mean - s @ misfit.mean, misfit.variance)
    p = _p_values(levels, k * expected, by_model, by_rows, misfit)
    if len(p) == 2:  # the skew is that of the smaller
        p[:] = p[s.argmin()]
    return levels.actual - k * expected, p


def _seen(levels: Levels, k: float) -> Array:
    """A count's is brought from the level's own mean to the one that is tested."""
    if not levels.is_count:
        return levels.seen
    return levels.seen * k * levels.expected / np.maximum(levels.actual, k * levels.expected)


def _p_values(
    levels: Levels, mean: Array, by_model: Array, by_rows: Array, misfit: Misfit
) -> Array:
    """Two-sided: the larger of the two tests'."""
    side = np.sign(levels.actual - mean)
    size = np.maximum(np.abs(levels.actual - mean) - 0.5 * levels.is_count, 0)
    shape, x = mean**2 / by_model, (mean + side * size) * mean / by_model
    by_gamma = np.where(side > 0, special.gammaincc(shape, x), special.gammainc(shape, x))
    size = np.maximum(size - np.maximum(side * misfit.mean * mean, 0), 0)
    variance = by_rows + misfit.variance * mean**2
    if not levels.is_count:
        variance += (side > 0) * size**2 / np.maximum(levels.claims, 1)
    return 2 * np.maximum(by_gamma, special.ndtr(-size / np.sqrt(variance)))
