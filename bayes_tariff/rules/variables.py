"""Rating variables: from cells to labels, and from labels to the levels of a tariff."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_tariff.notes import InputError, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading import labels
from bayes_tariff.reading.numbers import number
from bayes_tariff.rules.bands import in_bands
from bayes_tariff.rules.findings import Rule
from bayes_tariff.rules.inspection import Inspection
from bayes_tariff.spec import tables
from bayes_tariff.spec.formula import Derived, TermSpec
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.terms import Role, all_terms, derived_of, keeps_levels, role_of, variable_of

GIVEN = "(given)"
LARGEST_OFFSET = 50  # on the log scale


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

    @classmethod
    def all_of(cls, spec: Spec) -> dict[str, "Variable"]:
        """As the spec declares them, in order of appearance."""
        terms, found = all_terms(spec), {}
        for name in dict.fromkeys(name for term in terms for name in term.variables):
            settings = variable_of(spec, name)
            own = [term for term in terms if name in term.variables]
            ordered = any(term.effect.ordered for term in own)
            is_set = settings.bands or settings.order or settings.merge or keeps_levels(spec, name)
            found[name] = cls(
                name,
                settings,
                spec.data.case_sensitive,
                ordered,
                derived=derived_of(spec, name),
                role=role_of(spec, name),
                most_values=_most_values(own) if ordered and not is_set else None,
            )
        return found

    def with_settings(self, **found: Sequence[object] | None) -> "Variable":
        """With an order or bands that came from the data."""
        changes = {key: tuple(values) for key, values in found.items() if values}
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

    def from_column(self, x: Array) -> Array:
        """A numeric variable's value, which is 0 at its origin."""
        origin = self.settings.origin
        return np.log(x / (origin or 1)) if self.logged else x - origin

    def as_in_column(self, values: Array) -> Array:
        origin = self.settings.origin
        return np.exp(values) * (origin or 1) if self.logged else values + origin

    def not_numbers(self, levels: Iterable[str]) -> InputError:
        return InputError(
            f'"{self.name}" is used as an ordered variable, but its levels ({quoted(levels)}) '
            f"are not distinct numbers. List them from low to high in variables.{self.name}.order, "
            f'or those that stand for "unknown" in variables.{self.name}.missing.'
        )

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
    def is_scale(self) -> bool:
        """Whether its levels are numbers, and are ordered by their size."""
        return self.ordered and not (self.settings.bands or self.settings.order)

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

    def find(self, names: Iterable[str]) -> Array:
        """The level of each label, or -1."""
        exact = {x: i for i, x in enumerate(self.levels) if x in self._verbatim}
        others = {x: i for i, x in enumerate(self.levels) if x not in exact}
        index = {self.key(x): i for x, i in (exact | others).items()}  # the usual spelling wins
        index |= {key: index.get(self.key(group), -1) for key, group in self.merged().items()}
        index = {labels.as_typed_number(key): i for key, i in index.items()} | index

        def level(name: str) -> int:
            if name in exact:
                return exact[name]
            if (key := self.key(name)) in index:
                return index[key]
            if self.is_scale and np.isfinite(x := number(name, ".")):  # such as "10%"
                return index.get(labels.spell(x), -1)
            if labels.is_sheet_error(name) or (self.ordered and labels.is_no_value(name)):
                return index.get(labels.MISSING, -1)
            return -1

        return np.array([level(name) for name in names], np.int64)

    def read(self, rows: Inspection, column: str) -> Array | pd.Categorical:
        """A numeric variable as numbers, with NaN where it is empty, and any other as labels."""
        bands, values = self.settings.bands, self.settings.values
        codes = self.settings.missing or ()
        if self.holds_numbers:
            remedy = (
                f'"{self.source}" must be a number, as it is {"banded" if bands else "numeric"}. '
                f'If the text stands for "unknown", list it in variables.{self.source}.missing.'
            )
            x = rows.number(column, remedy, may_be_empty=True, codes=codes)
            return in_bands(x, self.settings) if bands else self._number(x, rows, column)
        if self.most_values and self.is_scale and not self.levels:
            many = _many_numbers(rows, column, codes, self.most_values)
            if many is not None:
                return many
        found = rows.labels(column, self._verbatim)
        if self.levels and (behind := rows.header.padded.get(column)):
            found = self._as_fitted(found, behind)
        if codes:
            places = np.where(rows.among(column, codes, self.case_sensitive), -1, found.codes)
            found = labels.relabelled(places, [*found.categories, labels.MISSING])
        if self.is_scale:
            return _as_numbers(found, rows, column)
        if values is None:
            return found
        return self._number(self._values(found, rows, column), rows, column)

    def _number(self, x: Array, rows: Inspection, column: str) -> Array:
        def refuse(what: str, remedy: str, where: Array) -> None:
            rows.flag(Rule("invalid_rows", f'column "{column}" {what}', remedy), where, column)

        if self.logged:
            remedy = (
                f"log({self.source}) needs numbers above 0. If such a value stands for "
                f'"unknown", list it in variables.{self.source}.missing; or use '
                f"smooth({self.source})."
            )
            if self.is_offset:
                remedy = f"{self.name} needs numbers above 0."
            refuse("is zero or negative", remedy, x <= 0)
        values = self.from_column(np.where(x > 0, x, np.nan) if self.logged else x)
        if self.is_offset:
            refuse("is empty", f"{self.name} must be known.", np.isnan(x) & rows.valid)
            if not self.logged:
                remedy = f"An offset is on the log scale. A factor is offset(log({self.source}))."
                refuse("is too large for an offset", remedy, np.abs(values) > LARGEST_OFFSET)
        return values

    @cached_property
    def _verbatim(self) -> frozenset[str]:
        """Levels such as "1e+05", which a fit in an early format may have beside "100000"."""
        return frozenset(level for level in self.levels if level != labels.spell(level))

    def _as_fitted(self, found: pd.Categorical, behind: dict[str, int]) -> pd.Categorical:
        """A cell that shows 0150 and holds 150 is that level, if the fit has no 0150."""
        shown = list(found.categories)
        held = [str(behind.get(name, name)) for name in shown]
        unpadded = (self.find(shown) < 0) & (self.find(held) >= 0)
        return labels.relabelled(found.codes, np.where(unpadded, held, shown).tolist())

    def _values(self, found: pd.Categorical, rows: Inspection, column: str) -> Array:
        values = self.settings.values or {}
        listed = replace(self, levels=tuple(values), as_codes=labels.are_codes(values))
        x = np.array([*values.values(), np.nan])[listed.find(found.categories)][found.codes]
        remedy = f"List every level in variables.{self.source}.values."
        unlisted = np.isnan(x) & ~labels.where(found, labels.is_no_value)
        rows.flag(
            Rule("invalid_rows", f'column "{column}" has no number', remedy), unlisted, column
        )
        return x


