"""What the actuary brings besides data: offsets, relativities fixed by hand, an earlier tariff."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff.kinds import Kind
from bayes_tariff.model.earlier_tariff import table_values
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import InputError, Note, nearest, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.portfolio.tariff_table import TariffTable, read_tariff_table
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
