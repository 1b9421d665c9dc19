"""The compiled loops of `blockwise`."""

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
