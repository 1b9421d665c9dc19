"""Reading new experience as the fit read its own, but for what belonged to that period."""

from collections.abc import Mapping
from typing import Any

from bayes_tariff.notes import InputError, Note, amount, quoted
from bayes_tariff.portfolio.loading import load_book
from bayes_tariff.portfolio.portfolio import Book
from bayes_tariff.reading.cluster import Cluster
from bayes_tariff.reading.frames import in_memory
from bayes_tariff.reading.opening import DataLike
from bayes_tariff.reading.table import Table
from bayes_tariff.rules.inspection import Inspection
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.spec import Spec
from bayes_tariff.tariff import new_data
from bayes_tariff.tariff.result import Result

# Of the notes on reading, these tell what a fit would do with the claims.
_ON_FITTING = ("capped", "large_claim", "no_cover")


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
        notes.append(Note("as_of", message, warning=True))
    fitted = {name: peril.variables for name, peril in result.perils.items()}
    wanted = [variable.column for own in fitted.values() for variable in own.values()]
    table, settings = new_data.open_as_fitted(spec, data, {"as_of": None, **read}, wanted)
    sources = {"data": settings, "claims": new_data.ledger_as_fitted(spec, claims)}
    spec = new_data.with_fitted_caps(result, spec.model_copy(update=sources))
    if KEY_RATIOS[result.summary["priced"]].weight != "premium":
        spec = new_data.without_keys(spec, ("premium", "annual_premium"))
    if not spec.claims:
        spec = new_data.without_keys(spec, ("policy",), unless_in=table)
    if "only" not in read:
        spec, lifted = _without_filters_on_the_period(spec, table)
        notes += lifted
    book = load_book(spec, data, claims, cluster, sample=0, fitted=fitted)
    if not len(book.whole):
        raise InputError(f"{table.header.name} has no row to monitor.", *map(str, book.whole.notes))
    return book, notes + _on_reading(book)


def _without_filters_on_the_period(spec: Spec, table: Table) -> tuple[Spec, list[Note]]:
    """A filter of data.only that keeps no new row is taken to have chosen the period."""
    only, header = spec.data.only, table.header
    unmet = set(only)
    found = header.find(name for name in only if header.matches(name))
    for chunk in table.chunks() if found else ():
        rows = Inspection(header, chunk)
        unmet -= {x for x in found if rows.among(found[x], only[x], spec.data.case_sensitive).any()}
        if not unmet & found.keys():
            break
    said = (
        f'The fit kept only the rows whose "{name}" is {quoted(only[name])}. {header.name} has no '
        "such row, so that filter is not used."
        for name in only
        if name in unmet
    )
    notes = [Note("not_selected", text) for text in said]
    data = spec.data.model_copy(update={"only": {x: only[x] for x in only if x not in unmet}})
    return spec.model_copy(update={"data": data}), notes


def _on_reading(book: Book) -> list[Note]:
    notes = [note for note in book.whole.notes if note.kind not in _ON_FITTING]
    for name, own in book.perils.items():
        if own.sizes and own.cap:
            excess = own.sizes.cost_under(float("inf")) - own.sizes.cost_under(own.cap)
            message = (
                f"Claims{f' for {name}' * bool(name)} are capped at {amount(own.cap)}, as in the "
                f"fit. The excess, {amount(excess)}, is in neither actual nor expected."
            )
            notes.append(Note("capped", message))
    return notes
