"""Reading new data by a fit's plan: quotes, a portfolio to select over, or new experience.

Columns are named as in the fitted file, and read against the fit's levels, ranges and caps.
"""

import difflib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, Literal

import numpy as np

from bayes_tariff.io import labels
from bayes_tariff.io.cluster import Cluster
from bayes_tariff.io.frames import in_memory
from bayes_tariff.io.opening import DataLike, open_source
from bayes_tariff.io.table import Chunk, Header, Table
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import (
    InputError,
    Note,
    amount,
    doubt,
    keys_given_as,
    quoted,
    stop_on_doubts,
)
from bayes_tariff.portfolio import records
from bayes_tariff.portfolio.doubts.unnamed_columns import FULL_TERMS
from bayes_tariff.portfolio.loading import load_book
from bayes_tariff.portfolio.plan import Filters, ReadingPlan
from bayes_tariff.portfolio.portfolio import Book
from bayes_tariff.portfolio.reduction import wanted_columns
from bayes_tariff.portfolio.rows.amounts import NO, YES
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.variables import LIMIT_LOADING
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import perils_of, priced_of
from bayes_tariff.spec.overlay import PREMIUM_KEYS
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Claims, Data, LargeLosses, Source, listed

AS_READ = {"data": "--read KEY=VALUE (read= in Python)"}  # these commands have no spec
_CLAIMS = ("claims", "cost", "large_claims", "policy", "severity")


def open_as_fitted(
    plan: ReadingPlan, data: DataLike | None, read: Mapping[str, Any], wanted: Sequence[str]
) -> tuple[Table, Data]:
    """The table, and the [data] by which to read it. `read` overrides keys of the fit's."""
    tables = plan.spec.model_dump(exclude_none=True)
    if read.keys() & set(PREMIUM_KEYS):  # either takes the place of both
        read = {**dict.fromkeys(PREMIUM_KEYS), **read}
    first, second = (
        Spec(**tables | {"data": {**settings.model_dump(exclude_none=True), **read}}).data
        for settings in (plan.spec.data, _without_layout(plan.spec.data))
    )
    with keys_given_as(AS_READ):
        table, settings = _opened(data, first, second, "data", wanted)
    accept = set(settings.accept)
    if "accept" not in read:  # what was checked for one column says nothing of another
        checked = {(kind, column) for kind, column in plan.accepted if kind in accept}
        accept -= {kind for kind, _ in checked}
        accept |= {f"{kind} {column}" for kind, column in checked}
    return table, settings.model_copy(update={"accept": tuple(accept)})


def read_new_book(
    plan: ReadingPlan,
    purpose: Literal["selection", "monitoring"],
    data: DataLike | None,
    claims: DataLike | None,
    read: Mapping[str, Any],
    cluster: Cluster,
) -> tuple[Book, list[Note]]:
    """Monitoring needs the claims and the controls. A selection reads them if they are there.

    The notes are those that the book does not have itself.
    """
    data, claims, is_selection = in_memory(data), in_memory(claims), purpose == "selection"
    variables = [x for of_peril in plan.fitted.values() for x in of_peril.values()]
    if is_selection:
        needed = [x.column for x in variables if x.role == "rated"]
    else:
        needed = [x.column for x in variables if x.name != LIMIT_LOADING]
    table, settings = open_as_fitted(plan, data, read, needed)
    only, notes = _filters(plan, table, settings, read)
    spec = plan.spec.model_copy(update={"data": settings.model_copy(update={"only": only})})
    spec = _with_fitted_caps(spec, plan.caps)

    weight = KEY_RATIOS[priced_of(spec)].weight
    spec = _without(
        spec, ("year",) if weight == "premium" else ("year", *PREMIUM_KEYS), unless_in=table
    )
    if not (is_selection or weight == "premium"):  # its loss ratios are of what was charged
        perils = {x: peril.model_copy(update={"current": None}) for x, peril in spec.perils.items()}
        spec = spec.model_copy(update={"current": None, "perils": perils})
    if not spec.claims:
        spec = _without(spec, ("policy",), unless_in=table)
    if not is_selection or weight == "claims" or _has_claims(spec, table, data, claims):
        spec = spec.model_copy(update={"claims": _ledger_as_fitted(spec, claims)})
    else:
        spec = _without(spec, _CLAIMS).model_copy(update={"claims": None, "severity": None})
        plan = replace(plan, bases={})
        message = "No claims were read for the selection, so its actual amounts are left empty."
        if spec.perils or spec.current:  # otherwise no table has them
            notes.append(Note(Kind.SELECTION, message))

    fitted = {
        peril: {
            name: x
            for name, x in of_peril.items()
            if (is_selection or name != LIMIT_LOADING) and table.header.matches(x.column)
        }
        for peril, of_peril in plan.fitted.items()
    }
    table.header.find(needed)
    # Single policies show how their premiums change, and how one policy's rows go together.
    sample = records.SAMPLE if is_selection or spec.data.policy else 0
    plan = replace(plan, spec=spec, fitted=fitted, sample=sample)
    return load_book(plan, data, claims, cluster), notes


