"""The compound Poisson-gamma law, 1 < p < 2, by its exact series (Jørgensen and de Souza 1994).

The number of claims is Poisson with the mean w μ^(2−p) / (φ (2 − p)), and each is gamma with the
shape α = (2 − p) / (p − 1). Adding over that number j gives

    log f = (w/φ) (y μ^(1−p) / (1 − p) − μ^(2−p) / (2 − p))  +  log Σ_j z^j / (j! Γ(jα)) − log y,
        z = (wy)^α w / ((p − 1)^α φ^(1+α) (2 − p)).

At y = 0 only the first part remains.
"""

import numpy as np

from bayes_tariff.families.base import Family, Maths, Means, Shape
from bayes_tariff.numerics.arrays import Array, Tensor


class Tweedie(Family):
    name = "tweedie"
    key_ratios = ("pure_premium", "loss_ratio")
    # At 1 the density breaks up into spikes, and at 2 it has no zeros.
    shape = Shape("power", 1.01, 1.99, setting="power")
    has_zeros = True

    def variance_power(self, shape: Tensor) -> Tensor:
        return shape

    def kernel(self, m: Maths, y: Tensor, w: Tensor, means: Means, shape: Tensor) -> Tensor:
        p = shape
        return means.sum_power(w * y, 1 - p) / (1 - p) - means.sum_power(w, 2 - p) / (2 - p)

    def normaliser(self, m: Maths, y: Tensor, w: Tensor, log_phi: Tensor, shape: Tensor) -> Tensor:
        p = shape
        alpha = (2 - p) / (p - 1)  # the gamma shape of one claim
        log_z = alpha * m.log(w * y) + m.log(w)
        log_z = log_z - (alpha * m.log(p - 1) + (1 + alpha) * log_phi + m.log(2 - p))
        return m.log_wright(log_z, alpha) - m.log(y)

    def deviance(self, y: Array, mu: Array, shape: Tensor) -> Array:
        p = shape
        saturated = y ** (2 - p) / ((1 - p) * (2 - p))
        return 2 * (saturated - y * mu ** (1 - p) / (1 - p) + mu ** (2 - p) / (2 - p))

    def draw(
        self, rng: np.random.Generator, mu: Array, w: Array, phi: Tensor, shape: Tensor
    ) -> Array:
        p = shape
        claims = rng.poisson(w * mu ** (2 - p) / (phi * (2 - p)))
        return rng.gamma(claims * (2 - p) / (p - 1), phi * (p - 1) * mu ** (p - 1) / w)
