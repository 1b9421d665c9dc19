"""The sheet that prices one policy by live formulas, from the sheets Rates and Levels."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.fitting.rates import with_charges
from bayes_tariff.fitting.result import Peril, Result
from bayes_tariff.io.labels import NEW_LEVEL
from bayes_tariff.model.terms import Term
from bayes_tariff.portfolio.rows.amounts import IN_A_YEAR, YES
from bayes_tariff.report.entries import (
    Cell,
    Looks,
    choices_of,
    span,
    variables_of,
    write_entries,
)
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import SOLE, cover_of


def write_quote(sheet: Any, result: Result, looks: Looks) -> pd.DataFrame:
    """Returns the table that the sheet Levels must hold."""
    (variables, titles), rates = variables_of(result), result.tables["rates"]
    choices = choices_of(variables)
    sheet.set_column(0, 3, 22)
    entries, cells = write_entries(sheet, result, variables, choices, looks)
    row, covers = len(variables) + 2, {x: cover_of(result.spec, x) for x in result.perils}
    for column in dict.fromkeys(x for x in covers.values() if x and x not in entries):
        sheet.write_string(f"A{row}", column)
        sheet.write_number(f"B{row}", 1, looks["entry"])
        sheet.write_string(f"C{row}", "0 for no cover")
        entries[column], row = Cell(f"B{row}", 1), row + 1
    weight, row = _write_weight(sheet, row, result, looks), row + 2
    settings, premiums = result.spec.tariff, []
    charges = {x: own for x in ("min_premium", "fee") if (own := getattr(settings, x))}
    for name, peril in result.perils.items():
        own = {x: cells[title] for (whose, x), title in titles.items() if whose == name}
        table = rates[rates["peril"] == name] if name else rates
        row, (rate, value) = _write_factors(sheet, row, peril, table, own, looks)
        formula = f"{rate}*{weight}"
        if cover := covers[name]:
            formula = f"IF({_is_covered(entries[cover].place)},{formula},0)"
        title = f"premium_{name}" if name else "by the table" if charges else "premium"
        _write_result(sheet, row, title, formula, value, looks)
        premiums.append(Cell(f"D{row}", value))
        row += 2
    formula, total = "+".join(x.place for x in premiums), sum(x.value for x in premiums)
    if charges:
        formula = _write_charges(sheet, row, charges, formula, weight, looks)
        row, total = row + len(charges), float(with_charges(np.array(total), settings))
    if charges or SOLE not in result.perils:
        _write_result(sheet, row, "premium", formula, total, looks)
    return choices


def _write_charges(
    sheet: Any, top: int, charges: dict[str, float], by_table: str, weight: str, looks: Looks
) -> str:
    """A row for each. Gives the premium's formula."""
    formula = by_table
    for row, (name, value) in enumerate(charges.items(), top):
        sheet.write_string(f"A{row}", name)
        sheet.write_number(f"C{row}", value, looks["ratio"])
        sheet.write_formula(f"D{row}", f"=C{row}*{weight}", looks["ratio"], value)
        formula = f"{formula}+D{row}" if name == "fee" else f"MAX({formula},D{row})"
    return f"IF({by_table}>0,{formula},0)"


def _write_weight(sheet: Any, row: int, result: Result, looks: Looks) -> str:
    name = KEY_RATIOS[result.summary["priced"]].weight
    unit = result.spec.data.exposure_unit if name == "exposure" else None
    in_a_year = IN_A_YEAR[unit] if unit else 1
    sheet.write_string(f"A{row}", name)
    sheet.write_number(f"B{row}", in_a_year, looks["entry"])
    sheet.write_string(f"C{row}", unit or "")
    return f"B{row}/{in_a_year}" if unit else f"B{row}"


def _is_covered(cell: str) -> str:
    words = ",".join(f'LOWER(TRIM({cell}))="{word}"' for word in sorted(YES))
    return f"OR(IFERROR({cell}+0>0,FALSE),{words})"


def _write_result(
    sheet: Any, row: int, title: str, formula: str, value: float, looks: Looks
) -> None:
    sheet.write_row(f"A{row}", [title, "", ""], looks["result"])
    sheet.write_formula(f"D{row}", f"={formula}", looks["result"], value)


def _write_factors(
    sheet: Any, row: int, peril: Peril, rates: pd.DataFrame, cells: dict[str, Cell], looks: Looks
) -> tuple[int, tuple[str, float]]:
    """Gives the next free row, and the peril's rate as a formula with its value."""
    sheet.write_string(f"A{row}", peril.name or "factor", looks["head"])
    sheet.write_row(f"B{row}", ["level", "rate", "multiplier"], looks["head"])
    top, value = row + 1, rates["rate"].iloc[0]
    sheet.write_string(f"A{top}", "base rate")
    sheet.write_formula(f"D{top}", f"={_rate_at(rates.iloc[:1])}", looks["ratio"], value)
    for row, term in enumerate(peril.rated.terms, top + 1):
        own = rates.iloc[1:][rates["factor"].iloc[1:] == term.name]
        value *= _write_factor(sheet, row, term, own, cells, looks)
    last = top + len(peril.rated.terms)
    product = f"PRODUCT(D{top}:D{last})"
    if peril.rated.family.link_name == "logit":
        product, value = f"{product}/(1+{product})", value / (1 + value)
    return last + 1, (product, value)


def _letter(rates: pd.DataFrame, column: str) -> str:
    return chr(ord("A") + list(rates).index(column))


def _rate_at(rates: pd.DataFrame) -> str:
    """The cell with the last of these rates."""
    return f"Rates!${_letter(rates, 'rate')}${rates.index[-1] + 2}"


def _write_factor(
    sheet: Any, row: int, term: Term, own: pd.DataFrame, cells: dict[str, Cell], looks: Looks
) -> float:
    """Write one term's rate and multiplier, and return the multiplier as it first shows."""
    levels, numbers = [cells[x.name] for x in term.factors], [cells[x] for x in term.numerics]
    label = ":".join(cell.value for cell in levels)
    rate = own["rate"][own["level"] == label].tolist() or own["rate"].tolist()[-1:]
    found = last = _rate_at(own)
    sheet.write_string(f"A{row}", term.name)
    if levels:
        sheet.write_formula(f"B{row}", "=" + '&":"&'.join(x.place for x in levels), None, label)
        names, values = (span("Rates", _letter(own, x), own) for x in ("level", "rate"))
        match = f"SUMPRODUCT(EXACT({names},B{row})*{values})"
        new = last if own["level"].iloc[-1] == NEW_LEVEL else "NA()"
        found = f"IF({match}=0,{new},{match})"
    sheet.write_formula(f"C{row}", f"={found}", looks["ratio"], rate[0])
    power = "*".join(cell.place for cell in numbers) or "1"
    multiplier = rate[0] ** math.prod(cell.value for cell in numbers)
    sheet.write_formula(f"D{row}", f"=C{row}^({power})", looks["ratio"], multiplier)
    return multiplier