def on_larger_unit(
    plan: ReadingPlan, unit: str | None, largest: float, header: Header
) -> list[Note]:
    """Exposure in years or months, where the fit counted a smaller unit. No one row shows that."""
    fitted = plan.spec.data
    then = plan.file_facts.spans.get(fitted.exposure or "", (0, 0))[1]
    is_full_term = any(low <= then <= high for low, high in FULL_TERMS.values())
    was_counted = then >= 12 and (fitted.exposure_unit or is_full_term)
    a_year = 13 if then > 300 else 1.1  # in the larger unit, and a little more
    if not (was_counted and 0 < largest <= a_year and unit == fitted.exposure_unit):
        return []
    cause = (
        f'"{fitted.exposure}" is at most {amount(largest)}, as if in a larger unit, where the fit '
        f"had up to {amount(then)}"
    )
    return [
        doubt(Kind.UNIT_SLIP, cause, "Give the exposure in the fit's unit.", source=header.name)
    ]


def on_renamed_filters(plan: ReadingPlan, table: Table, filters: Filters) -> Iterator[Note]:
    """A file may lack a filter's column, as the quotes for one product do.

    It is a doubt if a spare column has a like name, or the filter's words, and other values too.
    """
    header, is_exact = table.header, plan.spec.data.case_sensitive
    in_use = {x for name in chain(*wanted_columns(plan), filters) for x in header.matches(name)}
    for name, values in ((x, filters[x]) for x in filters if not header.matches(x)):
        words = [x for x in values if len(x) > 2 and x[0].isalpha() and x.lower() not in YES | NO]
        first = Inspection(header, Chunk(table.head, np.arange(len(table.head))))
        suspects = [
            x
            for x in header.columns
            if x not in in_use and (_are_alike(name, x) or first.among(x, words, is_exact).any())
        ]
        chunks = (Inspection(header, x) for x in (table.read(suspects) if suspects else ()))
        with_others = (
            x for rows in chunks for x in suspects if not rows.among(x, values, is_exact).all()
        )
        if column := next(with_others, None):
            cause = (
                f'the tariff is only for policies whose "{name}" is {quoted(values)}. There is no '
                f'such column, but "{column}" may be it, and has other values'
            )
            yield doubt(Kind.FILTER_LIFTED, cause, f'Rename it "{name}".', source=header.name)


def _are_alike(*names: str) -> bool:
    shorter, longer = sorted(map(labels.header_key, names), key=len)
    return (len(shorter) > 3 and longer.startswith(shorter)) or bool(
        difflib.get_close_matches(shorter, [longer], cutoff=0.8)
    )


def _has_claims(spec: Spec, table: Table, data: DataLike | None, claims: DataLike | None) -> bool:
    """The spec's ledger goes with the spec's own portfolio only."""
    if ledger := spec.claims:
        return claims is not None or (data is None and bool(ledger.file or ledger.dataset))
    perils = [peril.data for peril in perils_of(spec).values()]
    columns = (x for peril in perils for x in (peril.claims, peril.cost, peril.large_claims) if x)
    return all(map(table.header.matches, columns))


