"""Coding each variable from the whole portfolio: its levels, its base, and each record's level."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_tariff.io import labels
from bayes_tariff.io.numbers import number
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, nearest
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio import regions
from bayes_tariff.portfolio.knots import on_knots, with_knots
from bayes_tariff.portfolio.levels import (
    levels_of,
    on_look_alikes,
    positions_of,
    with_codes_as_missing,
)
from bayes_tariff.portfolio.portfolio import Columns
from bayes_tariff.portfolio.records import VARIABLE, cells_of
from bayes_tariff.portfolio.rows.findings import note_on
from bayes_tariff.portfolio.variables import Variable, with_missing_factors
from bayes_tariff.spec import limits
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.terms import all_terms


class Coded(NamedTuple):
    variable: Variable  # with its levels
    column: Array  # each record's level or number
    notes: list[Note]


def code(spec: Spec, variable: Variable, records: pd.DataFrame) -> Coded:
    return _numeric(variable, records) if variable.numeric else _factor(spec, variable, records)


def on_covered(coded: Coded, keep: Array, exposure: Array) -> Coded:
    """On the records that have one peril's cover, without the levels that none of them has.

    So a tariff has no rate that no data support. Perils share a base level where they can.
    """
    variable, column = coded.variable, coded.column[keep]
    if variable.numeric:
        return Coded(_with_span(variable, column), column, [])
    levels, settings = np.array(variable.levels, object), variable.settings
    weights = np.bincount(column, exposure[keep], len(levels))
    stays = np.bincount(column, minlength=len(levels)) > 0
    if variable.neighbours is not None:  # a region borrows from its neighbours
        stays[:] = True
    elif settings.bands or settings.order:  # the spec asks for each
        stays |= levels != labels.MISSING
    if variable.positions is not None:
        weights[np.isnan(variable.positions)] = 0
        if np.isnan(variable.positions[stays]).all():
            raise _always_empty(variable)
    base = variable.base if weights[variable.base] else np.where(stays, weights, -1).argmax()
    place = np.cumsum(stays) - 1
    positions = None if variable.positions is None else variable.positions[stays]
    fewer = replace(
        variable, levels=tuple(levels[stays]), base=int(place[base]), positions=positions
    )
    return Coded(fewer, place[column], [])


def as_columns(coded: Iterable[Coded]) -> tuple[dict[str, Variable], Columns]:
    """With a factor for the empty cells of each number that has any."""
    variables, columns = {}, {}
    for variable, column, _ in coded:
        variables[variable.name], columns[variable.name] = variable, column
        if variable.numeric and np.isnan(column).any():
            factor = variable.missing_factor()
            variables[factor.name] = factor
    return variables, with_missing_factors(columns, variables.values())


def _numeric(variable: Variable, records: pd.DataFrame) -> Coded:
    name, values = variable.name, records[VARIABLE + variable.name].to_numpy()
    empty = np.isnan(values)
    message = (
        f'"{name}" is empty on some rows. Its slope does not apply to them: they form the level '
        f'{labels.MISSING} of "{variable.missing_factor().name}".'
    )
    notes = [_missing_note(message, records[empty])] if empty.any() else []
    return Coded(_with_span(variable, values), values, notes)


def _with_span(variable: Variable, values: Array) -> Variable:
    if not len(given := values[~np.isnan(values)]):
        raise _always_empty(variable)
    span = np.array([given.min(), given.max()])
    return replace(variable, typical=float(np.median(given)), span=span)


def _always_empty(variable: Variable) -> InputError:
    return InputError(f'"{variable.name}" is empty on every row. Leave it out of the formula.')


def _missing_note(message: str, rows: pd.DataFrame) -> Note:
    return note_on(Kind.MISSING_LEVEL, message, rows["count"].sum(), rows)


def _factor(spec: Spec, variable: Variable, records: pd.DataFrame) -> Coded:
    name, exposure = variable.name, records["exposure"].to_numpy()
    effects = [term.effect for term in all_terms(spec) if name in term.variables]
    regional = any(effect.regional for effect in effects)
    weight = exposure if exposure.any() else records["count"].to_numpy()
    variable, cells = with_knots(variable, cells_of(records[VARIABLE + name]), weight)
    cells = with_codes_as_missing(variable, cells)
    if not variable.is_scale and labels.are_codes(cells.categories):
        variable = replace(variable, as_codes=True)
    path = variable.settings.neighbours if regional else None
    pairs, accepted = regions.read_pairs(path, name, spec.data.accept) if path else ([], [])
    levels, notes = levels_of(variable, cells, records, [x for pair in pairs for x in pair])
    variable = replace(variable, levels=tuple(levels))
    if name not in spec.variables and not all(e.pooled or e.ordered for e in effects):
        _refuse_undeclared_numbers(variable)
    codes = variable.find(cells.categories)[cells.codes]
    off_scale = variable.ordered and _is_off_scale(variable)
    on_scale = variable.levels[:-1] if off_scale else variable.levels
    variable = replace(variable, base=_base(variable, len(on_scale), codes, exposure))
    if variable.settings.merge:
        exposure_by_label = pd.Series(
            np.bincount(cells.codes, exposure, len(cells.categories)), cells.categories
        )
        variable = replace(
            variable, member_exposure=exposure_by_label.groupby(variable.key).sum().to_dict()
        )
    if labels.MISSING in levels:
        message = f'"{name}" is empty on some rows, which form the level {labels.MISSING}.'
        if off_scale:
            message += " It stands outside the order, with a rate of its own."
        notes.append(_missing_note(message, records[codes == levels.index(labels.MISSING)]))
    notes += on_look_alikes(variable)
    if variable.has_knots:
        notes.append(on_knots(name, len(on_scale)))
    if variable.ordered:
        positions = positions_of(replace(variable, levels=on_scale))
        variable = replace(variable, positions=np.append(positions, [np.nan] if off_scale else []))
    if regional:
        variable = regions.with_neighbours(variable, codes, records, pairs)
        notes += [*accepted, *regions.on_islands(variable)]
    return Coded(variable, codes, notes)


def _base(variable: Variable, on_scale: int, codes: Array, exposure: Array) -> int:
    """The level that the spec chooses, or else that with most exposure of the first `on_scale`."""
    name, chosen = variable.name, variable.settings.base
    if chosen is None:
        base = int(np.bincount(codes, exposure, len(variable.levels))[:on_scale].argmax())
    elif (base := int(variable.find([chosen])[0])) < 0:
        raise InputError(
            f'variables.{name}.base: there is no level "{chosen}". '
            f"{nearest(chosen, variable.levels)}"
        )
    if exposure.any() and not exposure[codes == base].any():
        raise InputError(
            f'variables.{name}.base: "{chosen}" has no exposure. Choose a level that has.'
        )
    return base


def _is_off_scale(variable: Variable) -> bool:
    """Whether its last level is the missing one, and the spec's order has no place for that."""
    if variable.levels == (labels.MISSING,):
        raise _always_empty(variable)
    listed = map(labels.spell, variable.settings.order or ())
    return variable.levels[-1] == labels.MISSING and labels.MISSING not in listed


def _refuse_undeclared_numbers(variable: Variable) -> None:
    if len(variable.levels) <= limits.UNDECLARED_NUMBERS:
        return
    count = sum(np.isfinite([number(x, "."), number(x, ",")]).any() for x in variable.levels[:1000])
    if count > limits.UNDECLARED_NUMBERS:
        name = variable.name
        raise InputError(
            f'"{name}" holds {len(variable.levels):,} different numbers, and each would get its '
            "own relativity.\n"
            f"Under [variables], give it bands or numeric = true; or write smooth({name}), or the "
            f"random effect (1 | {name}). To keep every level, declare {name} = {{}}."
        )
