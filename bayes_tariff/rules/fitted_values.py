"""Reading rating variables against the levels and the ranges that were fitted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_tariff.kinds import Kind
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading import labels
from bayes_tariff.rules.findings import Rule, doubtful, invalid
from bayes_tariff.rules.inspection import Inspection
from bayes_tariff.rules.rows import Found
from bayes_tariff.rules.variable_cells import read_variable
from bayes_tariff.rules.variables import Variable, with_missing_factors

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
