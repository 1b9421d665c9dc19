"""Filing a fit again under another [tariff], with no sampling."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from bayes_tariff.fitting.experience import experience_of
from bayes_tariff.fitting.rates import loadings_of
from bayes_tariff.fitting.result import RECOVERIES, Peril, Result
from bayes_tariff.fitting.tables import Makers, Tables, makers_of, once
from bayes_tariff.kinds import Kind
from bayes_tariff.model.problem import rows_of
from bayes_tariff.notes import InputError, Note, gathering, quoted
from bayes_tariff.portfolio.portfolio import Book, Portfolio
from bayes_tariff.rating.filing.current import current_of
from bayes_tariff.rating.filing.filed_result import NOTES, TABLES, filed
from bayes_tariff.rating.filing.product import Filing, Product
from bayes_tariff.rating.filing.rule_checks import check_group_names
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import SOLE, priced_perils
from bayes_tariff.spec.spec import Spec


def refiled(result: Result, spec: Spec, book: Book, notes: list[Note]) -> Result:
    """`spec` is the fit's own, but for its [tariff] and [current]."""
    check_group_names(spec.tariff, (t for x in result.perils.values() for t in x.priced.terms))
    filings, errors = {}, list[Note]()
    for name, own in priced_perils(spec).items():
        with gathering(errors, name):
            peril, portfolio = _indicated(result.perils[name], own), book.perils[name]
            _check_priced(peril, portfolio)
            is_read = portfolio.columns.keys()
            terms = [t for t in peril.priced.terms if {v.name for v in t.variables} <= is_read]
            experience = partial(experience_of, peril.rated, portfolio, peril.summary["priced"])
            current = current_of(spec, portfolio, terms)
            filings[name] = Filing(peril, portfolio, current, once(experience))
    if errors:
        raise InputError(*errors)
    perils = {name: filing.peril for name, filing in filings.items()}
    indicated = Result(spec, perils, _without_notes(result.summary), Tables(_unfiled(result.whole)))
    return filed(indicated, Product(book, filings), notes)


def _indicated(peril: Peril, spec: Spec) -> Peril:
    """As it was before it was filed, with the loadings of this spec."""
    summary, rates = _without_notes(peril.summary), peril.tables["rates"]
    rates = rates[["factor", "level"]].assign(rate=rates.get("indicated", rates["rate"]))
    recoveries = summary["loadings"].get(RECOVERIES, 1.0)
    loadings = loadings_of(spec.tariff, summary["large_loss_loading"], recoveries)
    rates.loc[0, "rate"] *= math.prod(loadings.values()) / math.prod(summary["loadings"].values())
    tables = Tables(_unfiled(peril.tables) | {"rates": lambda: rates})
    return replace(peril, spec=spec, summary=summary | {"loadings": loadings}, tables=tables)


def _without_notes(summary: dict[str, Any]) -> dict[str, Any]:
    """Those that filing makes again. A slip in a column was found by the fit, and stays."""
    kept = (
        x
        for x in summary["notes"]
        if x["kind"] not in NOTES or (x["kind"] == Kind.UNIT_SLIP and x["column"])
    )
    return summary | {"notes": list(kept)}


def _unfiled(tables: Mapping[str, pd.DataFrame]) -> Makers:
    return {name: make for name, make in makers_of(tables).items() if name not in TABLES}


def _check_priced(peril: Peril, portfolio: Portfolio) -> None:
    rows, source = rows_of(portfolio, peril.summary["priced"]), portfolio.header.name
    if not len(rows):
        weight = KEY_RATIOS[peril.summary["priced"]].weight
        what = "the file" if peril.name == SOLE else "the file, and its column of cover"
        raise InputError(f"{source} has no {weight} to select the rates over. Check {what}.")
    for name in (name for name in peril.spec.tariff.groups if name in portfolio.columns):
        if (portfolio.columns[name][rows.record] < 0).all():
            raise InputError(
                f'{source}: no row has a fitted level of "{name}", so those cannot be grouped. It '
                f"has {quoted(portfolio.spare[name].unique())}. Check that it is coded as it was."
            )
    for term in (term for term in peril.rated.terms if not term.effect.pooled):
        for name in (v.name for v in term.factors if (portfolio.columns[v.name] < 0).any()):
            new = portfolio.spare[name][portfolio.columns[name] < 0].unique()
            raise InputError(
                f'{source}: "{name}" has {quoted(new)}, which the fit has no rate for.\n'
                "Correct those rows, leave them out, or fit again."
            )
