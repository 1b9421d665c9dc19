"""The sparse matrix of rows by levels, in which each row has one entry for each term.

Small jobs go to SciPy. Large ones go to compiled loops, which take a moment to load.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bayes_tariff.numerics.arrays import Array, Tensor, blocks_of, contiguous, indicator

# Terms whose level follows from another's, as a and b do from a:b, and the intercept from any.
#
# Then L = L′E, where L′ lacks those terms, and E marks all that each level of L′ implies. So a pass
# over the rows need only visit L′.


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
            if (pair := _implied(levels[:, host], levels[:, term])) is not None:
                pairs.append(pair)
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


# The sparse matrix of rows by levels, in which each row has one entry for each term.


LARGE = 200_000  # entries of a matrix; with fewer, loading the compiled loops would not pay
_MOST_LEVELS_TO_HOLD = 1000


@dataclass(frozen=True, eq=False)
class LevelMatrix:
    levels: Array  # rows by terms: the column of each entry. Each term has a run of columns
    numeric: Array  # for each term, its column of `multipliers`, or -1 if its entries are 1
    multipliers: Array
    starts: Array  # the first column of each term, and then the number of columns
    large: bool  # a block of rows keeps this from the whole

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def sparse(self) -> sparse.csr_array:
        entries = np.ones(self.levels.shape)
        entries[:, self.numeric >= 0] = self.multipliers
        ends = np.arange(len(self) + 1) * len(self.numeric)
        index = np.int32 if ends[-1] < 2**31 else np.int64
        columns = self.levels.ravel().view(np.int32).astype(index, copy=False)
        return sparse.csr_array(
            (entries.ravel(), columns, ends.astype(index)), shape=(len(self), self.size)
        )

    @cached_property
    def unnested(self) -> tuple["LevelMatrix", Tensor]:
        """L′ and E of `nesting`. A last term with very many levels holds no other."""
        sizes = np.diff(self.starts)
        may_hold = np.append(np.ones(len(sizes) - 1, bool), sizes[-1] <= _MOST_LEVELS_TO_HOLD)
        kept, implied = without_nested(self.levels, self.numeric < 0, self.starts, may_hold)
        starts = np.cumsum([0, *sizes[kept]])
        levels = self.levels[:, kept] - (self.starts[kept] - starts[:-1]).astype(np.uint32)
        fewer = replace(
            self, levels=np.ascontiguousarray(levels), numeric=self.numeric[kept], starts=starts
        )
        return fewer, implied[np.repeat(np.isin(np.arange(len(sizes)), kept), sizes)]

    def _leading(self, terms: int) -> int:
        """How many terms of L′ it takes to hold so many leading terms of L."""
        fewer, implied = self.unnested
        last = implied[:, : self.starts[terms]].tocoo().row.max(initial=-1)
        return int(np.searchsorted(fewer.starts, last, side="right"))

    def take(self, rows: Array | slice) -> "LevelMatrix":
        return replace(self, levels=self.levels[rows], multipliers=self.multipliers[rows])

    def entries(self, term: int) -> Array:
        column = self.numeric[term]
        return np.ones(len(self)) if column < 0 else self.multipliers[:, column]

    def __matmul__(self, table: Array) -> Array:
        """Times a value for each level, or a table of levels by draws."""
        if not self.large:
            return self.sparse @ table
        if table.ndim == 1:
            fewer, implied = self.unnested
            return fewer.sparse @ (implied @ table)
        from bayes_tariff.numerics import level_loops

        out = np.empty((len(self), table.shape[1]))
        level_loops.times(*self._arrays, contiguous(table), out)
        return out

    def totals(self, weight: Array) -> Array:
        """Lᵀ weight: the total for each level."""
        if not self.large:
            return self.sparse.T @ weight
        fewer, implied = self.unnested
        return implied.T @ (fewer.sparse.T @ weight)

    def totals_by_group(self, weight: Array, group: Array, groups: int) -> Array:
        """`totals` within each group of rows, as groups by levels."""
        if not self.large:
            return (indicator(group, groups, weight).T @ self.sparse).toarray()
        from bayes_tariff.numerics import level_loops

        out, group = np.zeros((groups, self.size)), np.require(group, np.int64, ["C", "W"])
        level_loops.tally_by_group(*self._arrays, contiguous(weight), group, out)
        return out

    @cached_property
    def squared(self) -> "LevelMatrix":
        """Entry by entry."""
        return replace(self, multipliers=self.multipliers**2) if self.multipliers.size else self

    def cross_totals(self, weight: Array, terms: int) -> Array:
        """Lᵀ diag(weight) L, in the rows that belong to the leading `terms`."""
        lead = self.starts[terms]
        if not self.large:
            weighted = self.sparse.copy()
            weighted.data *= np.repeat(weight, len(self.numeric))
            return (weighted[:, :lead].T @ self.sparse).toarray()
        from bayes_tariff.numerics import level_loops

        (fewer, implied), leading = self.unnested, self._leading(terms)
        fewer_lead = fewer.starts[leading]
        out = np.zeros((fewer_lead, fewer.size))
        level_loops.tally_pairs(*fewer._arrays, contiguous(weight), leading, out)
        out[:, :fewer_lead] += np.triu(out[:, :fewer_lead], 1).T
        return implied[:fewer_lead, :lead].T @ out @ implied

    def quadratic(self, table: Array, terms: int) -> Array:
        """The diagonal of L C Lᵀ for a symmetric C, given its rows for the leading `terms`.

        The rest of C counts as 0.
        """
        upper = np.triu(table) + np.triu(table, 1)  # each pair of terms is visited once
        out = np.zeros(len(self))
        if self.large:
            from bayes_tariff.numerics import level_loops

            level_loops.sum_pairs(*self._arrays, upper, terms, out)
            return out
        for rows in blocks_of(len(self), len(self.numeric) ** 2):
            part = self.take(rows)
            levels, x = part.levels, part.sparse.data.reshape(part.levels.shape)
            pairs = upper[levels[:, :terms, None], levels[:, None, :]]
            out[rows] = np.einsum("it,itu,iu->i", x[:, :terms], pairs, x)
        return out

    @property
    def _arrays(self) -> tuple[Array, Array, Array]:
        return self.levels, self.numeric, self.multipliers
