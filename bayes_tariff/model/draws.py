"""Posterior draws in tariff form, and what they expect of a portfolio: by row, and in totals.

They predict with NumPy alone, and they are what is saved.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayes_tariff.families.base import Family
from bayes_tariff.model.predictor import INTERCEPT, Values
from bayes_tariff.model.terms import Term, level_matrix, merged_terms
from bayes_tariff.numerics.arrays import BLOCK_SIZE, Array, Tensor, blocks_of, group_rows, indicator
from bayes_tariff.numerics.cores import each
from bayes_tariff.numerics.levels import LevelMatrix
from bayes_tariff.numerics.rate_totals import DRAWS_AT_A_TIME, Factor, RateTotals, crossed
from bayes_tariff.portfolio.portfolio import Columns

_SUMS = 4  # running sums in `posterior_means`, side by side. Each is as long as the portfolio.


@dataclass(frozen=True)
class Draws:
    """Draws run along the last axis of every array, chain after chain."""

    family: Family
    terms: list[Term]
    values: Values
    new_level: Values  # by pooled term: a draw of a new level's value, then its log mean
    parameters: dict[str, Array]
    dispersion_terms: list[Term]
    dispersion: Values  # factors of φ or, if `additive`, amounts that add up to it
    additive: bool
    chains: int
    # Neither of these is saved, since no price needs them.
    widening: float = 1.0  # what each row's weight was divided by
    fitted: Values = field(default_factory=dict)  # as the likelihood saw `values`, if otherwise

    def __len__(self) -> int:
        return self.values[INTERCEPT].shape[1]

    @property
    def shape(self) -> Array | None:
        return self.parameters[self.family.shape.name] if self.family.shape else None

    @cached_property
    def stacked(self) -> Array:
        """The values in the order of `level_matrix`. A new level takes its drawn value."""
        return _stack(
            self.terms, self.values, {name: new[0] for name, new in self.new_level.items()}
        )

    @cached_property
    def marginal(self) -> Array:
        """As `stacked`, but with a new level's effect integrated out. A slope's stays as drawn."""
        slopes = {term.name for term in self.terms if term.numerics}
        new = {name: x[0 if name in slopes else 1] for name, x in self.new_level.items()}
        return _stack(self.terms, self.values, new)

    @cached_property
    def as_fitted(self) -> "Draws":
        return replace(self, values=self.fitted, fitted={}) if self.fitted else self

    def log_relativities(self, term: Term) -> Array:
        """As they are quoted. The mean of the log would be dragged down by a dominant row's g."""
        return self.as_fitted.values[term.name].mean(axis=1)

    def share_of(self, term: Term, columns: Columns, rows: int) -> Array:
        """The term's share of each row's η, as quoted. A level that it lacks adds nothing."""
        values = np.append(self.log_relativities(term), 0.0)
        return values[term.codes(columns, rows)] * term.multiplier(columns, rows)

    def only(self, terms: list[Term]) -> "Draws":
        """The intercept and some of the terms."""
        names = {INTERCEPT, *(term.name for term in terms)}
        kept: dict[str, Any] = {
            key: {name: x for name, x in getattr(self, key).items() if name in names}
            for key in ("values", "new_level", "fitted")
        }
        return replace(self, terms=terms, **kept)

    def plus(self, amounts: Values) -> "Draws":
        """With these added to the values. A term's last row is for any new level."""
        of_levels = {name: x[: len(self.values[name])] for name, x in amounts.items()}
        new = {name: x[-1] for name, x in amounts.items() if name in self.new_level}
        return replace(
            self,
            values=added([self.values, of_levels]),
            new_level=added([self.new_level, new]),
            fitted=added([self.fitted, of_levels]) if self.fitted else {},
        )

    def take(self, which: slice) -> "Draws":
        """Some of the draws."""
        taken: dict[str, Any] = {
            key: {name: x[..., which] for name, x in getattr(self, key).items()}
            for key in ("values", "new_level", "parameters", "dispersion", "fitted")
        }
        return replace(self, **taken, chains=1)

    def eta(self, columns: Columns, rows: int) -> Array:
        """Rows by draws."""
        matrix = level_matrix(self.terms, columns, rows)
        return replace(matrix, large=rows * len(self) >= BLOCK_SIZE // 2) @ self.stacked

    def phi(self, columns: Columns, rows: int) -> Tensor:
        """Rows by draws, or what broadcasts to that."""
        if not self.dispersion_terms:
            return self.dispersion[INTERCEPT][0] if self.dispersion else 1.0
        matrix = level_matrix(self.dispersion_terms, columns, rows)
        if self.additive:  # a line may cross zero outside the fitted range
            return np.maximum(matrix @ _stack(self.dispersion_terms, self.dispersion, {}), 1e-300)
        logs = {name: np.log(values) for name, values in self.dispersion.items()}
        return np.exp(matrix @ _stack(self.dispersion_terms, logs, {}))


def product(parts: Sequence[Draws]) -> Draws:
    """Frequency times severity, draw by draw. Only the mean of the result has a meaning."""
    if len(parts) == 1:
        return parts[0]
    values, new_level = added(x.values for x in parts), added(x.new_level for x in parts)
    is_adjusted = any(part.fitted for part in parts)
    parameters = {"base_rate": np.exp(values[INTERCEPT][0])}
    return Draws(
        family=parts[0].family,
        terms=merged_terms(part.terms for part in parts),
        values=values,
        new_level=new_level,
        parameters=parameters,
        dispersion_terms=[],
        dispersion={},
        additive=False,
        chains=parts[0].chains,
        fitted=added(part.as_fitted.values for part in parts) if is_adjusted else {},
    )


def added(parts: Iterable[Values]) -> Values:
    total: Values = {}
    for part in parts:
        total |= {name: total[name] + x if name in total else x for name, x in part.items()}
    return total


def _stack(terms: list[Term], values: Values, new: Values) -> Array:
    none = np.zeros(values[INTERCEPT].shape[1])
    return np.vstack(
        [values[INTERCEPT], *(x for t in terms for x in (values[t.name], new.get(t.name, none)))]
    )


def expected_totals(
    draws: Draws, matrix: LevelMatrix, w: Array, groupings: Sequence[Array], size: int
) -> Array:
    """Σ w μ, as `size` groups by draws. Each row counts in one group of each grouping."""
    # A row is added up once for each cross of a few groupings, and the crosses are then folded.
    factors = [Factor.of(k, x) for k, x in enumerate(groupings)]
    codes, folds, crosses = [], [], 0
    for cross in crossed(factors):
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
        by_cross = np.zeros((crosses, table.shape[1]))
        for rows in blocks_of(len(w), table.shape[1]):
            means = draws.family.link.mean(matrix.take(rows) @ table)
            by_cross += sum(
                indicator(group, crosses, w[rows]).T @ means for group in groups[rows].T
            )
        return fold @ by_cross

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
