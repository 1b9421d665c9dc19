"""exp and log in plain arithmetic, so that a compiled loop takes several numbers at a time.

The C library's functions take one at a time, and a pass over policies by draws spends most of its
time in them. These follow Cody and Waite (1980), and are within two units in the last place.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from bayes_tariff.numerics.jit import inlined_in_order

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # they add up to log 2
_TWO_52 = 2.0**52  # added to a small whole number, it leaves that number in the lowest bits
_BITS_OF_TWO_52, _BITS_OF_ROOT_HALF = 0x4330000000000000, 0x3FE6A09E667F3BCD
_SMALLEST, _LARGEST = -707.0, math.log(np.finfo(float).max)
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ARTANH_SERIES = tuple(1 / k for k in range(21, 1, -2))


def _same_bits(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def _bits(context: Any, x: Any) -> Any:
    return types.int64(types.float64), _same_bits


@intrinsic
def _number(context: Any, bits: Any) -> Any:
    return types.float64(types.int64), _same_bits


@inlined_in_order
def exp(x: float) -> float:
    """2ᵏ exp(r), where x = k log 2 + r. A result under 1e-307 is 0."""
    k = np.rint(x * (1 / math.log(2)))
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = series * r + 2 * coefficient
    value = series * _number(_bits(k + (_TWO_52 + 1022)) << 52)  # the second factor is 2ᵏ⁻¹
    return 0.0 if x < _SMALLEST else math.inf if x > _LARGEST else value


@inlined_in_order
def log(x: float) -> float:
    """k log 2 + 2 artanh((m − 1) / (m + 1)), where x = 2ᵏ m and √½ ≤ m < √2."""
    tiny = x < 1e-300
    bits = _bits(x * _TWO_52 if tiny else x)
    exponent = (bits - _BITS_OF_ROOT_HALF + (1023 << 52)) >> 52 & 2047
    m = _number(bits - ((exponent - 1023) << 52))
    k = _number(exponent | _BITS_OF_TWO_52) - (_TWO_52 + 1023) - (52.0 if tiny else 0.0)
    s = (m - 1) / (m + 1)
    series = 0.0
    for coefficient in _ARTANH_SERIES:
        series = (series + coefficient) * (s * s)
    value = k * _LN2_HIGH + (2 * s + (2 * s * series + k * _LN2_LOW))
    outside = -math.inf if x == 0 else x if x > 0 else math.nan
    return value if (x > 0) & (x < math.inf) else outside


@inlined_in_order
def log1p(x: float) -> float:
    """log(1 + x), with what the rounding of 1 + x lost put back (Goldberg 1991)."""
    u = 1 + x
    return log(u) + ((x - (u - 1)) / u if (u > 0) & (u < math.inf) else 0.0)


@inlined_in_order
def softplus(x: float) -> float:
    """log(1 + eˣ)."""
    return (x if x > 0 else 0.0) + log1p(exp(-abs(x)))
