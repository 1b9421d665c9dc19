"""Pareto smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry 2024).

ArviZ smooths one row at a time, and a large portfolio has tens of thousands that need it. This
takes rows by draws, and the tests hold it to ArviZ's results.
"""

import math

import numpy as np

from bayes_tariff.numerics import blockwise
from bayes_tariff.numerics.arrays import Array

_SHORTEST_TAIL = 5


def highest_k(draws: int) -> float:
    """Above this Pareto k, so many draws give no reliable estimate. It is 0.7 from 2,155 on."""
    return min(1 - 1 / math.log10(draws), 0.7)


def smoothed(log_ratios: Array, efficiency: float = 1.0) -> tuple[Array, Array]:
    """Log weights that add up to 1 along each row, and each row's Pareto k.

    The largest ratios give way to the quantiles of a generalised Pareto law that is fitted to them.
    `efficiency` is the effective sample size for each draw. k is infinite if it cannot be fitted.
    """
    draws = log_ratios.shape[1]
    size = math.ceil(min(draws / 5, 3 * math.sqrt(draws / efficiency)))
    logs, k = log_ratios - log_ratios.max(axis=1, keepdims=True), np.full(len(log_ratios), np.inf)
    if size >= _SHORTEST_TAIL:
        top = np.argpartition(logs, -size - 1, axis=1)[:, -size - 1 :]
        top = np.take_along_axis(top, np.take_along_axis(logs, top, 1).argsort(axis=1), 1)
        ordered = np.take_along_axis(logs, top, 1)
        threshold, tail = np.exp(ordered[:, :1]), ordered[:, 1:]
        with np.errstate(all="ignore"):
            shape, scale = _generalised_pareto(np.exp(tail) - threshold)
            above = np.log1p(-(np.arange(size) + 0.5) / size)
            quantiles = np.log(threshold + scale * np.expm1(-shape * above) / shape)
        fitted = np.isfinite(quantiles).all(axis=1)
        k[fitted] = shape[fitted, 0]
        tail = np.where(fitted[:, None], np.minimum(quantiles, 0), tail)
        np.put_along_axis(logs, top[:, 1:], tail, 1)
    return logs - blockwise.log_sum_exp(logs)[:, None], k


def _generalised_pareto(excess: Array) -> tuple[Array, Array]:
    """Shape k and scale σ for each sorted row, as columns (Zhang and Stephens 2009).

    Given b = −k/σ, the best k is the mean of log(1 − b x). So b is averaged over a grid, weighted
    by the profile likelihood n (log(−b/k) − k − 1). A weak prior then draws k towards ½.
    """
    n = excess.shape[1]
    m = 30 + int(math.sqrt(n))
    quartile, largest = excess[:, [int(n / 4 + 0.5) - 1]], excess[:, -1:]
    grid = 1 / largest + (1 - np.sqrt(m / (np.arange(m) + 0.5))) / (3 * quartile)
    k = blockwise.log(1 - grid[:, :, None] * excess[:, None, :]).mean(axis=2)
    profile = n * (np.log(-grid / k) - k - 1)
    weights = np.exp(profile - profile.max(axis=1, keepdims=True))
    b = (grid * weights).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    k = np.log1p(-b * excess).mean(axis=1, keepdims=True)
    return (n * k + 10 * 0.5) / (n + 10), -k / b
