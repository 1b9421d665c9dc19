"""A rating variable's cells as numbers or labels: for a fit, or against what was fitted."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.io import labels
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.bands import in_bands
from bayes_tariff.portfolio.rows.amounts import ColumnsInFile
from bayes_tariff.portfolio.rows.findings import RowCheck, invalid
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.variables import LARGEST_OFFSET, Variable, with_missing_factors

_OUTSIDE = "outside the fitted range", "They take the relativity at the nearer end."
_BETWEEN = "between fitted values", "They take the relativity of the fitted value below."


def read_variable(variable: Variable, rows: Inspection, column: str) -> Array | pd.Categorical:
    """A numeric variable as numbers, with NaN where it is empty, and any other as labels."""
    cells = _cells_of(variable, rows, column)
    if isinstance(cells, pd.Categorical) and not variable.is_scale:
        rows.levels[variable.name] = cells
    return cells


def _cells_of(variable: Variable, rows: Inspection, column: str) -> Array | pd.Categorical:
    bands, values = variable.settings.bands, variable.settings.values
    codes = variable.settings.missing or ()
    is_fitted = bool(variable.levels) or variable.span is not None
    if (variable.holds_numbers or variable.is_scale) and not is_fitted:
        _check_codes(variable, rows, column)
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
    cells = rows.labels(column, variable.spellings.verbatim)
    if codes:
        is_code = rows.among(column, codes, variable.case_sensitive)
        if variable.is_scale:
            is_code |= rows.among_numbers(column, codes)
        places = np.where(is_code, -1, cells.codes)
        cells = labels.relabelled(places, [*cells.categories, labels.MISSING])
    if any(broken := [x[0] in "#E" and labels.is_broken(x) for x in cells.categories]):
        remedy = f"Mend the formula, or list the error in variables.{variable.source}.missing."
        rows.flag(
            invalid(column, "has an error of a sheet", remedy), np.take(broken, cells.codes), column
        )
    if variable.is_scale:
        return _as_numbers(cells, rows, column)
    if values is None:
        return cells
    return _from_origin(variable, _listed_values(variable, cells, rows, column), rows, column)


def _check_codes(variable: Variable, rows: Inspection, column: str) -> None:
    """Codes match by their value, so 1.000 that is copied from such a file would also match 1."""
    mark = rows.header.decimal or rows.header.decimals.get(column)
    for code in variable.settings.missing or () if mark == "," else ():
        if re.fullmatch(r"-?[1-9]\d{0,2}\.\d\d0", code):
            raise InputError(
                f'variables.{variable.source}.missing: "{code}" could be thousands or a fraction, '
                f'since "{column}" has decimal commas. Write it as {code.replace(".", "")} or as '
                f"{float(code):g}."
            )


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


def _listed_values(
    variable: Variable, cells: pd.Categorical, rows: Inspection, column: str
) -> Array:
    values = variable.settings.values or {}
    x = np.array([*values.values(), np.nan])[variable.of_values().find(cells.categories)][
        cells.codes
    ]
    remedy = f"List every level in variables.{variable.source}.values."
    unlisted = np.isnan(x) & ~labels.where(cells, labels.is_no_value)
    rows.flag(invalid(column, "has no number", remedy), unlisted, column)
    return x


def _many_numbers(
    rows: Inspection, column: str, codes: Sequence[str], most: int
) -> pd.Categorical | None:
    """If they are many, with the numbers themselves as categories: spelling each would be slow."""
    x = np.where(rows.among_numbers(column, codes), np.nan, rows.numbers(column))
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


def _as_numbers(cells: pd.Categorical, rows: Inspection, column: str) -> pd.Categorical:
    """With labels such as "50%" and "1 200" written as plain numbers."""
    values = np.full(len(cells.categories), np.nan)
    values[cells.codes] = rows.numbers(column)
    values[cells.categories == labels.MISSING] = np.nan
    rows.measure(column, "scale", values[cells.codes])
    names = [
        labels.spell(x) if np.isfinite(x) and x != labels.value_of(label) else label
        for label, x in zip(cells.categories, values, strict=True)
    ]
    return labels.relabelled(cells.codes, names)


def read_as_fitted(
    variables: Mapping[str, Variable], rows: Inspection, in_file: ColumnsInFile
) -> dict[str, Array]:
    """Each row's number or level. A new level is -1. A number that is not priced is an error."""
    may_be_empty, columns = {variable.missing_of for variable in variables.values()}, {}
    for name, variable in variables.items():
        if (seen := variable.positions if variable.span is None else variable.span) is not None:
            seen = variable.as_in_column(seen) if variable.numeric else seen
            rows.fitted[in_file[variable.column]] = np.fmin.reduce(seen), np.fmax.reduce(seen)
        if variable.numeric:
            columns[name] = _number(variable, rows, in_file[variable.column], name in may_be_empty)
        elif not variable.missing_of:
            columns[name] = _level(variable, rows, in_file[variable.column])
    return with_missing_factors(columns, variables.values())


