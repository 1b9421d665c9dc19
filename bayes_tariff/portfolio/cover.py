"""Claims against cover: those without it, and a cover without claims."""

import numpy as np
import pandas as pd

from bayes_tariff.portfolio.portfolio import take
from bayes_tariff.portfolio.records import has_cover, measures_of
from bayes_tariff.rules.covers import claim_without_cover
from bayes_tariff.rules.findings import Finding
from bayes_tariff.rules.ledger import Ledger
from bayes_tariff.spec.models import SOLE, cover_of, perils_of
from bayes_tariff.spec.spec import Spec


def claims_without_cover(spec: Spec, records: pd.DataFrame) -> list[Finding]:
    """In the portfolio's own columns. Only those claims are at fault, not the row's others."""
    found = []
    for peril in perils_of(spec):
        if column := cover_of(spec, peril):
            amounts = measures_of(records, peril) | {"exposure": np.zeros(len(records))}
            rows = (amounts["claims"] > 0) & ~has_cover(records, peril)
            rule, lines = claim_without_cover(peril, column), records["line"].to_numpy()
            found.append(Finding.of(rule, lines[rows], take(amounts, rows)))
    return found


def with_cover(ledger: Ledger, spec: Spec, records: pd.DataFrame) -> Ledger:
    """Only the claims whose policy has the cover for them."""
    for number, peril in enumerate(perils_of(spec)):
        if column := cover_of(spec, peril):
            lines = records["line"][~has_cover(records, peril)]
            lacking = (ledger.claims["peril"] == number) & ledger.claims["row"].isin(lines)
            rule = claim_without_cover(peril, column)
            ledger = ledger.without("claims without cover", lacking.to_numpy(), rule)
    return ledger


def perils_without_claims(spec: Spec, records: pd.DataFrame, source: str) -> list[str]:
    """A problem for each."""
    return [
        _no_claims(spec, peril, source)
        for peril in perils_of(spec)
        if not measures_of(records, peril)["claims"][has_cover(records, peril)].any()
    ]


def _no_claims(spec: Spec, peril: str, source: str) -> str:
    if peril == SOLE:
        table = "claims" if spec.claims else "data"
        return f"{source} has no claims to fit. Check the claims and cost columns under [{table}]."
    keys = "levels" if spec.claims else "claims and cost"
    if cover_of(spec, peril):
        keys += " and covered"
    return (
        f'{source} has no claims to fit for the peril "{peril}". Check its {keys} under '
        f"[perils.{peril}]."
    )
