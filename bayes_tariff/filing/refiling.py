"""Filing a fit again under another [tariff], with no sampling."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_tariff.design.problem import rows_of
from bayes_tariff.filing.current import current_of
from bayes_tariff.filing.filed_result import NOTES, TABLES, filed
from bayes_tariff.filing.product import Filing, Product
from bayes_tariff.filing.rule_checks import check_group_names
from bayes_tariff.notes import InputError, Note, amount, gathering, quoted
from bayes_tariff.portfolio import records
from bayes_tariff.portfolio.loading import load_book
from bayes_tariff.portfolio.portfolio import Book, Portfolio
from bayes_tariff.reading.cluster import Cluster
from bayes_tariff.reading.opening import DataLike
from bayes_tariff.rules.variables import Variable
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import SOLE, perils_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.tariff import new_data, storage
from bayes_tariff.tariff.experience import experience_of
from bayes_tariff.tariff.rates import loadings_of
from bayes_tariff.tariff.result import RECOVERIES, Peril, Result
from bayes_tariff.tariff.tables import Makers, Tables, makers_of, once


def reselected(result: Result, spec: Spec, book: Book, notes: list[Note]) -> Result:
    """`spec` is the fit's own, but for its [tariff] and [current]."""
    check_group_names(spec.tariff, (t for x in result.perils.values() for t in x.priced.terms))
    filings, errors = {}, list[str]()
    for name, own in perils_of(spec).items():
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
    summary = perils[SOLE].summary if SOLE in perils else _without_notes(result.summary)
    indicated = Result(spec, perils, summary, Tables(_unfiled(result.whole)))
    return filed(indicated, Product(book, filings), notes + _on_current(result, spec))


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
    return summary | {"notes": [x for x in summary["notes"] if x["kind"] not in NOTES]}


def _unfiled(tables: Mapping[str, pd.DataFrame]) -> Makers:
    return {name: make for name, make in makers_of(tables).items() if name not in TABLES}


def _check_priced(peril: Peril, portfolio: Portfolio) -> None:
    rows, source = rows_of(portfolio, peril.summary["priced"]), portfolio.header.name
    if not len(rows):
        weight = KEY_RATIOS[peril.summary["priced"]].weight
        raise InputError(
            f"{source} has no {weight} to select the rates over. Check the file"
            f"{', and its column of cover' * bool(peril.name)}."
        )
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


def _on_current(result: Result, spec: Spec) -> list[Note]:
    """A fit that was written over the folder under its own [current] has had its one step."""
    if not (spec.current and spec.tariff.max_change):
        return []
    path = Path(spec.current.file or "") / storage.FILE
    saved = storage.load_spec(path) if path.is_file() else None
    if saved not in (result.spec, spec) or not saved.tariff.max_change:
        return []
    message = (
        f'current: "{path.parent}" holds a fit of this very spec, so max_change may be a second '
        "step from the table that it selected. If the table in force is an earlier one, name that."
    )
    return [Note("selection", message, warning=True)]


def on_portfolio(result: Result, book: Book, was_named: bool) -> list[Note]:
    then, now = result.summary["totals"]["exposure"], book.whole.measures["exposure"].sum()
    message = (
        f"The rates are selected over {book.whole.header.name}, whose exposure is {amount(now)}, "
        f"where the fit had {amount(then)}. The selection, the premiums and their changes are of "
        "that portfolio, and all else is of the fitted one."
    )
    note = Note("selection", message, warning=not was_named)
    return [] if math.isclose(then, now, rel_tol=1e-9) else [note]


def read_book(
    result: Result, spec: Spec, data: DataLike | None, claims: DataLike | None, cluster: Cluster
) -> tuple[Book, list[Note]]:
    """A selection needs only the weights and the rated variables. Others are read if present.

    The spec's ledger goes with its own portfolio only.
    """
    rated = [v.column for x in result.perils.values() for t in x.rated.terms for v in t.variables]
    table, settings = new_data.open_as_fitted(spec, data, {}, rated)
    only, notes = new_data.filters_that_hold(settings.only, table, settings.case_sensitive)
    settings = settings.model_copy(update={"only": only})
    spec = new_data.with_fitted_caps(result, spec.model_copy(update={"data": settings}))
    weight = KEY_RATIOS[result.summary["priced"]].weight
    if weight != "premium":
        spec = new_data.without_keys(spec, ("premium", "annual_premium"), unless_in=table)
    has_claims = all(map(table.header.matches, new_data.claim_columns(spec)))
    if ledger := spec.claims:
        has_claims = claims is not None or (data is None and bool(ledger.file or ledger.dataset))
    if has_claims or weight == "claims":
        spec = spec.model_copy(update={"claims": new_data.ledger_as_fitted(spec, claims)})
    else:
        spec = _without_claims(spec)
        message = "No claims were read for the selection, so its actual amounts are left empty."
        notes += [Note("selection", message)] * bool(spec.perils or spec.current)

    def variables(peril: Peril) -> dict[str, Variable]:
        found = (v for term in peril.priced.terms for v in term.variables)
        return {v.name: v for v in found if v.column in rated or table.header.matches(v.column)}

    fitted = {name: variables(peril) for name, peril in result.perils.items()}
    book = load_book(spec, data, claims, cluster, records.SAMPLE, fitted=fitted)
    known = {note["message"] for note in result.summary["notes"]}
    new = (x for x in book.whole.notes if x.rows and x.kind != "capped" and x.message not in known)
    return book, [replace(note, kind="selection") for note in (*new, *notes)]


def _without_claims(spec: Spec) -> Spec:
    """For reading only."""
    spec = new_data.without_keys(spec, ("claims", "cost", "large_claims", "policy", "severity"))
    return spec.model_copy(update={"claims": None, "severity": None})