def _ledger_as_fitted(spec: Spec, claims: DataLike | None) -> Claims | None:
    if not (ledger := spec.claims):
        return None
    wanted = [*listed(ledger.policy or spec.data.policy), *listed(ledger.cost)]
    return _opened(claims, ledger, _without_layout(ledger), "claims", wanted)[1]


def _without_layout(source: Any) -> Any:
    return source.model_copy(update=dict.fromkeys(set(Source.model_fields) - {"file"}))


def _opened(
    data: DataLike | None, first: Any, second: Any, section: str, wanted: Sequence[str]
) -> tuple[Table, Any]:
    """Read as the fitted file was read; if the columns are not there, as the file itself shows."""
    try:
        table = open_source(data, first, section, wanted)
        table.header.find(wanted)
        if first.decimal == "," and table.header.point_is_decimal and table.header.unit == "line":
            return open_source(data, second, section, wanted), second  # commas part its cells
    except InputError:
        return open_source(data, second, section, wanted), second
    return table, first


def _filters(
    plan: ReadingPlan, table: Table, settings: Data, read: Mapping[str, Any]
) -> tuple[Filters, list[Note]]:
    """Those that `read` gives, and the fit's on other columns.

    One that the tariff does not keep chose the fitted period, and is lifted if no new row meets it.
    """
    header = table.header
    given = {name: values for name, values in settings.only.items() if "only" in read}
    replaced = set(map(labels.header_key, given))
    of_fit = plan.spec.data.only | plan.priced_only
    of_fit = {x: values for x, values in of_fit.items() if labels.header_key(x) not in replaced}

    columns = header.find(name for name in of_fit if header.matches(name))
    unmet = of_fit.keys() - (columns.keys() & plan.priced_only.keys())
    for chunk in table.chunks() if unmet & columns.keys() else ():
        rows = Inspection(header, chunk)
        unmet -= {
            x for x in columns if rows.among(columns[x], of_fit[x], settings.case_sensitive).any()
        }
        if not unmet & columns.keys():
            break
    said = (
        f'The fit kept only the rows whose "{name}" is {quoted(values)}. {header.name} has no '
        "such row, so that filter is not used."
        for name, values in of_fit.items()
        if name in unmet
    )
    notes = [Note(Kind.FILTER_LIFTED, text, warning=True) for text in said]
    priced = {name: of_fit[name] for name in plan.priced_only if of_fit.get(name)}
    notes += stop_on_doubts(on_renamed_filters(plan, table, priced), settings.accept)
    filters = {name: values for name, values in of_fit.items() if name not in unmet} | given
    return {name: values for name, values in filters.items() if values}, notes


def _with_fitted_caps(spec: Spec, caps: Mapping[str, float | None]) -> Spec:
    """Each peril's claims are capped where the fit's were, and have no limits."""
    capped = {name: LargeLosses(cap=cap) if cap else None for name, cap in caps.items()}
    perils = {
        name: peril.model_copy(update={"large_losses": capped.pop(name), "limit": None})
        for name, peril in spec.perils.items()
    }
    changes = {
        "perils": perils,
        "large_losses": next(iter(capped.values()), None),  # of a peril that has no table
        "data": spec.data.model_copy(update={"limit": None}),
        "claims": spec.claims and spec.claims.model_copy(update={"limit": None}),
    }
    return spec.model_copy(update=changes)


def _without(spec: Spec, keys: Sequence[str], unless_in: Table | None = None) -> Spec:
    """Without the columns that these keys name, or without those that a table lacks."""

    def is_there(columns: Any) -> bool:
        return unless_in is not None and all(map(unless_in.header.matches, listed(columns)))

    def cleared(table: Any) -> Any:
        gone = [key for key in keys if (x := getattr(table, key, None)) and not is_there(x)]
        return table.model_copy(update=dict.fromkeys(gone))

    perils = {name: cleared(peril) for name, peril in spec.perils.items()}
    return spec.model_copy(update={"data": cleared(spec.data), "perils": perils})
