"""A rating variable: its settings, its levels, and the level that each label stands for."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_tariff.io import labels
from bayes_tariff.io.numbers import number
from bayes_tariff.notes import InputError, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.bands import lower_edges
from bayes_tariff.portfolio.spellings import Spellings
from bayes_tariff.spec import tables
from bayes_tariff.spec.formula import Derived, TermSpec
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.terms import Role, all_terms, derived_of, keeps_levels, role_of, variable_of

GIVEN = "(given)"
LIMIT_LOADING = "loading(limit)"  # the factor by which the loading follows a policy's limit
LARGEST_OFFSET = 50  # on the log scale


class Range(NamedTuple):
    """The numbers that a tariff prices, in the column's own unit."""

    lowest: float
    highest: float
    gaps: tuple[tuple[float, float], ...] = ()  # from one number, up to but not including another

    def in_gap(self, x: Array | float) -> Array:
        return np.searchsorted(np.ravel(self.gaps), x, side="right") % 2 == 1


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    settings: tables.Variable
    case_sensitive: bool = False
    ordered: bool = False  # some term uses the order of its levels
    levels: tuple[str, ...] = ()
    base: int = 0
    typical: float = 0.0  # the median of a numeric variable
    span: Array | None = None  # its lowest and highest value, if it is numeric or has knots
    positions: Array | None = None  # of each level, if ordered; NaN for a missing one, at the end
    neighbours: Array | None = None
    coordinates: Array | None = None
    member_exposure: dict[str, float] = field(default_factory=dict)  # of merged levels, by key
    as_codes: bool = False  # 1.1 and 1.10 are two of its levels
    missing_of: str | None = None  # the numeric variable whose empty cells this factor marks
    derived: Derived | None = None
    role: Role = "rated"
    most_values: int | None = None  # with more it gets knots, while it is being fitted
    priced_range: Range | None = None  # once it is in a rate table, if that has a limit for it

    @classmethod
    def all_of(cls, spec: Spec) -> dict[str, "Variable"]:
        """As the spec declares them, in order of appearance."""
        terms, variables = all_terms(spec), {}
        for name in dict.fromkeys(name for term in terms for name in term.variables):
            settings = variable_of(spec, name)
            its_terms = [term for term in terms if name in term.variables]
            ordered = any(term.effect.ordered for term in its_terms)
            may_get_knots = ordered and not has_set_levels(spec, name, settings)
            variables[name] = cls(
                name,
                settings,
                spec.data.case_sensitive,
                ordered,
                derived=derived_of(spec, name),
                role=role_of(spec, name),
                most_values=_most_values(its_terms) if may_get_knots else None,
            )
        return variables

    @classmethod
    def of_limit(cls, spec: Spec) -> "Variable":
        """Of one peril. Its bands come from the data."""
        return cls(LIMIT_LOADING, tables.Variable(column=spec.data.limit))

    @classmethod
    def of_filter(cls, column: str, values: Iterable[str], case_sensitive: bool) -> "Variable":
        """Its levels are the values that the filter keeps."""
        return cls(
            column, tables.Variable(), case_sensitive, levels=tuple(map(labels.spell, values))
        )

    def of_values(self) -> "Variable":
        """For a numeric variable with `values`: the factor whose levels those are of."""
        values = tuple(self.settings.values or ())
        return replace(self, levels=values, as_codes=labels.are_codes(values))

    def with_settings(self, **from_data: Sequence[object] | None) -> "Variable":
        """With an order or bands that came from the data."""
        changes = {key: tuple(values) for key, values in from_data.items() if values}
        return replace(self, settings=self.settings.model_copy(update=changes))

    @property
    def source(self) -> str:
        """Its name under [variables]."""
        return self.derived.source if self.derived else self.name

    @property
    def logged(self) -> bool:
        return bool(self.derived and self.derived.logged)

    @property
    def is_offset(self) -> bool:
        return bool(self.derived and self.derived.is_offset)

    @property
    def has_knots(self) -> bool:
        return not self.numeric and self.span is not None

    @property
    def column(self) -> str:
        return self.settings.column or self.name

    @property
    def numeric(self) -> bool:
        return self.settings.numeric

    @property
    def holds_numbers(self) -> bool:
        return bool(self.settings.bands or (self.numeric and self.settings.values is None))

    @property
    def has_order(self) -> bool:
        return bool(self.ordered or self.settings.bands or self.settings.order)

    @property
    def is_scale(self) -> bool:
        """Whether its levels are numbers, and are ordered by their size."""
        return self.ordered and not (self.settings.bands or self.settings.order)

    def from_column(self, x: Array) -> Array:
        """A numeric variable's value, which is 0 at its origin."""
        origin = self.settings.origin
        return np.log(x / (origin or 1)) if self.logged else x - origin

    def as_in_column(self, values: Array) -> Array:
        origin = self.settings.origin
        return np.exp(values) * (origin or 1) if self.logged else values + origin

    def missing_factor(self) -> "Variable":
        """For a numeric variable: the factor that gives its empty cells a level of their own."""
        settings, levels = tables.Variable(column=self.column), (GIVEN, labels.MISSING)
        name, derived = f"missing({self.name})", Derived(self.source, numeric=False)
        return Variable(
            name, settings, levels=levels, missing_of=self.name, derived=derived, role=self.role
        )

    def key(self, label: str) -> str:
        return labels.key(label, self.case_sensitive, self.as_codes)

    def merged(self) -> dict[str, str]:
        """The group that each merged level belongs to, by key."""
        groups = (self.settings.merge or {}).items()
        return {self.key(level): labels.spell(name) for name, levels in groups for level in levels}

    @cached_property
    def spellings(self) -> Spellings:
        codes = self.settings.missing or () if labels.MISSING in self.levels else ()
        merged = dict.fromkeys(map(self.key, codes), labels.MISSING) | self.merged()
        return Spellings(self.levels, merged, self.case_sensitive, self.as_codes)

    def find(self, names: Iterable[str]) -> Array:
        """The level of each label, or -1."""

        def level(name: str) -> int:
            if (place := self.spellings.level(name)) >= 0:
                return place
            if self.is_scale and np.isfinite(x := number(name, ".")):  # such as "10%"
                return self.spellings.level(labels.spell(x))
            if labels.is_not_found(name) or (self.ordered and labels.is_no_value(name)):
                return self.spellings.level(labels.MISSING)
            return -1

        return np.array([level(name) for name in names], np.int64)

    @property
    def edges(self) -> Array:
        """At which a number passes to the next level: of bands, or of a curve's fitted values."""
        if self.settings.bands or self.positions is None:
            return lower_edges(self.settings.bands or ())
        return lower_edges(tuple(self.positions[np.isfinite(self.positions)][1:].tolist()))

    def not_numbers(self, levels: Iterable[str]) -> InputError:
        return InputError(
            f'"{self.name}" is used as an ordered variable, but its levels ({quoted(levels)}) '
            f"are not distinct numbers. List them from low to high in variables.{self.name}.order, "
            f'or those that stand for "unknown" in variables.{self.name}.missing.'
        )


