"""From the indicated result to the one that is filed, with its change from today's premiums."""

from collections.abc import Mapping
from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from bayes_tariff.filing import current
from bayes_tariff.filing.product import Filing, Product
from bayes_tariff.filing.selected_rates import select
from bayes_tariff.notes import Note, about
from bayes_tariff.numerics.arrays import Array, interval
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import SOLE, TOTAL
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Tariff
from bayes_tariff.tariff.rates import with_charges
from bayes_tariff.tariff.result import Peril, Result
from bayes_tariff.tariff.tables import Makers, Tables, makers_of

PREMIUMS = "premiums"  # the table with a row for each peril, and one for their sum
# What a filing adds to a result, and another replaces.
TABLES = (PREMIUMS, "current", "premium_changes", "selection", "rule_costs")
NOTES = ("current", "selection")


def filed(indicated: Result, product: Product, notes: list[Note]) -> Result:
    """`notes` are those that concern no one peril."""
    spec, settings = indicated.spec, indicated.spec.tariff
    tables, on_selection = select(product, settings) if settings.selects else ({}, {})
    if SOLE in product.filings:
        on_selection[SOLE] = on_selection.get(SOLE, []) + notes
    perils = {
        name: _peril(filing, tables.get(name, {}), on_selection.get(name, []))
        for name, filing in product.filings.items()
    }
    if SOLE in perils:
        return Result(spec, perils, perils[SOLE].summary, {})
    for name, peril in perils.items():
        notes = notes + about(name, [note for note in peril.notes if note.kind in NOTES])
    summary = indicated.summary | {
        "perils": {name: peril.summary for name, peril in perils.items()},
        "notes": indicated.summary["notes"] + [asdict(note) for note in notes],
    }
    own = makers_of(indicated.whole)
    own |= makers_of(tables.get(TOTAL, {})) | _of_whole(spec, product, perils)
    return Result(spec, perils, summary, Tables(own))


def _peril(filing: Filing, selected: Mapping[str, pd.DataFrame], notes: list[Note]) -> Peril:
    peril, portfolio, today = filing.peril, filing.portfolio, filing.current
    settings = Tariff() if peril.name else peril.spec.tariff  # the product has the minimum and fee
    makers = makers_of(peril.tables) | makers_of(selected)

    def premiums() -> Array:
        return filing.rows.w * with_charges(filing.unit_premiums(makers["rates"]()), settings)

    if peril.name:
        charged = today.premium if today and today.in_money else None
        makers[PREMIUMS] = lambda: _premiums([filing], portfolio, premiums(), charged)
    if today:
        notes = [*today.notes, *notes]
        makers["current"] = lambda: current.by_level(today, peril, filing.experience())
        makers["premium_changes"] = lambda: current.premium_changes(
            today, premiums(), filing.rows, portfolio.sampled
        )
    summary = peril.summary | {"notes": peril.summary["notes"] + [asdict(x) for x in notes]}
    return replace(peril, summary=summary, tables=Tables(makers))


def _of_whole(spec: Spec, product: Product, perils: Mapping[str, Peril]) -> Makers:
    whole, rows, charged = product.book.whole, product.rows, _charged(spec, product)

    def premiums() -> Array:
        rates = {name: peril.tables["rates"] for name, peril in perils.items()}
        return rows.w * with_charges(product.unit_premiums(rates), spec.tariff)

    filings = list(product.filings.values())
    makers: Makers = {PREMIUMS: lambda: _premiums(filings, whole, premiums(), charged)}
    if charged is not None:
        makers["premium_changes"] = lambda: current.premium_changes(
            current.Current({}, charged, True), premiums(), rows, whole.sampled
        )
    return makers


def _charged(spec: Spec, product: Product) -> Array | None:
    """Today's premium of each row: as [data] gives it, or else if every peril has its own."""
    measures, rows = product.book.whole.measures, product.rows
    if any(
        KEY_RATIOS[x.peril.summary["priced"]].amount != "cost" for x in product.filings.values()
    ):
        return None
    if "premium" in measures:
        return measures["premium"][rows.record] if measures["premium"].any() else None
    today = {name: x.current for name, x in product.filings.items() if x.current}
    if len(today) < len(product.filings) or not all(x.in_money for x in today.values()):
        return None
    total = product.added({name: x.premium for name, x in today.items()})
    return rows.w * with_charges(total / rows.w, next(iter(today.values())).charges)


def _premiums(
    filings: list[Filing], portfolio: Portfolio, premiums: Array, charged: Array | None
) -> pd.DataFrame:
    """One row, for one peril or for several together."""
    pairs = [(x.experience().total, x.peril.net_loading) for x in filings]
    draws = np.sum([total * loading for total, loading in pairs], axis=0)
    lower, upper = interval(draws, filings[0].peril.summary["interval"])
    actual = (
        x.rows.w @ x.rows.y * x.portfolio.observed_loading * x.portfolio.recovery_loading
        for x in filings
    )
    row = {name: portfolio.measures[name].sum() for name in ("exposure", "claims")} | {
        "actual": sum(actual),
        "expected": sum(total.mean() * loading.mean() for total, loading in pairs),
        "lower": lower,
        "upper": upper,
        "premium": premiums.sum(),
        "current": np.nan if charged is None else charged.sum(),
    }
    row |= {} if row["claims"] else {"claims": np.nan, "actual": np.nan}  # none were read
    return pd.DataFrame([row | {"change": row["premium"] / row["current"] - 1}])
