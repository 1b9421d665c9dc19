"""From draws of a surrogate's posterior to draws of the model's, by importance resampling.

The two share their priors, so a draw has the weight w = exp(ℓ − ℓ̃), the exact likelihood over the
surrogate's (Rubin 1988). Two figures say whether the weights can be trusted: their *effective
share*, (Σw)² / (n Σw²), and the Pareto k of their tail (Vehtari et al. 2024).
"""

from dataclasses import dataclass

import numpy as np

from bayes_tariff.bayes.importance import highest_k, smoothed
from bayes_tariff.numerics.arrays import Array

_EVEN = 4.0  # if no weight is this many times the mean, they have no tail to speak of
_FEWEST_FOR_K = 100
_LARGEST_K = 99.0  # stands for infinity, which JSON lacks


@dataclass(frozen=True)
class Correction:
    effective_share: float
    pareto_k: float | None
    draws: int

    def __str__(self) -> str:
        tail = "" if self.pareto_k is None else f", Pareto k {self.pareto_k:.2f}"
        return f"effective share {self.effective_share:.2f}{tail}"

    def is_good(self, least_share: float) -> bool:
        return self.effective_share >= least_share and (self.pareto_k or 0) <= highest_k(self.draws)


def judge(log_weights: Array) -> Correction:
    """Of chains by draws. A weight of 0 marks a draw that the model does not allow."""
    if not np.isfinite(log_weights.max(axis=1)).all():
        return Correction(0.0, None, log_weights.size)
    logs = np.maximum(log_weights.ravel() - log_weights.max(), -700)
    w = np.exp(logs)
    has_tail = w.max() > _EVEN * w.mean() and len(w) >= _FEWEST_FOR_K
    k = min(float(smoothed(logs[None])[1][0]), _LARGEST_K) if has_tail else None
    return Correction(float(w.mean() ** 2 / np.mean(w**2)), k, len(w))


def resample(log_weights: Array, rng: np.random.Generator) -> Array:
    """Which draws to keep, as positions among all the chains end to end.

    Systematic resampling (Kitagawa 1996) keeps a draw as many times as its weight over the mean,
    rounded up or down at random. Each chain is resampled alone and keeps its order, so R-hat and
    the effective sample size still mean what they should, and count the cost of the repeats.
    """
    kept, draws = [], log_weights.shape[1]
    for chain, logs in enumerate(log_weights):
        total = np.cumsum(np.exp(logs - logs.max()))
        marks = (np.arange(draws) + rng.random()) / draws * total[-1]
        kept.append(chain * draws + np.searchsorted(total, marks))
    return np.concatenate(kept)
