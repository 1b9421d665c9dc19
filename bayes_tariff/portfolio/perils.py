"""From the records of a whole product to a portfolio for each peril.

A peril's portfolio holds the records that have its cover. So each of its claims must be on one of
those records, and there must be some claims.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_tariff.notes import InputError, Note, gathering
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio import coding
from bayes_tariff.portfolio.large_losses import with_large_losses
from bayes_tariff.portfolio.ledger.reconciliation import Ledger, in_all, reconciled
from bayes_tariff.portfolio.portfolio import Book, Portfolio, SingleClaims, take
from bayes_tariff.portfolio.rate_level.basis import CostBasis
from bayes_tariff.portfolio.rate_level.history import history_of
from bayes_tariff.portfolio.rate_level.ultimate import with_history
from bayes_tariff.portfolio.records import (
    KNOWN,
    VARIABLE,
    as_fitted,
    cells_of,
    has_cover,
    measures_of,
    of_peril,
)
from bayes_tariff.portfolio.reduction import RowReader
from bayes_tariff.portfolio.rows.amounts import claim_without_cover
from bayes_tariff.portfolio.rows.findings import Finding
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.spec.models import TOTAL, cover_of, perils_of, uses_time
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.terms import variables_of


class SharedVariable(NamedTuple):
    coded: coding.Coded
    used: Array  # the records that it was coded on: those with the cover of a peril that has it


Variables = dict[str, SharedVariable]


def code_variables(reader: RowReader, records: pd.DataFrame) -> tuple[Variables, list[Note]]:
    """Once for all the perils, so that they share their levels, knots and base levels.

    Also the problems of those that cannot be coded.
    """
    shared: Variables = {}
    problems: list[Note] = []
    for name, variable in reader.variables.items():
        used = np.any([has_cover(records, peril) for peril in reader.perils_using[name]], axis=0)
        if used.any():
            with gathering(problems):
                covered = records if used.all() else records[used]
                shared[name] = SharedVariable(coding.code(reader.spec, variable, covered), used)
    return shared, problems


def split(
    whole: Portfolio,
    records: pd.DataFrame,
    variables: Variables,
    ledger: Ledger | None,
    recovery_loadings: dict[str, float],
    reader: RowReader,
    by_day: pd.DataFrame | None,
) -> Book:
    spec, fitted = reader.spec, reader.plan.fitted
    perils: dict[str, Portfolio] = {}
    errors: list[Note] = []
    for number, (name, peril) in enumerate(perils_of(spec).items()):
        with gathering(errors, name):
            portfolio = _of_peril(name, whole, records)
            if fitted:
                portfolio = _as_fitted(portfolio, records, fitted[name])
            else:
                portfolio = _as_coded(portfolio, peril, records, variables)
            if ledger and spec.claims and not spec.claims.count:
                portfolio = replace(
                    portfolio, singles=_singles(portfolio, ledger, number, bool(spec.claims.limit))
                )
            portfolio = replace(portfolio, recovery_loading=recovery_loadings.get(name, 1.0))
            portfolio = replace(portfolio, basis=reader.bases.get(name, CostBasis()))
            if uses_time(spec):
                claims = ledger.claims[ledger.claims["peril"] == number] if ledger else None
                portfolio = with_history(portfolio, peril, records, claims, by_day, bool(fitted))
            portfolio = with_large_losses(portfolio, peril)
            perils[name] = reconciled(portfolio, ledger, number) if ledger else portfolio
    if errors:
        raise InputError(*errors)
    if uses_time(spec):
        whole = replace(whole, history=history_of(records, "", slice(None), by_day))
    return Book(_added_up(whole, perils, ledger), perils)


def _added_up(whole: Portfolio, perils: dict[str, Portfolio], ledger: Ledger | None) -> Portfolio:
    """All the records, with the perils' claims and capped costs."""
    sums: dict[str, Array] = {
        x: np.zeros(len(whole)) for x in ("claims", "cost") if x in whole.measures
    }
    for portfolio in perils.values():
        for measure, total in sums.items():
            total[portfolio.place] += portfolio.measures[measure]
    reconciliation = in_all(list(perils.values()), ledger) if ledger else None
    first, *others = perils.values()
    if not others and len(first) == len(whole):  # its claims can then be taken one by one
        sums = first.measures | {x: whole.measures[x] for x in whole.measures.keys() & {"premium"}}
        whole = replace(
            whole, singles=first.singles, unclassified=first.unclassified, known=first.known
        )
    return replace(
        whole, measures=whole.measures | sums, peril=TOTAL, reconciliation=reconciliation
    )


