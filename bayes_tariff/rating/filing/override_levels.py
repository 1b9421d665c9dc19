"""Which rates each override of [tariff] sets. That needs the terms' levels, and no posterior."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from bayes_tariff.io import labels
from bayes_tariff.io.labels import MISSING, NEW_LEVEL
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import InputError, nearest, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.plan import FileFacts
from bayes_tariff.portfolio.tariff_table import BASE_RATE
from bayes_tariff.portfolio.variables import Variable, with_all_levels
from bayes_tariff.rating.selection.bounds import override_name
from bayes_tariff.spec.tables import Override

_MOST_ERRORS = 20


class Placed(NamedTuple):
    """An override in one peril's table."""

    number: int  # among those of the spec, from 1
    override: Override
    peril: str
    term: Term | None  # None for the base rate
    levels: Array

    @property
    def factor(self) -> str:
        return self.term.name if self.term else BASE_RATE


def levels_of(term: Term | None) -> list[str]:
    """Those that have a rate."""
    return [*term.labels, *[NEW_LEVEL] * term.effect.pooled] if term else [""]


def places_in(term: Term | None) -> dict[str, int]:
    return {label: k for k, label in enumerate(levels_of(term))}


def find_level(term: Term, label: str, places: Mapping[str, int]) -> int:
    """Or −1. A level that is merged into another has no rate of its own, so it is not found."""
    if label in places:
        return places[label]
    level, (first, *others) = int(term.find([label])[0]), term.variables
    is_member = not others and first.key(label) in first.merged()
    return -1 if is_member and first.key(label) != first.key(term.labels[level]) else level


def place_overrides(
    overrides: Sequence[Override], terms: Mapping[str, Sequence[Term]], facts: FileFacts
) -> list[Placed]:
    """`terms` are by peril, with the controls."""
    placed, errors, places = list[Placed](), list[str](), cache(places_in)
    for number, override in enumerate(overrides, 1):
        try:
            of_perils = _terms_of(override, terms)
            wanted = _labels_of(override, list(of_perils.values()), facts)
            found = {
                peril: np.array([find_level(x, y, places(x)) if x else 0 for y in wanted], int)
                for peril, x in of_perils.items()
            }
            for k in np.flatnonzero(np.max(list(found.values()), axis=0) < 0)[:1]:
                raise _no_level(wanted[k], max(of_perils.values(), key=lambda x: len(places(x))))
        except ValueError as error:
            errors.append(f"{override_name(number)}: {error}")
            continue
        placed += [
            Placed(number, override, peril, of_perils[peril], np.unique(levels[levels >= 0]))
            for peril, levels in found.items()
            if levels.max() >= 0
        ]
    if errors:
        raise InputError(*errors[:_MOST_ERRORS])
    return placed


def _terms_of(override: Override, terms: Mapping[str, Sequence[Term]]) -> dict[str, Term | None]:
    """In each peril that it is for, and that has the factor."""
    if override.peril is not None:
        perils = [x for x in terms if x and labels.key(x) == labels.key(override.peril)]
        if not perils:
            hint = nearest(override.peril, filter(None, terms)) or "Leave peril out."
            raise ValueError(f'there is no peril "{override.peril}". {hint}')
        terms = {perils[0]: terms[perils[0]]}
    names = dict.fromkeys([BASE_RATE, *(term.name for x in terms.values() for term in x)])
    alike = (x for x in names if labels.header_key(x) == labels.header_key(override.factor))
    if not (name := override.factor if override.factor in names else next(alike, None)):
        whose = f" in {override.peril}" if override.peril else ""
        raise ValueError(
            f'there is no factor "{override.factor}"{whose}. {nearest(override.factor, names)}'
        )
    if name == BASE_RATE:
        if override.rate and len(terms) > 1:
            raise ValueError(f"{quoted(terms, 12)} each have a base rate. Name one as the peril.")
        return dict.fromkeys(terms)
    of_perils = {peril: term for peril, x in terms.items() for term in x if term.name == name}
    if any(term.is_control for term in of_perils.values()):
        raise ValueError(f'"{name}" is a control, which is not charged for. Remove the override.')
    if any(term.is_offset for term in of_perils.values()):
        raise ValueError(f'"{name}" is an offset, whose effect is known. Remove the override.')
    return {**of_perils}


