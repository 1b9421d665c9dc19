"""The exhibits that actuaries judge by. Each takes amounts, weights and predicted key ratios.

Errors take the rows as independent, unless each has a `unit`, such as its policy.
"""

import numpy as np
import pandas as pd

from bayes_tariff.design.groupings import Grouping
from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.numerics.cores import each

BUCKETS = 10
_RESAMPLES = 200


def buckets(order_by: Array, w: Array) -> Grouping:
    """Equal in weight. Ties are split by a fixed shuffle, as a file may be sorted by its claims."""
    order = np.lexsort([np.random.default_rng(0).random(len(w)), order_by])
    codes = np.empty(len(w), int)
    codes[order] = (np.cumsum(w[order]) - w[order] / 2) / w.sum() * BUCKETS
    return Grouping([str(k + 1) for k in range(BUCKETS)], codes)


def errors_of_totals(grouping: Grouping, residuals: Array, unit: Array | None) -> Array:
    if unit is not None:
        cell, first = group_rows([grouping.codes, unit], len(unit))
        grouping = Grouping(grouping.labels, grouping.codes[first])
        residuals = np.bincount(cell, residuals)
    return np.sqrt(grouping.totals(residuals**2))


def actual_and_expected(
    grouping: Grouping, amount: Array, w: Array, mean: Array, unit: Array | None = None
) -> pd.DataFrame:
    """Key ratios by group. `se` is that of the actual, from the spread of the group's residuals."""
    weight = grouping.totals(w)
    totals = {
        "actual": grouping.totals(amount),
        "se": errors_of_totals(grouping, amount - w * mean, unit),
        "expected": grouping.totals(w * mean),
    }
    ratios = {name: total / np.where(weight > 0, weight, np.nan) for name, total in totals.items()}
    return pd.DataFrame({"level": grouping.labels, "weight": weight, **ratios})


def double_lift(
    amount: Array, w: Array, first: Array, second: Array, unit: Array | None
) -> pd.DataFrame:
    """In buckets of the ratio of two predictions, so that the ends show where they disagree."""
    grouping = buckets(first / second, w)
    other = actual_and_expected(grouping, amount, w, second)["expected"]
    return actual_and_expected(grouping, amount, w, first, unit).assign(other=other)


def lorenz(
    amount: Array, w: Array, mean: Array, unit: Array | None = None
) -> tuple[pd.DataFrame, Array]:
    """The curve with its standard error, and the Gini index followed by its bootstrap replicates.

    Every model gets the same resamples, so differences between their replicates are paired.
    """
    rank = np.unique(mean, return_inverse=True)[1]
    grid = np.linspace(0, 1, 51)
    units, of_row = (len(w), slice(None)) if unit is None else (unit.max() + 1, unit)

    def resample(i: int) -> tuple[Array, float]:
        times = np.random.default_rng(i).standard_exponential(units)[of_row] if i else 1.0
        x, y = (np.append(0, np.cumsum(np.bincount(rank, v * times))) for v in (w, amount))
        x, y = x / x[-1], y / (y[-1] or np.nan)
        return np.interp(grid, x, y), 1 - np.diff(x) @ (y[1:] + y[:-1])

    curves, ginis = zip(*each(resample, range(_RESAMPLES + 1)), strict=True)
    return pd.DataFrame(
        {"weight": grid, "amount": curves[0], "se": np.std(curves[1:], axis=0)}
    ), np.array(ginis)
