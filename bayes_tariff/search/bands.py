"""Bands of the numbers, through which they enter an interaction as a small table.

With F the share of the exposure below a value, the edges are evenly spaced in arcsin √F. So the
ends, such as the youngest drivers, get narrow bands, but no band is all but empty: of ten, the
first has about 2.5% of the exposure. No one value counts for more than an average band.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_tariff.io import labels
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.knots import round_knots
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.spec import tables
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.terms import variable_of, variables_of

_COUNTS = (4, 10)  # each number is offered in about so many bands


@dataclass(frozen=True)
class Bands:
    """By the name that each would have under [variables]."""

    settings: dict[str, tables.Variable]
    owner: dict[str, str]

    def of(self, name: str) -> list[str]:
        return [banded for banded, owner in self.owner.items() if owner == name]


def bands_of(spec: Spec, spare: Sequence[Variable], whole: Portfolio) -> Bands:
    """Those that an earlier search declared stay as they are."""
    exposure, names = whole.measures["exposure"], [variable.name for variable in spare]
    weight = exposure if exposure.any() else whole.count
    owners = {name: x for name in spec.variables if (x := banded_variable(spec, name)) in names}
    bands = Bands({name: spec.variables[name] for name in owners}, owners)
    taken = {tables.column_key(name) for name in (*spec.variables, *whole.header.columns)}
    for variable in (x for x in spare if _holds_numbers_only(x, whole)):
        numbers = numbers_of(variable, whole)
        for edges in filter(None, (_edges(numbers, weight, count) for count in _COUNTS)):
            name = f"{variable.name}_{len(edges) + 1}_bands"
            if tables.column_key(name) not in taken:
                bands.owner[name] = variable.name
                bands.settings[name] = tables.Variable(
                    column=variable.column, bands=edges, missing=variable.settings.missing
                )
    return bands


def banded_variable(spec: Spec, name: str) -> str:
    """The x of a declared x_10_bands that has bands of x's column, if a formula has x; or ""."""
    parts, settings = re.fullmatch(r"(.+)_\d+_bands", name), spec.variables.get(name)
    if not (parts and settings and settings.bands and parts[1] in variables_of(spec)):
        return ""
    return parts[1] if settings.column == (variable_of(spec, parts[1]).column or parts[1]) else ""


def _holds_numbers_only(variable: Variable, whole: Portfolio) -> bool:
    if not variable.is_scale:
        return variable.numeric and variable.holds_numbers
    cells = whole.spare[variable.name]
    others = np.unique(cells.codes[np.isnan(numbers_of(variable, whole))])
    return all(map(labels.is_no_value, cells.categories[others]))


def numbers_of(variable: Variable, portfolio: Portfolio) -> Array:
    """As its column has them, with NaN for any other cell."""
    cells = portfolio.spare[variable.name]
    if variable.numeric:
        return variable.as_in_column(np.asarray(cells))
    values = [x if isinstance(x, float) else labels.value_of(x) for x in cells.categories]
    return np.array(values)[cells.codes]


def _edges(x: Array, weight: Array, count: int) -> tuple[float, ...]:
    given = np.isfinite(x)
    values, place = np.unique(x[given], return_inverse=True)
    if len(values) < 2 * count:  # they can serve as they are
        return ()
    weights = np.bincount(place, weight[given] + 1e-9 * weight.mean())
    for _ in range(count):
        weights = np.minimum(weights, weights.sum() / count)
    below = (np.cumsum(weights) - weights / 2) / weights.sum()
    return tuple(round_knots(values, np.arcsin(np.sqrt(below)) * 2 / np.pi, count).tolist())
