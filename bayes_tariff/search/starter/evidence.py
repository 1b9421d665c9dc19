"""How columns go together. Each function asks one question of their values."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import bdtrc
from scipy.stats import linregress

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.search.starter.columns import Column


def log_correlation(first: Array, second: Array) -> float:
    both = (first > 0) & (second > 0)
    logs = np.log([first[both], second[both]])
    return float(np.corrcoef(logs)[0, 1]) if both.sum() > 4 and np.ptp(logs, axis=1).all() else 0.0


def elasticity(claims: Array, x: Array) -> tuple[float, float]:
    """b and its z-value in the Poisson regression E claims = a xᵇ. For an exposure, b is near 1."""
    used = x > 0
    claims, log_x, b, information = claims[used], np.log(x[used]), 0.0, 0.0
    if not claims.any() or not np.ptp(log_x):
        return 0.0, 0.0
    log_x -= log_x.max()
    for _ in range(12):  # Newton's method, with a at its best for each b
        share = np.exp(b * log_x)
        mean = np.average(log_x, weights=share)
        information = claims.sum() * np.average((log_x - mean) ** 2, weights=share)
        step = np.clip(claims @ (log_x - mean) / max(information, 1e-12), -0.5, 0.5)
        b += step
        if abs(step) < 1e-3:
            break
    return b, b * np.sqrt(information)


def gives_away(column: Column, claimed: Array) -> bool:
    """Whether it has one value on claim-free rows, and others far too often only with claims.

    A small class of large risks has claims in most rows too, but neither in all, nor most claims.
    """
    if claimed.all() or not claimed.any():
        return False
    codes = np.where(column.empty, len(column.texts), column.codes)
    departs = codes != np.bincount(codes[~claimed]).argmax()
    rows, with_claims = int(departs.sum()), int((departs & claimed).sum())
    return bool(
        departs[~claimed].mean() < 0.03
        and with_claims >= max(0.6, min(2 * claimed.mean(), 0.99)) * rows > 0
        and (with_claims >= 0.95 * rows or with_claims >= claimed.sum() / 2)
        and bdtrc(with_claims - 1, rows, claimed.mean()) < 1e-3
    )


def marks_limits(column: Column, cost: Array, columns: Sequence[Column]) -> bool:
    """Whether one of its two values comes only where the cost equals some other column."""
    if len(column.texts) != 2 or not (cost[marked := column.codes == _rarer(column)] > 0).all():
        return False
    at_limits = (x.amounts == cost for x in columns)
    return any(at[marked].mean() > 0.9 and at[~marked].mean() < 0.1 for at in at_limits)


def _rarer(column: Column) -> int:
    return int(np.bincount(column.codes).argmin())


def keeps_order(column: Column, x: Array) -> bool:
    """Whether its numbers rise with x, or fall with it, nearly without fail."""
    if column.x is None or (both := np.isfinite(x) & np.isfinite(column.x)).sum() < 10:
        return False
    ranks = [pd.Series(values[both]).rank().to_numpy() for values in (x, column.x)]
    return bool(np.ptp(ranks, axis=1).all() and abs(np.corrcoef(ranks)[0, 1]) > 0.98)


def follows(column: Column, x: Array) -> bool:
    """Whether it is a monotone function of x, such as its log, or a band of it."""
    known = np.isfinite(x) & ~column.empty
    if known.sum() < 10 or not np.ptp(x[known]):
        return False
    in_order = column.codes[known][np.lexsort([column.codes[known], x[known]])]
    is_band = 0 < np.count_nonzero(np.diff(in_order)) < column.distinct <= known.sum() / 10
    return bool(is_band or keeps_order(column, x))


def is_quotient(x: Array, top: Array, bottom: Array) -> bool:
    """Whether x is top over bottom, in any unit, as an average cost is."""
    used = (x > 0) & (top > 0) & (bottom > 0)
    if used.sum() < 5 or not np.ptp(bottom[used]):
        return False
    over_top = np.log(x[used] / top[used])
    return bool((over_top + np.log(bottom[used])).std() < 0.1 * min(over_top.std(), 0.3))


def is_per_claim(cost: Array, claims: Array) -> bool:
    """Whether the slope of log cost on log claims is nearer 0 than 1, and surely below 1."""
    used = (cost > 0) & (claims > 0)
    if used.sum() < 10 or not np.ptp(claims[used]):
        return False
    line = linregress(np.log(claims[used]), np.log(cost[used]))
    return bool(line.slope < min(0.5, 1 - 4 * line.stderr))


def sums_among(columns: Sequence[Column]) -> dict[Column, list[Column]]:
    """Each column that is the sum of others, as a premium is of its covers, with those others."""
    amounts = [column for column in columns if column.is_positive and column.distinct > 1][:60]
    if len(amounts) < 3 or len(amounts[0].codes) < 3 * len(amounts):
        return {}
    values = np.column_stack(
        [column.amounts[:: 1 + len(column.codes) // 20_000] for column in amounts]
    )
    sums = {}
    for i, total in enumerate(amounts):
        below = [
            k
            for k in range(len(amounts))
            if k != i and (values[:, k] <= values[:, i]).mean() > 0.99
        ]
        weights = np.linalg.lstsq(values[:, below], values[:, i])[0] if len(below) > 1 else []
        parts = [k for k, weight in zip(below, weights, strict=False) if weight > 0.7]
        gap = np.abs(values[:, parts].sum(axis=1) - values[:, i]).sum()
        if len(parts) > 1 and gap <= 0.005 * values[:, i].sum():
            sums[total] = [amounts[k] for k in parts]
    return sums