def _most_values(terms: list[TermSpec]) -> int | None:
    """None if some model has a plain or random term of it alone, which needs every value."""
    if any(len(term.variables) == 1 and not term.effect.ordered for term in terms):
        return None
    return min(term.effect.most_values for term in terms)


def _many_numbers(
    rows: Inspection, column: str, codes: Sequence[str], most: int
) -> pd.Categorical | None:
    """If they are many, with the numbers themselves as categories: spelling each would be slow."""
    x = rows.numbers(column)
    x = np.where(np.isin(x, [labels.value_of(code) for code in codes]), np.nan, x)
    is_number = np.isfinite(x)
    place, values = pd.factorize(np.where(is_number, x, np.nan))
    if len(values) <= most:
        return None
    rows.measure(column, x)
    others = labels.to_labels(rows.cells(column)[~is_number])
    coded = {labels.key(code) for code in codes}
    names = [labels.MISSING if labels.key(name) in coded else name for name in others.categories]
    place[~is_number] = len(values) + others.codes.astype(int)
    return labels.relabelled(place, [*values.tolist(), *names])


def _as_numbers(found: pd.Categorical, rows: Inspection, column: str) -> pd.Categorical:
    """With labels such as "50%" and "1 200" written as plain numbers."""
    values = np.full(len(found.categories), np.nan)
    values[found.codes] = rows.numbers(column)
    values[found.categories == labels.MISSING] = np.nan
    rows.measure(column, values[found.codes])
    names = [
        labels.spell(x) if np.isfinite(x) and x != labels.value_of(label) else label
        for label, x in zip(found.categories, values, strict=True)
    ]
    return labels.relabelled(found.codes, names)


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
