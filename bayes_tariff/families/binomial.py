"""The share y of w claims that are large. Relativities are odds ratios.

log P = wy η − w log(1 + exp η)  +  log (w choose wy)
"""

import numpy as np
from scipy.special import xlogy

from bayes_tariff.families.base import Family, Maths, Means
from bayes_tariff.numerics.arrays import Array, Tensor


class Binomial(Family):
    name = "binomial"
    key_ratios = ("large_claims",)
    link_name = "logit"
    power = 1.0
    has_dispersion = False
    has_zeros = True
    discrete = True
    kernel_is_powers = False

    def kernel(self, m: Maths, y: Tensor, w: Tensor, means: Means, shape: Tensor) -> Tensor:
        return means.sum_eta(w * y) - means.sum(w * m.softplus(means.eta))

    def normaliser(self, m: Maths, y: Tensor, w: Tensor, log_phi: Tensor, shape: Tensor) -> Tensor:
        return m.gammaln(w + 1) - m.gammaln(w * y + 1) - m.gammaln(w * (1 - y) + 1)

    def variance(self, mu: Array, shape: Tensor) -> Array:
        return mu * (1 - mu)

    def deviance(self, y: Array, mu: Array, shape: Tensor) -> Array:
        return 2 * (xlogy(y, y / mu) + xlogy(1 - y, (1 - y) / (1 - mu)))

    def draw(
        self, rng: np.random.Generator, mu: Array, w: Array, phi: Tensor, shape: Tensor
    ) -> Array:
        return rng.binomial(np.rint(w).astype(int), mu) / w