def _as_coded(
    portfolio: Portfolio, spec: Spec, records: pd.DataFrame, variables: Variables
) -> Portfolio:
    covered, exposure = has_cover(records, portfolio.peril), records["exposure"].to_numpy()
    on_cover, columns = coding.as_columns(
        coded if covered[used].all() else coding.on_covered(coded, covered[used], exposure[used])
        for coded, used in (variables[name] for name in variables_of(spec))
    )
    return replace(portfolio, variables=on_cover, columns=columns)


def _as_fitted(
    portfolio: Portfolio, records: pd.DataFrame, variables: Mapping[str, Variable]
) -> Portfolio:
    """Its factors are also kept as they were read, among the `spare`."""
    columns = {x: records[as_fitted(x, portfolio.peril)].to_numpy() for x in variables}
    cells = {x: cells_of(records[VARIABLE + x]) for x in variables if VARIABLE + x in records}
    columns, cells = take(columns, portfolio.place), take(cells, portfolio.place)
    return replace(portfolio, variables=dict(variables), columns=columns, spare=cells)


def _of_peril(name: str, whole: Portfolio, records: pd.DataFrame) -> Portfolio:
    """With no variables yet."""
    covered = has_cover(records, name)
    place = slice(None) if covered.all() else np.flatnonzero(covered)
    limit, measures = records.get(of_peril("limit", name)), take(measures_of(records, name), place)
    known = records.get(of_peril(KNOWN, name))
    return replace(
        whole,
        measures=measures,
        known=None if known is None else known.to_numpy()[place],
        reported_cost=measures.get("cost"),
        count=whole.count[place],
        line=whole.line[place],
        sampled=whole.sampled[place],
        policy=None if whole.policy is None else whole.policy[place],
        notes=(),
        extras=take(whole.extras, place),
        spare=take(whole.spare, place),
        limit=None if limit is None else limit.to_numpy()[place],
        peril=name,
        place=place,
    )


def _singles(portfolio: Portfolio, ledger: Ledger, peril: int, has_limits: bool) -> SingleClaims:
    peril_claims = ledger.claims[ledger.claims["peril"] == peril]
    claims = {name: column.to_numpy() for name, column in peril_claims.items()}
    record = pd.Index(portfolio.line).get_indexer(claims["row"])
    limit = claims["limit"] if has_limits else None
    return SingleClaims(record, claims["cost"], claims["line"], ledger.header, limit)


def claims_without_cover(spec: Spec, records: pd.DataFrame) -> list[Finding]:
    """In the portfolio's own columns. Only those claims are at fault, not the row's others."""
    findings = []
    for peril in perils_of(spec):
        if column := cover_of(spec, peril):
            amounts = measures_of(records, peril) | {"exposure": np.zeros(len(records))}
            rows = (amounts["claims"] > 0) & ~has_cover(records, peril)
            check, lines = claim_without_cover(peril, column), records["line"].to_numpy()
            findings.append(Finding.of(check, lines[rows], take(amounts, rows)))
    return findings


def with_cover(ledger: Ledger, spec: Spec, records: pd.DataFrame) -> Ledger:
    """Only the claims whose policy has the cover for them."""
    for number, peril in enumerate(perils_of(spec)):
        if column := cover_of(spec, peril):
            lines = records["line"][~has_cover(records, peril)]
            lacking = (ledger.claims["peril"] == number) & ledger.claims["row"].isin(lines)
            check = claim_without_cover(peril, column)
            ledger = ledger.without("claims without cover", lacking.to_numpy(), check)
    return ledger


def perils_without_claims(spec: Spec, records: pd.DataFrame, source: str) -> list[str]:
    """A problem for each."""
    return [
        _no_claims(spec, peril, source)
        for peril in perils_of(spec)
        if not measures_of(records, peril)["claims"][has_cover(records, peril)].any()
    ]


def _no_claims(spec: Spec, peril: str, source: str) -> str:
    if not spec.perils:
        table = "claims" if spec.claims else "data"
        return f"{source} has no claims to fit. Check the claims and cost columns under [{table}]."
    keys = "levels" if spec.claims else "claims and cost"
    if cover_of(spec, peril):
        keys += " and covered"
    return (
        f'{source} has no claims to fit for the peril "{peril}". Check its {keys} under '
        f"[perils.{peril}]."
    )
