"""tariff.xlsx: the tables, formatted, behind the indication and a sheet that prices a policy."""

import io
import math
from datetime import datetime
from typing import Any

import pandas as pd
import xlsxwriter

from bayes_tariff.portfolio.tariff_table import IN_THE_ROW
from bayes_tariff.rating.edited_rates import SHEET
from bayes_tariff.rating.export.quote_sheet import QuoteSheet
from bayes_tariff.rating.filing.indication import CHANGE
from bayes_tariff.report.cells import cell
from bayes_tariff.report.headlines import with_indication
from bayes_tariff.report.results import Result
from bayes_tariff.report.selection_blocks import rules

_SHEETS = {
    "overrides": "Overrides",
    "impact": "Impact",
    "movers": "Movers",
    "premium_limits": "Premium limits",
    "selection": "Selection",
    "rule_costs": "Rule costs",
    "premiums": "Perils",
    "development": "Development",
    "relativities": "Relativities",
    "parameters": "Parameters",
    "limit_factors": "Limit factors",
    "current": "Current",
    "stand_ins": "Controls",
    "reconciliation": "Reconciliation",
}
# Programs read these sheets, so the headings stay near the columns' own names.
_HEADINGS = {"p_higher": "P(above current)", "p_underpriced": "P(underpriced)"}
_AMOUNTS = (
    "exposure",
    "claims",
    "cost",
    "premium",
    "limit",
    "actual",
    "expected",
    "premium_at_current_rates",
    "ultimate_cost",
    "projected_cost",
    "new",
    "difference",
    "renewal_premium",
    "forgone",
)
_WHOLE = ("year", "months", "years", "policies", "override", IN_THE_ROW)
_LOOKS = {
    "head": {"bold": True, "bottom": 1, "bg_color": "#dde2e7"},
    "text": {"num_format": "@"},
    "ratio": {"num_format": "#,##0.0000"},
    "amount": {"num_format": "#,##0.0"},
    "whole": {"num_format": "0"},
    "change": {"bold": True, "num_format": "+0.0%;-0.0%"},
    "entry": {"bg_color": "#fff5e6", "border": 1, "align": "left"},
    "text entry": {"bg_color": "#fff5e6", "border": 1, "num_format": "@"},
    "result": {"bold": True, "top": 1, "num_format": "#,##0.00##"},
}


def workbook(result: Result) -> bytes:
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        book.set_properties({"created": datetime(1980, 1, 1)})  # the same fit, the same bytes
        looks = {name: book.add_format(look) for name, look in _LOOKS.items()}
        tables = {SHEET: result.short_rates().assign(reason=None)}
        tables |= {title: result.tables[n] for n, title in _SHEETS.items() if n in result.tables}
        if "indication" in result.tables:
            _write_indication(book.add_worksheet("Indication"), result, looks)
        quote = QuoteSheet(
            book.add_worksheet("Quote"), looks, result.filing.rate_table, tables[SHEET]
        )
        said = [*with_indication(result), *rules(result.spec.tariff)]
        notes = pd.DataFrame({"note": [*said, *map(str, result.notes)]})
        for title, table in (tables | {"Levels": quote.levels, "Notes": notes}).items():
            _write_table(book.add_worksheet(title), table, looks)
    return buffer.getvalue()


def _write_indication(sheet: Any, result: Result, looks: dict[str, Any]) -> None:
    """The steps, and below them the experience by year."""
    steps = result.tables["indication"]
    _write_table(sheet, steps, looks)
    for row, step in enumerate(steps.to_dict("records"), 1):
        for name in (name for name in ("amount", "lower", "upper") if math.isfinite(step[name])):
            look = looks["change" if step["step"] == CHANGE else "amount"]
            sheet.write_number(row, list(steps).index(name), step[name], look)
    if "experience" in result.tables:
        _write_table(sheet, result.tables["experience"], looks, top=len(steps) + 2)
    sheet.freeze_panes(0, 0)
    sheet.set_column(0, 9, 22)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 0)


def _write_table(sheet: Any, table: pd.DataFrame, looks: dict[str, Any], top: int = 0) -> None:
    """Text is always written as text, so that no level becomes a formula, a number or a link."""
    sheet.freeze_panes(1, 0)
    for i, (name, column) in enumerate(table.items()):
        heading = _HEADINGS.get(name, name.replace("_", " "))
        sheet.write_string(top, i, heading, looks["head"])
        is_amount = name in _AMOUNTS or (name == "current" and "policies" in table)
        number = looks["amount" if is_amount else "ratio"]
        number = looks["whole"] if name in _WHOLE else number
        widths = [12, len(heading)]
        for row, value in enumerate(column, top + 1):
            if isinstance(value, str):
                sheet.write_string(row, i, value, looks["text"])
                widths.append(len(value))
            elif isinstance(value, bool) or (name, value) == ("years", math.inf):
                sheet.write_string(row, i, cell(name, value), looks["text"])
            elif value is not None and math.isfinite(value):
                sheet.write_number(row, i, value, number)
        sheet.set_column(i, i, min(max(widths), 150) + 2)
