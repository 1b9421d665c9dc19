"""Putting each claim of a ledger on the one row that holds it.

The claims are sorted by policy and day. A row then holds one run of them, which a search finds, so
the policies can stream past. Whether a claim has just one row is known when all have passed.
"""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from bayes_tariff.notes import InputError, Note, quoted
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading.cluster import Cluster
from bayes_tariff.reading.numbers import DAYS_IN_YEAR, to_numbers
from bayes_tariff.reading.opening import DataLike, open_source
from bayes_tariff.reading.table import Header, Table
from bayes_tariff.rules import keys
from bayes_tariff.rules.findings import LEFT_OUT, Rule
from bayes_tariff.rules.inspection import Inspection
from bayes_tariff.rules.ledger import Ledger, ledger_columns, read_ledger
from bayes_tariff.rules.periods import Period, are_years
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import listed

# What a row that holds claims is. One whose period is unknown may hold any claim of its policy.
FITTED, UNSELECTED, INVALID, UNDATED = range(4)

_DAYS = 1 << 22  # more than there are up to the year 9999
_MISSED = 20  # claims to be expected in a time with none, which is then no chance


@dataclass(frozen=True)
class Matches:
    """What some rows of the portfolio hold."""

    runs: pd.DataFrame  # for each row with claims: `first`, `stop`, its `line` and its `kind`
    policies: Array  # those of the ledger that have a row here
    unseen: float  # the exposure before the ledger's first claim, or after its last

    def shifted(self, lines: int) -> "Matches":
        return replace(self, runs=self.runs.assign(line=self.runs["line"] + lines))

    @classmethod
    def of(cls, parts: Sequence["Matches"]) -> "Matches":
        policies = pd.unique(np.concatenate([part.policies for part in parts]))
        return cls(
            pd.concat([part.runs for part in parts], ignore_index=True),
            policies,
            sum(part.unseen for part in parts),
        )

    def over_rows(self, kinds: Sequence[int], claims: int, what: str | None = None) -> Array:
        """For each claim: how many rows of these kinds hold it, or the sum of a column of them."""
        runs = self.runs[self.runs["kind"].isin(kinds)]
        values, changes = runs[what].to_numpy() if what else 1, np.zeros(claims + 1, np.int64)
        np.add.at(changes, runs["first"].to_numpy(), values)
        np.subtract.at(changes, runs["stop"].to_numpy(), values)
        return changes.cumsum()[:-1]


@dataclass(frozen=True)
class Join:
    """What a worker needs of the ledger."""

    columns: list[str]  # of the policy key, in the portfolio
    year: str | None  # the portfolio's column of years, if they are the periods
    dated: bool
    has_cost: bool
    unpadded: list[bool]
    case_sensitive: bool
    policies: keys.Keys
    places: Array  # of the claims, in order: policy × _DAYS + day
    number: Array
    cost: Array
    peril: Array
    shared: Array  # the claims that are known to have several rows, and so count on none

    def runs(self, rows: Inspection, key: list[keys.Keys], period: Period | None) -> pd.DataFrame:
        """For each row whose policy is in the ledger, by its place in the chunk: its claims."""
        own = keys.joined(key, self.case_sensitive, self.unpadded)
        policy = pc.index_in(own, self.policies).fill_null(-1).to_numpy().astype(np.int64)
        at = np.flatnonzero((policy >= 0) & rows.is_data)
        start, stop = np.zeros(len(at)), np.full(len(at), _DAYS)
        if period and self.dated:
            start, stop = period.start[at], np.minimum(period.stop[at], _DAYS)
        undated = np.isnan(start) | np.isnan(stop)
        first, stop = (
            np.searchsorted(self.places, policy[at] * _DAYS + days.astype(np.int64))
            for days in (np.where(undated, 0, start), np.where(undated, _DAYS, stop))
        )
        found = {"policy": policy[at], "first": first, "stop": stop, "undated": undated}
        return pd.DataFrame(found, at).sort_values("first")

    def amounts(self, runs: pd.DataFrame, size: int, peril: int) -> dict[str, Array]:
        """Each row's claims for one peril, and their cost if the ledger has it."""
        counts = ~self.shared & (self.cost >= 0) & (self.peril == peril)
        found = {"claims": _sums(self.number * counts, runs, size)}
        return found | ({"cost": _sums(self.cost * counts, runs, size)} if self.has_cost else {})

    def matches(self, runs: pd.DataFrame, rows: Inspection, period: Period | None) -> Matches:
        """Once every other rule has been applied to the rows."""
        own = runs[runs["stop"] > runs["first"]]
        unselected, invalid = ~rows.wanted[own.index], ~rows.valid[own.index]
        kind = np.select([own["undated"], unselected, invalid], [UNDATED, UNSELECTED, INVALID])
        if not self.dated:  # such rows are not claim-free, and none of their claims can be used
            what = "the key of a policy with claims is on several rows"
            in_doubt = _sums(self.shared, runs, len(rows.valid)) > 0
            rows.leave_out(Rule("repeated_keys", what, LEFT_OUT, False), in_doubt)
        found = own[["first", "stop"]].assign(
            line=rows.chunk.lines[own.index], kind=kind.astype("i1")
        )
        return Matches(found, runs["policy"].unique(), self._unseen(rows, period))

    @property
    def span(self) -> tuple[int, int]:
        """The days of the first claim and of the last."""
        days = self.places % _DAYS
        return int(days.min(initial=_DAYS)), int(days.max(initial=0))

    def _unseen(self, rows: Inspection, period: Period | None) -> float:
        """At the least: a row's exposure is taken to lie within the span as far as it can."""
        if not (period and self.dated):
            return 0.0
        (first, last), exposure = self.span, rows.amounts["exposure"][rows.valid]
        start, stop = period.start[rows.valid], period.stop[rows.valid]
        within = np.maximum(np.minimum(stop, last + 1) - np.maximum(start, first), 0)
        a_day = np.maximum(exposure / np.maximum(stop - start, 1), 1 / DAYS_IN_YEAR)
        return float(np.maximum(exposure - within * a_day, 0).sum())

    def with_several_rows(self, matches: Matches) -> Array:
        claims = len(self.places)
        holders = matches.over_rows([FITTED, UNSELECTED, INVALID], claims)
        return (holders > 1) & (matches.over_rows([FITTED], claims) > 0)


