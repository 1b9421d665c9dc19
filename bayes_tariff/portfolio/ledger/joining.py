"""Putting each claim of a ledger on the one row that holds it.

The claims are sorted by policy and day. A row then holds one run of them, which a search finds, so
the policies can stream past. Whether a claim has just one row is known when all have passed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from bayes_tariff.kinds import Kind
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.rows import keys
from bayes_tariff.portfolio.rows.findings import LEFT_OUT, RowCheck
from bayes_tariff.portfolio.rows.inspection import Inspection
from bayes_tariff.portfolio.rows.periods import Period

# What a row that holds claims is. One whose period is unknown may hold any claim of its policy.
FITTED, UNSELECTED, INVALID, UNDATED = range(4)

DAYS = 1 << 22  # more than there are up to the year 9999


@dataclass(frozen=True)
class Matches:
    """What some rows of the portfolio hold."""

    runs: pd.DataFrame  # for each row with claims: `first`, `stop`, its `line` and its `kind`
    policies: Array  # those of the ledger that have a row here
    fitted_policies: Array  # and those of them that have one which is fitted

    def shifted(self, lines: int) -> "Matches":
        return replace(self, runs=self.runs.assign(line=self.runs["line"] + lines))

    @classmethod
    def of(cls, parts: Sequence["Matches"]) -> "Matches":
        policies = pd.unique(np.concatenate([part.policies for part in parts]))
        fitted = pd.unique(np.concatenate([part.fitted_policies for part in parts]))
        return cls(pd.concat([part.runs for part in parts], ignore_index=True), policies, fitted)

    def over_rows(self, kinds: Sequence[int], claims: int, what: str | None = None) -> Array:
        """For each claim: how many rows of these kinds hold it, or the sum of a column of them."""
        runs = self.runs[self.runs["kind"].isin(kinds)]
        values = runs[what].to_numpy() if what else 1
        changes = np.zeros(claims + 1, np.int64)  # from each claim to the next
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
    places: Array  # of the claims, in order: policy × DAYS + day
    number: Array
    cost: Array
    peril: Array
    shared: Array  # the claims that are known to have several rows, and so count on none

    def runs(self, rows: Inspection, key: list[keys.Keys], period: Period | None) -> pd.DataFrame:
        """For each row whose policy is in the ledger, by its place in the chunk: its claims."""
        row_keys = keys.joined(key, self.case_sensitive, self.unpadded)
        policy = pc.index_in(row_keys, self.policies).fill_null(-1).to_numpy().astype(np.int64)
        at = np.flatnonzero((policy >= 0) & rows.is_data)
        start, stop = np.zeros(len(at)), np.full(len(at), DAYS)
        if period and self.dated:
            start, stop = period.start[at], np.minimum(period.stop[at], DAYS)
        undated = np.isnan(start) | np.isnan(stop)

        def claims_before(days: Array) -> Array:
            return np.searchsorted(self.places, policy[at] * DAYS + days.astype(np.int64))

        bounds = {
            "policy": policy[at],
            "first": claims_before(np.where(undated, 0, start)),
            "stop": claims_before(np.where(undated, DAYS, stop)),
            "undated": undated,
        }
        return pd.DataFrame(bounds, at).sort_values("first")

    def amounts(self, runs: pd.DataFrame, size: int, peril: int) -> dict[str, Array]:
        """Each row's claims for one peril, and their cost if the ledger has it."""
        counts = ~self.shared & (self.cost >= 0) & (self.peril == peril)
        counted = {"claims": _sums(self.number * counts, runs, size)}
        return counted | ({"cost": _sums(self.cost * counts, runs, size)} if self.has_cost else {})

    def matches(self, runs: pd.DataFrame, rows: Inspection) -> Matches:
        """Once every other check has been applied to the rows."""
        with_claims = runs[runs["stop"] > runs["first"]]
        unselected, invalid = ~rows.wanted[with_claims.index], ~rows.valid[with_claims.index]
        kind = np.select(
            [with_claims["undated"], unselected, invalid],
            [UNDATED, UNSELECTED, INVALID],
            default=FITTED,
        )
        if not self.dated:  # such rows are not claim-free, and none of their claims can be used
            what = "the key of a policy with claims is on several rows"
            in_doubt = _sums(self.shared, runs, len(rows.valid)) > 0
            rows.leave_out(RowCheck(Kind.REPEATED_KEYS, what, LEFT_OUT, error=False), in_doubt)
        matched = with_claims[["first", "stop"]].assign(
            line=rows.chunk.lines[with_claims.index], kind=kind.astype("i1")
        )
        policy = runs["policy"].astype(np.int32)
        return Matches(matched, policy.unique(), policy[rows.valid[runs.index]].unique())

    def with_several_rows(self, matches: Matches) -> Array:
        claims = len(self.places)
        holders = matches.over_rows([FITTED, UNSELECTED, INVALID], claims)
        return (holders > 1) & (matches.over_rows([FITTED], claims) > 0)


def _sums(values: Array, runs: pd.DataFrame, size: int) -> Array:
    """For each row of a chunk, over its claims."""
    with_claims, sums = runs[(runs["stop"] > runs["first"]) & ~runs["undated"]], np.zeros(size)
    edges = with_claims[["first", "stop"]].to_numpy().ravel()
    # Every second sum is between two runs.
    sums[with_claims.index] = np.add.reduceat(np.append(values, 0.0), edges)[::2]
    return sums
