"""Choosing each variable's levels, their order and the base, from the whole portfolio."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_tariff.notes import InputError, Note, nearest, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio import regions
from bayes_tariff.portfolio.knots import with_knots
from bayes_tariff.portfolio.portfolio import Columns
from bayes_tariff.portfolio.records import MEAN, VARIABLE
from bayes_tariff.reading import labels
from bayes_tariff.reading.numbers import number
from bayes_tariff.rules.bands import band_labels
from bayes_tariff.rules.findings import note_on
from bayes_tariff.rules.variables import Variable, with_missing_factors
from bayes_tariff.spec import limits
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.terms import all_terms


class Coded(NamedTuple):
    variable: Variable  # with its levels
    column: Array  # each record's level or number
    notes: list[Note]


def code(spec: Spec, variable: Variable, records: pd.DataFrame) -> Coded:
    return _numeric(variable, records) if variable.numeric else _factor(spec, variable, records)


def on_some(coded: Coded, keep: Array, exposure: Array) -> Coded:
    """On the records that have one peril's cover, without the levels that none of them has.

    So a tariff has no rate that no data support. Perils share a base level where they can.
    """
    variable, column = coded.variable, coded.column[keep]
    if variable.numeric:
        return Coded(_with_span(variable, column), column, [])
    levels, settings = np.array(variable.levels, object), variable.settings
    weights = np.bincount(column, exposure[keep], len(levels))
    stays = np.bincount(column, minlength=len(levels)) > 0
    if settings.bands or settings.order or variable.neighbours is not None:
        stays |= (levels != labels.MISSING) | (variable.neighbours is not None)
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
    return note_on("missing_level", message, rows["count"].sum(), rows)


def _factor(spec: Spec, variable: Variable, records: pd.DataFrame) -> Coded:
    name, exposure = variable.name, records["exposure"].to_numpy()
    effects = [term.effect for term in all_terms(spec) if name in term.variables]
    regional = any(effect.regional for effect in effects)
    weight = exposure if exposure.any() else records["count"].to_numpy()
    variable, cells = with_knots(variable, records[VARIABLE + name].array, weight)
    cells = _with_codes_as_missing(variable, cells)
    if not variable.is_scale and labels.are_codes(cells.categories):
        variable = replace(variable, as_codes=True)
    pairs = (
        regions.read_pairs(path, name)
        if regional and (path := variable.settings.neighbours)
        else []
    )
    levels, notes = _levels(variable, cells, records, [x for pair in pairs for x in pair])
    variable = replace(variable, levels=tuple(levels))
    if name not in spec.variables and not all(e.pooled or e.ordered for e in effects):
        _refuse_undeclared_numbers(variable)
    codes = variable.find(cells.categories)[cells.codes]
    weights = np.bincount(codes, exposure, len(levels))
    off_scale = variable.ordered and _is_off_scale(variable)
    base = int(weights[: len(levels) - off_scale].argmax())
    if (chosen := variable.settings.base) is not None and (
        base := int(variable.find([chosen])[0])
    ) < 0:
        raise InputError(
            f'variables.{name}.base: there is no level "{chosen}". {nearest(chosen, levels)}'
        )
    if exposure.any() and not exposure[codes == base].any():
        raise InputError(
            f'variables.{name}.base: "{chosen}" has no exposure. Choose a level that has.'
        )
    variable = replace(variable, base=base)
    if variable.settings.merge:
        own = pd.Series(np.bincount(cells.codes, exposure, len(cells.categories)), cells.categories)
        variable = replace(variable, member_exposure=own.groupby(variable.key).sum().to_dict())
    if labels.MISSING in levels:
        message = f'"{name}" is empty on some rows, which form the level {labels.MISSING}.'
        message += " It stands outside the order, with a rate of its own." * off_scale
        notes.append(_missing_note(message, records[codes == levels.index(labels.MISSING)]))
    notes += _look_alikes(variable)
    if variable.has_knots:
        message = (
            f'"{name}" has too many values for a rate each, so its curve is filed in '
            f"{len(levels) - off_scale} bands. Under [variables], bands would choose them, and "
            f"{name} = {{}} would keep every value."
        )
        notes.append(Note("knots", message))
    if variable.ordered:
        on_scale = replace(variable, levels=variable.levels[: len(levels) - off_scale])
        variable = replace(
            variable, positions=np.append(_positions(on_scale), [np.nan] * off_scale)
        )
    if regional:
        variable = _placed(variable, codes, records, pairs, notes)
    return Coded(variable, codes, notes)


def _look_alikes(variable: Variable) -> list[Note]:
    """Levels that may be two spellings of one."""
    name, known, said = variable.name, set(map(variable.key, variable.levels)), []
    if variable.as_codes:
        said.append("codes that differ only in their last zeros, as 1.1 and 1.10 do")
    if slips := [x for x in variable.levels if x[-1] in ".,;:" and variable.key(x[:-1]) in known]:
        said.append(f"{quoted(slips)} both with and without the last sign")
    remedy = f"They are different levels. If they are one, list them in variables.{name}.merge."
    return [Note("spellings", f'"{name}" has {what}. {remedy}') for what in said]


def _with_codes_as_missing(variable: Variable, cells: pd.Categorical) -> pd.Categorical:
    """#N/A is always missing. So are NA and its like in an order that does not list them."""
    settings = variable.settings
    named = {variable.key(x) for x in (*(settings.order or ()), *variable.merged())}
    if settings.base is not None:
        named.add(variable.key(settings.base))
    is_code = labels.is_no_value if variable.ordered else labels.is_sheet_error
    names = [
        labels.MISSING if is_code(x) and variable.key(x) not in named else x
        for x in cells.categories
    ]
    return cells if settings.bands else labels.relabelled(cells.codes, names)


