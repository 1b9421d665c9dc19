"""Σ weight × exp(η) over many rows, for many draws at once.

As in a tariff, exp(η) is a product of one rate for each term. So exp is taken of each level and
not of each row, and the pass over the rows only multiplies. A numeric term with few distinct
values is treated as a factor; one with many needs an exp for each row.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayes_tariff.numerics import blockwise
from bayes_tariff.numerics.arrays import Array, Tensor, blocks_of, contiguous, group_rows, indicator
from bayes_tariff.numerics.levels import LevelMatrix

DRAWS_AT_A_TIME = 128  # enough to fill the vector registers; few enough for the rates to be cached
_FEW_VALUES = 4096
_CROSSED_LEVELS = 1024
_SHORTEST_RUN = 5  # rows, on average


@dataclass(frozen=True)
class Factor:
    terms: list[int]
    code: Array  # for each row
    size: int

    @classmethod
    def of(cls, term: int, levels: Array) -> "Factor":
        code = levels - levels.min()
        return cls([term], code, int(code.max()) + 1)


@dataclass(frozen=True)
class _Factors:
    steady: Array  # rows by factors: the row of the table of rates. These come in long runs
    codes: Array  # likewise, of the others
    # From the levels' values to the logs of those rates. The first factor holds the η of the
    # matrix's first row, and all else is taken against that row. So no rate overflows, even where a
    # number's origin is far from the data.
    to_log_rates: sparse.csr_array
    slope_levels: Array  # rows by the numeric terms that have many values
    numbers: Array  # likewise; counted from the first row's if one slope serves all rows


class RateTotals:
    def __init__(self, matrix: LevelMatrix) -> None:
        self.matrix = matrix
        self._factors = _factors_of(matrix.unnested[0]) if matrix.large else None

    def __call__(
        self, table: Array, weight: Array, groups: Array, size: int, power: Tensor = 1.0
    ) -> Array:
        """Groups by draws. η = matrix @ table, and each row counts in each of its `groups`."""
        matrix, table = self.matrix, table * power
        out = np.zeros((size, table.shape[1]))
        if (factors := self._factors) is None:
            for rows in blocks_of(len(matrix), table.shape[1]):
                rates = np.exp(matrix.take(rows) @ table)
                for group in groups[rows].T:
                    out += indicator(group, size, weight[rows]).T @ rates
            return out
        self._in_one_pass(factors, table, weight, groups, out, np.zeros(0))
        return out

    def by_row(self, table: Array) -> Array:
        """Each row's total of exp(η) over the draws."""
        rows = len(self.matrix)
        if (factors := self._factors) is None:
            return np.exp(self.matrix @ table).sum(axis=1)
        out, no_groups = np.zeros(rows), np.zeros((rows, 0), np.uint32)
        self._in_one_pass(factors, table, np.ones(rows), no_groups, np.zeros((0, 0)), out)
        return out

    def _in_one_pass(
        self,
        factors: _Factors,
        table: Array,
        weight: Array,
        groups: Array,
        out: Array,
        by_row: Array,
    ) -> None:
        from bayes_tariff.numerics import level_loops

        table = self.matrix.unnested[1] @ table
        rates = blockwise.exp(factors.to_log_rates @ table)
        slopes = factors.slope_levels, factors.numbers, contiguous(table)
        codes = factors.steady, factors.codes
        level_loops.total_rates(*codes, rates, *slopes, contiguous(weight), groups, out, by_row)


def _factors_of(matrix: LevelMatrix) -> _Factors:
    from bayes_tariff.numerics.level_loops import FACTORS_AT_A_TIME

    rows, factors, slope_levels, numbers = len(matrix), [], [], []
    for term, numeric in enumerate(matrix.numeric):
        levels = matrix.levels[:, term].astype(np.int64)
        if numeric < 0:
            factors.append(Factor.of(term, levels))
            continue
        entries = matrix.entries(term)
        code, first = group_rows([levels, entries], rows)
        if len(first) > _FEW_VALUES:
            slope_levels.append(matrix.levels[:, term])
            numbers.append(entries - entries[0] * (np.ptp(levels) == 0))
        else:
            factors.append(Factor.of(term, code))
    first_row = matrix.take(slice(1)).sparse.toarray()[0]
    for levels, values in zip(slope_levels, numbers, strict=True):
        first_row[levels[0]] -= values[0]
    # The table of rates starts with a 1, which fills up the last few factors.
    codes: list[Array] = []
    tables, size = [sparse.csr_array((1, matrix.size))], 1
    steady, others = _steady_and_others(factors, rows)
    for factor in steady + crossed(others):
        code, first = group_rows([factor.code], rows)
        logs = sum(
            sign * indicator(some.levels[:, term], matrix.size, some.entries(term))
            for sign, some in ((1, matrix.take(first)), (-1, matrix.take(0 * first)))
            for term in factor.terms
        )
        if not codes:
            logs += sparse.csr_array(np.ones((len(first), 1))) @ sparse.csr_array(first_row[None])
        tables.append(logs)
        codes.append((size + code).astype(np.uint32))
        size += len(first)
    one, changing = np.zeros(rows, np.uint32), codes[len(steady) :]
    filling = -len(changing) % FACTORS_AT_A_TIME if changing else FACTORS_AT_A_TIME
    return _Factors(
        np.column_stack(codes[: len(steady)] or [one]),
        np.column_stack(changing + [one] * filling),
        sparse.vstack(tables, format="csr"),
        np.column_stack([np.zeros((rows, 0), np.uint32), *slope_levels]),
        np.column_stack([np.zeros((rows, 0)), *numbers]),
    )


def _steady_and_others(factors: list[Factor], rows: int) -> tuple[list[Factor], list[Factor]]:
    """Cells are sorted by their levels, so the first few factors change only now and then."""
    changed, count = np.zeros(rows - 1, bool), 0
    factors = sorted(factors, key=lambda factor: np.count_nonzero(np.diff(factor.code)))
    for factor in factors:
        changed |= np.diff(factor.code) != 0
        if changed.sum() * _SHORTEST_RUN > rows:
            break
        count += 1
    return factors[:count], factors[count:]


def crossed(factors: list[Factor]) -> list[Factor]:
    """Small factors crossed into one, so that a row has fewer rates to multiply."""
    merged: list[Factor] = []
    for new in sorted(factors, key=lambda factor: -factor.size):
        for i, old in enumerate(merged):
            if (size := old.size * new.size) <= max(_CROSSED_LEVELS, old.size):
                merged[i] = Factor(old.terms + new.terms, old.code * new.size + new.code, size)
                break
        else:
            merged.append(new)
    return merged
