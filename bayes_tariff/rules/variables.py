"""Rating variables: from cells to labels, and from labels to the levels of a tariff."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading import labels
from bayes_tariff.rules.findings import Inspection, Rule
from bayes_tariff.spec import tables


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    settings: tables.Variable
    case_sensitive: bool = False
    levels: tuple[str, ...] = ()
    base: int = 0
    typical: float = 0.0  # the median of a numeric variable
    positions: Array | None = None  # of each level, where it is used as an ordered variable
    neighbours: Array | None = None
    coordinates: Array | None = None
    member_exposure: dict[str, float] = field(default_factory=dict)  # of merged levels, by key

    @property
    def column(self) -> str:
        return self.settings.column or self.name

    @property
    def numeric(self) -> bool:
        return self.settings.numeric

    @property
    def holds_numbers(self) -> bool:
        return bool(self.settings.bands or (self.numeric and self.settings.values is None))

    def key(self, label: str) -> str:
        return labels.key(label, self.case_sensitive)

    def merged(self) -> dict[str, str]:
        """The group that each merged level belongs to, by key."""
        groups = (self.settings.merge or {}).items()
        return {self.key(level): labels.spell(name) for name, levels in groups for level in levels}

    def find(self, names: Iterable[str]) -> Array:
        """The level of each label, or -1."""
        index = {self.key(level): i for i, level in enumerate(self.levels)}
        index |= {key: index.get(self.key(group), -1) for key, group in self.merged().items()}
        return np.array([index.get(self.key(name), -1) for name in names], np.int64)

    def read(self, rows: Inspection, column: str) -> Array | pd.Categorical:
        """A numeric variable as numbers, and any other as labels."""
        bands, values = self.settings.bands, self.settings.values
        if self.holds_numbers:
            remedy = (
                f'"{self.name}" must be a number, since it is {"banded" if bands else "numeric"}.'
            )
            x = rows.number(column, remedy, may_be_empty=bool(bands))
            if not bands:
                return x - self.settings.origin
            cells = rows.chunk.frame[column]
            # A float32 that was written as an edge must fall on that edge.
            edges = np.array(bands, np.float32 if cells.dtype == "float32" else float)
            band = np.where(np.isnan(x), len(bands) + 1, np.searchsorted(edges, x, side="right"))
            names = pd.Index([*band_labels(self.settings), labels.MISSING], dtype=object)
            return pd.Categorical.from_codes(band, names)
        found = labels.to_labels(rows.chunk.frame[column])
        if values is None:
            return found
        number = {self.key(label): value for label, value in values.items()}
        x = np.array([number.get(self.key(label), np.nan) for label in found.categories])[
            found.codes
        ]
        remedy = f"List every level in variables.{self.name}.values."
        rows.flag(
            Rule("invalid_rows", f'column "{column}" has no number', remedy), np.isnan(x), column
        )
        return x


def band_labels(settings: tables.Variable) -> list[str]:
    if settings.labels:
        return [labels.spell(label) for label in settings.labels]
    edges = [labels.spell(edge) for edge in settings.bands or ()]
    return [f"<{edges[0]}", *(f"[{a}, {b})" for a, b in pairwise(edges)), f">={edges[-1]}"]
