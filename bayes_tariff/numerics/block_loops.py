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


@compiled("void(f8[:, ::1], f8[::1], f8[:, ::1])")
def exp_sums(x: Array, shift: Array, out: Array) -> None:
    """Each row's sum of exp(x − shift), and of its reciprocal."""
    for i in range(len(x)):
        total, of_reciprocals, row_shift = 0.0, 0.0, shift[i]
        for k in range(x.shape[1]):
            term = elementary.exp(x[i, k] - row_shift)
            total, of_reciprocals = total + term, of_reciprocals + 1 / term
        out[0, i], out[1, i] = total, of_reciprocals
