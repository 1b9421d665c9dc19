"""From the file of a ledger to the claims that a model can count.

Its lines are read, and then gathered into claims, with a doubt wherever an amount may count twice.
Last, the claims that no model can count are left out.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_tariff.io.cells import row_hashes
from bayes_tariff.io.cluster import Cluster
from bayes_tariff.io.layout import narrowed
from bayes_tariff.io.table import Table
from bayes_tariff.kinds import Kind
from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.portfolio.ledger import to_date
from bayes_tariff.portfolio.ledger.lines import LineReader, Lines
from bayes_tariff.portfolio.ledger.movements import CANCELLED, movements_of
from bayes_tariff.portfolio.ledger.reconciliation import Ledger, Step, sums_by_peril
from bayes_tariff.portfolio.rows import keys
from bayes_tariff.portfolio.rows.findings import LEFT_OUT, RowCheck, doubtful
from bayes_tariff.portfolio.rows.passes import Parts, without_totals
from bayes_tariff.portfolio.rows.totals import UNPROVEN
from bayes_tariff.spec.models import perils_of
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Claims

_COPIES = doubtful(
    Kind.REPEATED_LINES,
    "every cell is that of an earlier line",
    "Each would count. If they are copies, delete them.",
    "cost",
    "claims",
)
_SHARED_ID = RowCheck(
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


def read_ledger(spec: Spec, table: Table, policy: list[str], cluster: Cluster) -> Ledger:
    """`policy` names the ledger's columns of the policy key."""
    settings, reader = spec.claims, LineReader.of(spec, table, policy)
    assert settings is not None
    read = without_totals(narrowed(table, reader.columns), reader, _in_order, cluster)
    parts = read.output
    lines = pd.concat([part.frame for part in parts], ignore_index=True)
    key = [
        pa.concat_arrays(pieces) for pieces in zip(*(part.policy for part in parts), strict=True)
    ]
    invalid = np.sum([part.invalid for part in parts], axis=0)
    later = np.sum([part.later for part in parts], axis=0)
    steps = [Step("in the ledger", sums_by_peril(lines, len(invalid)) + invalid + later)]
    if later.any():
        steps.append(Step("lines after the valuation date", -later))
    if invalid.any():
        steps.append(Step("lines that break a rule", -invalid))
    ledger = Ledger(reader.header, key, lines, read.survey.findings(), steps)
    owner = keys.codes(keys.joined(key, spec.data.case_sensitive))
    ids = keys.codes(pa.concat_arrays([part.claim for part in parts])) if settings.id else None
    return _countable(as_claims(ledger, table, spec, owner, ids), spec)


def _in_order(parts: Parts) -> list[Lines]:
    return [part.shifted(lines) for lines, part in parts]


def as_claims(ledger: Ledger, table: Table, spec: Spec, owner: Array, ids: Array | None) -> Ledger:
    """`owner` and `ids` number each line's policy and its claim's id.

    Lines with one id are one claim, if they have one policy and one peril. Ids may start again with
    each policy, and one accident may bring a claim for several perils.
    """
    lines, settings = ledger.claims, spec.claims
    assert settings is not None
    dates = [name for name in ("day", "reported", "booked") if name in lines]
    cost, peril = lines["cost"].to_numpy(), lines["peril"].to_numpy()
    group, first = group_rows([owner, peril, *([] if ids is None else [ids])], len(lines))
    if settings.has_delays:
        of_line = group if settings.id else np.arange(len(lines))
        ledger = replace(ledger, movements=movements_of(lines, of_line, spec))
    if settings.amounts == "to_date":
        is_last = to_date.are_last(lines, group)
        for check, in_doubt in to_date.doubts_on_last(table, lines, group).items():
            ledger = ledger.doubting(check, in_doubt)
        ledger = ledger.without("amounts to date before the last", ~is_last)
        earliest = lines[dates].groupby(group).transform("min")[is_last]
        return replace(ledger, claims=ledger.claims.assign(**earliest))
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
    claims = by_claim.agg(
        dict.fromkeys(("line", *dates, "limit", "peril"), "min") | {"cost": "sum"}
    )
    is_nil = claims["cost"].abs() <= CANCELLED * by_claim["size"].sum()
    claims = claims.assign(number=1.0, cost=claims["cost"].mask(is_nil, 0.0)).set_axis(first)
    steps = list(ledger.steps)
    if len(claims) < len(lines):
        fewer = (ledger.totals(claims) - ledger.totals(lines)) * [1, 0]  # the cost stays
        steps.append(Step("further lines of the same claims", fewer))
    doubts = {
        check: of_lines.groupby(first[group[of_lines.index]]).sum()
        for check, of_lines in ledger.doubts.items()
    }
    ledger = replace(ledger, claims=claims, steps=steps, doubts=doubts)
    if settings.date:
        is_dated_twice = by_claim["day"].max().to_numpy() > claims["day"].to_numpy()
        ledger = ledger.doubting(_DATED_TWICE, claims["cost"].to_numpy() * is_dated_twice)
    by_id = claims[["cost", "peril"]].assign(id=ids[first])
    shared, twice = by_id.duplicated(["id", "peril"]), by_id.duplicated()
    if twice.sum() > 0.8 * shared.sum() and shared.mean() < 0.3:  # unless ids start again
        return ledger.doubting(_BOOKED_TWICE, (by_id["cost"] * twice).to_numpy())
    return ledger.noting(_SHARED_ID, by_id.duplicated(["id", "peril"], keep=False).to_numpy())


