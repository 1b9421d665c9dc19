"""A rating variable's cells under the rules, as numbers or as labels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.io import labels
from bayes_tariff.kinds import Kind
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.rows.amounts import Found
from bayes_tariff.portfolio.rows.findings import Rule, doubtful, invalid
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.variables import (
    LARGEST_OFFSET,
    Variable,
    in_bands,
    with_missing_factors,
)


def read_variable(variable: Variable, rows: Inspection, column: str) -> Array | pd.Categorical:
    """A numeric variable as numbers, with NaN where it is empty, and any other as labels."""
    cells = _cells_of(variable, rows, column)
    if isinstance(cells, pd.Categorical) and not variable.is_scale:
        rows.levels[variable.name] = cells
    return cells


def _cells_of(variable: Variable, rows: Inspection, column: str) -> Array | pd.Categorical:
    bands, values = variable.settings.bands, variable.settings.values
    codes = variable.settings.missing or ()
    if variable.holds_numbers:
        use = "banded" if bands else "numeric"
        remedy = (
            f'"{variable.source}" must be a number, as it is {use}. '
            f'If the text stands for "unknown", list it in variables.{variable.source}.missing.'
        )
        x = rows.number(column, remedy, may_be_empty=True, codes=codes)
        rows.measure(column, "bands" if bands else "log" if variable.logged else "scale", x)
        return in_bands(x, variable.settings) if bands else _from_origin(variable, x, rows, column)
    if variable.most_values and variable.is_scale and not variable.levels:
        many = _many_numbers(rows, column, codes, variable.most_values)
        if many is not None:
            return many
    found = rows.labels(column, variable.verbatim)
    if variable.levels and (behind := rows.header.padded.get(column)):
        found = _unpadded(variable, found, behind)
    if codes:
        places = np.where(rows.among(column, codes, variable.case_sensitive), -1, found.codes)
        found = labels.relabelled(places, [*found.categories, labels.MISSING])
    if any(broken := [x[0] in "#E" and labels.is_broken(x) for x in found.categories]):
        remedy = f"Mend the formula, or list the error in variables.{variable.source}.missing."
        rows.flag(
            invalid(column, "has an error of a sheet", remedy), np.take(broken, found.codes), column
        )
    if variable.is_scale:
        return _as_numbers(found, rows, column)
    if values is None:
        return found
    return _from_origin(variable, _listed_values(variable, found, rows, column), rows, column)


def _from_origin(variable: Variable, x: Array, rows: Inspection, column: str) -> Array:
    """As the model takes it: its log if the formula says so, and 0 at its origin."""

    def refuse(fault: str, remedy: str, where: Array) -> None:
        rows.flag(invalid(column, fault, remedy), where, column)

    if variable.logged:
        remedy = (
            f"log({variable.source}) needs numbers above 0. If such a value stands for "
            f'"unknown", list it in variables.{variable.source}.missing; or use '
            f"smooth({variable.source})."
        )
        if variable.is_offset:
            remedy = f"{variable.name} needs numbers above 0."
        refuse("is zero or negative", remedy, x <= 0)
    values = variable.from_column(np.where(x > 0, x, np.nan) if variable.logged else x)
    if variable.is_offset:
        refuse("is empty", f"{variable.name} must be known.", np.isnan(x) & rows.valid)
        if not variable.logged:
            remedy = f"An offset is on the log scale. A factor is offset(log({variable.source}))."
            refuse("is too large for an offset", remedy, np.abs(values) > LARGEST_OFFSET)
    return values


def _unpadded(variable: Variable, found: pd.Categorical, behind: dict[str, int]) -> pd.Categorical:
    """A cell that shows 0150 and holds 150 is that level, if the fit has no 0150."""
    shown = list(found.categories)
    held = [str(behind.get(name, name)) for name in shown]
    unpadded = (variable.find(shown) < 0) & (variable.find(held) >= 0)
    return labels.relabelled(found.codes, np.where(unpadded, held, shown).tolist())


def _listed_values(
    variable: Variable, found: pd.Categorical, rows: Inspection, column: str
) -> Array:
    values = variable.settings.values or {}
    listed = replace(variable, levels=tuple(values), as_codes=labels.are_codes(values))
    x = np.array([*values.values(), np.nan])[listed.find(found.categories)][found.codes]
    remedy = f"List every level in variables.{variable.source}.values."
    unlisted = np.isnan(x) & ~labels.where(found, labels.is_no_value)
    rows.flag(invalid(column, "has no number", remedy), unlisted, column)
    return x


def _many_numbers(
    rows: Inspection, column: str, codes: Sequence[str], most: int
) -> pd.Categorical | None:
    """If they are many, with the numbers themselves as categories: spelling each would be slow."""
    x = rows.numbers(column)
    x = np.where(np.isin(x, [labels.value_of(code) for code in codes]), np.nan, x)
    is_number = np.isfinite(x)
    place, values = pd.factorize(np.where(is_number, x, np.nan))
    if len(values) <= most:
        return None
    rows.measure(column, "scale", x)
    others = labels.to_labels(rows.cells(column)[~is_number])
    coded = {labels.key(code) for code in codes}
    names = [labels.MISSING if labels.key(name) in coded else name for name in others.categories]
    place[~is_number] = len(values) + others.codes.astype(int)
    return labels.relabelled(place, [*values.tolist(), *names])


def _as_numbers(found: pd.Categorical, rows: Inspection, column: str) -> pd.Categorical:
    """With labels such as "50%" and "1 200" written as plain numbers."""
    values = np.full(len(found.categories), np.nan)
    values[found.codes] = rows.numbers(column)
    values[found.categories == labels.MISSING] = np.nan
    rows.measure(column, "scale", values[found.codes])
    names = [
        labels.spell(x) if np.isfinite(x) and x != labels.value_of(label) else label
        for label, x in zip(found.categories, values, strict=True)
    ]
    return labels.relabelled(found.codes, names)


# Reading rating variables against the levels and the ranges that were fitted.


_OUTSIDE = "outside the fitted range", "They take the relativity at the nearer end."
_BETWEEN = "between fitted values", "They take the relativity of the fitted value below."


def read_as_fitted(
    variables: Mapping[str, Variable], rows: Inspection, found: Found
) -> dict[str, Array]:
    """Each row's number or level. A level that was not fitted is -1."""
    may_be_empty, columns = {variable.missing_of for variable in variables.values()}, {}
    for name, variable in variables.items():
        if (seen := variable.positions if variable.span is None else variable.span) is not None:
            seen = variable.as_in_column(seen) if variable.numeric else seen
            rows.fitted[found[variable.column]] = np.fmin.reduce(seen), np.fmax.reduce(seen)
        if variable.numeric:
            columns[name] = _number(variable, rows, found[variable.column], name in may_be_empty)
        elif not variable.missing_of:
            columns[name] = _level(variable, rows, found[variable.column])
    return with_missing_factors(columns, variables.values())


