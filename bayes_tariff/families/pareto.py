"""The generalised Pareto law, for the excess of a claim over the cap (Pickands 1975).

With the shape ξ and the scale σ, an excess passes y with the probability

    S(y) = (1 + ξy/σ)^(−1/ξ),      and its density is      S(y) / (σ + ξy).

It has a mean only if ξ < 1, and a variance only if ξ < ½. If ξ < 0 it ends at −σ/ξ. It models no
key ratio, so it is not among the `FAMILIES`. The formulas with `m` serve both NumPy and PyMC.
"""

import numpy as np
from scipy.special import exprel

from bayes_tariff.families.base import NUMPY, Maths
from bayes_tariff.numerics.arrays import Array, Tensor

_NO_LIMIT = 1e150  # stands for infinity, which arithmetic cannot take
_TINY = 1e-150


def log_likelihood(m: Maths, y: Tensor, exact: Tensor, shape: Tensor, scale: Tensor) -> Tensor:
    """Of each excess. `exact` is 1, or 0 if it is censored: it then counts by S(y) alone."""
    return -exact * m.log(scale) - (exact + 1 / shape) * m.log(1 + shape * y / scale)


def limited_mean(m: Maths, limit: Array, shape: Tensor, scale: Tensor) -> Tensor:
    """E min(Y, limit) = ∫ S = σ (1 − S(limit)^(1 − ξ)) / (1 − ξ)."""
    return scale * (1 - m.exp((shape - 1) * _hazard(m, limit, shape, scale))) / (1 - shape)


def limited_square(limit: Array, shape: Array, scale: Array) -> Array:
    """E min(Y, limit)² = 2 ∫ y S. In t = −log S, y = σ (exp(ξt) − 1) / ξ, so it integrates."""
    t = _hazard(NUMPY, limit, shape, scale)
    return 2 * scale**2 * t * (exprel((2 * shape - 1) * t) - exprel((shape - 1) * t)) / shape


def inverse_survival(probability: Tensor, shape: Tensor, scale: Tensor) -> Array:
    """The y at which S(y) is this probability."""
    t = -np.log(probability)
    return scale * t * exprel(shape * t)


def _hazard(m: Maths, y: Array, shape: Tensor, scale: Tensor) -> Tensor:
    """−log S(y), which is all but infinite beyond the end of the law."""
    base = 1 + shape * np.minimum(y, _NO_LIMIT) / scale
    positive_part = (base + abs(base)) / 2
    return m.log(positive_part + _TINY) / shape
