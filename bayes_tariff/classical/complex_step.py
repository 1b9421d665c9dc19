"""Exact derivatives of a family's formulas, by the complex step (Squire and Trapp 1998).

For a tiny h, f(x + ih) = f(x) + ih f′(x) to the last digit. No two values are subtracted, so unlike
a finite difference it loses nothing to rounding.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from bayes_tariff.families.base import NUMPY, Maths
from bayes_tariff.numerics.arrays import Tensor

STEP = 1e-30j


def derivative(value: Tensor) -> Tensor:
    """f′(x), from f(x + STEP)."""
    return np.imag(value) / STEP.imag


def _extended(function: Callable[..., Tensor], slope: Callable[..., Tensor]) -> Tensor:
    def extended(x: Tensor) -> Tensor:
        if not np.iscomplexobj(x):
            return function(x)
        return function(x.real) + 1j * (slope(x.real) * x.imag)

    return extended


def _log_wright(log_z: Tensor, alpha: Tensor) -> Tensor:
    from bayes_tariff.numerics.special import log_wright  # Numba is slow to import

    value, by_z, by_alpha = log_wright(np.real(log_z), np.real(alpha))
    return value + 1j * (by_z * np.imag(log_z) + by_alpha * np.imag(alpha))


COMPLEX = Maths(
    np.exp,
    _extended(np.log, np.reciprocal),
    _extended(NUMPY.softplus, special.expit),
    _extended(special.gammaln, special.digamma),
    _log_wright,
)
