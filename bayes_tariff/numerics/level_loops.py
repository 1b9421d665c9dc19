"""The compiled loops of `LevelMatrix`, whose attributes are their first three arguments."""

import numpy as np

from bayes_tariff.numerics import elementary
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.jit import compiled, inlined

_CODES, _TABLE = "u4[:, ::1]", "f8[:, ::1]"
_MATRIX = f"{_CODES}, i8[::1], {_TABLE}"
_RATES = f"{_CODES}, {_CODES}, {_TABLE}, {_CODES}, {_TABLE}, {_TABLE}"
FACTORS_AT_A_TIME = 4
_TILE = 256  # draws at a time, so that the rows of the table in use stay in cache


@inlined
def _multiplier(numeric: Array, multipliers: Array, row: int, term: int) -> float:
    return 1.0 if numeric[term] < 0 else multipliers[row, numeric[term]]


@compiled(f"void({_MATRIX}, f8[::1], i8, {_TABLE})")
def tally_pairs(
    levels: Array, numeric: Array, multipliers: Array, weight: Array, terms: int, out: Array
) -> None:
    """Add each row's weight at each pair of its levels, the first being of the leading `terms`."""
    entries = np.empty(levels.shape[1])
    for i in range(len(levels)):
        for t in range(len(entries)):
            entries[t] = _multiplier(numeric, multipliers, i, t)
        for t in range(terms):
            level, share = levels[i, t], weight[i] * entries[t]
            for u in range(np.uint64(t), np.uint64(len(entries))):
                out[level, levels[i, u]] += share * entries[u]


@compiled(f"void({_MATRIX}, f8[::1], i8[::1], {_TABLE})")
def tally_by_group(
    levels: Array, numeric: Array, multipliers: Array, weight: Array, group: Array, out: Array
) -> None:
    """Add each row's weight at each of its levels, in the row of `out` for its group."""
    for i in range(len(levels)):
        for t in range(levels.shape[1]):
            out[group[i], levels[i, t]] += weight[i] * _multiplier(numeric, multipliers, i, t)


@compiled(f"void({_MATRIX}, {_TABLE}, i8, f8[::1])")
def sum_pairs(
    levels: Array, numeric: Array, multipliers: Array, table: Array, terms: int, out: Array
) -> None:
    """The reverse: each row's sum of the table over the same pairs of levels."""
    entries = np.empty(levels.shape[1])
    for i in range(len(levels)):
        for t in range(len(entries)):
            entries[t] = _multiplier(numeric, multipliers, i, t)
        total = 0.0
        for t in range(terms):
            level = levels[i, t]
            for u in range(np.uint64(t), np.uint64(len(entries))):
                total += table[level, levels[i, u]] * entries[t] * entries[u]
        out[i] = total


@compiled(f"void({_MATRIX}, {_TABLE}, {_TABLE})")
def times(levels: Array, numeric: Array, multipliers: Array, table: Array, out: Array) -> None:
    """The matrix times a table of levels by draws."""
    terms = levels.shape[1]
    for start in range(0, table.shape[1], _TILE):
        first, stop = np.uint64(start), np.uint64(min(start + _TILE, table.shape[1]))
        for i in range(len(levels)):
            for d in range(first, stop):
                out[i, d] = 0.0
            for t in range(0, terms - 2, 3):
                a, b, c = levels[i, t], levels[i, t + 1], levels[i, t + 2]
                x = _multiplier(numeric, multipliers, i, t)
                y = _multiplier(numeric, multipliers, i, t + 1)
                z = _multiplier(numeric, multipliers, i, t + 2)
                for d in range(first, stop):
                    out[i, d] += x * table[a, d] + y * table[b, d] + z * table[c, d]
            for t in range(terms - terms % 3, terms):
                a, x = levels[i, t], _multiplier(numeric, multipliers, i, t)
                for d in range(first, stop):
                    out[i, d] += x * table[a, d]


@compiled(f"void({_RATES}, f8[::1], {_CODES}, {_TABLE}, f8[::1])")
def total_rates(
    steady: Array,
    factors: Array,
    rates: Array,
    slope_levels: Array,
    numbers: Array,
    slopes: Array,
    weight: Array,
    groups: Array,
    out: Array,
    by_row: Array,
) -> None:
    """Add weight × Π rates[factors] × exp(Σ numbers × slopes) to each of a row's groups.

    The `steady` factors count too. They seldom change from a row to the next, so their product is
    kept. If `by_row` is not empty, it gets each row's total over the draws.
    """
    draws = rates.shape[1]
    amount, log_rate, kept = np.empty(draws), np.empty(draws), np.empty(draws)
    last = -1  # the row for which `kept` was made
    for i in range(len(weight)):
        w = weight[i]
        if w == 0:
            continue
        is_new = last < 0
        for t in range(steady.shape[1]):
            is_new = is_new or steady[i, t] != steady[last, t]
        if is_new:
            last = i
            for t in range(steady.shape[1]):
                a = steady[i, t]
                for d in range(draws):
                    kept[d] = rates[a, d] * (kept[d] if t else 1.0)
        for t in range(0, factors.shape[1], FACTORS_AT_A_TIME):
            a, b, c, e = factors[i, t], factors[i, t + 1], factors[i, t + 2], factors[i, t + 3]
            for d in range(draws):
                rate = rates[a, d] * rates[b, d] * rates[c, d] * rates[e, d]
                amount[d] = rate * (amount[d] if t else w * kept[d])
        if numbers.shape[1]:
            for t in range(numbers.shape[1]):
                a, x = slope_levels[i, t], numbers[i, t]
                for d in range(draws):
                    log_rate[d] = x * slopes[a, d] + (log_rate[d] if t else 0.0)
            for d in range(draws):
                amount[d] *= elementary.exp(log_rate[d])
        for t in range(groups.shape[1]):
            group = groups[i, t]
            for d in range(draws):
                out[group, d] += amount[d]
        if len(by_row):
            total = 0.0
            for d in range(draws):
                total += amount[d]
            by_row[i] = total
