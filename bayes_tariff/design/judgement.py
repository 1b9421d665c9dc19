"""What the actuary brings besides data: offsets, relativities fixed by hand, an earlier tariff."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff.design.terms import Term
from bayes_tariff.effects import EFFECTS
from bayes_tariff.notes import InputError, Note, nearest, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.portfolio.tariff_table import TariffTable, read_tariff_table
from bayes_tariff.reading.labels import MISSING, NEW_LEVEL
from bayes_tariff.rules.bands import lower_edge
from bayes_tariff.rules.variables import Variable
from bayes_tariff.spec import tables
from bayes_tariff.spec.formula import FIXED, OFFSET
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
        _centre(judgement, read_tariff_table(source, "current", model, portfolio.peril), model)
    for name, pin in _pins(spec, model).items():
        term = next(term for term in terms if term.name == name)
        if isinstance(pin, dict) and not isinstance(portfolio.place, slice):  # only some have cover
            if lacking := [x for x, level in zip(pin, term.find(pin), strict=True) if level < 0]:
                message = (
                    f'{model}: no policy with this cover has "{name}" {quoted(lacking)} to fix.'
                )
                judgement.notes.append(Note("judgement", message))
            pin = {x: value for x, value in pin.items() if x not in lacking}
        _pin(judgement, term, pin, model)
    judgement.offsets.update({t.name: np.ones(1) for t in terms if t.effect.name == OFFSET})
    return judgement


def table_values(table: TariffTable, term: Term, rebase: bool = True) -> Array | None:
    """The table's log relativity for each level, against our base, with NaN where it has none."""
    listed = table.of(term.name)
    if listed is None:
        return None
    listed = {label: value for label, value in listed.items() if label != NEW_LEVEL}
    if len(term.variables) == 1 and term.variables[0].has_knots:
        listed = _at_knots(listed, term.variables[0])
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


def _at_knots(listed: dict[str, float], variable: Variable) -> dict[str, float]:
    """Knots follow the data, so a table has others. Read it as steps, at each band's middle."""
    assert variable.span is not None
    starts = {lower_edge(label): value for label, value in listed.items() if label != MISSING}
    if not starts or np.isnan(list(starts)).any():
        return listed
    edges = np.array([variable.span[0], *(variable.settings.bands or ()), variable.span[1]])
    steps = np.searchsorted(order := sorted(starts), (edges[1:] + edges[:-1]) / 2, side="right")
    values = [starts[order[max(step - 1, 0)]] for step in steps]
    own = dict(zip(variable.levels, values, strict=False))
    return own | {label: value for label, value in listed.items() if label == MISSING}


def _centre(judgement: Judgement, table: TariffTable, model: str) -> None:
    for i, term in enumerate(judgement.terms):
        values = table_values(table, term)
        if values is None or term.effect.name == OFFSET:
            continue
        if term.effect.ordered or term.effect.on_grid:  # an offset would spoil its shape
            message = (
                f'{model}: "{term.name}" is {term.effect.name}, so {table.name} does not shape it.'
            )
            judgement.notes.append(Note("judgement", message))
            continue
        judgement.offsets[term.name] = np.nan_to_num(values)
        if term.effect.name == FIXED:
            judgement.terms[i] = replace(term, effect=EFFECTS["anchored"])
        message = f'{model}: the prior of "{term.name}" is centred on {table.name}.'
        if absent := [term.labels[k] for k in np.flatnonzero(np.isnan(values) & ~term.at_base)]:
            message += f" It has no {quoted(absent)}, which are centred on 1."
        judgement.notes.append(Note("judgement", message))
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
        judgement.notes.append(Note("judgement", f"{model}: {what} is fixed by hand at {value:g}."))
    judgement.pinned[term.name] = tuple(int(k) for k in levels if not term.at_base[k])
