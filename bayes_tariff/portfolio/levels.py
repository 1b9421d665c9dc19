"""A factor's levels: which cells are one, their order, and where each lies on a scale."""

import re
from difflib import get_close_matches

import numpy as np
import pandas as pd

from bayes_tariff.io import labels
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, doubt, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.bands import band_labels
from bayes_tariff.portfolio.rows.findings import note_on
from bayes_tariff.portfolio.variables import Variable


def with_codes_as_missing(variable: Variable, cells: pd.Categorical) -> pd.Categorical:
    """#N/A is always missing. So are NA and its like in an order that does not list them."""
    settings = variable.settings
    named = {variable.key(x) for x in (*(settings.order or ()), *variable.merged())}
    if settings.base is not None:
        named.add(variable.key(settings.base))
    is_code = labels.is_no_value if variable.ordered else labels.is_not_found
    names = [
        labels.MISSING if is_code(x) and variable.key(x) not in named else x
        for x in cells.categories
    ]
    as_they_are = settings.bands or names == list(cells.categories)
    return cells if as_they_are else labels.relabelled(cells.codes, names)


def levels_of(
    variable: Variable, cells: pd.Categorical, records: pd.DataFrame, regions: list[str]
) -> tuple[list[str], list[Note]]:
    """In order. `regions` are those of a file of neighbours, which are levels with no rows too."""
    spellings = _spellings(variable, cells, records["exposure"].to_numpy())
    if not (variable.settings.bands or variable.ordered) and list(spellings) == [labels.MISSING]:
        cause = f'"{variable.name}" is empty on every row'
        return [labels.MISSING], [doubt(Kind.UNUSED, cause, "Fill it, or take it out.")]
    if variable.settings.bands:
        missing = [labels.MISSING] if labels.MISSING in spellings else []
        cause = f'every row is in one band of "{variable.name}"'
        unused = doubt(
            Kind.UNIT_SLIP,
            cause,
            "Give the bands in the unit of the column. That of a length of time is years.",
            column=variable.column,
        )
        bands = band_labels(variable.settings)
        is_one = len(bands) > 2 and set(cells.unique()) - set(missing) in ({bands[0]}, {bands[-1]})
        return bands + missing, [unused] * is_one
    merged = variable.merged()
    names = {variable.key(x): x for x in regions if x != labels.MISSING}
    names |= {key: written[0] for key, written in spellings.items()}
    groups = {variable.key(group): group for key, group in merged.items() if key in names}
    names = {key: label for key, label in names.items() if key not in merged} | groups
    notes = _on_spellings(variable, spellings, cells, records)
    if absent := [key for key in merged if key not in spellings]:
        cause = f"variables.{variable.name}.merge lists {quoted(absent)}, which no row has"
        unmerged = [key for key in spellings if key not in merged and not re.search(r"\d", key)]
        meant = [x for key in absent for x in get_close_matches(key, unmerged, 1, 0.85)]
        remedy = f"Did you mean {quoted(meant)}?" if meant else "Check the spelling."
        notes.append(
            doubt(Kind.UNUSED, cause, remedy) if meant else Note(Kind.MERGE, cause, remedy=remedy)
        )
    return _in_order(variable, names), notes


def _spellings(variable: Variable, cells: pd.Categorical, exposure: Array) -> dict[str, list[str]]:
    """The labels of each key. The one with most exposure comes first, and names the level."""
    size = len(cells.categories)
    totals = np.bincount(cells.codes, exposure, size)
    used = np.flatnonzero(np.bincount(cells.codes, minlength=size))
    spellings: dict[str, list[str]] = {}
    for _, label in sorted(zip(-totals[used], cells.categories.to_numpy()[used], strict=True)):
        spellings.setdefault(variable.key(label), []).append(label)
    return spellings


def _on_spellings(
    variable: Variable,
    spellings: dict[str, list[str]],
    cells: pd.Categorical,
    records: pd.DataFrame,
) -> list[Note]:
    if not (varied := [variants for variants in spellings.values() if len(variants) > 1]):
        return []
    rows = records[cells.isin([label for variants in varied for label in variants[1:]])]
    message = (
        f'"{variable.name}": {"; ".join(map(quoted, varied[:3]))} count as one level. '
        "If case matters, set case_sensitive = true under [data]."
    )
    return [note_on(Kind.SPELLINGS, message, rows["count"].sum(), rows)]


def _in_order(variable: Variable, names: dict[str, str]) -> list[str]:
    """`names` has each level by its key."""
    settings = variable.settings
    if settings.order:
        ordered = {variable.key(label): labels.spell(label) for label in settings.order}
        if labels.MISSING in names:
            ordered.setdefault(labels.MISSING, labels.MISSING)
        if unlisted := [label for key, label in names.items() if key not in ordered]:
            raise InputError(
                f"variables.{variable.name}.order leaves out {quoted(unlisted)}. List every level."
            )
        return list(ordered.values())
    # A merged level stands where its first member would.
    leader = {
        group: min(members, key=labels.natural_order)
        for group, members in (settings.merge or {}).items()
        if members
    }
    return sorted(names.values(), key=lambda x: labels.natural_order(leader.get(x) or x))


def on_look_alikes(variable: Variable) -> list[Note]:
    """Levels that may be two spellings of one."""
    name, known, said = variable.name, set(map(variable.key, variable.levels)), []
    if variable.as_codes:
        said.append("codes that differ only in their last zeros, as 1.1 and 1.10 do")
    if slips := [x for x in variable.levels if x[-1] in ".,;:" and variable.key(x[:-1]) in known]:
        said.append(f"{quoted(slips)} both with and without the last sign")
    if padded := [x for x in variable.levels if re.fullmatch(r"0+\d+", x) and str(int(x)) in known]:
        said.append(f"{quoted(padded)} both with and without leading zeros")
    remedy = f"They are different levels. If they are one, list them in variables.{name}.merge."
    return [Note(Kind.SPELLINGS, f'"{name}" has {what}. {remedy}', True) for what in said]


def positions_of(variable: Variable) -> Array:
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
