"""The compiled loops that run a tape.

Memory is one array of slots. An instruction is a row (code, out, n, a, b): it fills the n slots
from `out` on, and `a` and `b` say where its operands start. Going backwards, a slot's *adjoint*
is the derivative of the result in that slot.
"""

import math
from typing import Any

import numpy as np

from bayes_tariff.numerics import elementary
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.jit import compiled, inlined
from bayes_tariff.numerics.special import digamma, wright_series

SPARSE = 0  # runs a to b of the tape's one sparse matrix, times all the slots
DENSE = 1  # the matrix that starts at entry b of `dense`, with its width, times slots a..
MULTIPLY, MASK = 2, 3  # a × b; b where a is true, and otherwise 0
GREATER, GREATER_OR_EQUAL, EQUAL = 4, 5, 6  # 1 or 0
WRIGHT = 7  # the Tweedie series. It keeps its two derivatives in the 2n slots after its values
RECIPROCAL, EXP, LOG, LOG1P, SQRT, SOFTPLUS, SIGMOID, GAMMALN, ABS = range(8, 17)

DIAGONAL, DOWN, ACROSS, SCATTERED = range(4)  # kinds of run; see `runs`

# The instructions; the sparse matrix's runs, the slots that each entry joins, and the entries; the
# dense matrices; the slots; and their adjoints. Unsigned places spare Numba a test at every use.
MEMORY = "Tuple((u8[:, ::1], u8[:, ::1], u4[:, ::1], f8[::1], f8[::1], f8[::1], f8[::1]))"
FORWARD, BACKWARD = f"void({MEMORY}, f8[::1])", f"f8({MEMORY}, f8[::1])"
_ONE = np.uint64(1)


@inlined
def _sigmoid(x: float) -> float:
    return 1 / (1 + math.exp(-x))


@inlined
def _matrix(dense: Array, start: int, rows: int) -> Array:
    width, first = np.int64(dense[start]), np.int64(start) + 1
    return dense[first : first + np.int64(rows) * width].reshape(np.int64(rows), width)


@inlined
def _add_run(
    runs: Array, run: int, places: Array, entries: Array, x: Array, transposed: bool
) -> None:
    """x[row] += entry × x[column] along a run, or the other way about."""
    kind, first, n = runs[run, 0], runs[run, 1], runs[run, 2]
    to, source = np.uint64(places[first, 0]), np.uint64(places[first, 1])
    if transposed:
        to, source = source, to
    if kind == DIAGONAL:
        for i in range(n):
            x[to + i] += entries[first + i] * x[source + i]
    elif kind == SCATTERED:
        for i in range(first, first + n):
            row, column = places[i, 0], places[i, 1]
            x[column if transposed else row] += entries[i] * x[row if transposed else column]
    elif (kind == DOWN) != transposed:
        one = x[source]
        for i in range(n):
            x[to + i] += entries[first + i] * one
    else:
        total = 0.0
        for i in range(n):
            total += entries[first + i] * x[source + i]
        x[to] += total


