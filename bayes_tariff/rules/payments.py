"""From a ledger's lines to its claims, with a doubt wherever an amount may count twice."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_tariff.kinds import Kind
from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.reading.cells import row_hashes
from bayes_tariff.reading.table import Table
from bayes_tariff.rules import to_date
from bayes_tariff.rules.findings import Rule, doubtful
from bayes_tariff.rules.ledger import Ledger, Step
from bayes_tariff.rules.totals import UNPROVEN
from bayes_tariff.spec.tables import Claims

_CANCELLED = 1e-9  # what is left of a claim's payments, as a share, when they are reversed

_COPIES = doubtful(
    Kind.REPEATED_LINES,
    "every cell is that of an earlier line",
    "Each would count. If they are copies, delete them.",
    "cost",
    "claims",
)
_SHARED_ID = Rule(
    Kind.CLAIM_IDS,
    "a claim's id is also that of a claim on another policy",
    "They count as different claims.",
    error=False,
)
_BOOKED_TWICE = doubtful(
    Kind.CLAIM_IDS,
    "a claim's id and cost are those of a claim on another policy",
    "Each would count. If they are one claim, keep it on one policy.",
    "cost",
)
_DATED_TWICE = doubtful(
    Kind.CLAIM_DATES,
    "a claim has later lines with another date",
    "It would take the earliest. Check that date is the day of the loss, not of the payment, and "
    "that no id is used again for another claim.",
    "cost",
)


def as_claims(
    ledger: Ledger, table: Table, settings: Claims, owner: Array, ids: Array | None
) -> Ledger:
    """`owner` and `ids` number each line's policy and its claim's id.

    Lines with one id are one claim, if they have one policy and one peril. Ids may start again with
    each policy, and one accident may bring a claim for several perils.
    """
    lines = ledger.claims
    cost, peril = lines["cost"].to_numpy(), lines["peril"].to_numpy()
    group, first = group_rows([owner, peril, *([] if ids is None else [ids])], len(lines))
    if settings.amounts == "to_date":
        is_last = ~pd.Series(group).duplicated(keep="last").to_numpy()
        for rule, in_doubt in to_date.doubts_on_last(table, lines, group).items():
            ledger = ledger.doubting(rule, in_doubt)
        ledger = ledger.without("amounts to date before the last", ~is_last)
        kept = ledger.claims.assign(day=lines["day"].groupby(group).transform("min")[is_last])
        return replace(ledger, claims=kept)
    amounts = cost if settings.cost else lines["number"].to_numpy()
    ledger = ledger.doubting(_COPIES, amounts * _copies(table, lines, group, settings))
    if not settings.count:
        if not settings.amounts:
            ledger = ledger.doubting(
                to_date.SUMMED, cost * to_date.earlier(table, lines, group, settings)
            )
        ledger = ledger.doubting(replace(UNPROVEN, at_stake=("cost",)), cost * _sums(cost, group))
    if ids is None:
        return ledger
    by_claim = lines.assign(size=np.abs(cost)).groupby(group)
    claims = by_claim.agg(dict.fromkeys(("line", "day", "limit", "peril"), "min") | {"cost": "sum"})
    is_nil = claims["cost"].abs() <= _CANCELLED * by_claim["size"].sum()
    claims = claims.assign(number=1.0, cost=claims["cost"].mask(is_nil, 0.0)).set_axis(first)
    steps = list(ledger.steps)
    if len(claims) < len(lines):
        fewer = (ledger.totals(claims) - ledger.totals(lines)) * [1, 0]  # the cost stays
        steps.append(Step("further lines of the same claims", fewer))
    doubts = {
        rule: own.groupby(first[group[own.index]]).sum() for rule, own in ledger.doubts.items()
    }
    ledger = replace(ledger, claims=claims, steps=steps, doubts=doubts)
    if settings.date:
        is_dated_twice = by_claim["day"].max().to_numpy() > claims["day"].to_numpy()
        ledger = ledger.doubting(_DATED_TWICE, claims["cost"].to_numpy() * is_dated_twice)
    own = claims[["cost", "peril"]].assign(id=ids[first])
    shared, twice = own.duplicated(["id", "peril"]), own.duplicated()
    if twice.sum() > 0.8 * shared.sum() and shared.mean() < 0.3:  # unless ids start again
        return ledger.doubting(_BOOKED_TWICE, (own["cost"] * twice).to_numpy())
    return ledger.noting(_SHARED_ID, own.duplicated(["id", "peril"], keep=False).to_numpy())


def _copies(table: Table, lines: pd.DataFrame, group: Array, settings: Claims) -> Array:
    """Two claims may well have one policy and one cost, so more than those must agree."""
    own = lines[["day", "cost", "number"]].assign(group=group)
    has_amount = own["cost" if settings.cost else "number"] != 0
    alike = (own.duplicated(keep=False) & has_amount).to_numpy()
    found = np.zeros(len(lines), bool)
    if not alike.any():
        return found
    rows = table.rows_at(lines["line"].to_numpy()[alike])
    found[alike] = pd.Series(row_hashes(rows.frame)).duplicated()
    paid, taken_back = (pd.MultiIndex.from_arrays([group, k * lines["cost"]]) for k in (1, -1))
    found &= ~paid.isin(taken_back) | bool(settings.count)
    has_twins = alike.mean() > 0.9 if len(lines) > 30 else False  # as if appended to itself
    return found & bool(
        settings.id or settings.date or to_date.unnamed_id(table, settings) or has_twins
    )


def _sums(cost: Array, group: Array) -> Array:
    """The lines that are the sum of two or more others in their group, if that is common."""
    size = np.bincount(group, cost != 0)
    is_sum = np.isclose(2 * cost, np.bincount(group, cost)[group], rtol=1e-6) & (size[group] > 2)
    least = pd.Series(cost).groupby(group).transform("min").to_numpy()
    splits = np.unique((least / np.where(cost, cost, np.inf))[is_sum].round(2))  # not all 50-30-20
    return is_sum & (len(splits) >= 4 and is_sum.sum() >= 0.2 * (size > 2).sum())
