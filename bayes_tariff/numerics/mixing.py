"""R-hat and effective sample size (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021).

ArviZ takes one quantity at a time, which is slow for a tariff's hundreds of relativities. These
take an array of quantities by chains by draws, and the tests hold them to ArviZ's results.
"""

import numpy as np
from scipy import fft, special

from bayes_tariff.numerics.arrays import Array


def split(chains: Array) -> Array:
    """Each half of a chain as a chain of its own."""
    half = chains.shape[-1] // 2
    return np.concatenate([chains[..., :half], chains[..., -half:]], axis=-2)


def normal_scores(chains: Array) -> Array:
    """Φ⁻¹((rank − 3/8) / (n + 1/4)) over all the chains together. Ties share their mean rank."""
    pooled = chains.reshape(len(chains), -1)
    size, order = pooled.shape[1], np.argsort(pooled, axis=1)
    order += size * np.arange(len(pooled))[:, None]
    ordered = pooled.ravel()[order]
    is_new = np.ones(pooled.shape, bool)
    is_new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(is_new)
    ties = np.diff(starts, append=pooled.size)
    by_half_rank = special.ndtri((np.arange(2 * size) / 2 + 1 - 3 / 8) / (size + 1 / 4))
    scores = np.empty(pooled.size)
    scores[order.ravel()] = np.repeat(by_half_rank[2 * (starts % size) + ties - 1], ties)
    return scores.reshape(chains.shape)


def rhat(chains: Array) -> Array:
    """√((n − 1)/n + variance of the chains' means / mean of their variances)."""
    n, within = chains.shape[-1], chains.var(axis=-1, ddof=1).mean(axis=-1)
    return np.sqrt((n - 1) / n + chains.mean(axis=-1).var(axis=-1, ddof=1) / within)


def ess(chains: Array) -> Array:
    """Draws / (1 + 2 Σ autocorrelation), summed by Geyer's (1992) initial monotone sequence."""
    count, n = chains.shape[-2:]
    means, length = chains.mean(axis=-1), fft.next_fast_len(2 * n)
    spectrum = fft.rfft(chains - means[..., None], length)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), length)[:, :n] / n
    within = covariance[:, :1] * n / (n - 1)
    rho = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1)[:, None])
    rho[:, 0] = 1
    last = max((n - 3) // 2, 0)  # the last pair of lags that may be looked at
    even, pairs = rho[:, : 2 * last + 1 : 2], rho[:, : 2 * last + 2].reshape(len(rho), -1, 2).sum(2)
    stop = np.minimum(np.logical_and.accumulate(pairs > 0, axis=1).sum(axis=1), last)[:, None]
    counted = np.minimum.accumulate(pairs, axis=1) * (np.arange(last + 1) < stop)
    next_even, next_pair = (np.take_along_axis(x, stop, axis=1)[:, 0] for x in (even, pairs))
    time = 2 * counted.sum(axis=1) - 1 + next_even * ((next_even > 0) | (next_pair >= 0))
    return count * n / np.maximum(time, 1 / np.log10(count * n))


def tail_ess(chains: Array) -> Array:
    """The lesser of those for the 5% and the 95% quantile: of whether a draw is at or below it."""
    quantiles = np.quantile(chains, [0.05, 0.95], axis=(1, 2), keepdims=True)
    return np.fmin(*(ess(split(chains <= x).astype(np.float32)) for x in quantiles))


def rhat_and_sample_sizes(chains: Array) -> tuple[Array, Array, Array]:
    """R-hat, and the effective sample sizes of the bulk and of the tails.

    R-hat is the larger of those for the ranks and for the distances from the median.
    """
    halves = split(chains)
    scores = normal_scores(halves)
    folded = normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    with np.errstate(all="ignore"):
        return np.maximum(rhat(scores), rhat(folded)), ess(scores), tail_ess(chains)
