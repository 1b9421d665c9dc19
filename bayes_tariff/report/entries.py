"""The top of the sheet Quote: what is entered for a policy, and the level that it counts as."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.fitting.result import Result
from bayes_tariff.io.labels import MISSING, NEW_LEVEL, spell, value_of
from bayes_tariff.portfolio.variables import GIVEN, Variable, in_bands

Looks = dict[str, Any]


@dataclass(frozen=True)
class Cell:
    """Each formula also holds its value for the first policy shown, for plain viewers."""

    place: str
    value: Any


def variables_of(result: Result) -> tuple[dict[str, Variable], dict[tuple[str, str], str]]:
    """The rated variables by title, and the title of each peril's. Perils share those alike."""
    variables: dict[str, Variable] = {}
    titles = {}
    for name, peril in result.perils.items():
        for variable in (x for term in peril.rated.terms for x in term.variables):
            first = variables.setdefault(title := variable.name, variable)
            may_be_empty = {_may_be_empty(x, result) for x in (first, variable)}
            if first.levels != variable.levels or len(may_be_empty) > 1:
                variables[title := f"{variable.name} for {name}"] = variable
            titles[name, variable.name] = title
    return variables, titles


def _may_be_empty(variable: Variable, result: Result) -> bool:
    """Whether it is a number whose peril has a rate for an empty cell."""
    own = next(x.variables for x in result.perils.values() if variable in x.variables.values())
    return any(other.missing_of == variable.name for other in own.values())


def choices_of(variables: dict[str, Variable]) -> pd.DataFrame:
    """The sheet Levels: what may be entered for each variable, and the level that it gives."""
    rows: list[tuple[str, str, float, str | float]] = []
    for name, variable in variables.items():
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


def write_entries(
    sheet: Any, result: Result, variables: dict[str, Variable], choices: pd.DataFrame, looks: Looks
) -> tuple[dict[str, Cell], dict[str, Cell]]:
    """A row for each variable. Gives the entry for each column, and what each variable counts as.

    A column is entered once, also where several variables read it.
    """
    sheet.write_row("A1", ["variable", "enter here", "counts as"], looks["head"])
    entries: dict[str, Cell] = {}
    cells = {}
    for row, (title, variable) in enumerate(variables.items(), 2):
        own, is_first = choices[choices["variable"] == title], variable.column not in entries
        sheet.write_string(f"A{row}", variable.column if is_first else title)
        if is_first:
            readers = [x for x in variables.values() if x.column == variable.column]
            entries[variable.column] = _write_entry(sheet, f"B{row}", readers, own, looks)
        entry = entries[variable.column]
        value: float | str
        if variable.missing_of:
            empty = _is_empty(entry.place, variables[variable.missing_of])
            formula, value = f'IF({empty},"{MISSING}","{GIVEN}")', GIVEN
        elif variable.numeric:
            formula, value = _number(entry, variable, own, _may_be_empty(variable, result))
        else:
            formula, value = _level(entry, variable, own)
        sheet.write_formula(f"C{row}", f"={formula}", None, value)
        cells[title] = Cell(f"C{row}", value)
    return entries, cells


def _write_entry(
    sheet: Any, place: str, readers: list[Variable], own: pd.DataFrame, looks: Looks
) -> Cell:
    """It first shows the base level, or a typical number."""
    variable = next(x for x in readers if not x.missing_of)
    if variable.holds_numbers:
        number: float | str
        if bands := variable.settings.bands:
            lowest = bands[0] - 1 if variable.span is None else variable.span[0]
            number = dict(enumerate((lowest, *bands))).get(variable.base, "")
        else:
            number = float(f"{variable.as_in_column(np.array(variable.typical)):.12g}")
        sheet.write(place, number, looks["entry"])
        return Cell(place, number)
    value = [*variable.levels, *map(spell, variable.settings.values or ())][variable.base]
    sheet.write_string(place, value, looks["text entry"])
    if len(own):
        source = span("Levels", "B", own)
        sheet.data_validation(place, {"validate": "list", "source": source, "show_error": False})
    return Cell(place, value)


def _number(
    entry: Cell, variable: Variable, own: pd.DataFrame, may_be_empty: bool
) -> tuple[str, float]:
    origin = variable.settings.origin
    x, value = f"({entry.place}+0)", value_of(spell(entry.value))
    if variable.settings.values:
        x = _looked_up(entry.place, variable, own, "NA()")
        value = dict(zip(own["entry"], own["level"], strict=True)).get(spell(entry.value), np.nan)
    x = f"LN({x}/{origin or 1})" if variable.logged else f"{x}-({origin})"
    formula = f"IF({_is_empty(entry.place, variable)},{0 if may_be_empty else 'NA()'},{x})"
    with np.errstate(all="ignore"):
        shown = variable.from_column(np.array(value))
    return formula, float(shown) if np.isfinite(shown) else 0.0


def _level(entry: Cell, variable: Variable, own: pd.DataFrame) -> tuple[str, str]:
    cell, x = entry.place, value_of(spell(entry.value))
    if variable.settings.bands:
        formula = f'IF({_is_empty(cell, variable)},"{MISSING}",{_stepped(cell, own)})'
        return formula, in_bands(np.array([x]), variable.settings)[0]
    otherwise, value = f'"{NEW_LEVEL}"', NEW_LEVEL
    if variable.is_scale:
        steps = own.dropna()
        otherwise = _stepped(cell, steps)
        value = steps["level"].iloc[max((steps["from"] <= x).sum() - 1, 0)]
    (level,) = variable.find([spell(entry.value)])
    shown = variable.levels[level] if level >= 0 else value
    return _looked_up(cell, variable, own, otherwise), shown


def _looked_up(cell: str, variable: Variable, own: pd.DataFrame, otherwise: str) -> str:
    """MATCH would read * and ? in a level as wildcards."""
    entries = span("Levels", "B", own)
    typed = f'IF({_is_empty(cell, variable)},"{MISSING}",TRIM({cell}))'
    same = f"{entries},{typed}" if variable.case_sensitive else f"LOWER({entries}),LOWER({typed})"
    place = f"SUMPRODUCT(EXACT({same})*ROW({entries}))"
    return f"IF({place}=0,{otherwise},INDEX(Levels!$D:$D,{place}))"


def _is_empty(cell: str, variable: Variable) -> str:
    """A formula: whether the cell is empty, or holds a code that the spec says is missing."""
    codes = ["", *(spell(code).replace('"', '""') for code in variable.settings.missing or ())]
    return "OR({})".format(",".join(f'TRIM({cell})="{code}"' for code in codes))


def _stepped(cell: str, own: pd.DataFrame) -> str:
    starts = span("Levels", "C", own)
    return f"LOOKUP(MAX({cell}+0,MIN({starts})),{starts},{span('Levels', 'D', own)})"


def span(sheet: str, column: str, rows: pd.DataFrame) -> str:
    return f"{sheet}!${column}${rows.index[0] + 2}:${column}${rows.index[-1] + 2}"