def _copies(table: Table, lines: pd.DataFrame, group: Array, settings: Claims) -> Array:
    """Two claims may well have one policy and one cost, so more than those must agree."""
    entries = lines.filter(["day", "booked", "cost", "number"]).assign(group=group)
    has_amount = entries["cost" if settings.cost else "number"] != 0
    alike = (entries.duplicated(keep=False) & has_amount).to_numpy()
    is_copy = np.zeros(len(lines), bool)
    if not alike.any():
        return is_copy
    rows = table.rows_at(lines["line"].to_numpy()[alike])
    is_copy[alike] = pd.Series(row_hashes(rows.frame)).duplicated()
    paid, taken_back = (pd.MultiIndex.from_arrays([group, k * lines["cost"]]) for k in (1, -1))
    is_copy &= ~paid.isin(taken_back) | bool(settings.count)
    has_twins = alike.mean() > 0.9 if len(lines) > 30 else False  # as if appended to itself
    return is_copy & bool(
        settings.id or settings.date or to_date.unnamed_id(table, settings) or has_twins
    )


def _sums(cost: Array, group: Array) -> Array:
    """The lines that are the sum of two or more others in their group, if that is common."""
    size = np.bincount(group, cost != 0)
    is_sum = np.isclose(2 * cost, np.bincount(group, cost)[group], rtol=1e-6) & (size[group] > 2)
    least = pd.Series(cost).groupby(group).transform("min").to_numpy()
    splits = np.unique((least / np.where(cost, cost, np.inf))[is_sum].round(2))  # not all 50-30-20
    return is_sum & (len(splits) >= 4 and is_sum.sum() >= 0.2 * (size > 2).sum())


def _countable(ledger: Ledger, spec: Spec) -> Ledger:
    """Without those that no model can count."""
    settings, as_of = spec.claims, spec.data.as_of
    assert settings is not None
    ledger = replace(ledger, claims=ledger.claims[ledger.claims["number"] > 0])
    has_severity = np.array([peril.severity is not None for peril in perils_of(spec).values()])
    nil = (ledger.claims["cost"].to_numpy() == 0) & has_severity[ledger.claims["peril"]]
    check = RowCheck(
        Kind.CLAIMS_WITHOUT_COST,
        "a claim has no cost",
        "It is not counted in any model.",
        error=False,
    )
    ledger = ledger.without("claims with no cost", nil, check)
    what = f'column "{settings.date}" is empty, or has a date that stands for "unknown",'
    check = RowCheck(Kind.INVALID_ROWS, what, "A claim needs its date.")
    ledger = ledger.without("claims with no date", ledger.claims["day"].isna().to_numpy(), check)
    if settings.has_delays:
        delays = ledger.claims.filter(["reported", "booked"])
        what = f'column "{settings.reported or settings.booked}" has no date for a claim'
        check = RowCheck(Kind.INVALID_ROWS, what, "A claim needs the day that it became known.")
        ledger = replace(ledger, claims=ledger.claims.drop(columns=delays.columns))
        ledger = ledger.without(
            "claims with no report", delays.isna().all(axis=1).to_numpy(), check
        )
    if as_of and settings.date:
        late = ledger.claims["day"].to_numpy() > as_of.toordinal()
        check = RowCheck(Kind.AS_OF, "a claim is dated after as_of", LEFT_OUT, error=False)
        ledger = ledger.without("claims after the valuation date", late, check)
    if settings.negative == "offset":
        return ledger
    negative = ledger.claims["cost"].to_numpy() < 0
    return ledger.without("negative claims", negative, _negative(settings))


def _negative(settings: Claims) -> RowCheck:
    offset = (
        'With negative = "offset" under [claims], what is still negative comes off all premiums.'
    )
    if settings.id:
        return RowCheck(
            Kind.INVALID_ROWS, f'the claim\'s sum of "{settings.cost}" is negative', offset
        )
    netting = "If they are recoveries, set id under [claims] to net them."
    return RowCheck(
        Kind.INVALID_ROWS, f'column "{settings.cost}" is negative', f"{netting} {offset}"
    )