@compiled(FORWARD)
def forward(memory: Any, point: Array) -> None:
    steps, runs, places, entries, dense, slots, _ = memory
    for i in range(len(point)):
        slots[1 + i] = point[i]
    for step in range(len(steps)):
        code, out, n = steps[step, 0], steps[step, 1], steps[step, 2]
        a, b = steps[step, 3], steps[step, 4]
        if code == SPARSE:
            for i in range(n):
                slots[out + i] = 0.0
            for run in range(a, b):
                _add_run(runs, run, places, entries, slots, False)
        elif code == DENSE:
            matrix = _matrix(dense, b, n)
            np.dot(matrix, slots[a : a + np.uint64(matrix.shape[1])], slots[out : out + n])
        elif code == MULTIPLY:
            for i in range(n):
                slots[out + i] = slots[a + i] * slots[b + i]
        elif code == EXP:
            for i in range(n):
                slots[out + i] = elementary.exp(slots[a + i])
        elif code == LOG:
            for i in range(n):
                slots[out + i] = elementary.log(slots[a + i])
        elif code == WRIGHT:
            by_a, by_b = slots[out + n : out + n + n], slots[out + n + n : out + n + n + n]
            wright_series(slots[a : a + n], slots[b : b + n], slots[out : out + n], by_a, by_b)
        else:  # the rarer ones share a loop, which is quicker to compile
            for i in range(n):
                x, other = slots[a + i], slots[b + i]
                if code == RECIPROCAL:
                    y = 1 / x
                elif code == SQRT:
                    y = math.sqrt(x)
                elif code == MASK:
                    y = other if x else 0.0
                elif code == GREATER:
                    y = 1.0 if x > other else 0.0
                elif code == GREATER_OR_EQUAL:
                    y = 1.0 if x >= other else 0.0
                elif code == EQUAL:
                    y = 1.0 if x == other else 0.0
                elif code == LOG1P:
                    y = math.log1p(x)
                elif code == SOFTPLUS:
                    y = max(x, 0.0) + math.log1p(math.exp(-abs(x)))
                elif code == SIGMOID:
                    y = _sigmoid(x)
                elif code == ABS:
                    y = abs(x)
                else:
                    y = math.lgamma(x)
                slots[out + i] = y


@compiled(BACKWARD)
def backward(memory: Any, slope: Array) -> float:
    """After `forward`: the last instruction's value, with its gradient in `slope`."""
    steps, runs, places, entries, dense, slots, adjoints = memory
    result = steps[-1, 1]
    for i in range(result):
        adjoints[i] = 0.0
    adjoints[result] = 1.0
    for step in range(len(steps) - 1, -1, -1):
        code, out, n = steps[step, 0], steps[step, 1], steps[step, 2]
        a, b = steps[step, 3], steps[step, 4]
        if code == SPARSE:
            for run in range(a, b):
                _add_run(runs, run, places, entries, adjoints, True)
        elif code == DENSE:
            matrix, spare = _matrix(dense, b, n), result + _ONE  # the adjoints go on past the slots
            width = np.uint64(matrix.shape[1])
            np.dot(adjoints[out : out + n], matrix, adjoints[spare : spare + width])
            for i in range(width):
                adjoints[a + i] += adjoints[spare + i]
        elif code == MULTIPLY or code == WRIGHT:  # noqa: SIM109
            by_a, by_b = (b, a) if code == MULTIPLY else (out + n, out + n + n)
            for i in range(n):
                adjoints[a + i] += adjoints[out + i] * slots[by_a + i]
            for i in range(n):
                adjoints[b + i] += adjoints[out + i] * slots[by_b + i]
        elif code == EXP:
            for i in range(n):
                adjoints[a + i] += adjoints[out + i] * slots[out + i]
        elif code == LOG:
            for i in range(n):
                adjoints[a + i] += adjoints[out + i] / slots[a + i]
        elif code == MASK:
            for i in range(n):
                adjoints[b + i] += adjoints[out + i] if slots[a + i] else 0.0
        elif not GREATER <= code <= EQUAL:
            for i in range(n):
                x, y = slots[a + i], slots[out + i]
                if code == RECIPROCAL:
                    derivative = -y * y
                elif code == SQRT:
                    derivative = 1 / (2 * y)
                elif code == LOG1P:
                    derivative = 1 / (1 + x)
                elif code == SOFTPLUS:
                    derivative = _sigmoid(x)
                elif code == SIGMOID:
                    derivative = y * (1 - y)
                elif code == ABS:
                    derivative = np.sign(x)
                else:
                    derivative = digamma(x)
                adjoints[a + i] += adjoints[out + i] * derivative
    for i in range(len(slope)):
        slope[i] = adjoints[1 + i]
    return slots[result]


@compiled(f"void(FunctionType({FORWARD}), {MEMORY}, f8[:, ::1], f8[:, ::1])")
def at_each(run: Any, memory: Any, points: Array, results: Array) -> None:
    """The last instruction's values at each point. `run` is `forward`."""
    first, slots = np.int64(memory[0][-1, 1]), memory[5]
    for i in range(len(points)):
        run(memory, points[i])
        for k in range(results.shape[1]):
            results[i, k] = slots[first + k]