def _number(variable: Variable, rows: Inspection, column: str, may_be_empty: bool) -> Array:
    x: Any = read_variable(variable, rows, column)
    if not may_be_empty:
        remedy = "The fit had no such row, so it has no rate for them. Give each a value."
        rows.flag(invalid(column, "is empty", remedy), np.isnan(x) & rows.valid)
    if variable.span is not None:
        lowest, highest = variable.span
        beyond = np.maximum(lowest - x, x - highest)
        far = beyond > (highest - lowest) / 2
        wild = (beyond > 2 * (highest - lowest) + 5) & (not variable.is_offset)
        remedy = 'The slope would be carried on. If it stands for "unknown", empty those cells.'
        what = f'column "{column}" is far from the fitted range'
        rows.flag(doubtful(Kind.FAR_VALUE, what, remedy, column=column), wild, column)
        near = (beyond > 0) & ~far & (not variable.is_offset)
        outcome = f"The {'offset' if variable.is_offset else 'slope'} is carried on to them."
        for where, side, warning in ((near, "outside", False), (far & ~wild, "far outside", True)):
            what = f'column "{column}" is {side} the fitted range'
            rule = Rule(Kind.UNFITTED_VALUE, what, outcome, error=False, warning=warning)
            rows.flag(rule, where, column)
    return x


def _level(variable: Variable, rows: Inspection, column: str) -> Array:
    def note(where: Array, what: str, outcome: str) -> None:
        rule = Rule(Kind.UNFITTED_VALUE, f'column "{column}" is {what}', outcome, error=False)
        rows.flag(rule, where, column)

    cells: Any = read_variable(variable, rows, column)
    codes, positions = variable.find(cells.categories), variable.positions
    if variable.span is not None:  # a factor has one only with knots
        x = np.where(cells == labels.MISSING, np.nan, rows.numbers(column))
        note((x < variable.span[0]) | (x > variable.span[1]), *_OUTSIDE)
    elif positions is not None and variable.is_scale:
        positions = positions[~np.isnan(positions)]
        value = np.array([labels.value_of(label) for label in cells.categories])
        unfitted = (codes < 0) & ~np.isnan(value)
        below = np.searchsorted(positions, value[unfitted], side="right") - 1
        codes[unfitted] = np.maximum(below, 0)
        outside = (value < positions[0]) | (value > positions[-1])
        note((unfitted & outside)[cells.codes], *_OUTSIDE)
        note((unfitted & ~outside)[cells.codes], *_BETWEEN)
    return codes[cells.codes]