def _number(variable: Variable, rows: Inspection, column: str, may_be_empty: bool) -> Array:
    x: Any = read_variable(variable, rows, column)
    if not may_be_empty:
        remedy = "The fit had no such row, so it has no rate for them. Give each a value."
        rows.flag(invalid(column, "is empty", remedy), np.isnan(x) & rows.valid)
    _check_range(variable, rows, column, ~np.isnan(x))
    if variable.span is not None:
        lowest, highest = variable.span
        outcome = f"The {'offset' if variable.is_offset else 'slope'} is carried on to them."
        check = _unfitted(column, "outside the fitted range", outcome)
        rows.flag(check, (x < lowest) | (x > highest), column)
    return x


def _level(variable: Variable, rows: Inspection, column: str) -> Array:
    cells: Any = read_variable(variable, rows, column)
    codes = variable.find(cells.categories)[cells.codes]
    if not (variable.holds_numbers or variable.is_scale):
        return codes
    x = np.where(cells == labels.MISSING, np.nan, rows.numbers(column))
    is_unfitted = (codes < 0) & np.isfinite(x)
    _check_range(variable, rows, column, np.isfinite(x), is_unfitted)
    if variable.span is not None:  # a factor has one only with knots
        outside = (x < variable.span[0]) | (x > variable.span[1])
        rows.flag(_unfitted(column, *_OUTSIDE), outside, column)
    elif variable.is_scale and variable.positions is not None:
        codes[is_unfitted] = np.searchsorted(variable.edges, x[is_unfitted], side="right")
        outside = (x < variable.positions[0]) | (x > np.nanmax(variable.positions))
        rows.flag(_unfitted(column, *_OUTSIDE), is_unfitted & outside, column)
        rows.flag(_unfitted(column, *_BETWEEN), is_unfitted & ~outside, column)
    return codes


def _unfitted(column: str, what: str, outcome: str) -> RowCheck:
    return RowCheck(Kind.UNFITTED_VALUE, f'column "{column}" is {what}', outcome, error=False)


def _check_range(
    variable: Variable,
    rows: Inspection,
    column: str,
    has_number: Array,
    is_unfitted: Array | bool = False,
) -> None:
    if not (priced := variable.priced_range):
        return
    x = np.where(has_number, rows.numbers(column), np.nan)
    remedy = (
        'Empty those that stand for "unknown". To price such values, select again '
        f"with ranges = {{ {variable.source} = [LOWEST, HIGHEST] }} under [tariff]."
    )
    what = (
        f'column "{column}" is too far from the fitted range (the tariff prices '
        f"{spell_short(priced.lowest)} to {spell_short(priced.highest)})"
    )
    check = RowCheck(Kind.OUTSIDE_TARIFF, what, remedy)
    rows.flag(check, (x < priced.lowest) | (x > priced.highest), column)
    what = f'column "{column}" is between fitted values whose rates are far apart'
    rows.flag(replace(check, what=what), priced.in_gap(x) & is_unfitted, column)


def spell_short(x: float) -> str:
    """The end of a range, without the digits that only a 32-bit float has."""
    return labels.spell(float(f"{x:.7g}"))


def refuse_look_alikes(variable: Variable, rows: Inspection, column: str, is_new: Array) -> None:
    """A cell that may be another spelling of a fitted level is never a new one."""
    if not is_new.any() or variable.holds_numbers:
        return
    what = f'column "{column}" is no fitted level, but is spelled much like one'
    remedy = "Spell each as the fit has it."
    is_like = rows.passing(column, is_new, variable.spellings.resembles)
    rows.flag(RowCheck(Kind.OUTSIDE_TARIFF, what, remedy), is_like, column)
