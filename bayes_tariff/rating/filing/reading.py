"""Reading the portfolio that a saved fit's rates are to be selected over."""

import math
from dataclasses import replace

from bayes_tariff.fitting import new_data
from bayes_tariff.fitting.result import Result
from bayes_tariff.io.cluster import Cluster
from bayes_tariff.io.opening import DataLike
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import Note, amount
from bayes_tariff.portfolio import records
from bayes_tariff.portfolio.excess import as_priced
from bayes_tariff.portfolio.loading import load_book
from bayes_tariff.portfolio.portfolio import Book
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import peril_behind
from bayes_tariff.spec.spec import Spec


def read_book(
    result: Result, spec: Spec, data: DataLike | None, claims: DataLike | None, cluster: Cluster
) -> tuple[Book, list[Note]]:
    """A selection needs only the weights and the rated variables. Others are read if present.

    The spec's ledger goes with its own portfolio only.
    """
    rated = [v.column for x in result.perils.values() for t in x.rated.terms for v in t.variables]
    table, settings = new_data.open_as_fitted(result, spec, data, {}, rated)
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
        if spec.perils or spec.current:  # otherwise no table has them
            notes.append(Note(Kind.SELECTION, message))

    fitted: dict[str, dict[str, Variable]] = {}
    for name, behind in peril_behind(result.spec).items():
        peril = result.perils[name]
        found = (v for term in (*peril.priced.terms, *peril.rated.terms) for v in term.variables)
        own = {v.name: v for v in found if v.column in rated or table.header.matches(v.column)}
        fitted[behind] = fitted.get(behind, {}) | own
    book = as_priced(
        result.spec, load_book(spec, data, claims, cluster, records.SAMPLE, fitted=fitted)
    )
    known = {(x.kind, x.rows, x.exposure) for x in result.notes}
    new = (x for x in book.whole.notes if (x.rows or x.accepted) and x.kind != Kind.CAPPED)
    new = (x for x in new if (x.kind, x.rows, x.exposure) not in known)
    return book, [replace(note, kind=Kind.SELECTION) for note in (*new, *notes)]


def on_portfolio(result: Result, book: Book, was_named: bool) -> list[Note]:
    then, now = result.summary["totals"]["exposure"], book.whole.measures["exposure"].sum()
    message = (
        f"The rates are selected over {book.whole.header.name}, whose exposure is {amount(now)}, "
        f"where the fit had {amount(then)}. The selection, the premiums and their changes are of "
        "that portfolio, and all else is of the fitted one."
    )
    note = Note(Kind.SELECTION, message, warning=not was_named)
    return [] if math.isclose(then, now, rel_tol=1e-9) else [note]


def _without_claims(spec: Spec) -> Spec:
    """For reading only."""
    spec = new_data.without_keys(spec, ("claims", "cost", "large_claims", "policy", "severity"))
    return spec.model_copy(update={"claims": None, "severity": None})
