"""The surrogate's groups of cells.

A log-likelihood is skewed along a level that has few claims, and nearly quadratic otherwise. The
surrogate is exact when a group's cells all move alike. So each cell joins the group of its least
certain level: that whose mean η has the highest posterior variance. No cell is in two groups, or
its skew would count twice.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.numerics.arrays import Array, blocks_of, group_rows, indicator
from bayes_tariff.numerics.levels import LevelMatrix

FEW_CELLS = 500  # each is then a group of its own
_RANGES = 16  # of a number, equal in width, which stand in for its levels
_MOST_RANGES = 2000  # over all the levels of a term with many slopes
_TRIAL_DRAWS, _FEW_TRIAL_DRAWS = 128, 32  # the second for a pass over the cells
_LARGEST_SD = 1.0  # beyond this, the normal approximation is no guide


@dataclass(frozen=True)
class Groups:
    of_cell: Array
    means: sparse.csr_array  # groups by levels: the cells' rows, averaged by information
    within_sd: Array  # of each cell's η about its group's mean
    trials: Array  # departures of the levels' values under the normal approximation, by draws


def group_cells(reference: Estimate, levels_per_group: int) -> Groups:
    """By so many of each cell's least certain levels."""
    system, weight = reference.system, reference.mode.weight
    z = np.random.default_rng(0).standard_normal((system.size, _TRIAL_DRAWS))
    trials = system.level_values(reference.mode.information.from_standard(z))
    group = np.arange(len(weight))
    if len(weight) > FEW_CELLS:
        matrix = _with_ranges(system.matrix)
        variance = _variances_of_means(matrix, weight, trials)
        ranks = np.argsort(np.argsort(variance, kind="stable")).astype(np.uint32)[matrix.levels]
        if levels_per_group == 1:
            highest = ranks.max(axis=1)[None]
        else:
            highest = np.sort(ranks, axis=1)[:, -levels_per_group:].T
        group = group_rows(list(highest), len(weight))[0]

    total = np.bincount(group, weight)
    shares = indicator(group, len(total), weight / total[group]).T.tocsr()
    means = shares @ replace(system.matrix).sparse  # of a copy, or the fit would keep that form
    few, within = trials[:, :_FEW_TRIAL_DRAWS].copy(), np.empty(len(weight))
    group_eta = means @ few
    for rows in blocks_of(len(weight), _FEW_TRIAL_DRAWS):
        apart = system.matrix.take(rows) @ few - group_eta[group[rows]]
        within[rows] = np.einsum("ij,ij->i", apart, apart) / _FEW_TRIAL_DRAWS
    return Groups(group, means, np.minimum(np.sqrt(within), _LARGEST_SD), trials)


def _with_ranges(matrix: LevelMatrix) -> LevelMatrix:
    """With a factor before its terms for each numeric term: its levels crossed with the ranges."""
    codes, starts = [], [0]
    for term in np.flatnonzero(matrix.numeric >= 0).tolist():
        x = matrix.entries(term)
        levels = matrix.starts[term + 1] - matrix.starts[term]
        ranges = np.clip(_MOST_RANGES // levels, 1, _RANGES)
        place = np.minimum((x - x.min()) / (np.ptp(x) or 1) * ranges, ranges - 1).astype(int)
        code, leaders = group_rows([matrix.levels[:, term], place], len(x))
        codes.append((starts[-1] + code).astype(np.uint32))
        starts.append(starts[-1] + len(leaders))
    return replace(
        matrix,
        levels=np.column_stack([*codes, matrix.levels + np.uint32(starts[-1])]),
        numeric=np.concatenate([np.full(len(codes), -1), matrix.numeric]),
        starts=np.concatenate([starts[:-1], starts[-1] + matrix.starts]).astype(int),
    )


def _variances_of_means(matrix: LevelMatrix, weight: Array, trials: Array) -> Array:
    """var(Σ W η / Σ W) over the trial draws, with the sums over each level's cells.

    Since η = L × values, the sums are LᵀWL × values. The last term may have very many levels, so
    its rows of LᵀWL are not formed: they are the columns of the other rows, and then a diagonal.
    """
    terms = len(matrix.numeric)
    values = np.pad(trials, ((matrix.size - len(trials), 0), (0, 0)))
    pairs, lead = matrix.cross_totals(weight, terms - 1), matrix.starts[terms - 1]
    total = matrix.totals(weight)
    sums = [pairs @ values, pairs[:, lead:].T @ values[:lead] + total[lead:, None] * values[lead:]]
    is_level = np.repeat(matrix.numeric < 0, np.diff(matrix.starts)) & (total > 0)
    variance = np.zeros(matrix.size)
    variance[is_level] = np.mean((np.vstack(sums)[is_level] / total[is_level, None]) ** 2, axis=1)
    return variance
