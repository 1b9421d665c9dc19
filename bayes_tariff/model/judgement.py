"""What the actuary brings besides data: offsets, relativities fixed by hand, an earlier tariff.

An earlier tariff's table is read at our own levels, and with its own way to count a number.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff.io.labels import MISSING, NEW_LEVEL, key, spell, value_of
from bayes_tariff.kinds import Kind
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import InputError, Note, nearest, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.bands import lower_edge
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.portfolio.tariff_table import TariffTable, read_tariff_table
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.spec import tables
from bayes_tariff.spec.models import models_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.terms import terms_of


@dataclass(frozen=True)
class Judgement:
    terms: list[Term]
    offsets: dict[str, Array]
    pinned: dict[str, tuple[int, ...]]
    notes: list[Note]


def judge_terms(spec: Spec, portfolio: Portfolio, model: str, terms: list[Term]) -> Judgement:
    judgement = Judgement(list(terms), {}, {}, [])
    if centre := models_of(spec)[model].priors.centre:
        source = (
            spec.current if centre == "current" and spec.current else tables.Source(file=centre)
        )
        table = read_tariff_table(source, "current", model, portfolio.peril, spec.data.accept)
        _anchor(judgement, table, model)
    some_lack_cover = not isinstance(portfolio.place, slice)
    for name, pin in _pins(spec, model).items():
        term = next(term for term in terms if term.name == name)
        if isinstance(pin, dict) and some_lack_cover:
            if lacking := [x for x, level in zip(pin, term.find(pin), strict=True) if level < 0]:
                message = (
                    f'{model}: no policy with this cover has "{name}" {quoted(lacking)} to fix.'
                )
                judgement.notes.append(Note(Kind.JUDGEMENT, message))
            pin = {x: value for x, value in pin.items() if x not in lacking}
        _pin(judgement, term, pin, model)
    judgement.offsets.update({t.name: np.ones(1) for t in terms if t.is_offset})
    return judgement


def _anchor(judgement: Judgement, table: TariffTable, model: str) -> None:
    for i, term in enumerate(judgement.terms):
        if table.of(term.name) is None or term.is_offset:
            continue
        if term.effect.ordered or term.effect.on_grid:  # an offset would spoil its shape
            message = (
                f'{model}: "{term.name}" is {term.effect.name}, so {table.name} does not shape it.'
            )
            judgement.notes.append(Note(Kind.JUDGEMENT, message))
            continue
        values = table_values(table, term)
        assert values is not None
        judgement.offsets[term.name] = np.nan_to_num(values)
        judgement.terms[i] = replace(term, effect=term.effect.anchored())
        message = f'{model}: the prior of "{term.name}" is centred on {table.name}.'
        if absent := [term.labels[k] for k in np.flatnonzero(np.isnan(values) & ~term.at_base)]:
            message += f" It has no {quoted(absent)}, which are centred on 1."
        judgement.notes.append(Note(Kind.JUDGEMENT, message))
    if not judgement.offsets:
        raise InputError(
            f"{model}.priors.centre: {table.name} has no factor that this model can use; it has "
            f"{quoted(table.factors)}. Name its factors as the formula does."
        )


def _pins(spec: Spec, model: str) -> tables.Pins:
    """A relativity fixed for the tariff goes to the first model with that term; others get 1."""
    pins: tables.Pins = {}
    for name, pin in spec.tariff.fixed.items():
        holders = [m for m in models_of(spec) if any(t.name == name for t in terms_of(spec, m))]
        if model in holders:
            neutral = dict.fromkeys(pin, 1.0) if isinstance(pin, dict) else 1.0
            pins[name] = pin if model == holders[0] else neutral
    return pins | models_of(spec)[model].fixed


def _pin(judgement: Judgement, term: Term, pin: dict[str, float] | float, model: str) -> None:
    wanted = pin if isinstance(pin, dict) else {"": pin}
    levels = term.find(wanted) if term.factors else np.zeros(1, int)
    offset = judgement.offsets.setdefault(term.name, np.zeros(term.size))
    for (label, value), level in zip(wanted.items(), levels, strict=True):
        if level < 0:
            raise InputError(
                f'fixed.{term.name}: there is no level "{label}". {nearest(label, term.labels)}'
            )
        if term.at_base[level] and value != 1:
            raise InputError(
                f'fixed.{term.name}: "{label}" is the base level, whose relativity is 1. Choose '
                f"another in variables.{term.name}.base."
            )
        offset[level] = np.log(value)
        what = f'"{term.name}" {label}'.strip()
        judgement.notes.append(
            Note(Kind.JUDGEMENT, f"{model}: {what} is fixed by hand at {value:g}.")
        )
    judgement.pinned[term.name] = tuple(int(k) for k in levels if not term.at_base[k])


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
