"""Gamma severity: the mean of w claims has the shape α = w/φ.

log f = α (−y/μ − η)  +  α log α + (α − 1) log y − log Γ(α)
"""

import numpy as np

from bayes_tariff.families.base import Family, Maths, Means
from bayes_tariff.numerics.arrays import Array, Tensor


class Gamma(Family):
    name = "gamma"
    key_ratios = ("severity",)
    power = 2.0

    def kernel(self, m: Maths, y: Tensor, w: Tensor, means: Means, shape: Tensor) -> Tensor:
        return -means.sum_power(w * y, -1.0) - means.sum_eta(w)

    def normaliser(self, m: Maths, y: Tensor, w: Tensor, log_phi: Tensor, shape: Tensor) -> Tensor:
        alpha = w * m.exp(-log_phi)
        return alpha * m.log(alpha) + (alpha - 1) * m.log(y) - m.gammaln(alpha)

    def deviance(self, y: Array, mu: Array, shape: Tensor) -> Array:
        return 2 * ((y - mu) / mu - np.log(y / mu))

    def draw(
        self, rng: np.random.Generator, mu: Array, w: Array, phi: Tensor, shape: Tensor
    ) -> Array:
        return rng.gamma(w / phi, mu * phi / w)
