"""The sheet that prices one policy by live formulas, from the sheets Rates and Levels."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.design.terms import Term
from bayes_tariff.reading.labels import MISSING, NEW_LEVEL, spell
from bayes_tariff.rules.rows import IN_A_YEAR
from bayes_tariff.rules.variables import GIVEN, Variable
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.tariff.result import Result

Looks = dict[str, Any]


def choices_of(result: Result) -> pd.DataFrame:
    """The sheet Levels: what may be entered for each variable, and the level that it gives."""
    rows: list[tuple[str, str, float, str | float]] = []
    for name, variable in _variables(result).items():
        settings = variable.settings
        if variable.missing_of:
            continue
        if settings.bands:
            starts = zip((-1e307, *settings.bands), variable.levels, strict=False)
            rows += [(name, "", start, level) for start, level in starts]
            continue
        rows += [(name, spell(k), np.nan, x) for k, x in (settings.values or {}).items()]
        starts_at = variable.positions if variable.is_scale else None
        for i, level in enumerate(variable.levels):
            rows.append((name, level, np.nan if starts_at is None else starts_at[i], level))
        own = {variable.key(level) for level in variable.levels}
        members = [x for group in (settings.merge or {}).values() for x in group]
        for member, level in zip(members, variable.find(members), strict=True):
            if level >= 0 and variable.key(member) not in own:
                rows.append((name, spell(member), np.nan, variable.levels[level]))
    return pd.DataFrame(rows, columns=["variable", "entry", "from", "level"])


def write_quote(sheet: Any, result: Result, choices: pd.DataFrame, looks: Looks) -> None:
    """Each formula also holds its value for a policy at the base levels, for plain viewers."""
    variables, rates = _variables(result), result.tables["rates"]
    sheet.set_column(0, 3, 22)
    sheet.write_row("A1", ["variable", "enter here", "counts as"], looks["head"])
    cells, shown = {}, {}
    for row, (name, variable) in enumerate(variables.items(), 2):
        cells[name] = f"C{row}"
        if variable.missing_of:
            entry = f"B{2 + list(variables).index(variable.missing_of)}"
            empty = _is_empty(entry, variables[variable.missing_of])
            sheet.write_string(f"A{row}", name)
            sheet.write_formula(f"C{row}", f'=IF({empty},"{MISSING}","{GIVEN}")', None, GIVEN)
            shown[name] = GIVEN
            continue
        may_be_empty = any(other.missing_of == name for other in variables.values())
        own = choices[choices["variable"] == name]
        shown[name] = _entry(sheet, row, variable, own, looks, may_be_empty)
    weight = len(variables) + 2
    weight_name = KEY_RATIOS[result.summary["priced"]].weight
    sheet.write_string(f"A{weight}", weight_name)
    unit = result.spec.data.exposure_unit if weight_name == "exposure" else None
    in_a_year = IN_A_YEAR[unit] if unit else 1
    sheet.write_number(f"B{weight}", in_a_year, looks["entry"])
    sheet.write_string(f"C{weight}", unit or "")

    top, total = weight + 3, rates["rate"].iloc[0]
    sheet.write_row(f"A{top - 1}", ["factor", "level", "rate", "multiplier"], looks["head"])
    sheet.write_string(f"A{top}", "base rate")
    sheet.write_formula(f"D{top}", "=Rates!C2", looks["ratio"], total)
    row = top
    for row, term in enumerate(result.priced.terms, top + 1):
        own = rates.iloc[1:][rates["factor"].iloc[1:] == term.name]
        total *= _factor(sheet, row, term, own, cells, shown, looks)
    product = f"PRODUCT(D{top}:D{row})"
    if result.priced.family.link_name == "logit":
        product, total = f"{product}/(1+{product})", total / (1 + total)
    sheet.write_row(f"A{row + 1}", ["premium", "", ""], looks["result"])
    years = f"B{weight}/{in_a_year}" if unit else f"B{weight}"
    sheet.write_formula(f"D{row + 1}", f"={product}*{years}", looks["result"], total)


def _variables(result: Result) -> dict[str, Variable]:
    return {v.name: v for term in result.priced.terms for v in term.variables}


def _span(sheet: str, column: str, rows: pd.DataFrame) -> str:
    return f"{sheet}!${column}${rows.index[0] + 2}:${column}${rows.index[-1] + 2}"


def _entry(
    sheet: Any, row: int, variable: Variable, own: pd.DataFrame, looks: Looks, may_be_empty: bool
) -> Any:
    """Write the cell that the user fills in, and the level or number that it counts as."""
    cell, settings = f"B{row}", variable.settings
    empty = _is_empty(cell, variable)
    shown: str | float
    sheet.write_string(f"A{row}", variable.column)
    if settings.bands:
        shown = variable.levels[variable.base]
        starts = dict(zip(variable.levels, (settings.bands[0] - 1, *settings.bands), strict=False))
        sheet.write(cell, starts.get(shown), looks["entry"])
        found = f'IF({empty},"{MISSING}",{_stepped(cell, own)})'
    elif variable.holds_numbers:
        shown = variable.typical
        sheet.write_number(cell, shown + settings.origin, looks["entry"])
        found = f"IF(ISNUMBER({cell}),{cell}-({settings.origin}),NA())"
    else:
        entries, (_, entry, _, shown) = _span("Levels", "B", own), own.iloc[variable.base]
        sheet.write_string(cell, entry, looks["text entry"])
        sheet.data_validation(cell, {"validate": "list", "source": entries, "show_error": False})
        # MATCH would read * and ? in a level as wildcards.
        typed = f'IF({empty},"{MISSING}",TRIM({cell}))'
        same = (
            f"{entries},{typed}" if variable.case_sensitive else f"LOWER({entries}),LOWER({typed})"
        )
        place = f"SUMPRODUCT(EXACT({same})*ROW({entries}))"
        otherwise = _stepped(cell, own.dropna()) if variable.is_scale else f'"{NEW_LEVEL}"'
        found = f"IF({place}=0,{otherwise},INDEX(Levels!$D:$D,{place}))"
    if may_be_empty:
        found = f"IF({empty},0,{found})"
    sheet.write_formula(f"C{row}", f"={found}", None, shown)
    return shown


def _is_empty(cell: str, variable: Variable) -> str:
    """A formula: whether the cell is empty, or holds a code that the spec says is missing."""
    codes = ["", *(spell(code).replace('"', '""') for code in variable.settings.missing or ())]
    return "OR({})".format(",".join(f'TRIM({cell})="{code}"' for code in codes))


def _stepped(cell: str, own: pd.DataFrame) -> str:
    starts = _span("Levels", "C", own)
    return f"LOOKUP(MAX({cell}+0,MIN({starts})),{starts},{_span('Levels', 'D', own)})"


def _factor(
    sheet: Any,
    row: int,
    term: Term,
    own: pd.DataFrame,
    cells: dict[str, str],
    shown: dict[str, Any],
    looks: Looks,
) -> float:
    """Write one term's rate and multiplier, and return the multiplier as it first shows."""
    label = ":".join(shown[factor.name] for factor in term.factors)
    rate = own["rate"][own["level"] == label].tolist() or own["rate"].tolist()[-1:]
    found = last = f"Rates!$C${own.index[-1] + 2}"
    sheet.write_string(f"A{row}", term.name)
    if term.factors:
        joined = '&":"&'.join(cells[factor.name] for factor in term.factors)
        sheet.write_formula(f"B{row}", f"={joined}", None, label)
        match = f"SUMPRODUCT(EXACT({_span('Rates', 'B', own)},B{row})*{_span('Rates', 'C', own)})"
        new = last if own["level"].iloc[-1] == NEW_LEVEL else "NA()"
        found = f"IF({match}=0,{new},{match})"
    sheet.write_formula(f"C{row}", f"={found}", looks["ratio"], rate[0])
    power = "*".join(cells[name] for name in term.numerics) or "1"
    multiplier = rate[0] ** math.prod(shown[name] for name in term.numerics)
    sheet.write_formula(f"D{row}", f"=C{row}^({power})", looks["ratio"], multiplier)
    return multiplier
