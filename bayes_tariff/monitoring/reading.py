"""Reading new experience as the fit read its own, but for what belonged to that period."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bayes_tariff.fitting import new_data
from bayes_tariff.fitting.result import Result
from bayes_tariff.io import labels
from bayes_tariff.io.cluster import Cluster
from bayes_tariff.io.frames import in_memory
from bayes_tariff.io.opening import DataLike
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, amount, keys_given_as
from bayes_tariff.portfolio import records
from bayes_tariff.portfolio.loading import load_book
from bayes_tariff.portfolio.portfolio import Book
from bayes_tariff.portfolio.variables import LIMIT_LOADING
from bayes_tariff.spec.key_ratios import KEY_RATIOS

# Of the notes on reading, these tell what a fit would do with the claims.
_ON_FITTING = (Kind.CAPPED, Kind.LARGE_CLAIM)


def read_experience(
    result: Result,
    data: DataLike,
    claims: DataLike | None,
    read: Mapping[str, Any],
    cluster: Cluster,
) -> tuple[Book, list[Note]]:
    """Claim-free policies are merged as they are read, so memory follows cells and claims."""
    if data is None:
        raise InputError("There is no new experience. Give its file or table.")
    data, claims, spec, notes = in_memory(data), in_memory(claims), result.spec, []
    if spec.claims and claims is None:
        raise InputError(
            "The fit took its claims from a ledger. Give that of the new experience, with "
            "--claims FILE (claims= in Python)."
        )
    if spec.data.as_of and "as_of" not in read:
        message = (
            f"The fit counted cover up to {spec.data.as_of}. Here all cover counts to its end. If "
            "some is not yet earned, give the new valuation date: --read as_of=DATE."
        )
        notes.append(Note(Kind.AS_OF, message, warning=True))
    fitted = {
        name: {x: own for x, own in peril.variables.items() if x != LIMIT_LOADING}
        for name, peril in result.perils.items()
    }
    wanted = [variable.column for own in fitted.values() for variable in own.values()]
    table, settings = new_data.open_as_fitted(result, spec, data, {"as_of": None, **read}, wanted)
    asked = {labels.header_key(name) for name in read.get("only", ())}
    kept = {x: own for x, own in spec.data.only.items() if labels.header_key(x) not in asked}
    kept, lifted = new_data.filters_that_hold(kept, table, settings.case_sensitive)
    only = kept | {name: own for name, own in settings.only.items() if asked and own}
    settings = settings.model_copy(update={"only": only})
    sources = {"data": settings, "claims": new_data.ledger_as_fitted(spec, claims)}
    spec = new_data.with_fitted_caps(result, spec.model_copy(update=sources))
    if KEY_RATIOS[result.summary["priced"]].weight != "premium":
        spec = new_data.without_keys(spec, ("premium", "annual_premium"))
    if not spec.claims:
        spec = new_data.without_keys(spec, ("policy",), unless_in=table)
    sample = records.SAMPLE if spec.data.policy else 0  # to see how a policy's rows go together
    with keys_given_as(new_data.AS_READ):
        book = load_book(spec, data, claims, cluster, sample, fitted=fitted)
    if not len(book.whole):
        raise InputError(f"{table.header.name} has no row to monitor.", *map(str, book.whole.notes))
    return book, notes + lifted + _on_reading(book, {} if asked else kept)


def _on_reading(book: Book, filters: new_data.Filters) -> list[Note]:
    notes, of_fit = [], set(map(labels.header_key, filters))
    for note in (note for note in book.whole.notes if note.kind not in _ON_FITTING):
        if note.kind == Kind.NOT_SELECTED and labels.header_key(note.column) in of_fit:
            more = " That filter is the fit's. If it chose the period, give --only COLUMN=VALUE."
            note = replace(note, remedy=note.remedy + more, warning=True)
        elif note.kind == Kind.RECOVERIES:
            note = replace(note, remedy="They are in neither actual nor expected.")
        notes.append(note)
    for name, own in book.perils.items():
        if own.sizes and own.cap:
            excess = own.sizes.cost_under(float("inf")) - own.sizes.cost_under(own.cap)
            whose = f" for {name}" if name else ""
            message = (
                f"Claims{whose} are capped at {amount(own.cap)}, as in the "
                f"fit. The excess, {amount(excess)}, is in neither actual nor expected."
            )
            notes.append(Note(Kind.CAPPED, message))
    return notes
