"""Rating variables: from cells to labels, and from labels to the levels of a tariff."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from bayes_tariff.effects import EFFECTS
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading import labels
from bayes_tariff.reading.numbers import number
from bayes_tariff.rules.findings import Rule
from bayes_tariff.rules.inspection import Inspection
from bayes_tariff.spec import tables
from bayes_tariff.spec.spec import Spec, all_terms, variable_of

GIVEN = "(given)"


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    settings: tables.Variable
    case_sensitive: bool = False
    ordered: bool = False  # some term uses the order of its levels
    levels: tuple[str, ...] = ()
    base: int = 0
    typical: float = 0.0  # the median of a numeric variable
    span: Array | None = None  # its lowest and highest value
    positions: Array | None = None  # of each level, if ordered; NaN for a missing one, at the end
    neighbours: Array | None = None
    coordinates: Array | None = None
    member_exposure: dict[str, float] = field(default_factory=dict)  # of merged levels, by key
    as_codes: bool = False  # 1.1 and 1.10 are two of its levels
    missing_of: str | None = None  # the numeric variable whose empty cells this factor marks

    @classmethod
    def of(cls, spec: Spec, name: str, order: Sequence[str] | None = None) -> "Variable":
        """As the spec declares it. `order` is its column's own, if the spec gives none."""
        settings = variable_of(spec, name)
        if order:
            settings = settings.model_copy(update={"order": tuple(order)})
        ordered = any(EFFECTS[t.effect].ordered for t in all_terms(spec) if name in t.variables)
        return cls(name, settings, spec.data.case_sensitive, ordered)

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
        return Variable(f"missing({self.name})", settings, levels=levels, missing_of=self.name)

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
                f'"{self.name}" must be a number, since it is {"banded" if bands else "numeric"}. '
                f'If the text stands for "unknown", list it in variables.{self.name}.missing.'
            )
            x = rows.number(column, remedy, may_be_empty=True, codes=codes)
            if not bands:
                return x - self.settings.origin
            band = np.where(np.isnan(x), len(bands) + 1, np.searchsorted(bands, x, side="right"))
            names = pd.Index([*band_labels(self.settings), labels.MISSING], dtype=object)
            return pd.Categorical.from_codes(band, names)
        found = rows.labels(column, self._verbatim)
        if self.levels and (behind := rows.header.padded.get(column)):
            found = self._as_fitted(found, behind)
        if codes:
            places = np.where(rows.among(column, codes, self.case_sensitive), -1, found.codes)
            found = labels.relabelled(places, [*found.categories, labels.MISSING])
        if self.is_scale:
            return _as_numbers(found, rows, column)
        return found if values is None else self._values(found, rows, column)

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
        remedy = f"List every level in variables.{self.name}.values."
        unlisted = np.isnan(x) & ~labels.where(found, labels.is_no_value)
        rows.flag(
            Rule("invalid_rows", f'column "{column}" has no number', remedy), unlisted, column
        )
        return x


def _as_numbers(found: pd.Categorical, rows: Inspection, column: str) -> pd.Categorical:
    """With labels such as "50%" and "1 200" written as plain numbers."""
    values = np.full(len(found.categories), np.nan)
    values[found.codes] = rows.numbers(column)
    values[found.categories == labels.MISSING] = np.nan
    rows.measured[column] = values[found.codes]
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


def band_labels(settings: tables.Variable) -> list[str]:
    if settings.labels:
        return [labels.spell(label) for label in settings.labels]
    edges = [labels.spell(edge) for edge in settings.bands or ()]
    return [f"<{edges[0]}", *(f"[{a}, {b})" for a, b in pairwise(edges)), f">={edges[-1]}"]
