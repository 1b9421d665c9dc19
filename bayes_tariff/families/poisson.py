"""Poisson claim counts: w·y claims on exposure w.

log P = wy η − wμ  +  wy log w − log (wy)!
"""

import numpy as np
from scipy.special import xlogy

from bayes_tariff.families.base import Family, Maths, Means
from bayes_tariff.numerics.arrays import Array, Tensor


class Poisson(Family):
    name = "poisson"
    key_ratios: tuple[str, ...] = ("frequency",)
    power = 1.0
    has_dispersion = False
    has_zeros = True
    discrete = True
    has_marginal_totals = True

    def kernel(self, m: Maths, y: Tensor, w: Tensor, means: Means, shape: Tensor) -> Tensor:
        return means.sum_eta(w * y) - means.sum_power(w, 1.0)

    def normaliser(self, m: Maths, y: Tensor, w: Tensor, log_phi: Tensor, shape: Tensor) -> Tensor:
        return w * y * m.log(w) - m.gammaln(w * y + 1)

    def deviance(self, y: Array, mu: Array, shape: Tensor) -> Array:
        return 2 * (xlogy(y, y / mu) - (y - mu))

    def draw(
        self, rng: np.random.Generator, mu: Array, w: Array, phi: Tensor, shape: Tensor
    ) -> Array:
        return phi * rng.poisson(w * mu / phi) / w
