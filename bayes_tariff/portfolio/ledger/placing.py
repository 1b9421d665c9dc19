"""What became of each claim in the join, and the remedy for those that found no one row."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_tariff.io.table import Header
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.ledger.joining import (
    DAYS,
    FITTED,
    INVALID,
    UNDATED,
    UNSELECTED,
    Join,
    Matches,
)
from bayes_tariff.portfolio.ledger.reconciliation import Ledger
from bayes_tariff.portfolio.records import rated_levels
from bayes_tariff.portfolio.reduction import RowReader
from bayes_tariff.portfolio.rows.findings import Finding, RowCheck
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import perils_of, priced_of


def placed(ledger: Ledger, join: Join, matches: Matches, portfolio: Header) -> Ledger:
    """Only the claims that have one fitted row, with that row's line as the column `row`."""
    claims, shared = len(join.places), join.with_several_rows(matches)
    fitted, unselected, invalid, undated = (
        matches.over_rows([kind], claims) > 0 for kind in (FITTED, UNSELECTED, INVALID, UNDATED)
    )
    unfitted, broken = ~fitted, invalid | undated
    rowless = unfitted & ~unselected & ~broken
    has_policy = np.isin(join.places // DAYS, matches.policies)
    steps = [
        ("claims without a policy", rowless & ~has_policy, _no_policy(join, portfolio)),
        (
            "claims outside every period of their policy",
            rowless & has_policy,
            _outside(join, portfolio, ledger.claims["day"][rowless & has_policy]),
        ),
        ("claims on rows that break a rule", unfitted & ~unselected & broken, None),
        ("claims on rows outside data.only", unfitted & unselected, None),
        ("claims that several rows could hold", shared, _shared(join, matches, shared, portfolio)),
    ]
    row, in_hand = matches.over_rows([FITTED], claims, "line"), np.ones(claims, bool)
    ledger = replace(ledger, claims=ledger.claims.assign(row=row))
    for what, which, check in steps:
        ledger = ledger.without(what, which[in_hand], check)
        in_hand &= ~which
    return replace(ledger, claims=ledger.claims.sort_values("line"))


def doubts_on_claims(ledger: Ledger, reader: RowReader, records: pd.DataFrame) -> list[Finding]:
    """The ledger's doubts, by peril, on the claims that are fitted."""
    settings, findings = reader.spec.claims, []
    assert settings is not None
    counts_ids = bool(settings.id) and KEY_RATIOS[priced_of(reader.spec)].amount != "cost"
    for check, amounts in ledger.doubts.items():
        if check.kind == Kind.CLAIM_DATES and not (reader.join and reader.join.dated):
            continue
        if counts_ids and check.kind not in (Kind.CLAIM_DATES, Kind.CLAIM_IDS):
            continue  # no number of lines adds a claim
        claims = ledger.claims.assign(in_doubt=amounts).dropna(subset="in_doubt")
        for number, peril in enumerate(perils_of(reader.spec)):
            peril_claims = claims[claims["peril"] == number]
            rows = records.iloc[pd.Index(records["line"]).get_indexer(peril_claims["row"])]
            at_stake = {"cost" if settings.cost else "claims": peril_claims["in_doubt"].to_numpy()}
            levels = rated_levels(rows, reader.levelled)
            lines, of_peril = peril_claims["line"].to_numpy(), replace(check, peril=peril)
            findings.append(Finding.of(of_peril, lines, at_stake, levels=levels))
    return findings


def _no_policy(join: Join, portfolio: Header) -> RowCheck:
    return RowCheck(
        Kind.CLAIMS_WITHOUT_POLICY,
        f"the policy is not among the rows of {portfolio.name}",
        f"Check that the key ({quoted(join.columns)}) is written alike in both files, and that "
        "they cover the same business. A claim may be left out only if its exposure is missing "
        "too.",
    )


def _outside(join: Join, portfolio: Header, days: pd.Series) -> RowCheck:
    ends = dict.fromkeys(
        datetime.date.fromordinal(int(x)) for x in days.agg(["min", "max"]).dropna()
    )
    on_dates = (
        f'"{join.year}" is the calendar year of cover (if not, rename it or take date out)'
        if join.year
        else "the last day of cover counts as it should (end_inclusive under [data])"
    )
    return RowCheck(
        Kind.CLAIMS_OUTSIDE_PERIODS,
        f"the claim's date is outside every period that its policy has in {portfolio.name}",
        f"They are dated {' to '.join(map(str, ends))}. Check that the portfolio has all the cover "
        f"of that time, that date is the day of the loss, and that {on_dates}. A claim may be "
        "left out only if its exposure is missing too.",
    )


def _shared(join: Join, matches: Matches, shared: Array, portfolio: Header) -> RowCheck:
    runs, before = matches.runs[matches.runs["kind"] != UNDATED], np.append(0, shared.cumsum())
    lines = runs["line"][before[runs["stop"]] > before[runs["first"]]].to_numpy()
    if join.dated and not join.year:
        by_dates = "end each period before the next begins (see end_inclusive)"
    else:
        by_dates = "give [data] start and end and [claims] date"
    remedy = (
        f"A claim must belong to one row. Delete rows that are copies, {by_dates}, or add a column "
        "to the key, such as the vehicle or the year."
    )
    return RowCheck(
        Kind.REPEATED_KEYS,
        f"the policy is repeated in {portfolio.name}, on {portfolio.where(lines)}, so that several "
        f"{'periods' if join.dated else 'rows'} hold the claim",
        remedy,
    )
