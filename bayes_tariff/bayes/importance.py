"""Pareto smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry 2024), by ArviZ."""

import contextlib
import math

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import log_softmax

from bayes_tariff.numerics.arrays import Array


def highest_k(draws: int) -> float:
    """Above this Pareto k, so many draws give no reliable estimate. It is 0.7 from 2,155 on."""
    return min(1 - 1 / math.log10(draws), 0.7)


def smoothed(log_ratios: Array, efficiency: float = 1.0) -> tuple[Array, Array]:
    """Log weights that add up to 1 along each row, and each row's Pareto k.

    `efficiency` is the effective sample size for each draw. Where no Pareto law can be fitted, the
    weights are left unsmoothed and k is infinite.
    """
    log_weights, pareto_k = np.empty(log_ratios.shape), np.empty(len(log_ratios))
    with np.errstate(all="ignore"):
        # Row by row, since ArviZ would refuse them all for one whose tail is short or tied.
        for i, row in enumerate(log_ratios):
            log_weights[i], pareto_k[i] = _smoothed_row(row, efficiency)
    return log_weights, pareto_k


def _smoothed_row(log_ratios: Array, efficiency: float) -> tuple[Array, float]:
    with contextlib.suppress(ValueError):
        # psislw takes log-likelihoods, which it negates.
        log_weights, k = array_stats.psislw(-log_ratios, r_eff=efficiency)
        if np.isfinite(k) and not np.isnan(log_weights).any():
            return log_weights, float(k)
    return log_softmax(log_ratios), math.inf
