"""From the indicated result to the one that is filed, with its change from today's premiums."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from bayes_tariff.fitting.exhibits.thin_ends import thin_end_notes
from bayes_tariff.fitting.rates import charges_on, with_charges
from bayes_tariff.fitting.result import Peril, Result
from bayes_tariff.fitting.tables import Makers, Tables, makers_of
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import Note, about, as_saved
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.doubts.meaning import on_units
from bayes_tariff.rating.filing import changes
from bayes_tariff.rating.filing.current import Current
from bayes_tariff.rating.filing.premiums import (
    current_premiums,
    on_premium_of_other_covers,
    premiums_row,
)
from bayes_tariff.rating.filing.product import Filing, Product
from bayes_tariff.rating.filing.selected_rates import select
from bayes_tariff.spec.models import SOLE, TOTAL
from bayes_tariff.spec.spec import Spec

PREMIUMS = "premiums"  # the table with a row for each peril, and one for their sum
# What a filing adds to a result, and another replaces.
TABLES = (PREMIUMS, "current", "premium_changes", "selection", "rule_costs")
NOTES = (Kind.CURRENT, Kind.SELECTION, Kind.THIN_END, Kind.UNIT_SLIP)


def filed(indicated: Result, product: Product, notes: list[Note]) -> Result:
    """`notes` are those that concern no one peril."""
    spec, settings = indicated.spec, indicated.spec.tariff
    notes = notes + on_units(spec, product.book)
    tables, on_selection = select(product, settings) if settings.selects else ({}, {})
    perils = {
        name: _peril(filing, tables.get(name, {}), on_selection.get(name, []))
        for name, filing in product.filings.items()
    }
    if SOLE in perils:  # it is the whole product, so there is nothing to add up
        sole = replace(perils[SOLE], summary=_with_notes(perils[SOLE].summary, notes))
        return Result(spec, {SOLE: sole}, sole.summary, {})
    for name, peril in perils.items():
        notes = notes + about(name, [note for note in peril.notes if note.kind in NOTES])
    summary = _with_notes(indicated.summary, notes + on_premium_of_other_covers(product))
    summary["perils"] = {name: peril.summary for name, peril in perils.items()}
    makers = makers_of(indicated.whole) | makers_of(tables.get(TOTAL, {}))
    return Result(spec, perils, summary, Tables(makers | _of_whole(spec, product, perils)))


def _with_notes(summary: dict[str, Any], notes: list[Note]) -> dict[str, Any]:
    return summary | {"notes": summary["notes"] + [as_saved(note) for note in notes]}


def _peril(filing: Filing, selected: Mapping[str, pd.DataFrame], notes: list[Note]) -> Peril:
    peril, portfolio, today = filing.peril, filing.portfolio, filing.current
    settings = charges_on(peril.name, peril.spec.tariff)
    makers = makers_of(peril.tables) | makers_of(selected)

    def premiums() -> Array:
        return filing.rows.w * with_charges(filing.unit_premiums(makers["rates"]()), settings)

    if peril.name != SOLE:
        charged = today.premium if today and today.in_money else None
        makers[PREMIUMS] = lambda: premiums_row([filing], portfolio, premiums(), charged)
    if "thin_ends" in peril.tables:
        notes = notes + thin_end_notes(peril.tables["thin_ends"], selected.get("selection"))
    if today:
        notes = [*today.notes, *notes]
        makers["current"] = lambda: changes.by_level(today, peril, filing.experience())
        makers["premium_changes"] = lambda: changes.premium_changes(
            today, premiums(), filing.rows, portfolio.sampled
        )
    return replace(peril, summary=_with_notes(peril.summary, notes), tables=Tables(makers))


def _of_whole(spec: Spec, product: Product, perils: Mapping[str, Peril]) -> Makers:
    whole, rows, charged = product.book.whole, product.rows, current_premiums(product)

    def premiums() -> Array:
        rates = {name: peril.tables["rates"] for name, peril in perils.items()}
        return rows.w * with_charges(product.unit_premiums(rates), spec.tariff)

    filings = list(product.filings.values())
    makers: Makers = {PREMIUMS: lambda: premiums_row(filings, whole, premiums(), charged)}
    if charged is not None:
        makers["premium_changes"] = lambda: changes.premium_changes(
            Current({}, charged, in_money=True), premiums(), rows, whole.sampled
        )
    return makers
