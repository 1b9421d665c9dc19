"""The No-U-Turn Sampler (Hoffman and Gelman 2014), choosing points as Betancourt (2017) does.

A transition draws a momentum p, and follows H = −log density(q) + |p|²/2 in steps of size ε. The
trajectory doubles, forwards or backwards at random, until it turns back on itself. Its points have
the weights exp(−H). The next draw comes from the newest half with the probability
min(1, that half's weight / the older half's), and within a half in proportion to weight.

The position q is nearly standard normal, and a standard normal's trajectory is known: a circle. So
a step turns (q, p) through the angle ε exactly, between two kicks from the rest of the gradient:

    p += (ε/2) (gradient + q)
    q, p = q cos ε + p sin ε, p cos ε − q sin ε
    p += (ε/2) (gradient + q)

Like a leapfrog step, that is reversible and keeps volume, so the draws are right for any density.
Unlike it, ε need not shrink as coefficients are added (Shahbaba, Lan, Johnson and Neal 2014).

This is plain Python, which Numba can also compile. It draws no random numbers of its own.
"""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable

from bayes_tariff.numerics.arrays import Array

DEEPEST = 10  # doublings
UNIFORMS = 1 + 3 * DEEPEST  # one for the step size; and for each doubling, its way, half and point
STATISTICS = ("diverging", "energy", "step_size", "n_steps", "acceptance")
_DIVERGENT = 1000.0  # a change in H that shows the steps to have failed
_SHORT_STRETCH = 4  # points
_JITTER = 0.15  # of the step size, so that no trajectory's length is in tune with the posterior

# The entries of a tuner. The last three are μ, m and H̄ of Hoffman and Gelman's algorithm 5.
LOG_STEP, LOG_AVERAGE_STEP, _LOG_LARGEST_STEP, _TARGET, _ANCHOR, _COUNT, _SHORTFALL = range(7)
# The tables of a trajectory. The last has only two columns: the log-density, and the change in H.
_POSITION, _MOMENTUM, _POINT, _GRADIENT, _SCALARS = range(5)
_RING = 2**DEEPEST  # point i of a trajectory, which may be negative, is in row i modulo this

# The types of the arguments of `transitions` from `frame` on.
_TABLE = "f8[:, ::1]"
OTHER_ARGUMENTS = f"{_TABLE}, f8[::1], b1, f8, f8[:, :, ::1], " + ", ".join([_TABLE] * 5)

_helper = register_jitable(fastmath={"reassoc", "contract"}, error_model="numpy")


def new_tuner(step: float, largest: float, target: float) -> Array:
    return np.array([*np.log([step, step, largest]), target, math.log(step), 0, 0])


def new_trajectory(size: int) -> Array:
    """Room for the longest. Memory that no trajectory reaches is never touched."""
    return np.empty((5, _RING, max(size, 2)))


@_helper
def _adapt(tuner: Array, acceptance: float) -> None:
    """Dual averaging of the log step size (Hoffman and Gelman 2014, equation 6).

    It departs from theirs in two ways, since ε has a limit here. μ is log ε₀ and not log 10 ε₀.
    And H̄ has a floor, so that a rate above the target builds up no credit at that limit.
    """
    count = tuner[_COUNT] + 1
    rate = math.sqrt(count) / 0.05
    shortfall = tuner[_SHORTFALL] + (tuner[_TARGET] - acceptance - tuner[_SHORTFALL]) / (count + 10)
    tuner[_COUNT] = count
    tuner[_SHORTFALL] = max(shortfall, (tuner[_ANCHOR] - tuner[_LOG_LARGEST_STEP] - 1) / rate)
    tuner[LOG_STEP] = min(tuner[_ANCHOR] - rate * tuner[_SHORTFALL], tuner[_LOG_LARGEST_STEP])
    tuner[LOG_AVERAGE_STEP] += (tuner[LOG_STEP] - tuner[LOG_AVERAGE_STEP]) * count**-0.75


@_helper
def _kick_and_turn(
    path: Array, before: int, here: int, step: float, frame: Array, point: Array
) -> None:
    """The first two parts of a step. The density is next evaluated at `point`."""
    cos, sin = math.cos(step), math.sin(step)
    for k in range(len(point)):
        q = path[_POSITION, before, k]
        p = path[_MOMENTUM, before, k] + step / 2 * (path[_GRADIENT, before, k] * frame[1, k] + q)
        path[_POSITION, here, k], path[_MOMENTUM, here, k] = q * cos + p * sin, p * cos - q * sin
        point[k] = path[_POINT, here, k] = frame[0, k] + frame[1, k] * path[_POSITION, here, k]


