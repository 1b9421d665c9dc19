"""From a ledger's lines to its claims, with a doubt wherever an amount may count twice."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import bdtr

from bayes_tariff.kinds import Kind
from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.reading import dates
from bayes_tariff.reading.cells import row_hashes
from bayes_tariff.reading.numbers import is_numeric
from bayes_tariff.reading.table import Table
from bayes_tariff.rules.findings import Rule, doubtful
from bayes_tariff.rules.ledger import Ledger, Step
from bayes_tariff.rules.totals import UNPROVEN
from bayes_tariff.spec.tables import Claims

_CANCELLED = 1e-9  # what is left of a claim's payments, as a share, when they are reversed
_ENOUGH_STEPS = 8  # from one line of a claim to its next, by which to judge them
_CLOSE = 0.35  # on the log scale. Two payments on a claim mostly differ by more
_TO_DATE_NAME = re.compile(r"to.?date|cum|kum|ytd|itd|incurred|ultimate|estimate|total", re.I)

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
_TO_DATE = doubtful(
    Kind.AMOUNTS_TO_DATE,
    "a claim's lines look like its cost to date, and not like payments,",
    'They would be added up. Under [claims], name the claim\'s id, and set amounts = "to_date" to '
    'take its last line, or amounts = "payments" to add them.',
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
    last = pd.Series(np.arange(len(lines))).groupby(group).transform("max").to_numpy()
    is_last = last == np.arange(len(lines))
    if settings.amounts == "to_date":
        ledger = ledger.doubting(*_on_order(table, lines, group, is_last))
        ledger = ledger.without("amounts to date before the last", ~is_last)
        kept = ledger.claims.assign(day=lines["day"].groupby(group).transform("min")[is_last])
        return replace(ledger, claims=kept)
    amounts = cost if settings.cost else lines["number"].to_numpy()
    ledger = ledger.doubting(_COPIES, amounts * _copies(table, lines, group, settings))
    if not settings.count:
        is_named = ids is not None and bool(_TO_DATE_NAME.search(settings.cost or ""))
        if not settings.amounts and _are_amounts_to_date(cost, group, ids is not None, is_named):
            ledger = ledger.doubting(_TO_DATE, cost * ~is_last)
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
    if twice.sum() > 0.8 * shared.sum():
        return ledger.doubting(_BOOKED_TWICE, (own["cost"] * twice).to_numpy())
    return ledger.noting(_SHARED_ID, own.duplicated(["id", "peril"], keep=False).to_numpy())


def _copies(table: Table, lines: pd.DataFrame, group: Array, settings: Claims) -> Array:
    """Two claims may well have one policy and one cost, so more than those must agree."""
    own = lines[["day", "cost", "number"]].assign(group=group)
    alike = (
        own.duplicated(keep=False) & (own["cost" if settings.cost else "number"] != 0)
    ).to_numpy()
    found = np.zeros(len(lines), bool)
    if alike.any():
        rows = table.rows_at(lines["line"].to_numpy()[alike])
        found[alike] = pd.Series(row_hashes(rows.frame)).duplicated()
    has_twins = alike.mean() > 0.9 if len(lines) > 30 else False  # as if appended to itself
    return found & bool(settings.id or settings.date or has_twins)


def _steps(cost: Array, group: Array) -> tuple[Array, Array]:
    """The cost of each line that has a next one in its group, and that of the next."""
    order = np.argsort(group, kind="stable")
    order = order[cost[order] != 0]
    goes_on = np.diff(group[order]) == 0
    return cost[order][:-1][goes_on], cost[order][1:][goes_on]


def _are_amounts_to_date(cost: Array, group: Array, by_claim: bool, is_named: bool) -> bool:
    """Payments differ much from one to the next, fall as often as they rise, and may be negative.

    Without ids the groups are policies, whose claims may have a fixed cost or an even share.
    """
    before, after = _steps(cost, group)
    if not len(before) or (np.minimum(before, after) < 0).mean() > 0.02:
        return False
    changes = np.log(np.abs(after / before))
    changes = changes if by_claim else changes[changes != 0]
    if is_named or len(changes) < _ENOUGH_STEPS:
        return is_named
    rises, falls = (changes > 0).sum(), (changes < 0).sum()
    if falls <= 0.1 * rises and bdtr(falls, rises + falls, 0.5) < 0.005:
        return by_claim or not (np.diff(cost) >= 0).all()  # unless the file is sorted by cost
    between = np.log(np.abs(after / np.roll(before, len(before) // 2)))  # lines of other groups
    usual = np.median(np.abs(changes))
    return bool(
        usual < _CLOSE
        and 2 * usual < np.median(np.abs(between[between != 0]) if between.any() else 0)
    )


def _sums(cost: Array, group: Array) -> Array:
    """The lines that are the sum of two or more others in their group, if that is common."""
    size = np.bincount(group, cost != 0)
    is_sum = np.isclose(2 * cost, np.bincount(group, cost)[group], rtol=1e-6) & (size[group] > 2)
    is_sum &= cost != 0
    is_common = len(np.unique(cost[is_sum])) >= max(3, 0.2 * (size > 2).sum())
    return is_sum & is_common


def _on_order(
    table: Table, lines: pd.DataFrame, group: Array, is_last: Array
) -> tuple[Rule, Array]:
    """The last line must be the latest, by any column of dates, or else by the amounts."""
    cost, several = lines["cost"].to_numpy(), np.bincount(group)[group] > 1
    remedy = "Each claim would take its last line. Sort the ledger by the day of valuation."
    rows, at = table.rows_at(lines["line"].to_numpy()[several]), np.flatnonzero(several)
    times = {}
    for name, cells in rows.frame.items():
        tried = cells.iloc[:100]
        if is_numeric(tried) and not re.search("dat|year|quarter|month|period|val", name, re.I):
            continue
        if is_numeric(tried):
            times[name] = cells.to_numpy(float, na_value=np.nan)
        elif np.isfinite(dates.to_days(tried, dates.order_shown([tried])[0])).any():
            times[name] = dates.to_days(cells, dates.order_shown([cells])[0])
    times = {x: own for x, own in times.items() if not np.array_equal(own, cost[several])}
    by_claim = pd.DataFrame(times, at).groupby(group[several])
    latest, early = by_claim.transform("max"), np.zeros(len(cost), bool)
    early[at] = (by_claim.obj < latest).any(axis=1)
    if not early.any():  # no column tells a claim's lines apart
        before, after = _steps(cost, group)
        early = several & ((after < before).sum() >= max(_ENOUGH_STEPS, 4 * (after > before).sum()))
    what = "a claim's last line is not its latest, by a column of dates or by amounts that fall,"
    return doubtful(Kind.AMOUNTS_TO_DATE, what, remedy, "cost"), cost * (early & is_last)