def _is_off_scale(variable: Variable) -> bool:
    """Whether its last level is the missing one, and the spec's order has no place for that."""
    if variable.levels == (labels.MISSING,):
        raise _always_empty(variable)
    listed = map(labels.spell, variable.settings.order or ())
    return variable.levels[-1] == labels.MISSING and labels.MISSING not in listed


def _levels(
    variable: Variable, cells: pd.Categorical, records: pd.DataFrame, listed: list[str]
) -> tuple[list[str], list[Note]]:
    settings, name, notes = variable.settings, variable.name, []
    size = len(cells.categories)
    exposure = np.bincount(cells.codes, records["exposure"], size)
    used = np.flatnonzero(np.bincount(cells.codes, minlength=size))
    spellings: dict[str, list[str]] = {}
    for _, label in sorted(zip(-exposure[used], cells.categories.to_numpy()[used], strict=True)):
        spellings.setdefault(variable.key(label), []).append(label)
    if settings.bands:
        return band_labels(settings) + [labels.MISSING] * (labels.MISSING in spellings), []
    if varied := [group for group in spellings.values() if len(group) > 1]:
        rows = records[cells.isin([label for group in varied for label in group[1:]])]
        message = (
            f'"{name}": {"; ".join(quoted(group) for group in varied[:3])} count as one level. '
            "If case matters, set case_sensitive = true under [data]."
        )
        notes.append(note_on("spellings", message, rows["count"].sum(), rows))
    merged = variable.merged()
    if absent := [key for key in merged if key not in spellings]:
        notes.append(
            Note("merge", f"variables.{name}.merge lists {quoted(absent)}, which no row has.")
        )
    names = {variable.key(x): x for x in listed if x != labels.MISSING}
    names |= {key: group[0] for key, group in spellings.items()}
    groups = {variable.key(group): group for key, group in merged.items() if key in names}
    names = {key: label for key, label in names.items() if key not in merged} | groups
    if settings.order:
        ordered = {variable.key(label): labels.spell(label) for label in settings.order}
        if labels.MISSING in names:
            ordered.setdefault(labels.MISSING, labels.MISSING)
        if unlisted := [label for key, label in names.items() if key not in ordered]:
            raise InputError(
                f"variables.{name}.order leaves out {quoted(unlisted)}. List every level."
            )
        return list(ordered.values()), notes
    # A merged level stands where its first member would.
    leader = {
        group: min(members, key=labels.natural_order)
        for group, members in (settings.merge or {}).items()
        if members
    }
    return sorted(names.values(), key=lambda x: labels.natural_order(leader.get(x) or x)), notes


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


def _positions(variable: Variable) -> Array:
    """Where each level of an ordered variable lies: its value, its band's middle or its rank."""
    settings = variable.settings
    if variable.positions is not None:  # as its knots gave them
        return variable.positions
    if settings.order or len(settings.bands or ()) == 1:
        return np.arange(len(variable.levels), dtype=float)
    if edges := settings.bands:
        bounds = np.array([2 * edges[0] - edges[1], *edges, 2 * edges[-1] - edges[-2]])
        return (bounds[1:] + bounds[:-1]) / 2
    members = {labels.spell(group): levels for group, levels in (settings.merge or {}).items()}
    values = np.array(
        [
            np.mean([labels.value_of(x) for x in members.get(level, [level])])
            for level in variable.levels
        ]
    )
    if not (np.isfinite(values).all() and (np.diff(values) > 0).all()):
        words = [
            x for x, value in zip(variable.levels, values, strict=True) if not np.isfinite(value)
        ]
        raise variable.not_numbers(words or variable.levels)
    return values


def _placed(
    variable: Variable,
    codes: Array,
    records: pd.DataFrame,
    pairs: list[tuple[str, str]],
    notes: list[Note],
) -> Variable:
    size, points = len(variable.levels), None
    if size > limits.REGIONS:
        raise InputError(
            f'"{variable.name}" has {size:,} regions, above the limit of {limits.REGIONS:,} for a '
            f"spatial term. Merge some, or use (1 | {variable.name})."
        )
    if columns := variable.settings.coordinates:
        count = records["count"].to_numpy()
        sums = [np.bincount(codes, records[MEAN + column] * count, size) for column in columns]
        with np.errstate(invalid="ignore"):
            points = regions.flattened(
                np.column_stack(sums) / np.bincount(codes, count, size)[:, None]
            )
    if pairs or points is None:
        links = variable.find(
            [x for pair in pairs if labels.MISSING not in pair for x in pair]
        ).reshape(-1, 2)
        links = links[links[:, 0] != links[:, 1]]
    else:
        links = regions.nearby_pairs(points)
    if islands := [variable.levels[i] for i in np.setdiff1d(np.arange(size), links)]:
        message = (
            f'"{variable.name}": {quoted(islands)} have no neighbours, and lean on the population '
            "alone."
        )
        notes.append(Note("islands", message))
    return replace(variable, neighbours=links, coordinates=points)
