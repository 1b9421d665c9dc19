"""Terms: the levels that each has, and which level a row falls in."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from bayes_tariff.effects.base import Effect
from bayes_tariff.io.labels import MISSING
from bayes_tariff.notes import InputError
from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.numerics.levels import LARGE, LevelMatrix
from bayes_tariff.portfolio.portfolio import Columns, Portfolio
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.spec import limits
from bayes_tariff.spec.formula import TermSpec


@dataclass(frozen=True, eq=False)
class Term:
    """A row's share of η is the value of its level, times the term's numeric variables."""

    variables: tuple[Variable, ...]
    effect: Effect
    combinations: Array  # levels by factors, in sorted order

    @property
    def name(self) -> str:
        return ":".join(variable.name for variable in self.variables)

    @property
    def factors(self) -> list[Variable]:
        return [variable for variable in self.variables if not variable.numeric]

    @property
    def numerics(self) -> list[str]:
        return [variable.name for variable in self.variables if variable.numeric]

    @property
    def size(self) -> int:
        return len(self.combinations)

    @property
    def is_offset(self) -> bool:
        return self.effect.is_offset

    @property
    def is_control(self) -> bool:
        """Otherwise it is rated."""
        return any(variable.role != "rated" for variable in self.variables)

    @property
    def is_held(self) -> bool:
        """Whether it has a control that is held at its origin, where the term is 0."""
        return any(variable.role == "held" for variable in self.variables)

    @cached_property
    def labels(self) -> list[str]:
        factors = self.factors
        return [
            ":".join(f.levels[i] for f, i in zip(factors, row, strict=True))
            for row in self.combinations
        ]

    @property
    def at_base(self) -> Array:
        """The levels whose relativity is 1 by definition."""
        bases = [factor.base for factor in self.factors]
        return (self.combinations == bases).any(axis=1) & (not self.effect.pooled)

    def codes(self, columns: Columns, rows: int) -> Array:
        """Each row's level. A level that the term does not have gets the code `size`."""
        codes = [columns[factor.name] for factor in self.factors]
        if not codes:
            return np.zeros(rows, np.int64)
        if len(codes) == 1:
            return np.where(codes[0] < 0, self.size, codes[0])
        shape = [len(factor.levels) for factor in self.factors]
        known = np.ravel_multi_index(tuple(self.combinations.T), shape)
        keys = np.ravel_multi_index(tuple(codes), shape, mode="clip")
        place = np.minimum(np.searchsorted(known, keys), self.size - 1)
        return np.where((known[place] == keys) & (np.min(codes, axis=0) >= 0), place, self.size)

    def multiplier(self, columns: Columns, rows: int) -> Array:
        return math.prod((columns[name] for name in self.numerics), start=np.ones(rows))

    def find(self, names: Iterable[str]) -> Array:
        """The level that each label names, or -1."""
        factors = self.factors
        if len(factors) == 1:
            return factors[0].find(names)
        index = {label.casefold() or MISSING: i for i, label in enumerate(self.labels)}
        return np.array([index.get(name.casefold(), -1) for name in names], np.int64)


def make_terms(specs: Sequence[TermSpec], portfolio: Portfolio, key: str) -> list[Term]:
    """The terms of one formula, once they are known to be within the limits."""
    terms: list[Term] = []
    for spec in _with_missing_levels(specs, portfolio):
        variables = tuple(portfolio.variables[name] for name in spec.variables)
        factors = [variable for variable in variables if not variable.numeric]
        shape, effect = [len(factor.levels) for factor in factors], spec.effect
        if has_only_seen_levels(effect, factors):
            codes = [portfolio.columns[factor.name] for factor in factors]
            combinations = np.column_stack(codes)[group_rows(codes, len(portfolio))[1]]
        else:
            size = math.prod(shape)
            if effect.on_grid:
                _check_grid(spec, factors, key)
            elif not effect.pooled:
                total = size + sum(term.size for term in terms if not term.effect.is_shrunk)
                _within(total, limits.COEFFICIENTS, key, spec.name, "fixed and ordered levels")
            combinations = np.indices(shape, np.int64).reshape(len(shape), size).T
        terms.append(Term(variables, effect, combinations))
        pooled = sorted(term.size for term in terms if term.effect.pooled)
        most = limits.COEFFICIENTS if terms[-1].numerics else limits.LEVELS
        _within(terms[-1].size, most, key, spec.name, "levels")
        _within(
            sum(pooled[:-1]),
            limits.OTHER_POOLED_LEVELS,
            key,
            spec.name,
            "levels outside the largest random term",
        )
    return terms


