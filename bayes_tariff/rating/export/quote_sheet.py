"""The workbook's sheet Quote, which prices one policy by live formulas from Rates and Levels.

Each formula also holds its value for the policy that is first shown, for plain viewers. An entry
that the tariff cannot price gives #N/A.
"""

import bisect
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_tariff.io.labels import MISSING, NEW_LEVEL, spell
from bayes_tariff.model.terms import Term
from bayes_tariff.portfolio.rows.amounts import IN_A_YEAR
from bayes_tariff.portfolio.spellings import SEPARATORS, plain_number
from bayes_tariff.portfolio.variables import GIVEN, Variable
from bayes_tariff.rating.export import cell_rules
from bayes_tariff.rating.export.cell_rules import KEPT, CellRule, Value
from bayes_tariff.rating.rate_table import PER_UNIT, RENEWAL, Charges, PerilTable, RateTable

_LEVELS = ["variable", "entry", "from", "level", "number", "look alike"]  # columns A to F
_FAR = 1e307


class Cell(NamedTuple):
    place: str
    value: Any


class QuoteSheet:
    """`rates` is the sheet Rates. `levels` is what the sheet Levels must then hold."""

    def __init__(self, sheet: Any, looks: dict[str, Any], table: RateTable, rates: pd.DataFrame):
        self._sheet, self._looks, self._table, self._rates = sheet, looks, table, rates
        self._row, self._levels = 2, list[dict[str, Any]]()
        self._entries: dict[str, Cell] = {}  # by column
        self._counted: list[tuple[CellRule, Cell]] = []

        sheet.set_column(0, 5, 22)
        sheet.write_row("A1", ["variable", "enter here", "counts as"], looks["head"])
        sheet.write_row("E1", ["as text", "as a number"], looks["head"])
        cells = [self._variables(peril) for peril in table.perils]
        covers = [self._cover(peril) for peril in table.perils]
        are_kept = [
            self._read(name, name, rule, spell(values[0])).place
            for (name, values), rule in zip(
                table.reading.priced_only.items(), cell_rules.filter_rules(table), strict=True
            )
        ]
        weight = "*".join([self._weight(), *(f'({place}="{KEPT}")' for place in are_kept)])
        parts = zip(table.perils, cells, covers, strict=True)
        current = self._todays_premium() if table.reading.spec.tariff.on_todays_premium else None
        premium = self._total([self._peril(*part, weight) for part in parts], weight)
        if current:
            self._renewal(premium, current)

    @property
    def levels(self) -> pd.DataFrame:
        return pd.DataFrame(self._levels, columns=_LEVELS, dtype=object)

    def _variables(self, peril: PerilTable) -> dict[str, Cell]:
        rules, cells = (
            cell_rules.variable_rules(self._table, peril, self._table.short_names(peril)),
            {},
        )
        for name, variable in sorted(peril.variables.items(), key=lambda x: bool(x[1].missing_of)):
            is_taken = any(row["variable"] == name for row in self._levels)
            title = f"{name} for {peril.name}" if is_taken else name
            cells[name] = self._read(variable.column, title, rules[name], _usual(variable))
        return cells

    def _cover(self, peril: PerilTable) -> Cell | None:
        if not peril.cover:
            return None
        return self._read(
            peril.cover, peril.cover, cell_rules.cover_rule(self._table, peril.cover), 1
        )

    def _weight(self) -> str:
        table, row = self._table, self._next_row()
        exposure = table.weight == "exposure"
        unit = table.reading.spec.data.exposure_unit if exposure else None
        most = (table.reading.most_exposure if exposure else None) or _FAR
        years = f"B{row}/{IN_A_YEAR[unit]}" if unit else f"B{row}+0"
        self._sheet.write_string(f"A{row}", table.weight)
        self._sheet.write_number(f"B{row}", IN_A_YEAR.get(unit or "", 1), self._looks["entry"])
        formula = f'=IF(AND(B{row}<>"",{years}>=0,{years}<={most!r}),{years},NA())'
        self._sheet.write_formula(f"C{row}", formula, None, 1)
        self._sheet.write_string(f"D{row}", f"entered in {unit}" if unit else "")
        return f"C{row}"

    def _read(self, column: str, title: str, rule: CellRule, usual: str | float) -> Cell:
        """What an entry counts as. A column is entered once, and equal rules share a cell."""
        if same := [cell for other, cell in self._counted if other == rule]:
            return same[0]
        row, sheet = self._next_row(), self._sheet
        is_first = column not in self._entries
        sheet.write_string(f"A{row}", column if is_first else f"{title} (as above)")
        entry = self._entries.setdefault(column, Cell(f"B{row}", usual))
        shown, number = spell(entry.value), plain_number(spell(entry.value))
        sheet.write_formula(f"E{row}", f"={_as_text(entry.place)}", None, shown)
        formula = f"={_as_number(entry.place, f'E{row}')}"
        sheet.write_formula(f"F{row}", formula, None, number if math.isfinite(number) else "")

        first = len(self._levels) + 2
        formula = self._by_rule(title, rule, f"E{row}", f"F{row}")
        if is_first and isinstance(usual, str):
            sheet.write_string(entry.place, usual, self._looks["text entry"])
            priced = sum(level is not None for level in rule.listed.values())  # which come first
            source = f"=Levels!$B${first}:$B${first + priced - 1}"
            sheet.data_validation(
                entry.place, {"validate": "list", "source": source, "show_error": False}
            )
        elif is_first:
            sheet.write_number(entry.place, usual, self._looks["entry"])
        cell = Cell(f"C{row}", _first_value(rule, shown, number))
        sheet.write_formula(cell.place, f"={formula}", None, cell.value)
        self._counted.append((rule, cell))
        return cell

    def _by_rule(self, title: str, rule: CellRule, text: str, x: str) -> str:
        """The rule's lists go into the sheet Levels, where an empty level means no premium."""
        fold = "{}" if rule.case_sensitive else "LOWER({})"

        def among(span: str, same: str, otherwise: str) -> str:
            """MATCH would read * and ? in a level as wildcards."""
            if not span:
                return otherwise
            place = f"SUMPRODUCT(MAX(({same.format(span)})*ROW({span})))"
            return f"IF({place}=0,{otherwise},{_level_at(place)})"

        is_text = f"EXACT({fold},{fold.format(text)})"
        listed = sorted(rule.listed.items(), key=lambda x: (x[1] is None, x[0] != x[1]))
        texts = self._listed(title, "entry", ((cell or MISSING, y) for cell, y in listed))
        numbers = self._listed(title, "number", rule.numbers.items())
        rest = {"missing": f'"{GIVEN}"', "scale": "NA()", "labels": f'"{NEW_LEVEL}"'}.get(rule.kind)
        if rule.look_alikes or rule.digits_look_alike:
            letters = _without(text, SEPARATORS, "")
            is_like = f"ISNUMBER({_as_number(chr(34) * 2, letters)})"
            if span := self._listed(title, "look alike", ((x, None) for x in rule.look_alikes)):
                is_like = f"SUMPRODUCT(--EXACT({fold.format(span)},{fold.format(letters)}))>0"
            tests = [f"AND(NOT(ISNUMBER({x})),{is_like})"]
            if rule.has_thousands:
                whole = f'IF(LEFT(RIGHT("    "&{text},4))=".",ROUND(1000*N({x}),0),0)'
                tests.append(f"AND(N({x})>=1,SUMPRODUCT(--({numbers}={whole}))*{whole}>0)")
            if rule.accents_look_alike:
                each_letter = f'MID({letters},ROW(Levels!$A$1:$A$255),1)&" "'
                tests.append(f"SUMPRODUCT(--(_xlfn.UNICODE({each_letter})>126))>0")
            rest = f"IF(OR({','.join(tests)}),NA(),{rest})"
        if rest is None:
            value = f"LN({x}/{rule.origin!r})" if rule.log else f"{x}-({rule.origin!r})"
            if span := self._listed(
                title, "from", zip((-_FAR, *rule.edges), rule.levels, strict=False)
            ):
                value = _level_at(f"ROW(INDEX({span},MATCH({x},{span},1)))")
            lowest, highest = max(rule.lowest, -_FAR), min(rule.highest, _FAR)
            rest = f"IF(AND(ISNUMBER({x}),{x}>={lowest!r},{x}<={highest!r}),{value},NA())"
        return among(texts, is_text, among(numbers, f"{{}}={x}", rest))

    def _listed(self, title: str, column: str, cells: Iterable[tuple[Any, Value]]) -> str:
        """Adds rows to the sheet Levels, and gives the range of their cells, if there are any."""
        first, letter = len(self._levels) + 2, "ABCDEF"[_LEVELS.index(column)]
        self._levels += [{"variable": title, column: cell, "level": y} for cell, y in cells]
        last = len(self._levels) + 1
        return f"Levels!${letter}${first}:${letter}${last}" if last >= first else ""

    def _peril(
        self, peril: PerilTable, cells: dict[str, Cell], cover: Cell | None, weight: str
    ) -> Cell:
        sheet, looks, rates, top = self._sheet, self._looks, self._rates, self._next_row(1) + 1
        rates = rates[rates["peril"] == peril.name] if peril.name else rates
        sheet.write_string(f"A{top - 1}", peril.name or "factor", looks["head"])
        sheet.write_row(f"B{top - 1}", ["level", "rate", "multiplier"], looks["head"])
        sheet.write_string(f"A{self._next_row()}", "base rate")
        value = peril.rates.base
        sheet.write_formula(f"D{top}", f"={_in_rates(rates[:1], 'rate')}", looks["ratio"], value)
        start, rows = 1, self._table.short_rows(peril)
        for term in peril.terms:
            stop = start + len(rows[term.name])
            value *= self._factor(term, rates[start:stop], cells)
            start = stop
        formula = f"PRODUCT(D{top}:D{self._row - 1})"
        if self._table.link == "logit":
            formula, value = f"{formula}/(1+{formula})", value / (1 + value)
        formula = f"IF({cover.place}>0,{formula},0)" if cover else formula
        has_charges = self._table.charges != Charges()
        title = (
            f"premium_{peril.name}" if peril.name else "by the table" if has_charges else "premium"
        )
        return self._result(title, f"{formula}*{weight}", value)

    def _factor(self, term: Term, rates: pd.DataFrame, cells: dict[str, Cell]) -> float:
        """Writes one term's rate and multiplier, and gives the multiplier as it first shows."""
        sheet, look, row = self._sheet, self._looks["ratio"], self._next_row()
        levels, numbers = [cells[x.name] for x in term.factors], [cells[x] for x in term.numerics]
        label = ":".join(str(cell.value) for cell in levels)
        rate = [*rates["rate"][rates["level"] == label], rates["rate"].iloc[-1]][0]
        formula = last = _in_rates(rates[-1:], "rate")
        sheet.write_string(f"A{row}", term.name)
        if levels:
            sheet.write_formula(f"B{row}", "=" + '&":"&'.join(x.place for x in levels), None, label)
            match = (
                f"SUMPRODUCT(EXACT({_in_rates(rates, 'level')},B{row})*{_in_rates(rates, 'rate')})"
            )
            new = last if term.effect.pooled else "NA()"
            formula = f"IF(ISERROR(B{row}),NA(),IF({match}=0,{new},{match}))"
        sheet.write_formula(f"C{row}", f"={formula}", look, rate)
        power = "*".join(cell.place for cell in numbers) or "1"
        multiplier = rate ** math.prod(cell.value or 0 for cell in numbers)
        sheet.write_formula(f"D{row}", f"=C{row}^({power})", look, multiplier)
        return multiplier

    def _total(self, premiums: list[Cell], weight: str) -> Cell:
        charges = {name: x for name, x in vars(self._table.charges).items() if x}
        if not (charges or self._table.perils[0].name):
            return premiums[0]
        formula = by_table = "+".join(cell.place for cell in premiums)
        self._next_row()
        for name, charge in charges.items():
            row = self._next_row()
            self._sheet.write_string(f"A{row}", name)
            listed = self._rates[
                (self._rates["factor"] == name) & (self._rates["level"] == PER_UNIT)
            ]
            self._sheet.write_formula(
                f"C{row}", f"={_in_rates(listed, 'rate')}", self._looks["ratio"], charge
            )
            self._sheet.write_formula(f"D{row}", f"=C{row}*{weight}", self._looks["ratio"], charge)
            formula = f"{formula}+D{row}" if name == "fee" else f"MAX({formula},D{row})"
        total = self._table.charges.on(np.array(sum(cell.value for cell in premiums)))
        return self._result(
            "premium", f"IF({by_table}>0,{formula},0)" if charges else formula, float(total)
        )

    def _todays_premium(self) -> str:
        row = self._next_row()
        self._sheet.write_string(f"A{row}", RENEWAL[0])
        self._sheet.write_blank(f"B{row}", None, self._looks["entry"])
        formula = f'=IF(B{row}="",0,IF(AND(ISNUMBER(B{row}),B{row}>=0),B{row},NA()))'
        self._sheet.write_formula(f"C{row}", formula, None, 0)
        self._sheet.write_string(f"D{row}", "empty if it is new")
        return f"C{row}"

    def _renewal(self, premium: Cell, current: str) -> None:
        new = within = premium.place
        if limits := self._table.limits:
            within = f"MEDIAN({new},{1 + limits[0]!r}*{current},{1 + limits[1]!r}*{current})"
        formula = f"IF(OR({current}=0,{new}=0),{new},{within})"
        renewal = self._result(RENEWAL[1], formula, premium.value).place
        row, formula = self._next_row(), f'=IF({current}=0,"",{renewal}/{current}-1)'
        self._sheet.write_string(f"A{row}", RENEWAL[2])
        self._sheet.write_formula(f"D{row}", formula, self._looks["change"], "")

    def _result(self, title: str, formula: str, value: float) -> Cell:
        row = self._next_row()
        self._sheet.write_row(f"A{row}", [title, "", ""], self._looks["result"])
        self._sheet.write_formula(f"D{row}", f"={formula}", self._looks["result"], value)
        return Cell(f"D{row}", value)

    def _next_row(self, after: int = 0) -> int:
        self._row += after + 1
        return self._row - 1


