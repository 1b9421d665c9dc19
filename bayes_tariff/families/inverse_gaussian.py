"""Inverse Gaussian severity, with a heavier tail than the gamma's.

log f = (w/φ) (1/μ − y / 2μ²)  +  ½ log(w / (2π φ y³)) − w / (2φy)
"""

import numpy as np

from bayes_tariff.families.base import Family, Maths, Means
from bayes_tariff.numerics.arrays import Array, Tensor


class InverseGaussian(Family):
    name = "inverse_gaussian"
    key_ratios = ("severity",)
    power = 3.0

    def kernel(self, m: Maths, y: Tensor, w: Tensor, means: Means, shape: Tensor) -> Tensor:
        return means.sum_power(w, -1.0) - means.sum_power(w * y / 2, -2.0)

    def normaliser(self, m: Maths, y: Tensor, w: Tensor, log_phi: Tensor, shape: Tensor) -> Tensor:
        return (m.log(w / (2 * np.pi * y**3)) - log_phi - w / y * m.exp(-log_phi)) / 2

    def deviance(self, y: Array, mu: Array, shape: Tensor) -> Array:
        return (y - mu) ** 2 / (y * mu**2)

    def draw(
        self, rng: np.random.Generator, mu: Array, w: Array, phi: Tensor, shape: Tensor
    ) -> Array:
        return rng.wald(mu, w / phi)
