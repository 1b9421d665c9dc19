"""The whole product: the perils' premiums and totals, added up draw by draw."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff.design.problem import rows_of
from bayes_tariff.notes import about
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Book
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import SOLE, priced_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.tariff.assembly import PREMIUMS, Assembled, premiums_table
from bayes_tariff.tariff.current import Current, premium_changes
from bayes_tariff.tariff.result import Result, Tables
from bayes_tariff.tariff.total import sum_of, total_table


def result_of(spec: Spec, book: Book, parts: Sequence[Assembled]) -> Result:
    perils = {part.peril.name: part.peril for part in parts}
    if SOLE in perils:
        return Result(spec, perils, perils[SOLE].summary, {})
    whole, name, charged = book.whole, priced_of(spec), _charged(spec, book, parts)
    rows = rows_of(whole, name)
    makers: dict[str, Callable[[], pd.DataFrame]] = {
        "total": lambda: total_table(sum_of([part.total() for part in parts])),
        PREMIUMS: lambda: premiums_table(
            parts, whole, None if charged is None else charged[rows.record]
        ),
    }
    if charged is not None:
        makers["premium_changes"] = lambda: premium_changes(
            Current({}, charged[rows.record], True),
            _by_record(book, parts, [part.premiums() for part in parts])[rows.record],
            rows,
            whole.sampled,
        )
    if whole.reconciliation is not None:
        makers["reconciliation"] = whole.reconciliation.copy
    return Result(spec, perils, _summary(book, parts), Tables(makers))


def _summary(book: Book, parts: Sequence[Assembled]) -> dict[str, Any]:
    perils = {part.peril.name: part.peril for part in parts}
    notes = book.notes + [x for name, peril in perils.items() for x in about(name, peril.notes)]
    first = parts[0].peril.summary
    return {key: first[key] for key in ("data", "rows_read", "priced", "interval")} | {
        "passed": all(peril.summary["passed"] for peril in perils.values()),
        "totals": {name: float(x.sum()) for name, x in book.whole.measures.items()},
        "perils": {name: peril.summary for name, peril in perils.items()},
        "notes": [asdict(note) for note in notes],
        "seed": first["seed"],
        "fingerprint": book.fingerprint(),
        "versions": first["versions"],
    }


def _charged(spec: Spec, book: Book, parts: Sequence[Assembled]) -> Array | None:
    """Today's premium of each record: as [data] gives it, or else if every peril has its own."""
    if KEY_RATIOS[priced_of(spec)].amount != "cost":
        return None
    if "premium" in book.whole.measures:
        return premium if (premium := book.whole.measures["premium"]).any() else None
    if any(part.charged is None for part in parts):
        return None
    return _by_record(book, parts, [part.charged for part in parts])


def _by_record(book: Book, parts: Sequence[Assembled], amounts: Sequence[Any]) -> Array:
    """The sum of an amount that each peril has for each of its rows."""
    total = np.zeros(len(book.whole))
    for part, own in zip(parts, amounts, strict=True):
        rows = rows_of(part.portfolio, part.peril.summary["priced"])
        total[book.records_of(part.peril.name)[rows.record]] += own
    return total