def _usual(variable: Variable) -> str | float:
    """The entry that is first shown: the base level, or a typical number."""
    settings, priced = variable.settings, variable.priced_range
    if not variable.holds_numbers:
        return [*variable.levels, *map(spell, settings.values or ())][variable.base]
    if not settings.bands:
        x = float(f"{variable.as_in_column(np.array(variable.typical)):.12g}")
    elif variable.base > len(settings.bands):
        return ""
    else:
        lowest = settings.bands[0] - 1 if variable.span is None else variable.span[0]
        x = (lowest, *settings.bands)[variable.base]
    return float(np.clip(x, priced.lowest, priced.highest) if priced else x)


def _first_value(rule: CellRule, text: str, x: float) -> Value:
    if text in rule.listed or x in rule.numbers:
        return rule.listed[text] if text in rule.listed else rule.numbers[x]
    if rule.kind == "bands":
        return rule.levels[bisect.bisect_right(rule.edges, x)]
    if rule.kind == "number" and x > (0 if rule.log else -math.inf):
        return math.log(x / rule.origin) if rule.log else x - rule.origin
    return {"missing": GIVEN, "labels": NEW_LEVEL}.get(rule.kind)


def _as_text(cell: str) -> str:
    spaces = _without(cell, "\t\n\r\u00a0", " ")
    return f'IF(TRIM({spaces})="","{MISSING}",TRIM(CLEAN({spaces})))'


