"""Weighted least squares on sparse designs, by LSQR (Paige and Saunders 1982)."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from bayes_tariff.numerics.arrays import Array, group_rows, indicator
from bayes_tariff.numerics.cores import one_thread_for_blas


@one_thread_for_blas
def least_squares(design: sparse.csr_array, y: Array, weight: Array, most_steps: int) -> Array:
    """The columns are scaled to one length, for LSQR to converge. An empty one gets NaN.

    After `most_steps` it gives what it has. That may fall short if thousands of levels are linked
    only in a chain, by weights that differ by many orders of magnitude.
    """
    matrix = sparse.diags_array(np.sqrt(weight)) @ design
    length = np.sqrt(matrix.power(2).sum(axis=0))
    scaled = matrix @ sparse.diags_array(1 / np.where(length > 0, length, 1))
    solution = lsqr(scaled, np.sqrt(weight) * y, atol=1e-13, btol=1e-13, iter_lim=most_steps)[0]
    return solution / np.where(length > 0, length, np.nan)


def additive_fit(y: Array, w: Array, first: Array, second: Array) -> Array:
    """Each row's aᵢ + bⱼ, where a and b minimise Σ w (y − aᵢ − bⱼ)². All weights are positive.

    `first` and `second` hold the rows' levels i and j. It is solved on the cells. Taking out each
    factor's means in turn is simpler, but needs thousands of rounds when the two go closely
    together, as a driver's age and the age of the licence do.
    """
    cell, leader = group_rows([first, second], len(y))
    weight = np.bincount(cell, w)
    mean = np.bincount(cell, w * y) / weight
    columns = [indicator(x[leader], int(x.max(initial=0)) + 1) for x in (first, second)]
    design = sparse.hstack(columns, format="csr")
    return (design @ least_squares(design, mean, weight, most_steps=100_000))[cell]
