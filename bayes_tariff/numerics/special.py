"""Special functions for compiled code: digamma, and the series behind the Tweedie density."""

import math

import numpy as np

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.jit import compiled, inlined

_NEGLIGIBLE = -37.0  # a term this far below the largest is lost in double precision
_TABLE = 128


@inlined
def digamma(x: float) -> float:
    """For x > 0, by recurrence and the asymptotic series (Abramowitz and Stegun 6.3.18)."""
    if not x > 0:
        return math.nan
    total = 0.0
    while x < 12:
        total -= 1 / x
        x += 1
    r = 1 / (x * x)
    tail = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    return total + math.log(x) - 0.5 / x - tail


@compiled("void(f8[::1], f8[::1], f8[::1], f8[::1], f8[::1])")
def wright_series(log_z: Array, alpha: Array, value: Array, d_z: Array, d_alpha: Array) -> None:
    """log Σ z^j / (j! Γ(jα)) over j ≥ 1, and its derivatives in log z and α.

    The sum starts at the largest term and runs both ways until terms no longer count (Dunn and
    Smyth 2005). When the terms form a bell with an sd of 8 or more, every (sd / 2)-th
    term gives the same sum to within exp(-8π²), which bounds the work for any argument.
    """
    known = np.full(_TABLE, np.nan)  # the α at which each entry of the tables was computed
    log_gammas, slopes = np.empty(_TABLE), np.empty(_TABLE)
    a = a_log_a = math.nan
    for i in range(len(log_z)):
        if alpha[i] != a:
            a = alpha[i]
            a_log_a = a * math.log(a)
        peak = math.exp((log_z[i] - a_log_a) / (1 + a))
        if not (peak < 1e15 and log_z[i] > -math.inf):
            value[i] = d_z[i] = d_alpha[i] = math.nan
            continue
        sd = math.sqrt(peak / (1 + a))
        stride = int(sd / 2) if sd >= 8 else 1
        start = max(1, int(peak + 0.5))
        largest, total, mean_j, mean_slope = -math.inf, 0.0, 0.0, 0.0
        for step in (stride, -stride):
            j = start if step > 0 else start + step
            while j >= 1:
                if j < _TABLE and known[j] == a:
                    log_gamma, slope = log_gammas[j], slopes[j]
                else:
                    log_gamma = math.lgamma(j + 1.0) + math.lgamma(j * a)
                    slope = j * digamma(j * a)
                    if j < _TABLE:
                        known[j], log_gammas[j], slopes[j] = a, log_gamma, slope
                log_term = j * log_z[i] - log_gamma
                if not log_term - largest > _NEGLIGIBLE:
                    break
                if log_term > largest:
                    shrink = math.exp(largest - log_term) if total else 0.0
                    total, mean_j, mean_slope = total * shrink, mean_j * shrink, mean_slope * shrink
                    largest, term = log_term, 1.0
                else:
                    term = math.exp(log_term - largest)
                total += term
                mean_j += term * j
                mean_slope += term * slope
                j += step
        value[i] = largest + math.log(total * stride)
        d_z[i] = mean_j / total
        d_alpha[i] = -mean_slope / total


def log_wright(log_z: Array | float, alpha: Array | float) -> tuple[Array, Array, Array]:
    """`wright_series` for arguments of any shapes that broadcast."""
    shape = np.broadcast_shapes(np.shape(log_z), np.shape(alpha))
    # Draws run along the last axis and share α down the first, so go down the columns.
    flat = [np.broadcast_to(x, shape).astype(float).flatten("F") for x in (log_z, alpha)]
    results = np.empty((3, len(flat[0])))
    wright_series(*flat, *results)
    value, d_z, d_alpha = (result.reshape(shape, order="F") for result in results)
    return value, d_z, d_alpha