def _as_number(cell: str, text: str) -> str:
    """Only digits with a point, since a sheet would also take 1-2 for a date."""
    signs = ",".join(f'"{x}"' for x in "0123456789.")
    count = f'SUMPRODUCT(LEN({text})-LEN(SUBSTITUTE({text},{{{signs}}},"")))+(LEFT({text})="-")'
    number = f'IFERROR(_xlfn.NUMBERVALUE({text},".",","),"")'
    return f'IF(ISNUMBER({cell}),{cell},IF(AND({text}<>"",{count}=LEN({text})),{number},""))'


def _without(text: str, characters: str, by: str) -> str:
    for x in characters:
        character = f'"{x}"' if x.isprintable() else f"_xlfn.UNICHAR({ord(x)})"
        text = f'SUBSTITUTE({text},{character},"{by}")'
    return text


def _level_at(row: str) -> str:
    cell = f"INDEX(Levels!$D:$D,{row})"
    return f"IF(ISBLANK({cell}),NA(),{cell})"


def _in_rates(rows: pd.DataFrame, column: str) -> str:
    letter, first, last = chr(ord("A") + list(rows).index(column)), rows.index[0], rows.index[-1]
    return f"Rates!${letter}${first + 2}" + f":${letter}${last + 2}" * bool(last > first)
