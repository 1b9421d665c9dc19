"""Telling a claim's cost to date, on each of its lines, from its payments."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import bdtr

from bayes_tariff.io import dates
from bayes_tariff.io.cells import row_hashes
from bayes_tariff.io.table import Table
from bayes_tariff.kinds import Kind
from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.portfolio.rows.findings import RowCheck, doubtful
from bayes_tariff.portfolio.rows.names import meanings
from bayes_tariff.spec.tables import Claims, listed

_ENOUGH_STEPS = 8  # from one line of a claim to its next, by which to judge them
_CLOSE = 0.35  # on the log scale. Two payments on a claim mostly differ by more
_NUMBER_OR_PERIOD = r"(19|20)\d\d\D{0,2}\d\d?|[\d.,-]{1,7}|\d+[.,]\d+"
_NAME_OF_TIME = r"(?i)(?<!to.)dat|year|quarter|month|period|valu[ae][td]|as.?(of|at)"

SUMMED = doubtful(
    Kind.AMOUNTS_TO_DATE,
    "a claim's lines look like its cost to date, and not like payments,",
    'They would be added up. Under [claims], name the claim\'s id, and set amounts = "to_date" to '
    'take its last line, or amounts = "payments" to add them.',
    "cost",
)
NOT_LATEST = doubtful(
    Kind.AMOUNTS_TO_DATE,
    "a claim's last line is not its latest, by a column of dates or by amounts that fall,",
    "Each claim would take its last line. Sort the ledger by the day of valuation.",
    "cost",
)
IN_PARTS = doubtful(
    Kind.AMOUNTS_TO_DATE,
    "a claim has several amounts on its latest date, as for heads of damage,",
    "Only the last would count. Add them up for each claim and day of valuation.",
    "cost",
)


def earlier(table: Table, lines: pd.DataFrame, group: Array, settings: Claims) -> Array:
    """The lines before each group's latest, if they look like amounts to date.

    Payments differ much from one to the next, fall as often as they rise, and may be negative.
    Without ids the groups are policies, whose claims may have a fixed cost or an even share.
    """
    cost, by_claim = lines["cost"].to_numpy(), bool(settings.id)
    if not by_claim and (column := unnamed_id(table, settings)):
        ids = replace(table, columns=[column]).rows_at(lines["line"].to_numpy()).frame
        group, by_claim = group_rows([group, row_hashes(ids)], len(cost))[0], True
    order = np.lexsort([_times(table, lines, group) if by_claim else 0 * cost, group])
    before, after = _steps(cost, group, order)
    if not len(before) or (np.minimum(before, after) < 0).mean() > 0.02:
        return np.zeros(len(cost), bool)
    is_earlier, changes = _followed(group, order), np.log(np.abs(after / before))
    changes = changes if by_claim else changes[changes != 0]
    is_named = by_claim and "to date" in meanings(settings.cost or "")
    if is_named or len(changes) < _ENOUGH_STEPS:
        return is_earlier & is_named
    rises, falls = (changes > 0).sum(), (changes < 0).sum()
    if falls <= 0.1 * rises and bdtr(falls, rises + falls, 0.5) < 0.005:
        return is_earlier & (by_claim or not (np.diff(cost) >= 0).all())  # unless sorted by cost
    between = np.abs(np.log(np.abs(after / np.roll(before, len(before) // 2))))  # of other groups
    otherwise = np.median(between[between > 0] if between.any() else 0)
    return is_earlier & (np.median(np.abs(changes)) < min(_CLOSE, otherwise / 2))


def are_last(lines: pd.DataFrame, group: Array) -> Array:
    """Each claim's last line: by the day that it was booked if that is named, and then by place."""
    return ~_followed(group, np.lexsort([_booked(lines), group]))


def _booked(lines: pd.DataFrame) -> Array:
    return np.nan_to_num(lines["booked"].to_numpy()) if "booked" in lines else np.zeros(len(lines))


def doubts_on_last(table: Table, lines: pd.DataFrame, group: Array) -> dict[RowCheck, Array]:
    """The costs in doubt, on each claim's last line, if that is taken for the claim.

    It may have a later one: by a date, or else as the amounts mostly fall. Or claims may have
    several lines for each valuation, as for their heads of damage, and no column of their order.
    """
    cost, times = lines["cost"].to_numpy(), _times(table, lines, group)
    is_last, order = are_last(lines, group), np.lexsort([times, group])
    before, after = _steps(cost, group, order)
    falls = (after < before).sum() >= max(_ENOUGH_STEPS, 4 * int((after > before).sum()))
    has_later = _followed(group, order[::-1] if falls and not times.any() else order)
    day = group_rows([group, np.nan_to_num(times)], len(group))[0]
    before, after = _steps(cost, day, np.argsort(day, kind="stable"))
    is_split = (after < before).sum() >= max(_ENOUGH_STEPS, 0.1 * (day.max(initial=0) + 1))
    said = set().union(*map(meanings, table.header.columns))
    is_split &= "head of damage" in said or (times.any() and "version" not in said)
    beside = (np.bincount(day, cost)[day] - cost) * is_split
    return {NOT_LATEST: cost * has_later * is_last, IN_PARTS: beside * is_last}


def unnamed_id(table: Table, settings: Claims) -> str | None:
    """A column that is named after the claim, and is no amount or date of it."""
    for name in table.others([*listed(settings.cost), *listed(settings.count)]):
        is_named = meanings(name) - {"key", "count", "loss date"} == {"claim"}
        is_named = is_named and not re.search("(?i)dat|day", name)
        if is_named and table.head[name].astype(str).nunique() > len(table.head) / 10 + 5:
            return name
    return None


def _times(table: Table, lines: pd.DataFrame, group: Array) -> Array:
    """From the first column of dates or periods that differs within the groups, or else all 0."""
    if "booked" in lines:
        return _booked(lines)
    several, times = np.bincount(group)[group] > 1, np.zeros(len(group))
    named = [x for x in table.others(()) if several.any() and _holds_times(table, x)]
    for name in named:
        rows = replace(table, columns=[name]).rows_at(lines["line"].to_numpy()[several])
        days = _days(texts := rows.frame[name].astype(str))
        times[several] = days if np.isfinite(days).mean() > 0.5 else pd.factorize(texts, True)[0]
        if len(group_rows([group, np.nan_to_num(times)], len(group))[1]) > group.max() + 1:
            return times
    return np.zeros(len(group))


def _holds_times(table: Table, name: str) -> bool:
    """Dates; or, under a name that says so, periods such as 2025Q4 or a sheet's counts of days."""
    if (texts := table.head[name].iloc[:100].astype(str)).str.fullmatch(_NUMBER_OR_PERIOD).all():
        return bool(re.search(_NAME_OF_TIME, name))
    return bool(np.isfinite(_days(texts)).mean() > 0.5)


def _days(texts: pd.Series) -> Array:
    return dates.to_days(texts, dates.order_shown([texts])[0])


def _followed(group: Array, order: Array) -> Array:
    """The lines that are not their group's last in this order."""
    is_earlier = np.zeros(len(group), bool)
    is_earlier[order[:-1]] = np.diff(group[order]) == 0
    return is_earlier


def _steps(cost: Array, group: Array, order: Array) -> tuple[Array, Array]:
    """The cost of each line that has a next one in its group, and that of the next."""
    order = order[cost[order] != 0]
    goes_on = np.diff(group[order]) == 0
    return cost[order][:-1][goes_on], cost[order][1:][goes_on]
