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
from bayes_tariff.reading.table import Table
from bayes_tariff.rules.findings import Rule, doubtful
from bayes_tariff.rules.ledger import Ledger, Step
from bayes_tariff.rules.names import meanings
from bayes_tariff.rules.totals import UNPROVEN
from bayes_tariff.spec.tables import Claims

_CANCELLED = 1e-9  # what is left of a claim's payments, as a share, when they are reversed
_ENOUGH_STEPS = 8  # from one line of a claim to its next, by which to judge them
_CLOSE = 0.35  # on the log scale. Two payments on a claim mostly differ by more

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
_NOT_LATEST = doubtful(
    Kind.AMOUNTS_TO_DATE,
    "a claim's last line is not its latest, by a column of dates or by amounts that fall,",
    "Each claim would take its last line. Sort the ledger by the day of valuation.",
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
        ledger = ledger.doubting(_NOT_LATEST, cost * (is_last & _are_early(table, lines, group)))
        ledger = ledger.without("amounts to date before the last", ~is_last)
        kept = ledger.claims.assign(day=lines["day"].groupby(group).transform("min")[is_last])
        return replace(ledger, claims=kept)
    amounts = cost if settings.cost else lines["number"].to_numpy()
    ledger = ledger.doubting(_COPIES, amounts * _copies(table, lines, group, settings))
    if not settings.count:
        if not settings.amounts:
            ledger = ledger.doubting(_TO_DATE, cost * _to_date(table, lines, group, settings))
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
    alike = (
        own.duplicated(keep=False) & (own["cost" if settings.cost else "number"] != 0)
    ).to_numpy()
    found = np.zeros(len(lines), bool)
    if alike.any():
        rows = table.rows_at(lines["line"].to_numpy()[alike])
        found[alike] = pd.Series(row_hashes(rows.frame)).duplicated()
    paid, taken_back = (pd.MultiIndex.from_arrays([group, k * lines["cost"]]) for k in (1, -1))
    found &= ~paid.isin(taken_back) | bool(settings.count)
    has_twins = alike.mean() > 0.9 if len(lines) > 30 else False  # as if appended to itself
    return found & bool(settings.id or settings.date or _unnamed_id(table) or has_twins)


def _unnamed_id(table: Table) -> str | None:
    """A column that is named after the claim, and is no amount or date of it."""
    named = (
        x for x in table.header.columns if meanings(x) - {"key", "count", "loss date"} == {"claim"}
    )
    many = (x for x in named if table.head[x].astype(str).nunique() > len(table.head) / 10 + 5)
    return next((x for x in many if not re.search("(?i)dat|day", x)), None)


def _in_time(table: Table, lines: pd.DataFrame, group: Array) -> Array | None:
    """The order of the lines by a column of dates or periods, if one differs within the groups."""
    several, cost = np.bincount(group)[group] > 1, lines["cost"].to_numpy()
    named = [
        x for x in table.header.columns if _holds_times(x, table.head[x].iloc[:100].astype(str))
    ]
    if not (named and several.any()):
        return None
    for _, cells in (
        replace(table, columns=named).rows_at(lines["line"].to_numpy()[several]).frame.items()
    ):
        texts, time = cells.astype(str), np.zeros(len(cost))
        days = dates.to_days(texts, dates.order_shown([texts])[0])
        time[several] = days if np.isfinite(days).mean() > 0.5 else pd.factorize(texts, True)[0]
        if len(group_rows([group, np.nan_to_num(time)], len(cost))[1]) > group.max() + 1:
            return np.lexsort([time, group])
    return None


def _holds_times(name: str, texts: pd.Series) -> bool:
    """Dates; or periods such as 2025Q4; or a sheet's counts of days, under a name that says so."""
    if texts.str.fullmatch(r"(19|20)\d\d\D{0,2}\d\d?(\.0)?|[\d.,-]{1,7}|\d+[.,]\d+").all():
        return bool(
            re.search("(?i)dat|year|quarter|month|period|valu[ae][td]|as.?(of|at)", name)
        ) and "to date" not in meanings(name)
    return bool(np.isfinite(dates.to_days(texts, dates.order_shown([texts])[0])).mean() > 0.5)


def _steps(cost: Array, group: Array, order: Array) -> tuple[Array, Array]:
    """The cost of each line that has a next one in its group, and that of the next."""
    order = order[cost[order] != 0]
    goes_on = np.diff(group[order]) == 0
    return cost[order][:-1][goes_on], cost[order][1:][goes_on]


def _to_date(table: Table, lines: pd.DataFrame, group: Array, settings: Claims) -> Array:
    """The lines before each group's last, if they look like amounts to date.

    Payments differ much from one to the next, fall as often as they rise, and may be negative.
    Without ids the groups are policies, whose claims may have a fixed cost or an even share.
    """
    cost, by_claim = lines["cost"].to_numpy(), bool(settings.id)
    if not by_claim and (column := _unnamed_id(table)):
        ids = replace(table, columns=[column]).rows_at(lines["line"].to_numpy()).frame
        group, by_claim = group_rows([group, row_hashes(ids)], len(cost))[0], True
    in_time = _in_time(table, lines, group) if by_claim else None
    order = np.argsort(group, kind="stable") if in_time is None else in_time
    (before, after), earlier = _steps(cost, group, order), np.zeros(len(cost), bool)
    earlier[order[:-1]] = np.diff(group[order]) == 0
    if not len(before) or (np.minimum(before, after) < 0).mean() > 0.02:
        return np.zeros(len(cost), bool)
    changes = np.log(np.abs(after / before))
    changes = changes if by_claim else changes[changes != 0]
    is_named = by_claim and "to date" in meanings(settings.cost or "")
    if is_named or len(changes) < _ENOUGH_STEPS:
        return earlier & is_named
    rises, falls = (changes > 0).sum(), (changes < 0).sum()
    if falls <= 0.1 * rises and bdtr(falls, rises + falls, 0.5) < 0.005:
        return earlier & (by_claim or not (np.diff(cost) >= 0).all())  # unless sorted by cost
    between = np.abs(np.log(np.abs(after / np.roll(before, len(before) // 2))))  # of other groups
    usual, otherwise = (
        np.median(np.abs(changes)),
        np.median(between[between > 0] if between.any() else 0),
    )
    return earlier & (usual < min(_CLOSE, otherwise / 2))


def _sums(cost: Array, group: Array) -> Array:
    """The lines that are the sum of two or more others in their group, if that is common."""
    size = np.bincount(group, cost != 0)
    is_sum = np.isclose(2 * cost, np.bincount(group, cost)[group], rtol=1e-6) & (size[group] > 2)
    least = pd.Series(cost).groupby(group).transform("min").to_numpy()
    splits = np.unique((least / np.where(cost, cost, np.inf))[is_sum].round(2))  # not all 50-30-20
    return is_sum & (len(splits) >= 4 and is_sum.sum() >= 0.2 * (size > 2).sum())


def _are_early(table: Table, lines: pd.DataFrame, group: Array) -> Array:
    """The lines that are not their claim's latest: by a date, or else as amounts mostly fall."""
    found, order = np.zeros(len(lines), bool), _in_time(table, lines, group)
    if order is None:
        before, after = _steps(lines["cost"].to_numpy(), group, np.argsort(group, kind="stable"))
        falls = (after < before).sum() >= max(_ENOUGH_STEPS, 4 * (after > before).sum())
        return (np.bincount(group)[group] > 1) & falls
    found[order[:-1]] = np.diff(group[order]) == 0
    return found
