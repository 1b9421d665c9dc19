"""A sparse matrix as straight runs of entries, which the machine takes several numbers at a time.

Adding vectors gives diagonal runs, spreading a scalar gives runs down a column, and a sum gives
runs along a row. What is left goes entry by entry.
"""

import numpy as np
from scipy import sparse

from bayes_tariff.bayes.tape import machine
from bayes_tariff.numerics.arrays import Array

_SHORTEST = 12


def as_runs(matrix: sparse.coo_array, step_of_row: Array) -> tuple[Array, Array, Array, Array]:
    """The runs, in order of their steps; then the row, column and value of every entry.

    A run is its step, its kind, the place of its first entry, and its length.
    """
    rows, columns = matrix.row.astype(np.int64), matrix.col.astype(np.int64)
    steps, left = step_of_row[rows], np.arange(len(rows))
    taken, runs, placed = [], [], 0
    lines = {  # for each kind: what stays the same along a run, and what rises by 1
        machine.DIAGONAL: (columns - rows, rows),
        machine.DOWN: (columns, rows),
        machine.ACROSS: (rows, columns),
        machine.SCATTERED: (steps, None),
    }
    for kind, (same, rising) in lines.items():
        left = left[
            np.lexsort([(columns if rising is None else rising)[left], same[left], steps[left]])
        ]
        goes_on = (np.diff(steps[left]) == 0) & (np.diff(same[left]) == 0)
        if rising is not None:
            goes_on &= np.diff(rising[left]) == 1
        starts = np.flatnonzero(np.append(True, ~goes_on)[: len(left)])
        lengths = np.diff(starts, append=len(left))
        is_run = lengths >= (1 if rising is None else _SHORTEST)
        own = lengths[is_run]
        first = placed + np.cumsum(own) - own
        runs.append([steps[left[starts[is_run]]], np.full(len(own), kind), first, own])
        in_run = np.repeat(is_run, lengths)
        taken.append(left[in_run])
        left, placed = left[~in_run], placed + own.sum()
    table, order = np.hstack(runs).T, np.concatenate(taken)
    table = table[np.argsort(table[:, 0], kind="stable")]
    return table, rows[order], columns[order], matrix.data[order]
