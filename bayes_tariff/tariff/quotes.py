"""Reading the rating variables of policies to be priced, against the levels that were fitted."""

from typing import Any

import numpy as np

from bayes_tariff.design.terms import Term, missing_factor
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Columns
from bayes_tariff.reading import labels
from bayes_tariff.rules.findings import Rule
from bayes_tariff.rules.inspection import Inspection
from bayes_tariff.rules.rows import Found
from bayes_tariff.rules.variables import Variable, with_missing_factors

_OUTSIDE = "outside the fitted range", "They take the relativity at the nearer end."
_BETWEEN = "between fitted values", "They take the relativity of the fitted value below."


def read_quotes(
    terms: list[Term], rows: Inspection, found: Found, new_as_base: bool, whose: str
) -> Columns:
    """`whose` says in a message which peril lacks a level, where the perils may differ."""
    variables = {variable.name: variable for term in terms for variable in term.variables}
    columns = {}
    for name, variable in variables.items():
        column = found[variable.column]
        if variable.numeric:
            columns[name] = _number(variable, rows, column, bool(missing_factor(terms, name)))
        elif not variable.missing_of:
            columns[name] = _level(variable, rows, column)
    columns = with_missing_factors(columns, variables.values())
    for term in terms:
        if rule := _on_new_levels(term, new_as_base, whose):
            new = term.codes(columns, len(rows.valid)) == term.size
            rows.flag(rule, new, found[term.variables[-1].column])
    return columns


def _number(variable: Variable, rows: Inspection, column: str, may_be_empty: bool) -> Array:
    x: Any = variable.read(rows, column)
    if not may_be_empty:
        remedy = "The fit had no such row, so it has no rate for them. Give each a value."
        empty = Rule("invalid_rows", f'column "{column}" is empty', remedy)
        rows.flag(empty, np.isnan(x) & rows.valid)
    if variable.span is not None:
        lowest, highest = variable.span
        beyond = np.maximum(lowest - x, x - highest)
        far = beyond > (highest - lowest) / 2
        near = (beyond > 0) & ~far & (not variable.is_offset)
        for where, is_far in ((near, False), (far, True)):
            what = f'column "{column}" is {"far " * is_far}outside the fitted range'
            outcome = f"The {'offset' if variable.is_offset else 'slope'} is carried on to them."
            rows.flag(Rule("unfitted_value", what, outcome, False, warning=is_far), where, column)
    return x


def _level(variable: Variable, rows: Inspection, column: str) -> Array:
    def note(where: Array, what: str, outcome: str) -> None:
        rule = Rule("unfitted_value", f'column "{column}" is {what}', outcome, False)
        rows.flag(rule, where, column)

    cells: Any = variable.read(rows, column)
    codes, positions = variable.find(cells.categories), variable.positions
    if variable.span is not None:  # it has knots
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


def _on_new_levels(term: Term, new_as_base: bool, whose: str) -> Rule | None:
    what = f'"{term.name}" has a level that was not fitted{whose}'
    if term.effect.pooled:
        price = "common slope" if term.numerics else "marginal premium"
        return Rule("new_level", what, f"They get the {price}, with a wider interval.", False)
    if len(term.variables) > 1:
        return None
    if new_as_base:
        return Rule("new_level", what, "They are priced at the base level.", False)
    remedy = (
        "A fixed factor has no relativity for them. Correct them, or choose the base level with "
        '--new-levels base (new_levels="base" in Python).'
    )
    return Rule("new_level", what, remedy)