def has_only_seen_levels(effect: Effect, factors: Sequence[Variable]) -> bool:
    """Whether its levels are the combinations that occur, as those of (1 | a:b) are."""
    return effect.pooled and len(factors) > 1 and not effect.on_grid


def _with_missing_levels(specs: Sequence[TermSpec], portfolio: Portfolio) -> list[TermSpec]:
    """Where a number x is empty on some rows, each term of x has a twin of missing(x).

    So those rows have rates of their own, and no value that is filled in for x has a say in them.
    A random slope's twin is that factor alone.
    """
    factors = {v.missing_of: name for name, v in portfolio.variables.items() if v.missing_of}
    with_twins = []
    for spec in specs:
        if spec.effect.is_random_slope:
            with_twins += [spec, *(TermSpec((factors[x],)) for x in spec.variables if x in factors)]
        else:
            choices = ([x, factors[x]] if x in factors else [x] for x in spec.variables)
            with_twins += [TermSpec(names, spec.effect) for names in product(*choices)]
    return list(dict.fromkeys(with_twins))


def _check_grid(spec: TermSpec, factors: list[Variable], key: str) -> None:
    size = math.prod(len(factor.levels) for factor in factors)
    _within(size, limits.GRID_LEVELS, key, spec.name, "pairs of levels")
    for factor in factors:
        if len(set(factor.levels) - {MISSING} if factor.ordered else factor.levels) < 2:
            raise InputError(
                f'{key}: "{factor.name}" has one value only, so "{spec.name}" explains nothing. '
                "Leave it out."
            )


def _within(count: int, limit: int, key: str, name: str, what: str) -> None:
    if count > limit:
        raise InputError(
            f'{key}: with "{name}" there are {count:,} {what}, above the limit of {limit:,}.\n'
            "Band or merge levels, drop an interaction, or make the largest factor a random effect."
        )


def missing_factor(terms: Iterable[Term], name: str) -> Variable | None:
    """The factor that marks the empty cells of this numeric variable, if it has any."""
    return next((v for term in terms for v in term.factors if v.missing_of == name), None)


def merged_terms(models: Iterable[list[Term]]) -> list[Term]:
    """The terms of a product of models. A term is pooled only if it is so in each that has it."""
    by_name: dict[str, Term] = {}
    for terms in models:
        by_name |= {t.name: t for t in terms if t.name not in by_name or not t.effect.pooled}
    return list(by_name.values())


def level_matrix(
    terms: Sequence[Term],
    columns: Columns,
    rows: int,
    multiplier: Callable[[Term, Columns, int], Array] = Term.multiplier,
) -> LevelMatrix:
    """Rows by levels, so that η is this times the stacked values.

    The first column is the intercept. Each term ends with a column for a level that it lacks.
    """
    starts = np.cumsum([0, 1, *(term.size + 1 for term in terms)])
    levels, numeric = np.zeros((len(terms) + 1, rows), np.uint32), np.full(len(terms) + 1, -1)
    multipliers = [np.zeros((rows, 0))]
    for i, term in enumerate(terms, 1):
        levels[i] = starts[i] + term.codes(columns, rows)
        if term.numerics:
            numeric[i] = len(multipliers) - 1
            multipliers.append(multiplier(term, columns, rows))
    by_row = np.ascontiguousarray(levels.T)
    return LevelMatrix(by_row, numeric, np.column_stack(multipliers), starts, levels.size >= LARGE)


def patterns(
    terms: Iterable[Term], columns: Columns, rows: int, *more: Array
) -> tuple[Array, Array]:
    """Group the rows that these terms cannot tell apart."""
    names = dict.fromkeys(variable.name for term in terms for variable in term.variables)
    return group_rows([*(columns[name] for name in names), *more], rows)
