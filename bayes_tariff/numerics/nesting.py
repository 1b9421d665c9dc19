"""Terms whose level follows from another's, as a and b do from a:b, and the intercept from any.

Then L = L′E, where L′ lacks those terms, and E marks all that each level of L′ implies. So a pass
over the rows need only visit L′.
"""

import numpy as np
from scipy import sparse

from bayes_tariff.numerics.arrays import Array

_TRIED_FIRST = 2000  # rows


def without_nested(
    levels: Array, is_factor: Array, starts: Array, may_hold: Array
) -> tuple[list[int], sparse.csr_array]:
    """The terms of L′, and E with a row for every level of L. Only some terms may hold others."""
    kept: list[int] = []
    some = levels[:: 1 + len(levels) // _TRIED_FIRST]
    pairs = [np.tile(np.arange(starts[-1]), (2, 1))]  # each level implies itself
    for term in np.argsort(-np.diff(starts), kind="stable").tolist():
        hosts = [x for x in kept if is_factor[term] and is_factor[x] and may_hold[x]]
        for host in (x for x in hosts if _implied(some[:, x], some[:, term]) is not None):
            if (found := _implied(levels[:, host], levels[:, term])) is not None:
                pairs.append(found)
                break
        else:
            kept.append(term)
    rows, columns = np.hstack(pairs)
    shape = starts[-1], starts[-1]
    return sorted(kept), sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def _implied(outer: Array, inner: Array) -> Array | None:
    """Each outer level that occurs, above the one that it implies; None if any has several."""
    table = np.full(outer.max() + 1, -1)
    table[outer] = inner
    seen = np.flatnonzero(table >= 0)
    return np.array([seen, table[seen]]) if (table[outer] == inner).all() else None