def open_ledger(
    spec: Spec, data: DataLike | None, portfolio: Table, cluster: Cluster
) -> tuple[Ledger, Join, list[Note]]:
    """The ledger with its claims in the order of the join, and notes on how it was read."""
    settings, case_sensitive = spec.claims, spec.data.case_sensitive
    assert settings is not None
    wanted = [*listed(settings.policy or spec.data.policy), *ledger_columns(spec)]
    table = open_source(data, settings, "claims", wanted)
    columns, theirs, year = _key_columns(spec, portfolio, table.header)
    ledger = read_ledger(spec, table, theirs, cluster)
    ours = [keys.spelled(portfolio.header.cells(portfolio.head, column)) for column in columns]
    unpadded = [keys.differ_in_padding(*pair) for pair in zip(ours, ledger.policy, strict=True)]
    encoded = keys.joined(ledger.policy, case_sensitive, unpadded).dictionary_encode()
    dated = bool(settings.date and (year or spec.data.start))
    days = ledger.claims["day"].to_numpy(np.int64) * dated
    places = encoded.indices.to_numpy()[ledger.claims.index].astype(np.int64) * _DAYS + days
    order = np.argsort(places, kind="stable")
    ledger = replace(ledger, claims=ledger.claims.iloc[order])
    join = Join(
        columns=columns,
        year=year,
        dated=dated,
        has_cost=bool(settings.cost),
        unpadded=unpadded,
        case_sensitive=case_sensitive,
        policies=encoded.dictionary,
        places=places[order],
        number=ledger.claims["number"].to_numpy(),
        cost=ledger.claims["cost"].to_numpy(),
        peril=ledger.claims["peril"].to_numpy(),
        shared=np.zeros(len(order), bool),
    )
    return ledger, join, [*table.notes, *_how_joined(spec, join, ledger.header)]


