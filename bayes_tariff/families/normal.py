"""Normal severity, with a log link so that the tariff still multiplies.

log f = (w/φ) (yμ − μ²/2)  +  ½ log(w / (2πφ)) − wy² / (2φ)
"""

import numpy as np

from bayes_tariff.families.base import Family, Maths, Means
from bayes_tariff.numerics.arrays import Array, Tensor


class Normal(Family):
    name = "normal"
    key_ratios = ("severity",)
    power = 0.0

    def kernel(self, m: Maths, y: Tensor, w: Tensor, means: Means, shape: Tensor) -> Tensor:
        return means.sum_power(w * y, 1.0) - means.sum_power(w / 2, 2.0)

    def normaliser(self, m: Maths, y: Tensor, w: Tensor, log_phi: Tensor, shape: Tensor) -> Tensor:
        return (m.log(w / (2 * np.pi)) - log_phi - w * y**2 * m.exp(-log_phi)) / 2

    def deviance(self, y: Array, mu: Array, shape: Tensor) -> Array:
        return (y - mu) ** 2

    def draw(
        self, rng: np.random.Generator, mu: Array, w: Array, phi: Tensor, shape: Tensor
    ) -> Array:
        return rng.normal(mu, np.sqrt(phi / w))