def with_all_levels(of_perils: Sequence[Variable]) -> tuple[Variable, list[Array]]:
    """One factor with the levels that any peril has, and the places of each peril's among them.

    A peril lacks the levels that no policy with its cover has.
    """
    whole = max(of_perils, key=lambda x: len(x.levels))
    levels = dict.fromkeys(level for x in (whole, *of_perils) for level in x.levels)
    if len(levels) > len(whole.levels):
        at = {
            level: np.nan_to_num(position, nan=np.inf)
            for x in of_perils
            if x.positions is not None
            for level, position in zip(x.levels, x.positions, strict=True)
        }
        order = sorted(levels, key=at.__getitem__ if at else labels.natural_order)
        whole = replace(whole, levels=tuple(order), positions=None)
    place = {level: k for k, level in enumerate(whole.levels)}
    return whole, [np.array([place[level] for level in x.levels], int) for x in of_perils]


def has_set_levels(spec: Spec, name: str, settings: tables.Variable) -> bool:
    """Whether the spec settles them, so that knots cannot."""
    return bool(settings.bands or settings.order or settings.merge) or keeps_levels(spec, name)


def _most_values(terms: list[TermSpec]) -> int | None:
    """None if some model has a plain or random term of it alone, which needs every value."""
    if any(len(term.variables) == 1 and not term.effect.ordered for term in terms):
        return None
    return min(term.effect.most_values for term in terms)


def with_missing_factors(
    columns: dict[str, Array], variables: Iterable[Variable]
) -> dict[str, Array]:
    """An empty number counts as 0, so that its own rate is 1, and takes the rate of (missing)."""
    columns = dict(columns)
    for factor in variables:
        if factor.missing_of:
            empty = np.isnan(columns[factor.missing_of])
            columns[factor.name] = empty.astype(np.int64)
            columns[factor.missing_of] = np.where(empty, 0.0, columns[factor.missing_of])
    return columns
