"""What two factors explain of some values without an interaction: the two-way additive fit."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from bayes_tariff.numerics.arrays import Array, group_rows, indicator
from bayes_tariff.numerics.cores import one_thread_for_blas

_TOLERANCE, _MOST_STEPS = 1e-13, 100_000


@one_thread_for_blas
def additive_fit(y: Array, w: Array, first: Array, second: Array) -> Array:
    """Each row's aᵢ + bⱼ, where a and b minimise Σ w (y − aᵢ − bⱼ)². All weights are positive.

    `first` and `second` hold the rows' levels i and j. It is solved on the cells by LSQR (Paige and
    Saunders 1982). Taking out each factor's means in turn is simpler, but needs thousands of rounds
    when the two go closely together, as a driver's age and the age of the licence do.
    """
    cell, leader = group_rows([first, second], len(y))
    weight = np.bincount(cell, w)
    mean, root = np.bincount(cell, w * y) / weight, np.sqrt(weight)
    design = sparse.hstack([_unit_columns(x[leader], weight) for x in (first, second)], "csr")
    coefficients = lsqr(
        design, root * mean, atol=_TOLERANCE, btol=_TOLERANCE, conlim=0, iter_lim=_MOST_STEPS
    )[0]
    return (design @ coefficients / root)[cell]


def _unit_columns(levels: Array, weight: Array) -> sparse.csr_array:
    """The levels' indicators times √w, each scaled to length 1 so that thin levels converge too."""
    totals = np.bincount(levels, weight)
    return indicator(levels, len(totals), np.sqrt(weight / totals[levels]))
