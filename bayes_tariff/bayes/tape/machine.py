"""The compiled loops that run a tape.

Memory is one array of slots. An instruction is a row (code, out, n, a, b): it fills the n slots
from `out` on, and `a` and `b` say where its operands start.
"""

import math

import numpy as np

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.jit import compiled, inlined
from bayes_tariff.numerics.special import digamma, wright_series

# SPARSE: rows a.. of the shared sparse matrix, times all the slots.
# DENSE: the matrix that starts at entry b of `dense` (its width first), times slots a...
# WRIGHT: keeps its two derivatives in the 2n slots after its values.
SPARSE, DENSE, MULTIPLY, RECIPROCAL, EXP, LOG, SQRT, SOFTPLUS, SIGMOID, GAMMALN, WRIGHT = range(11)

_PROGRAM = "i8[:, ::1], i8[::1], u4[::1], f8[::1], f8[::1]"


@inlined
def _sigmoid(x: float) -> float:
    return 1 / (1 + math.exp(-x))


@compiled(f"void({_PROGRAM}, f8[::1])")
def forward(
    steps: Array, starts: Array, columns: Array, entries: Array, dense: Array, slots: Array
) -> None:
    for step in range(len(steps)):
        code, out, n, a, b = steps[step]
        y = slots[out : out + n]
        if code == SPARSE:
            for i in range(n):
                total = 0.0
                for k in range(np.uint64(starts[a + i]), np.uint64(starts[a + i + 1])):
                    total += entries[k] * slots[columns[k]]
                y[i] = total
        elif code == DENSE:
            width = int(dense[b])
            x, matrix = slots[a : a + width], dense[b + 1 : b + 1 + n * width].reshape(n, width)
            for i in range(n):
                total = 0.0
                for j in range(width):
                    total += matrix[i, j] * x[j]
                y[i] = total
        elif code == MULTIPLY:
            x, other = slots[a : a + n], slots[b : b + n]
            for i in range(n):
                y[i] = x[i] * other[i]
        elif code == WRIGHT:
            rest = slots[out + n : out + 3 * n]
            wright_series(slots[a : a + n], slots[b : b + n], y, rest[:n], rest[n:])
        else:
            x = slots[a : a + n]
            for i in range(n):
                if code == EXP:
                    y[i] = math.exp(x[i])
                elif code == LOG:
                    y[i] = math.log(x[i])
                elif code == RECIPROCAL:
                    y[i] = 1 / x[i]
                elif code == SQRT:
                    y[i] = math.sqrt(x[i])
                elif code == SOFTPLUS:
                    y[i] = max(x[i], 0.0) + math.log1p(math.exp(-abs(x[i])))
                elif code == SIGMOID:
                    y[i] = _sigmoid(x[i])
                else:
                    y[i] = math.lgamma(x[i])


@compiled(f"f8({_PROGRAM}, f8[::1], f8[::1], f8[::1], f8[::1])")
def gradient(
    steps: Array,
    starts: Array,
    columns: Array,
    entries: Array,
    dense: Array,
    slots: Array,
    adjoints: Array,
    point: Array,
    slope: Array,
) -> float:
    """The last instruction's value at `point`. Its gradient goes into `slope`."""
    slots[1 : 1 + len(point)] = point
    forward(steps, starts, columns, entries, dense, slots)
    result = steps[-1, 1]
    adjoints[:result] = 0.0
    adjoints[result] = 1.0
    for step in range(len(steps) - 1, -1, -1):
        code, out, n, a, b = steps[step]
        y, dy = slots[out : out + n], adjoints[out : out + n]
        if code == SPARSE:
            for i in range(n):
                change = dy[i]
                for k in range(np.uint64(starts[a + i]), np.uint64(starts[a + i + 1])):
                    adjoints[columns[k]] += entries[k] * change
        elif code == DENSE:
            width = int(dense[b])
            dx, matrix = adjoints[a : a + width], dense[b + 1 : b + 1 + n * width].reshape(n, width)
            for i in range(n):
                change = dy[i]
                for j in range(width):
                    dx[j] += matrix[i, j] * change
        elif code in (MULTIPLY, WRIGHT):
            by_a = slots[b : b + n] if code == MULTIPLY else slots[out + n : out + 2 * n]
            by_b = slots[a : a + n] if code == MULTIPLY else slots[out + 2 * n : out + 3 * n]
            da, db = adjoints[a : a + n], adjoints[b : b + n]
            for i in range(n):
                da[i] += dy[i] * by_a[i]
            for i in range(n):
                db[i] += dy[i] * by_b[i]
        else:
            x, dx = slots[a : a + n], adjoints[a : a + n]
            for i in range(n):
                if code == EXP:
                    dx[i] += dy[i] * y[i]
                elif code == LOG:
                    dx[i] += dy[i] / x[i]
                elif code == RECIPROCAL:
                    dx[i] -= dy[i] * y[i] * y[i]
                elif code == SQRT:
                    dx[i] += dy[i] / (2 * y[i])
                elif code == SOFTPLUS:
                    dx[i] += dy[i] * _sigmoid(x[i])
                elif code == SIGMOID:
                    dx[i] += dy[i] * y[i] * (1 - y[i])
                else:
                    dx[i] += dy[i] * digamma(x[i])
    slope[:] = adjoints[1 : 1 + len(point)]
    return slots[result]


@compiled(f"void({_PROGRAM}, f8[::1], f8[:, ::1], i8, f8[:, ::1])")
def evaluate(
    steps: Array,
    starts: Array,
    columns: Array,
    entries: Array,
    dense: Array,
    slots: Array,
    points: Array,
    first: int,
    results: Array,
) -> None:
    """For each point, the slots from `first` on."""
    for i in range(len(points)):
        slots[1 : 1 + points.shape[1]] = points[i]
        forward(steps, starts, columns, entries, dense, slots)
        results[i] = slots[first : first + results.shape[1]]