def placed(ledger: Ledger, join: Join, matches: Matches, portfolio: Header) -> Ledger:
    """Only the claims that have one fitted row, with that row's line as the column `row`."""
    claims, shared = len(join.places), join.with_several_rows(matches)
    fitted, unselected, invalid, undated = (
        matches.over_rows([kind], claims) > 0 for kind in (FITTED, UNSELECTED, INVALID, UNDATED)
    )
    has_policy = np.isin(join.places // _DAYS, matches.policies)
    fates = {
        "claims that several rows could hold": (shared, _shared(join, matches, shared, portfolio)),
        "": (fitted, None),
        "claims on rows outside data.only": (unselected, None),
        "claims on rows that break a rule": (invalid | undated, None),
        "claims outside every period of their policy": (has_policy, _outside(join, portfolio)),
        "claims without a policy": (np.ones(claims, bool), _no_policy(join, portfolio)),
    }
    fate = np.argmax([which for which, _ in fates.values()], axis=0)  # the first that applies
    row = matches.over_rows([FITTED], claims, "line")
    ledger = replace(ledger, claims=ledger.claims.assign(row=row, fate=fate))
    for number, (what, (_, rule)) in reversed(list(enumerate(fates.items()))):
        if what:
            ledger = ledger.without(what, ledger.claims["fate"].to_numpy() == number, rule)
    return replace(ledger, claims=ledger.claims.sort_values("line"))


def on_time_unseen(ledger: Ledger, join: Join, matches: Matches, exposure: float) -> list[Note]:
    """A warning if the ledger covers less time than the policies do."""
    unseen, claims = matches.unseen, ledger.claims["number"].sum()
    if unseen < 0.03 * exposure or claims * unseen < _MISSED * (exposure - unseen) or not claims:
        return []
    first, last = map(datetime.date.fromordinal, join.span)
    message = (
        f"{ledger.header.name}: the claims run from {first} to {last}, and {unseen / exposure:.0%} "
        "of the exposure lies outside that time. If the ledger does not cover it, frequency is "
        "too low: set as_of under [data], or leave out the earlier cover."
    )
    return [Note("time_without_claims", message, warning=True, exposure=unseen)]


def _sums(values: Array, runs: pd.DataFrame, size: int) -> Array:
    """For each row of a chunk, over its claims."""
    own, found = runs[(runs["stop"] > runs["first"]) & ~runs["undated"]], np.zeros(size)
    edges = own[["first", "stop"]].to_numpy().ravel()
    found[own.index] = np.add.reduceat(np.append(values, 0.0), edges)[::2]
    return found


def _key_columns(
    spec: Spec, portfolio: Table, ledger: Header
) -> tuple[list[str], list[str], str | None]:
    """The key's columns in the portfolio and in the ledger, and the portfolio's year.

    A column of years that the ledger lacks is no part of the key: the claim's date gives it.
    """
    settings, header = spec.claims, portfolio.header
    assert settings is not None
    found, given = header.find(listed(spec.data.policy)), list(listed(settings.policy))

    def holds_years(column: str) -> bool:
        return bool(are_years(to_numbers(header.cells(portfolio.head, column), ".")).mean() > 0.5)

    lacking = [x for x in found if len(given) < len(found) and not (given or ledger.matches(x))]
    if len(given) == len(found) - 1 > 0:
        lacking = [name for name in found if name not in given]
    years = [x for x in lacking if settings.date and len(found) > 1 and holds_years(found[x])]
    ours = [name for name in found if name not in years[:1]]
    if given and len(given) != len(ours):
        raise InputError(
            f"claims.policy: it names {quoted(given)}, but data.policy names {quoted(found)}. Give "
            "the same parts in the same order; only a year may be left to claims.date."
        )
    year = found[years[0]] if years else None
    if settings.date and not year:
        named = [x for x in header.matches("year") if x not in found.values()]
        year = next(filter(holds_years, named), None)
    return [found[name] for name in ours], given or ours, None if spec.data.start else year


def _how_joined(spec: Spec, join: Join, ledger: Header) -> list[Note]:
    said = []
    if padded := [x for x, strip in zip(join.columns, join.unpadded, strict=True) if strip]:
        said.append(
            f"leading zeros of {quoted(padded)} are ignored, as one file may have lost them"
        )
    if join.year:
        said.append(f'each claim goes on the row whose "{join.year}" is the year of its date')
    if spec.claims and spec.claims.date and not join.dated:
        said.append(
            "the dates place no claim, since [data] has no start and end, and no year in its key"
        )
    return [Note("file", f"{ledger.name}: {text}.") for text in said]


def _no_policy(join: Join, portfolio: Header) -> Rule:
    return Rule(
        "claims_without_policy",
        f"the policy is not among the rows of {portfolio.name}",
        f"Check that the key ({quoted(join.columns)}) is written alike in both files, and that "
        "they cover the same business. A claim may be left out only if its exposure is missing "
        "too.",
    )


def _outside(join: Join, portfolio: Header) -> Rule:
    check = (
        f'"{join.year}" is the calendar year of cover (if not, rename it or take date out)'
        if join.year
        else "the last day of cover counts as it should (end_inclusive under [data])"
    )
    return Rule(
        "claims_outside_periods",
        f"the claim's date is outside every period that its policy has in {portfolio.name}",
        f"Check that date is the day of the loss, and that {check}. A claim may be left out only "
        "if its exposure is missing too.",
    )


def _shared(join: Join, matches: Matches, shared: Array, portfolio: Header) -> Rule:
    runs, before = matches.runs[matches.runs["kind"] != UNDATED], np.append(0, shared.cumsum())
    lines = runs["line"][before[runs["stop"]] > before[runs["first"]]].to_numpy()
    remedy = (
        "A claim must belong to one row. Delete rows that are copies, "
        + (
            "end each period before the next begins (see end_inclusive), "
            if join.dated and not join.year
            else "give [data] start and end and [claims] date, "
        )
        + "or add a column to the key, such as the vehicle or the year."
    )
    return Rule(
        "repeated_keys",
        f"the policy is repeated in {portfolio.name}, on {portfolio.where(lines)}, so that several "
        f"{'periods' if join.dated else 'rows'} hold the claim",
        remedy,
    )
