"""Opening another file for a saved fit: quotes, a book to select over, or new experience."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayes_tariff.fitting.result import Result
from bayes_tariff.io.opening import DataLike, open_source
from bayes_tariff.io.table import Table
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError, Note, keys_given_as, quoted
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.spec.models import SOLE, perils_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Claims, Data, LargeLosses, Source, listed

Filters = dict[str, tuple[str, ...]]
AS_READ = {"data": "--read KEY=VALUE (read= in Python)"}  # these commands have no spec


def open_as_fitted(
    result: Result,
    spec: Spec,
    data: DataLike | None,
    read: Mapping[str, Any],
    wanted: Sequence[str],
) -> tuple[Table, Data]:
    """`read` overrides keys of [data]."""
    tables = spec.model_dump(exclude_none=True)
    first, second = (
        Spec(**tables | {"data": {**own.model_dump(exclude_none=True), **read}}).data
        for own in (spec.data, _without_layout(spec.data))
    )
    with keys_given_as(AS_READ):
        table, settings = _opened(data, first, second, "data", wanted)
    accept = set(settings.accept)
    if "accept" not in read:  # what was checked for one column says nothing of another
        checked = [x for x in result.notes if x.doubt and x.column and x.kind in accept]
        accept = accept - {x.kind for x in checked} | {f"{x.kind} {x.column}" for x in checked}
    return table, settings.model_copy(update={"accept": tuple(accept)})


def ledger_as_fitted(spec: Spec, claims: DataLike | None) -> Claims | None:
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


def filters_that_hold(only: Filters, table: Table, is_exact: bool) -> tuple[Filters, list[Note]]:
    """One of the fit's that keeps no new row is taken to have chosen the period."""
    header = table.header
    unmet = set(only)
    found = header.find(name for name in only if header.matches(name))
    for chunk in table.chunks() if found else ():
        rows = Inspection(header, chunk)
        unmet -= {x for x in found if rows.among(found[x], only[x], is_exact).any()}
        if not unmet & found.keys():
            break
    said = (
        f'The fit kept only the rows whose "{name}" is {quoted(only[name])}. {header.name} has no '
        "such row, so that filter is not used."
        for name in only
        if name in unmet
    )
    notes = [Note(Kind.FILTER_LIFTED, text, warning=True) for text in said]
    return {name: only[name] for name in only if name not in unmet}, notes


def with_fitted_caps(result: Result, spec: Spec) -> Spec:
    """For reading only: each peril's claims are capped where the fit's were, and have no limits."""
    caps = {name: peril.summary["cap"] for name, peril in result.up_to_caps.perils.items()}
    own = {name: {"large_losses": LargeLosses(cap=x) if x else None} for name, x in caps.items()}
    changes: dict[str, Any] = {"large_losses": None} | own.get(SOLE, {})
    changes["data"] = spec.data.model_copy(update={"limit": None})
    changes["claims"] = spec.claims and spec.claims.model_copy(update={"limit": None})
    changes["perils"] = {
        name: peril.model_copy(update=own[name] | {"limit": None})
        for name, peril in spec.perils.items()
    }
    return spec.model_copy(update=changes)


def without_keys(spec: Spec, keys: Sequence[str], unless_in: Table | None = None) -> Spec:
    """For reading only: without the columns that these keys name, or those that a table lacks."""

    def is_there(columns: Any) -> bool:
        return unless_in is not None and all(map(unless_in.header.matches, listed(columns)))

    def cleared(table: Any) -> Any:
        gone = [key for key in keys if (x := getattr(table, key, None)) and not is_there(x)]
        return table.model_copy(update=dict.fromkeys(gone))

    perils = {name: cleared(peril) for name, peril in spec.perils.items()}
    return spec.model_copy(update={"data": cleared(spec.data), "perils": perils})


def claim_columns(spec: Spec) -> list[str]:
    """Those of the portfolio itself."""
    data = (peril.data for peril in perils_of(spec).values())
    return [x for own in data for x in (own.claims, own.cost, own.large_claims) if x]
