"""The whole product: the perils' totals, added up draw by draw."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

from bayes_tariff.fitting.assembly import Assembled
from bayes_tariff.fitting.exhibits.total import sum_of, total_table
from bayes_tariff.fitting.result import Peril, Result
from bayes_tariff.fitting.summary import totals_of
from bayes_tariff.fitting.tables import Makers, Tables
from bayes_tariff.notes import about, as_saved
from bayes_tariff.portfolio.portfolio import Book
from bayes_tariff.portfolio.reduction import wanted_columns
from bayes_tariff.spec.models import SOLE
from bayes_tariff.spec.spec import Spec


def indicated_result(spec: Spec, book: Book, parts: Sequence[Assembled]) -> Result:
    perils = {part.peril.name: part.peril for part in parts}
    makers: Makers = {}
    if SOLE not in perils:
        makers["total"] = lambda: total_table(sum_of([part.total() for part in parts]))
        if book.whole.reconciliation is not None:
            makers["reconciliation"] = book.whole.reconciliation.copy
    summary = perils[SOLE].summary if SOLE in perils else _summary(book, perils)
    summary["columns"] = _as_in_file(spec, book)
    return Result(spec, perils, summary, Tables(makers))


def _as_in_file(spec: Spec, book: Book) -> dict[str, str]:
    """The file's own name for each column that the spec spells otherwise."""
    header = book.whole.header
    given = dict(zip(header.columns, header.given, strict=True))
    found = {x: given[own] for x, own in header.find(chain(*wanted_columns(spec))).items()}
    return {name: own for name, own in found.items() if isinstance(own, str) and own != name}


def _summary(book: Book, perils: dict[str, Peril]) -> dict[str, Any]:
    notes = book.notes + [x for name, peril in perils.items() for x in about(name, peril.notes)]
    first = next(iter(perils.values())).summary
    return {key: first[key] for key in ("data", "rows_read", "priced", "interval")} | {
        "passed": all(peril.summary["passed"] for peril in perils.values()),
        "totals": totals_of(book.whole),
        "perils": {name: peril.summary for name, peril in perils.items()},
        "notes": [as_saved(note) for note in notes],
        "seed": first["seed"],
        "fingerprint": book.fingerprint(),
        "versions": first["versions"],
    }
