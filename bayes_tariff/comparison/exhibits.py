"""The exhibits that actuaries judge by. Each sets predicted key ratios against the actual.

Errors take the rows as independent, unless each has a `unit`, such as its policy.
"""

import numpy as np
import pandas as pd

from bayes_tariff.comparison import scores
from bayes_tariff.comparison.target import Target
from bayes_tariff.model.groupings import Grouping
from bayes_tariff.model.predictive import chance_band
from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.numerics.cores import each
from bayes_tariff.numerics.lorenz import gini_index, lorenz_curve
from bayes_tariff.spec.key_ratios import KEY_RATIOS

BUCKETS = 10
BAND = 0.95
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


def key_ratios(grouping: Grouping, amount: Array, w: Array) -> Array:
    """Each group's total amount over its total weight; NaN if it has none."""
    weight = grouping.totals(w)
    return grouping.totals(amount) / np.where(weight > 0, weight, np.nan)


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


def prediction_band(grouping: Grouping, target: Target, mean: Array) -> dict[str, Array]:
    """Where each group's actual key ratio should fall, 19 times in 20, if the prediction is right.

    A small group's own residuals say little of its variance. So the variance of the whole, as the
    residuals show it, is shared among the rows in proportion to w V(μ).
    """
    w = target.rows.w
    variance = scores.fitted_variance(target, mean)
    residuals = scores.by_unit(target.amount - w * mean, target.unit)
    dispersion = residuals @ residuals / variance.sum()
    if (ratio := KEY_RATIOS[target.name]).is_count:  # counts vary no less than chance makes them
        dispersion = max(dispersion, 1.0)
    process = dispersion * grouping.totals(variance)
    weight = np.where(grouping.totals(w) > 0, grouping.totals(w), np.nan)
    lower, upper = chance_band(grouping.totals(w * mean), process, BAND, ratio) / weight
    return {"chance_lower": lower, "chance_upper": upper}


def by_group(grouping: Grouping, target: Target, mean: Array) -> pd.DataFrame:
    """Actual against expected, with the band for chance."""
    table = actual_and_expected(grouping, target.amount, target.rows.w, mean, target.unit)
    return table.assign(**prediction_band(grouping, target, mean))


def double_lift(target: Target, mean: Array, best: Array) -> pd.DataFrame:
    """In buckets of the ratio of two predictions, so that the ends show where they disagree.

    The band for chance is about the best one, which is `other`.
    """
    amount, w = target.amount, target.rows.w
    grouping = buckets(mean / best, w)
    other = key_ratios(grouping, w * best, w)
    table = actual_and_expected(grouping, amount, w, mean, target.unit).assign(other=other)
    return table.assign(**prediction_band(grouping, target, best))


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
        x, y = lorenz_curve(rank, w * times, amount * times)
        return np.interp(grid, x, y), gini_index(x, y)

    curves, ginis = zip(*each(resample, range(_RESAMPLES + 1)), strict=True)
    return pd.DataFrame(
        {"weight": grid, "amount": curves[0], "se": np.std(curves[1:], axis=0)}
    ), np.array(ginis)