@_helper
def _kick(path: Array, here: int, step: float, frame: Array, slope: Array) -> float:
    """The last part of a step. Gives the kinetic energy."""
    kinetic = 0.0
    for k in range(len(slope)):
        path[_GRADIENT, here, k] = slope[k]
        path[_MOMENTUM, here, k] += step / 2 * (slope[k] * frame[1, k] + path[_POSITION, here, k])
        kinetic += path[_MOMENTUM, here, k] ** 2 / 2
    return kinetic


@_helper
def _has_turned(path: Array, size: int, one: int, other: int) -> bool:
    """Whether the ends of the stretch between these two points have begun to draw together.

    A short stretch is not tested. With one or two coordinates it often seems to turn by chance, and
    the next draw would then lie beside the last.
    """
    if abs(one - other) < _SHORT_STRETCH:
        return False
    earlier, later = min(one, other) % _RING, max(one, other) % _RING
    at_earlier = at_later = 0.0
    for k in range(size):
        apart = path[_POSITION, later, k] - path[_POSITION, earlier, k]
        at_earlier += apart * path[_MOMENTUM, earlier, k]
        at_later += apart * path[_MOMENTUM, later, k]
    return not (at_earlier > 0 and at_later > 0)


@_helper
def _weight(path: Array, row: int) -> float:
    return math.exp(min(-path[_SCALARS, row, 1], 600.0))


def transitions(
    forward: Any,
    backward: Any,
    memory: Any,
    frame: Array,
    tuner: Array,
    tuning: bool,
    longest: float,
    path: Array,
    normals: Array,
    uniforms: Array,
    points: Array,
    slopes: Array,
    statistics: Array,
) -> None:
    """From `points[0]`, fill the later rows of `points`, `slopes` and `statistics`.

    `forward(memory, point)` and then `backward(memory, slope)` give the log-density and its
    gradient. `frame` is a row of locations and one of scales: point = location + scale × q. A
    trajectory of four points or more stops doubling once its points times ε come to `longest`.
    """
    size = points.shape[1]
    forward(memory, points[0])
    value = backward(memory, slopes[0])
    for n in range(len(normals)):
        point, slope, uniform = points[n + 1], slopes[n + 1], uniforms[n]
        step = math.exp(tuner[LOG_STEP if tuning else LOG_AVERAGE_STEP])
        most_points = max(longest / step, 4.0)
        step *= 1 + _JITTER * (2 * uniform[0] - 1)
        for k in range(size):
            path[_POSITION, 0, k] = (points[n, k] - frame[0, k]) / frame[1, k]
            path[_MOMENTUM, 0, k], path[_POINT, 0, k] = normals[n, k], points[n, k]
        first = last = chosen = steps = np.int64(0)
        energy = _kick(path, first, 0.0, frame, slopes[n]) - value
        path[_SCALARS, 0, 0], path[_SCALARS, 0, 1] = value, 0.0
        weight, acceptance, diverging = 1.0, 0.0, False

        for depth in range(DEEPEST):
            length = last - first + 1
            if length >= most_points:
                break
            way = 1 if uniform[1 + 3 * depth] < 0.5 else -1
            end, new_weight, failed = last if way > 0 else first, 0.0, False
            for i in range(1, length + 1):
                here = (end + way * i) % _RING
                _kick_and_turn(path, (here - way) % _RING, here, way * step, frame, point)
                forward(memory, point)
                path[_SCALARS, here, 0] = backward(memory, slope)
                change = (
                    _kick(path, here, way * step, frame, slope) - path[_SCALARS, here, 0] - energy
                )
                path[_SCALARS, here, 1], steps = change, steps + 1
                failed = diverging = not abs(change) < _DIVERGENT
                if not diverging:
                    acceptance += math.exp(-max(change, 0.0))
                    new_weight += _weight(path, here)
                stretch = 2  # each half, quarter, eighth, ... of the new points that ends here
                while i % stretch == 0 and not failed:
                    failed = _has_turned(path, size, end + way * (i - stretch + 1), end + way * i)
                    stretch *= 2
                if failed:
                    break
            if failed:  # the new half is discarded
                break
            if uniform[2 + 3 * depth] * weight < new_weight:
                left = uniform[3 + 3 * depth] * new_weight
                for i in range(1, length + 1):
                    chosen = (end + way * i) % _RING
                    left -= _weight(path, chosen)
                    if left <= 0:
                        break
            weight += new_weight
            first, last = min(first, end + way * length), max(last, end + way * length)
            if _has_turned(path, size, first, last):
                break

        value, row = path[_SCALARS, chosen, 0], statistics[n + 1]
        for k in range(size):
            point[k], slope[k] = path[_POINT, chosen, k], path[_GRADIENT, chosen, k]
        row[0], row[1], row[2] = diverging, energy + path[_SCALARS, chosen, 1], step
        row[3], row[4] = steps, acceptance / steps
        if tuning:
            _adapt(tuner, acceptance / steps)
