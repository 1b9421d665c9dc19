"""Whether a row's amounts are the sum of others, as far as a report's rounding allows."""

from dataclasses import dataclass

import numpy as np

from bayes_tariff.numerics.arrays import Array

ROUNDING, ROUNDING_IN_ALL = 2e-3, 1e-4  # the share by which a total may be out, and all together
LARGER = 1.5  # than the mean row, which totals are on average


@dataclass(frozen=True)
class Tolerance:
    share: float  # by which a total may be out
    amounts: slice  # those that must agree


ROUNDED = Tolerance(ROUNDING, slice(None))
# Of a total that was not worked out again after an edit. One row can hold most of the cost.
STALE = Tolerance(0.1, slice(1))


def or_zero(amounts: Array) -> Array:
    return np.where(np.isfinite(amounts), amounts, 0)


def adds_up(
    sums: Array, totals: Array, may_be_rounded: bool, tolerance: Tolerance = ROUNDED
) -> Array:
    """Whether each total that is given equals its sum, and one of them is not 0."""
    sums, totals = sums[..., tolerance.amounts], totals[..., tolerance.amounts]
    given, totals = np.isfinite(totals), or_zero(totals)
    slack = tolerance.share * np.abs(totals)
    for unit in (0.01, 0.1, 1) if may_be_rounded else ():
        is_round = np.abs(totals / unit - np.rint(totals / unit)) < 1e-6
        slack = np.where(is_round, np.maximum(slack, unit / 2), slack)
    agree = ~given | (np.abs(sums - totals) <= slack + 1e-9)
    return agree.all(axis=-1) & (totals != 0).any(axis=-1)
