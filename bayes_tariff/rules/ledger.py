"""A separate file of single claims, joined to the policies on a key."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_tariff.notes import InputError, Note, nearest
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading import labels
from bayes_tariff.reading.opening import DataLike, open_table
from bayes_tariff.reading.table import Header
from bayes_tariff.rules.findings import Finding, Inspection, Rule, judge
from bayes_tariff.rules.totals import Ending
from bayes_tariff.spec.spec import Spec


@dataclass(frozen=True)
class Claims:
    header: Header
    keys: pd.Index  # of the policies that have claims
    policy: Array  # each claim's place in `keys`
    cost: Array
    lines: Array
    limit: Array | None

    def of(self, keys: Array) -> tuple[Array, Array, Array]:
        """For each policy key: its place in `keys` or -1, its number of claims and their cost."""
        place, size = self.keys.get_indexer(keys), len(self.keys) + 1
        count = np.bincount(self.policy, minlength=size).astype(float)
        return place, count[place], np.bincount(self.policy, self.cost, size)[place]

    def unmatched(self, places: Array) -> Finding:
        rule = Rule(
            "claims_without_policy",
            "the policy is not among the valid rows of the portfolio",
            "Every claim needs its policy, or the tariff is too low.",
        )
        lost = ~np.isin(self.policy, places)
        amounts = {"claims": np.ones(lost.sum()), "cost": self.cost[lost]}
        return Finding(rule, self.lines[lost], amounts, tuple(self.keys[self.policy[lost][:3]]))


def policy_keys(rows: Inspection, column: str, case_sensitive: bool) -> Array:
    found = labels.to_labels(rows.chunk.frame[column])
    rule = Rule("invalid_rows", f'column "{column}" is empty', "Every row needs its policy key.")
    rows.flag(rule, found == labels.MISSING)
    keys = found.categories if case_sensitive else found.categories.str.casefold()
    return np.asarray(keys, object)[found.codes]


def read_claims(spec: Spec, data: DataLike | None) -> tuple[Claims, list[str], list[Note]]:
    assert spec.claims is not None and spec.data.policy is not None
    if data is None and spec.claims.file is None:
        raise InputError("claims.file: missing. Name the file (or pass claims= in Python).")
    wanted = [spec.claims.policy or spec.data.policy, spec.claims.cost]
    wanted += [spec.claims.limit] if spec.claims.limit else []
    table = open_table(spec.claims.file if data is None else data, spec.claims, "claims", wanted)
    if spec.claims.limit and not table.header.matches(spec.claims.limit):
        raise InputError(
            f'{table.header.name} has no column "{spec.claims.limit}". If the limits are in the '
            f"portfolio, move limit to [data]. {nearest(spec.claims.limit, table.header.columns)}"
        )
    policy, cost, *limit = (table.header.find(wanted)[name] for name in wanted)
    rows = Inspection(table.header.primed(table.head, [cost, *limit]), table.whole())
    ending = Ending.of(rows.chunk, [policy], [rows.header.numbers(rows.chunk, cost)])
    if ending.is_totals:
        rows.leave_out(
            Rule("totals_row", "there are totals", "They are left out.", False),
            rows.chunk.lines == ending.line,
        )
    keys, amounts = policy_keys(rows, policy, spec.data.case_sensitive), rows.amount(cost, "Cost")
    rows.amounts = {"claims": np.ones(len(amounts)), "cost": amounts}
    limits = rows.limit(limit[0]) if limit else None
    if spec.severity:
        rule = Rule(
            "claims_without_cost", "a claim has no cost", "It is not counted in any model.", False
        )
        rows.leave_out(rule, amounts == 0)
    errors, notes = judge(rows.findings(), rows.header, spec.data.invalid_rows == "drop")
    place, distinct = pd.factorize(keys[rows.valid])
    claims = Claims(
        rows.header,
        pd.Index(distinct),
        place,
        amounts[rows.valid],
        rows.chunk.lines[rows.valid],
        None if limits is None else limits[rows.valid],
    )
    return claims, errors, [*table.notes, *notes]
