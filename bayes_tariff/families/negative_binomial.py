"""Negative binomial counts: a policy's claims have variance wμ + (wμ)²/θ.

The formulas take `shape` = θ/w, the size for each unit of exposure. With s for that and n = wy,

    log P = n η − (n + θ) log(1 + μ/s)  +  log(Γ(n + θ) / (Γ(θ) n!)) − n log s.
"""

import numpy as np
from scipy.special import xlogy

from bayes_tariff.families.base import Family, Maths, Means, Shape
from bayes_tariff.numerics.arrays import Array, Tensor


class NegativeBinomial(Family):
    name = "negative_binomial"
    key_ratios = ("frequency",)
    power = 1.0
    shape = Shape("theta", 0.01, 10_000.0, logarithmic=True)
    shape_is_per_policy = True
    has_dispersion = False
    has_zeros = True
    discrete = True
    kernel_is_powers = False

    def kernel(self, m: Maths, y: Tensor, w: Tensor, means: Means, shape: Tensor) -> Tensor:
        log_ratio = m.softplus(means.eta - m.log(shape))  # log(1 + μ/shape) = log(V(μ)/μ)
        return means.sum_eta(w * y) - means.sum(w * (y + shape) * log_ratio)

    def normaliser(self, m: Maths, y: Tensor, w: Tensor, log_phi: Tensor, shape: Tensor) -> Tensor:
        n, theta = w * y, w * shape
        return m.gammaln(n + theta) - m.gammaln(theta) - m.gammaln(n + 1) - n * m.log(shape)

    def variance(self, mu: Array, shape: Tensor) -> Array:
        return mu + mu**2 / shape

    def deviance(self, y: Array, mu: Array, shape: Tensor) -> Array:
        return 2 * (xlogy(y, y / mu) - (y + shape) * np.log1p((y - mu) / (mu + shape)))

    def draw(
        self, rng: np.random.Generator, mu: Array, w: Array, phi: Tensor, shape: Tensor
    ) -> Array:
        return rng.negative_binomial(w * shape, shape / (shape + mu)) / w