def _labels_of(override: Override, terms: list[Term | None], facts: FileFacts) -> list[str]:
    term = terms[0]
    if not (term and term.factors):
        if override.levels or override.is_run:
            raise ValueError(f'"{override.factor}" has one rate, and no levels. Leave them out.')
        return [""]
    if override.levels:
        return list(override.levels)
    if not override.is_run:
        raise ValueError(f'say which levels of "{term.name}", in "levels" or in "from" and "to".')
    if len(term.factors) > 1:
        raise ValueError(f'an interaction has no runs. List its levels, as "{term.labels[-1]}".')
    variable = with_all_levels([x.factors[0] for x in terms if x])[0]
    if not (run := list(_run(variable, override.first, override.to, facts))):
        ends = " ".join(f"{k} {x}" for k, x in (("from", override.first), ("to", override.to)) if x)
        first, *_, last = list(_run(variable, None, None, facts)) * 2
        raise ValueError(f'"{term.name}" has no level {ends}. They run from "{first}" to "{last}".')
    return run


def _run(
    variable: Variable, first: str | None, last: str | None, facts: FileFacts
) -> Iterator[str]:
    """Both ends belong to it. Each is a level or a number, and an absent one is open."""
    levels = [x for x in variable.levels if x != MISSING]
    values = np.array(list(map(labels.value_of, levels)))
    if not (variable.has_order or np.isfinite(values).all()):
        raise ValueError(f'the levels of "{variable.name}" have no order. List them in "levels".')

    def place(end: str, is_last: bool) -> int:
        if 0 <= (level := int(variable.find([end])[0])) < len(levels):
            return level
        if np.isnan(x := labels.value_of(end)) or variable.settings.order:
            raise ValueError(f'"{variable.name}" has no level "{end}". {nearest(end, levels)}')
        if variable.settings.bands:
            return _band(variable, x, is_last, facts)
        on_scale = values if variable.positions is None else variable.positions[: len(levels)]
        return int(np.count_nonzero(on_scale <= x) - 1 if is_last else np.sum(on_scale < x))

    start = 0 if first is None else place(first, is_last=False)
    stop = len(levels) if last is None else place(last, is_last=True) + 1
    yield from levels[start:stop]


def _band(variable: Variable, x: float, is_last: bool, facts: FileFacts) -> int:
    """A band has one rate, so a run must take all of it. [25, 30) is from 25 and to 29."""
    edges = list(variable.settings.bands or ())
    span = facts.spans.get(variable.column) if variable.span is None else variable.span
    lowest, highest = (-np.inf, np.inf) if span is None else span
    band = int(np.searchsorted(edges, x, side="right"))
    if not is_last:
        is_whole = x == edges[band - 1] if band else x <= lowest
    elif band < len(edges):
        is_whole = x % 1 == 0 and x + 1 == edges[band]
    else:
        is_whole = x >= highest
    if not is_whole:
        raise ValueError(
            f'{labels.spell(x)} cuts the band "{variable.levels[band]}" of "{variable.name}", '
            f'which has one rate. Give "{"to" if is_last else "from"}" as the label of a band, '
            "or leave it out for an open end."
        )
    return band


def _no_level(label: str, term: Term | None) -> ValueError:
    assert term
    hint = nearest(label, levels_of(term))
    if (level := int(term.find([label])[0])) >= 0:
        hint = f"It is merged into {quoted([term.labels[level]])}. Name that."
    return ValueError(f'"{term.name}" has no level "{label}". {hint}')


def rates_of(placed: Sequence[Placed], start: Array, step: float) -> tuple[Array, Array]:
    """Of one term's levels: each overridden rate or NaN, and the number of its override or 0.

    `times` multiplies the rates of `start`, and rounds to any `step`.
    """
    rates, numbers = np.full(len(start), np.nan), np.zeros(len(start), int)
    for number, override, _, term, levels in placed:
        if override.times is None:
            new = np.full(len(levels), override.rate)
        else:
            new = override.times * start[levels]
            new = np.maximum(np.round(new / step), 1) * step if step else new
        for k in np.flatnonzero(np.abs(new / rates[levels] - 1) > 1e-9)[:1]:
            raise InputError(
                f"{override_name(numbers[levels[k]])} and {override_name(number)} disagree: they "
                f'give "{placed[0].factor}" {levels_of(term)[levels[k]]}'.rstrip()
                + f" the rates {rates[levels[k]]:.10g} and {new[k]:.10g}.\nKeep one of them there."
            )
        rates[levels], numbers[levels] = new, np.where(numbers[levels], numbers[levels], number)
    return rates, numbers


def by_term(placed: Sequence[Placed]) -> dict[tuple[str, str], list[Placed]]:
    """By peril and factor."""
    together: dict[tuple[str, str], list[Placed]] = {}
    for x in placed:
        together.setdefault((x.peril, x.factor), []).append(x)
    return together
