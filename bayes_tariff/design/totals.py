"""Totals over a portfolio in every draw."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bayes_tariff.design.draws import Draws
from bayes_tariff.numerics.arrays import Array, blocks_of, group_rows, indicator
from bayes_tariff.numerics.cores import each
from bayes_tariff.numerics.levels import LevelMatrix
from bayes_tariff.numerics.rate_totals import DRAWS_AT_A_TIME, Factor, RateTotals, crossed

_SUMS = 4  # running sums, made side by side. Each is as long as the portfolio.


def expected_totals(
    draws: Draws, matrix: LevelMatrix, w: Array, groupings: Sequence[Array], size: int
) -> Array:
    """Σ w μ, as `size` groups by draws. Each row counts in one group of each grouping."""
    # A row is added up once for each cross of a few groupings, and the crosses are then folded.
    own = [Factor.of(k, x) for k, x in enumerate(groupings)]
    codes, folds, crosses = [], [], 0
    for cross in crossed(own):
        code, first = group_rows([cross.code], len(w))
        codes.append(crosses + code)
        folds.append(sum(indicator(groupings[k][first], size) for k in cross.terms))
        crosses += len(first)
    groups, fold = np.column_stack(codes).astype(np.uint32), sparse.vstack(folds).T.tocsr()
    totals = RateTotals(matrix)

    def of_block(start: int) -> Array:
        table = draws.stacked[:, start : start + DRAWS_AT_A_TIME]
        if draws.family.link.multiplies:
            return fold @ totals(table, w, groups, crosses)
        found = np.zeros((crosses, table.shape[1]))
        for rows in blocks_of(len(w), table.shape[1]):
            means = draws.family.link.mean(matrix.take(rows) @ table)
            found += sum(indicator(group, crosses, w[rows]).T @ means for group in groups[rows].T)
        return fold @ found

    return np.hstack(each(of_block, range(0, len(draws), DRAWS_AT_A_TIME), "expected totals"))


def posterior_means(draws: Draws, matrix: LevelMatrix) -> Array:
    """Each row's mean of μ over the draws."""
    totals = RateTotals(matrix)

    def of_block(start: int) -> Array:
        table = draws.stacked[:, start : start + DRAWS_AT_A_TIME]
        if draws.family.link.multiplies:
            return totals.by_row(table)
        blocks = (matrix.take(rows) @ table for rows in blocks_of(len(matrix), table.shape[1]))
        return np.concatenate([draws.family.link.mean(eta).sum(axis=1) for eta in blocks])

    starts, zeros = range(0, len(draws), DRAWS_AT_A_TIME), np.zeros(len(matrix))
    sums = each(lambda k: sum(map(of_block, starts[k::_SUMS]), zeros), range(_SUMS))
    return sum(sums, zeros) / len(draws)
