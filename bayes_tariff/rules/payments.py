"""Adding up a ledger's payments into claims, with a note on lines that may be no payments."""

from dataclasses import replace

import numpy as np

from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.rules.findings import Rule
from bayes_tariff.rules.ledger import Ledger, Step

_CANCELLED = 1e-9  # what is left of a claim's payments, as a share, when they are reversed
_ENOUGH_STEPS = 15  # from one line of a claim to its next, by which to judge them


_COPIES = Rule(
    "repeated_lines",
    "the policy, claim, date and cost are those of an earlier line",
    "Each counts. If they are copies, delete them.",
    error=False,
)
_SHARED_ID = Rule(
    "claim_ids",
    "a claim's id is also that of a claim on another policy",
    "They count as different claims.",
    error=False,
)
_DATED_TWICE = Rule(
    "claim_dates",
    "a claim has later lines with another date",
    "It takes the earliest. Check that date is the day of the loss, not of the payment, and "
    "that no id is used again for another claim.",
    error=False,
    warning=True,
)
_TO_DATE = Rule(
    "amounts_to_date",
    "the lines of a claim repeat its cost, or never fall below the one before,",
    "They are added up, as payments. If each is the claim's cost so far or in all, keep only "
    "its last line.",
    error=False,
    warning=True,
)


def noting_copies(ledger: Ledger, owner: Array, ids: Array | None) -> Ledger:
    """`owner` and `ids` number each line's policy and its claim's id."""
    lines = ledger.claims[["day", "cost", "peril"]]
    lines = lines.assign(owner=owner, id=0 if ids is None else ids)
    return ledger.noting(_COPIES, (lines.duplicated() & (lines["cost"] != 0)).to_numpy())


def summed(ledger: Ledger, owner: Array, ids: Array) -> Ledger:
    """Lines with one id are one claim, if they have one policy and one peril.

    Ids may start again with each policy, and one accident may bring a claim for several perils.
    """
    lines = ledger.claims
    claim, first = group_rows([owner, ids, lines["peril"].to_numpy()], len(lines))
    by_claim = lines.assign(size=lines["cost"].abs()).groupby(claim)
    claims = by_claim.agg(dict.fromkeys(("line", "day", "limit", "peril"), "min") | {"cost": "sum"})
    is_nil = claims["cost"].abs() <= _CANCELLED * by_claim["size"].sum()
    claims = claims.assign(number=1.0, cost=claims["cost"].mask(is_nil, 0.0)).set_axis(first)
    steps = list(ledger.steps)
    if len(claims) < len(lines):
        fewer = (ledger.totals(claims) - ledger.totals(lines)) * [1, 0]  # the cost stays
        steps.append(Step("further lines of the same claims", fewer))
    are_to_date = _look_like_amounts_to_date(lines["cost"].to_numpy(), claim)
    owners_of_id = np.bincount(ids[group_rows([owner, ids], len(lines))[1]])
    return (
        replace(ledger, claims=claims, steps=steps)
        .noting(_TO_DATE, (np.bincount(claim) > 1) & are_to_date)
        .noting(_SHARED_ID, owners_of_id[ids[first]] > 1)
        .noting(_DATED_TWICE, by_claim["day"].max().to_numpy() > claims["day"].to_numpy())
    )


def _look_like_amounts_to_date(cost: Array, claim: Array) -> bool:
    """Of two payments on a claim, the second is seldom the same, and often the smaller."""
    order = np.argsort(claim, kind="stable")
    order = order[cost[order] != 0]
    steps = np.diff(cost[order])[np.diff(claim[order]) == 0]
    return len(steps) >= _ENOUGH_STEPS and ((steps == 0).mean() > 0.5 or (steps < 0).mean() < 0.05)
