"""From the records of a whole product to a portfolio for each peril."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_tariff.notes import InputError, Note, gathering
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio import coding
from bayes_tariff.portfolio.large_losses import with_large_losses
from bayes_tariff.portfolio.portfolio import Book, Portfolio, SingleClaims, take
from bayes_tariff.portfolio.reconciliation import in_all, reconciled
from bayes_tariff.portfolio.records import COVERED, MEASURES, VARIABLE, as_fitted, of_peril
from bayes_tariff.portfolio.reduction import Fitted, RowReader
from bayes_tariff.rules.covers import claim_without_cover
from bayes_tariff.rules.findings import Finding
from bayes_tariff.rules.ledger import Ledger
from bayes_tariff.rules.variables import Variable
from bayes_tariff.spec.models import SOLE, TOTAL, cover_of, perils_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.terms import variables_of

_UNPAID = 0.01  # a share of the exposure that would matter
Variables = dict[str, tuple[coding.Coded, Array]]  # each with the records that it was coded on


def _covered(records: pd.DataFrame, peril: str) -> Array:
    return np.asarray(records.get(of_peril(COVERED, peril), np.ones(len(records), bool)))


def _amounts(records: pd.DataFrame, peril: str) -> dict[str, Array]:
    columns = {name: of_peril(name, peril) for name in MEASURES} | {"exposure": "exposure"}
    return {name: records[own].to_numpy() for name, own in columns.items() if own in records}


def claims_without_cover(spec: Spec, records: pd.DataFrame) -> list[Finding]:
    """In the portfolio's own columns. Only those claims are at fault, not the row's others."""
    found = []
    for peril in (peril for peril in spec.perils if cover_of(spec, peril)):
        amounts = _amounts(records, peril) | {"exposure": np.zeros(len(records))}
        rows = (amounts["claims"] > 0) & ~_covered(records, peril)
        rule = claim_without_cover(peril, cover_of(spec, peril) or "")
        found.append(Finding.of(rule, records["line"].to_numpy()[rows], take(amounts, rows)))
    return found


def with_cover(ledger: Ledger, spec: Spec, records: pd.DataFrame) -> Ledger:
    """Only the claims whose policy has the cover for them."""
    for number, peril in enumerate(spec.perils):
        if column := cover_of(spec, peril):
            lines = records["line"][~_covered(records, peril)]
            lacking = (ledger.claims["peril"] == number) & ledger.claims["row"].isin(lines)
            rule = claim_without_cover(peril, column)
            ledger = ledger.without("claims without cover", lacking.to_numpy(), rule)
    return ledger


def without_claims(spec: Spec, records: pd.DataFrame, source: str) -> list[str]:
    problems = []
    for name, peril in perils_of(spec).items():
        if _amounts(records, name)["claims"][_covered(records, name)].any():
            continue
        keys = "levels" if spec.claims else "claims and cost"
        problems.append(
            f'{source} has no claims to fit for the peril "{name}". Check its '
            f"{keys}{' and covered' * bool(cover_of(spec, name))} under [perils.{name}]."
            if name
            else f"{source} has no claims to fit. Check the claims and cost columns under "
            f"[{'claims' if peril.claims else 'data'}]."
        )
    return problems


def code_variables(reader: RowReader, records: pd.DataFrame, errors: list[str]) -> Variables:
    """Once for all the perils, so that they share their levels, knots and base levels."""
    found = {}
    for name, variable in reader.variables.items():
        used = np.any([_covered(records, peril) for peril in reader.users[name]], axis=0)
        if used.any():
            with gathering(errors):
                own = records if used.all() else records[used]
                found[name] = coding.code(reader.spec, variable, own), used
    return found


def split(
    spec: Spec,
    whole: Portfolio,
    records: pd.DataFrame,
    variables: Variables,
    ledger: Ledger | None,
    recovery_loadings: dict[str, float],
    fitted: Fitted | None,
) -> Book:
    perils: dict[str, Portfolio] = {}
    errors: list[str] = []
    for number, (name, peril) in enumerate(perils_of(spec).items()):
        with gathering(errors, name):
            own = _of_peril(name, whole, records)
            if fitted:
                own = _as_fitted(own, records, fitted[name])
            else:
                own = _as_coded(own, peril, records, variables)
            if ledger and spec.claims and not spec.claims.count:
                own = replace(own, singles=_singles(own, ledger, number, bool(spec.claims.limit)))
            own = replace(own, recovery_loading=recovery_loadings.get(name, 1.0))
            own = with_large_losses(own, peril)
            perils[name] = reconciled(own, ledger, number, peril) if ledger else own
    if errors:
        raise InputError(*errors)
    if SOLE in perils:
        return Book(perils[SOLE], perils)
    sums = {x: np.zeros(len(whole)) for x in ("claims", "cost") if x in whole.measures}
    for own in perils.values():
        for measure, total in sums.items():
            total[own.place] += own.measures[measure]
    reconciliation = in_all(list(perils.values()), ledger) if ledger else None
    whole = replace(whole, measures=whole.measures | sums, peril=TOTAL)
    return Book(replace(whole, reconciliation=reconciliation), perils)


def _as_coded(
    portfolio: Portfolio, spec: Spec, records: pd.DataFrame, variables: Variables
) -> Portfolio:
    covered, exposure = _covered(records, portfolio.peril), records["exposure"].to_numpy()
    own, columns = coding.as_columns(
        coded if covered[used].all() else coding.on_some(coded, covered[used], exposure[used])
        for coded, used in map(variables.__getitem__, variables_of(spec))
    )
    return replace(portfolio, variables=own, columns=columns)


def _as_fitted(
    portfolio: Portfolio, records: pd.DataFrame, variables: Mapping[str, Variable]
) -> Portfolio:
    """Its factors are also kept as they were read, among the `spare`."""
    columns = {x: records[as_fitted(x, portfolio.peril)].to_numpy() for x in variables}
    cells = {x: records[VARIABLE + x].array for x in variables if VARIABLE + x in records}
    columns, cells = take(columns, portfolio.place), take(cells, portfolio.place)
    return replace(portfolio, variables=dict(variables), columns=columns, spare=cells)


def _of_peril(name: str, whole: Portfolio, records: pd.DataFrame) -> Portfolio:
    """With no variables yet."""
    covered = _covered(records, name)
    place = slice(None) if covered.all() else np.flatnonzero(covered)
    limit, measures = records.get(of_peril("limit", name)), take(_amounts(records, name), place)
    return replace(
        whole,
        measures=measures,
        count=whole.count[place],
        line=whole.line[place],
        sampled=whole.sampled[place],
        notes=_unpaid(measures) if name else whole.notes,
        extras=take(whole.extras, place),
        spare=take(whole.spare, place),
        limit=None if limit is None else limit.to_numpy()[place],
        peril=name,
        place=place,
    )


def _unpaid(measures: dict[str, Array]) -> tuple[Note, ...]:
    exposure = measures["exposure"]
    if "premium" not in measures or not exposure.any():
        return ()
    share = exposure[measures["premium"] == 0].sum() / exposure.sum()
    message = (
        f"{share:.0%} of its exposure pays no premium for it. If those policies lack the cover, "
        "the rates are too low: name the premium's column in covered too."
    )
    return (Note("no_cover", message, warning=True),) if share > _UNPAID else ()


def _singles(portfolio: Portfolio, ledger: Ledger, peril: int, has_limits: bool) -> SingleClaims:
    own = ledger.claims[ledger.claims["peril"] == peril]
    claims = {name: column.to_numpy() for name, column in own.items()}
    record = pd.Index(portfolio.line).get_indexer(claims["row"])
    limit = claims["limit"] if has_limits else None
    return SingleClaims(record, claims["cost"], claims["line"], ledger.header, limit)
