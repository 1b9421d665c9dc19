"""Writing instructions. Linear operations are not run one by one but multiplied together.

A value is held as a sparse matrix over the slots, and slot 0 holds 1. Sums, indexing and scaling
only change the matrix. An instruction is written when a non-linear function needs its argument,
and equal arguments are computed once. That finds a likelihood's sufficient statistics unaided.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayes_tariff.bayes.tape import machine
from bayes_tariff.numerics.arrays import Array, group_rows, indicator

# A sparse matrix as straight runs of entries, which the machine takes several numbers at a time.
#
# Adding vectors gives diagonal runs, spreading a scalar gives runs down a column, and a sum gives
# runs along a row. What is left goes entry by entry.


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
        run_lengths = lengths[is_run]
        first = placed + np.cumsum(run_lengths) - run_lengths
        runs.append(
            [steps[left[starts[is_run]]], np.full(len(run_lengths), kind), first, run_lengths]
        )
        in_run = np.repeat(is_run, lengths)
        taken.append(left[in_run])
        left, placed = left[~in_run], placed + run_lengths.sum()
    table, order = np.hstack(runs).T, np.concatenate(taken)
    table = table[np.argsort(table[:, 0], kind="stable")]
    return table, rows[order], columns[order], matrix.data[order]


# Writing instructions. Linear operations are not run one by one but multiplied together.


_PANEL = 48


@dataclass(eq=False)
class Form:
    """An array whose entries are linear in the slots."""

    matrix: sparse.csr_array
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Program:
    def __init__(self, inputs: int) -> None:
        self.slots = 1 + inputs
        self.steps: list[tuple[int, int, int, int, int]] = []
        self._rows: list[sparse.csr_array] = []
        self._dense: list[Array] = []

    def arrays(self) -> tuple[Array, ...]:
        """The program, as the machine takes it."""
        steps = np.array(self.steps, np.int64)
        products = np.flatnonzero(steps[:, 0] == machine.SPARSE)
        matrix = sparse.vstack([self._padded(rows) for rows in self._rows], format="coo")
        step_of_row = np.repeat(products, steps[products, 2])
        runs, rows, columns, entries = as_runs(matrix, step_of_row)
        # Each step's rows fill its own slots, and its operands are its runs.
        first_row = np.cumsum(steps[products, 2]) - steps[products, 2]
        slots = rows + np.repeat(steps[products, 1] - first_row, steps[products, 2])[rows]
        steps[products, 3], steps[products, 4] = (
            np.searchsorted(runs[:, 0], products + k) for k in (0, 1)
        )
        return (
            steps.astype(np.uint64),
            np.ascontiguousarray(runs[:, 1:], np.uint64),
            np.column_stack([slots, columns]).astype(np.uint32),
            entries.astype(float),
            np.concatenate([np.zeros(0), *self._dense]),
        )

    def at(self, slots: Array, shape: tuple[int, ...]) -> Form:
        return Form(indicator(slots, self.slots), shape)

    def constant(self, value: Array) -> Form:
        matrix = indicator(np.zeros(value.size, int), self.slots, value.astype(float).flatten())
        matrix.eliminate_zeros()
        return Form(matrix, value.shape)

    def joined(self, forms: list[Form]) -> Form:
        if len(forms) == 1:
            return forms[0]
        matrix = sparse.vstack([self._padded(form.matrix) for form in forms], format="csr")
        return Form(matrix, (matrix.shape[0],))

    def linear(self, operator: sparse.csr_array, form: Form, shape: tuple[int, ...]) -> Form:
        """`operator` times the flattened form."""
        # The entries of their product, against those of the two matrices run one after the other.
        together = np.diff(form.matrix.indptr)[operator.indices].sum()
        if together > operator.nnz + form.matrix.nnz + form.size + 100:
            self.store(form)
        return Form(operator @ form.matrix, shape)

    def taken(self, form: Form, index: Array, scale: Array | None = None) -> Form:
        """The flattened form at `index`, times `scale`."""
        flat = index.ravel()
        if scale is None and np.array_equal(flat, np.arange(form.size)):
            return form if index.shape == form.shape else Form(form.matrix, index.shape)
        weights = (
            None if scale is None else np.broadcast_to(scale, index.shape).astype(float).ravel()
        )
        return self.linear(indicator(flat, form.size, weights), form, index.shape)

    def broadcast(self, form: Form, shape: tuple[int, ...], scale: Array | None = None) -> Form:
        return self.taken(
            form, np.broadcast_to(np.arange(form.size).reshape(form.shape), shape), scale
        )

    def added(self, first: Form, second: Form) -> Form:
        shape = np.broadcast_shapes(first.shape, second.shape)
        left, right = (self.broadcast(form, shape).matrix for form in (first, second))
        return Form(self._padded(left) + self._padded(right), shape)

    def product(self, matrix: Array, form: Form) -> Form:
        """A constant matrix times a vector."""
        if len(matrix) == 1 or np.count_nonzero(matrix) < max(200, matrix.size / 4):
            return self.linear(sparse.csr_array(matrix), form, (len(matrix),))
        # It goes in panels of rows, less their empty columns, which halves a triangular matrix.
        start, out = self.store(form), self.slots
        is_full = np.count_nonzero(matrix) > 0.9 * matrix.size
        for panel in np.array_split(matrix, 1 if is_full else 1 + len(matrix) // _PANEL):
            used = np.flatnonzero(panel.any(axis=0)) if panel.any() else [0]
            self._step(machine.DENSE, len(panel), start + used[0], sum(map(len, self._dense)))
            self._dense.append(np.append(used[-1] + 1 - used[0], panel[:, used[0] : used[-1] + 1]))
        return self.at(out + np.arange(len(matrix)), (len(matrix),))

    def apply(self, code: int, *forms: Form) -> Form:
        """A non-linear instruction, entry by entry."""
        shape = np.broadcast_shapes(*(form.shape for form in forms))
        forms = tuple(self.broadcast(form, shape) for form in forms)
        group, first = self._alike(forms)
        if len(first) < len(group):
            forms = tuple(Form(form.matrix[first], first.shape) for form in forms)
        starts = [self.store(form) for form in forms]
        out = self._step(code, len(first), starts[0], starts[-1])
        if code == machine.WRIGHT:  # room for its two derivatives
            self.slots += 2 * len(first)
        return self.at(out + group, shape)

    def store(self, form: Form, afresh: bool = False) -> int:
        """Put the entries in consecutive slots, unless they are there, and return the first."""
        matrix, run = form.matrix, np.arange(form.size)
        is_stored = (
            matrix.nnz == form.size > 0
            and np.array_equal(matrix.indptr[:-1], run)
            and (matrix.data == 1).all()
            and (matrix.indices == matrix.indices[0] + run).all()
        )
        if is_stored and not afresh:
            return int(matrix.indices[0])
        self._rows.append(matrix)
        out = self._step(machine.SPARSE, form.size, 0, 0)
        form.matrix = indicator(out + run, self.slots)
        return out

    def _alike(self, forms: tuple[Form, ...]) -> tuple[Array, Array]:
        """Group the entries whose rows are equal in every form."""
        size = forms[0].size
        everyone = np.arange(size)
        if size < 8:
            return everyone, everyone
        # Rows are equal if two random projections of them are, to the last bit.
        probe = np.random.default_rng(0).uniform(1, 2, (self.slots, 2))
        keys = [key for form in forms for key in (form.matrix @ probe[: form.matrix.shape[1]]).T]
        group, first = group_rows(keys, size)
        return (group, first) if len(first) < 0.8 * size else (everyone, everyone)

    def _step(self, code: int, size: int, a: int, b: int) -> int:
        self.steps.append((code, self.slots, size, a, b))
        self.slots += size
        return self.slots - size

    def _padded(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """With a column for each slot that has been added since it was made."""
        if matrix.shape[1] == self.slots:
            return matrix
        return sparse.csr_array(
            (matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], self.slots)
        )
