"""A ledger's claims, and the steps by which the rest of its total has left them."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_tariff.numerics.arrays import Array
from bayes_tariff.reading.table import Header
from bayes_tariff.rules import keys
from bayes_tariff.rules.findings import ALL_DROPPED, Finding, Rule


class Step(NamedTuple):
    """A row of the reconciliation."""

    what: str
    by_peril: Array  # perils by claims and cost


@dataclass(frozen=True)
class Ledger:
    """The claims that are still in hand, and what became of the rest of the file.

    `claims` has `number` (1, unless the file has counts; 0 for a net recovery), `cost`, `day`,
    `limit`, `peril`, and the `line` of the first payment. Its index is the place in each of
    `policy`. Perils are numbered as in the spec, and one more number stands for none of them.
    """

    header: Header
    policy: list[keys.Keys]  # a part for each column of the key
    claims: pd.DataFrame
    findings: list[Finding]
    steps: list[Step]  # the file's total, and then each part that has left it, as a negative
    doubts: dict[Rule, pd.Series] = field(default_factory=dict)  # the cost in doubt, by claim

    def finding(self, rule: Rule, which: Array) -> Finding:
        own = self.claims[which]
        amounts = {"claims": own["number"].to_numpy(), "cost": own["cost"].to_numpy()}
        examples = [", ".join(part[i].as_py() for part in self.policy) for i in own.index[:20]]
        shown = list(dict.fromkeys(examples))[:3]
        counted = amounts["claims"] * (amounts["cost"] >= 0)  # a recovery is no claim
        return Finding.of(
            rule, own["line"].to_numpy(), amounts, shown, amounts | {"claims": counted}
        )

    def totals(self, claims: pd.DataFrame) -> Array:
        return sums_by_peril(claims, len(self.steps[0].by_peril))

    def noting(self, rule: Rule, which: Array) -> "Ledger":
        found = self.finding(rule, which)
        dropped = [replace(found, rule=ALL_DROPPED)] if rule.error else []
        return replace(self, findings=[*self.findings, found, *dropped])

    def doubting(self, rule: Rule, cost: Array) -> "Ledger":
        """It is measured at the end, on the claims that are then still in hand."""
        own = pd.Series(cost, self.claims.index)[cost != 0]
        return replace(self, doubts=self.doubts | {rule: own}) if len(own) else self

    def without(self, what: str, which: Array, rule: Rule | None = None) -> "Ledger":
        """With these claims left out, as a step of the reconciliation."""
        if not which.any():
            return self
        step = Step(what, -self.totals(self.claims[which]))
        noted = self.noting(rule, which) if rule else self
        return replace(noted, claims=self.claims[~which], steps=[*self.steps, step])


def sums_by_peril(lines: pd.DataFrame, size: int) -> Array:
    """Perils by claims and cost, of the cells that can be read."""
    amounts = np.nan_to_num(lines[["number", "cost"]].to_numpy(float), posinf=0, neginf=0)
    return np.array([amounts[lines["peril"].to_numpy() == k].sum(axis=0) for k in range(size)])
