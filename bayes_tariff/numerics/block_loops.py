"""The compiled loops of `blockwise`."""

import math

from bayes_tariff.numerics import elementary
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.jit import compiled

_EACH = "void(f8[::1], f8[::1])"


@compiled(_EACH)
def exp(x: Array, out: Array) -> None:
    for i in range(len(x)):
        out[i] = elementary.exp(x[i])


@compiled(_EACH)
def log(x: Array, out: Array) -> None:
    for i in range(len(x)):
        out[i] = elementary.log(x[i])


@compiled(_EACH)
def softplus(x: Array, out: Array) -> None:
    for i in range(len(x)):
        out[i] = elementary.softplus(x[i])


@compiled("void(f8[:, ::1], f8, f8[::1], f8[::1])")
def log_sum_exp(x: Array, sign: float, shift: Array, out: Array) -> None:
    for i in range(len(x)):
        total, own = 0.0, shift[i]
        for k in range(x.shape[1]):
            total += elementary.exp(sign * x[i, k] - own)
        out[i] = own + math.log(total)
