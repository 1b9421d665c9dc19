"""An earlier tariff's table, read at our own levels and with its own way to count a number."""

from collections.abc import Collection

import numpy as np

from bayes_tariff.io.labels import MISSING, NEW_LEVEL, key, spell, value_of
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import InputError, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.bands import lower_edge
from bayes_tariff.portfolio.tariff_table import TariffTable
from bayes_tariff.portfolio.variables import Variable


def table_values(table: TariffTable, term: Term, rebase: bool = True) -> Array | None:
    """The table's log relativity for each level, against our base, with NaN where it has none."""
    listed = table.of(term.name)
    if listed is None:
        return None
    listed = {label: value for label, value in listed.items() if label != NEW_LEVEL}
    listed = as_steps(listed, term) or listed
    level, logs = term.find(listed), np.array(list(listed.values()))
    weight = np.ones(len(logs))
    if len(term.factors) == 1 and (exposure := term.factors[0].member_exposure):
        weight = np.array([exposure.get(term.factors[0].key(x), 0) + 1e-100 for x in listed])
    known = level >= 0
    totals = (
        np.bincount(level[known], x[known], term.size) for x in (weight * np.exp(logs), weight)
    )
    with np.errstate(invalid="ignore"):  # levels that we merge take their mean, by exposure
        values = np.log(np.divide(*totals))
    if not rebase or term.effect.pooled or len(term.variables) > 1 or not term.factors:
        return values
    base = term.factors[0].base
    if np.isnan(values[base]):
        raise InputError(
            f'{table.name} has no relativity for "{term.labels[base]}", the base level of '
            f'"{term.name}". It lists {quoted(listed)}; add it, or spell the levels alike.'
        )
    return values - values[base]


def as_steps(listed: dict[str, float], term: Term) -> dict[str, float] | None:
    """The table by our labels, if a curve has other bands there; knots follow the data."""
    if not (term.effect.ordered or term.effect.on_grid):
        return None
    parts = {x: x.split(":", len(term.factors) - 1) for x in listed}
    table = {tuple(map(key, by_factor)): listed[x] for x, by_factor in parts.items()}
    seen = [
        {x for by_factor in parts.values() for x in by_factor[i : i + 1]}
        for i in range(len(term.factors))
    ]
    steps = [_steps(factor, labels) for factor, labels in zip(term.factors, seen, strict=True)]
    if not any(steps):
        return None
    theirs = [
        step_labels or factor.levels
        for step_labels, factor in zip(steps, term.factors, strict=True)
    ]
    places = (
        tuple(key(of_factor[k]) for of_factor, k in zip(theirs, row, strict=True))
        for row in term.combinations
    )
    return {x: table[at] for x, at in zip(term.labels, places, strict=True) if at in table}


def _steps(variable: Variable, labels: Collection[str]) -> list[str] | None:
    """The table's label for each of our levels: the step with its value, or its band's middle."""
    starts = {lower_edge(label): label for label in labels if label != MISSING}
    if not starts or np.isnan(list(starts)).any() or set(labels) == set(variable.levels):
        return None
    if variable.span is not None:  # it has knots
        edges = np.array([variable.span[0], *(variable.settings.bands or ()), variable.span[1]])
        x = (edges[1:] + edges[:-1]) / 2
    elif variable.is_scale and variable.positions is not None and -np.inf in starts:
        x = variable.positions[~np.isnan(variable.positions)]
    else:
        return None
    order = sorted(starts)
    of_levels = [starts[order[max(k - 1, 0)]] for k in np.searchsorted(order, x, side="right")]
    return of_levels + list(variable.levels[len(x) :])


def as_counted_by(earlier: Variable, variable: Variable, values: Array) -> Array:
    """A numeric variable's values, from the earlier one's origin and on its scale.

    They are NaN where our scale does not tell which of its levels a row has.
    """
    x, scales = variable.as_in_column(values), (variable.settings.values, earlier.settings.values)
    if scales[0] == scales[1]:
        return earlier.from_column(x)
    levels = [key(spell(level)) for level in scales[0] or scales[1] or ()]
    now, then = (np.array([_on_scale(scale, level) for level in levels]) for scale in scales)
    on_earlier_scale = np.full(len(x), np.nan)
    for number in np.unique(now):
        if len(candidates := np.unique(then[now == number])) == 1:
            on_earlier_scale[np.isclose(x, number, rtol=1e-12, atol=1e-12)] = candidates[0]
    return earlier.from_column(on_earlier_scale)


def _on_scale(scale: dict[str, float] | None, level: str) -> float:
    if scale is None:
        return value_of(level)
    return next((x for label, x in scale.items() if key(spell(label)) == level), np.nan)
