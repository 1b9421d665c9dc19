"""A ledger's claims, and the steps from its total to what is fitted, in claims and in money.

Whatever leaves the ledger is a step, so the steps add up. Claims that are negative in all may leave
it as an offset, which is one loading on their peril's premiums.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_tariff.io.table import Header
from bayes_tariff.kinds import Kind
from bayes_tariff.notes import InputError
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.portfolio.rows import keys
from bayes_tariff.portfolio.rows.findings import ALL_DROPPED, Finding, RowCheck
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import perils_of, priced_of
from bayes_tariff.spec.spec import Spec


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
    doubts: dict[RowCheck, pd.Series] = field(default_factory=dict)  # the cost in doubt, by claim
    movements: pd.DataFrame | None = None  # of all its claims, if it has the dates of those

    def finding(self, check: RowCheck, which: Array) -> Finding:
        concerned = self.claims[which]
        amounts = {"claims": concerned["number"].to_numpy(), "cost": concerned["cost"].to_numpy()}
        examples = [
            ", ".join(part[i].as_py() for part in self.policy) for i in concerned.index[:20]
        ]
        shown = list(dict.fromkeys(examples))[:3]
        counted = amounts["claims"] * (amounts["cost"] >= 0)  # a recovery is no claim
        return Finding.of(
            check, concerned["line"].to_numpy(), amounts, shown, amounts | {"claims": counted}
        )

    def totals(self, claims: pd.DataFrame) -> Array:
        return sums_by_peril(claims, len(self.steps[0].by_peril))

    def noting(self, check: RowCheck, which: Array) -> "Ledger":
        finding = self.finding(check, which)
        dropped = [replace(finding, check=ALL_DROPPED)] if check.error else []
        return replace(self, findings=[*self.findings, finding, *dropped])

    def doubting(self, check: RowCheck, cost: Array) -> "Ledger":
        """It is measured at the end, on the claims that are then still in hand."""
        in_doubt = pd.Series(cost, self.claims.index)[cost != 0]
        return replace(self, doubts=self.doubts | {check: in_doubt}) if len(in_doubt) else self

    def without(self, what: str, which: Array, check: RowCheck | None = None) -> "Ledger":
        """With these claims left out, as a step of the reconciliation."""
        if not which.any():
            return self
        step = Step(what, -self.totals(self.claims[which]))
        noted = self.noting(check, which) if check else self
        return replace(noted, claims=self.claims[~which], steps=[*self.steps, step])


def sums_by_peril(lines: pd.DataFrame, size: int) -> Array:
    """Perils by claims and cost, of the cells that can be read."""
    amounts = np.nan_to_num(lines[["number", "cost"]].to_numpy(float), posinf=0, neginf=0)
    return np.array([amounts[lines["peril"].to_numpy() == k].sum(axis=0) for k in range(size)])


def without_recoveries(ledger: Ledger, spec: Spec) -> tuple[Ledger, dict[str, float]]:
    """The claims that are not negative, and each peril's loading: its net cost over theirs."""
    loadings = {}
    for number, peril in enumerate(perils_of(spec)):
        is_of_peril = ledger.claims["peril"].to_numpy() == number
        cost = ledger.claims["cost"].to_numpy() * is_of_peril
        whose = f" for {peril}" if peril else ""
        if not (negative := cost < 0).any():
            continue
        outcome = "They are no claims, and the spec has no model of cost."
        if KEY_RATIOS[priced_of(spec)].amount == "cost":
            if cost.sum() <= 0:
                raise InputError(
                    f"{ledger.header.name}: the negative amounts{whose} outweigh the others. If "
                    "payments are booked as negative, change the sign of the column."
                )
            loadings[peril] = loading = float(cost.sum() / cost[~negative].sum())
            outcome = f"They are no claims, and take {1 - loading:.2%} off every premium{whose}."
        check = RowCheck(
            Kind.RECOVERIES, f"a claim{whose} is negative in all", outcome, error=False
        )
        ledger = ledger.without("negative claims, as an offset", negative, check)
    return ledger, loadings


def reconciled(portfolio: Portfolio, ledger: Ledger, peril: int) -> Portfolio:
    """With the table whose rows add up to its last. That one comes from the portfolio alone."""
    claims = portfolio.measures["claims"]
    cost = portfolio.measures.get("cost", np.zeros(len(claims)))
    steps = _steps(ledger, peril)
    if portfolio.history and portfolio.basis.changes_cost:
        reported, developed, indexed = portfolio.history.losses.totals()
        steps += [("development of these claims", 0.0, developed - reported)] * (
            developed != reported
        )
        steps += [("inflation", 0.0, indexed - developed)] * (indexed != developed)
    if portfolio.sizes and portfolio.cap:
        above = portfolio.sizes.cost_under(np.inf) - portfolio.sizes.cost_under(portfolio.cap)
        steps.append(("cost above the cap", 0.0, -above))
    fitted = claims.sum(), cost.sum()
    table = pd.DataFrame([*steps, ("fitted", *fitted)], columns=["item", "claims", "cost"])
    amounts = table[["claims", "cost"]] = table[["claims", "cost"]] + 0.0  # so that none is -0
    gap = np.abs(amounts[:-1].sum() - amounts.iloc[-1])
    assert (gap <= 1e-9 * amounts.abs().sum()).all(), f"the files do not reconcile:\n{table}"
    return replace(
        portfolio,
        reconciliation=table if "cost" in portfolio.measures else table.assign(cost=np.nan),
    )


def in_all(perils: list[Portfolio], ledger: Ledger) -> pd.DataFrame:
    """The perils' tables added up, with the lines that belong to none of them."""
    tables = [x.reconciliation for x in perils if x.reconciliation is not None]
    of_none = pd.DataFrame(_steps(ledger, len(perils)), columns=tables[0].columns)
    sums = pd.concat([*tables, of_none]).groupby("item", sort=False).sum()
    order = dict.fromkeys(
        [*(step.what for step in ledger.steps), *sums.index.drop("fitted"), "fitted"]
    )
    table = sums.loc[[item for item in order if item in sums.index]].reset_index()
    return table.assign(cost=np.nan) if tables[0]["cost"].isna().all() else table


def _steps(ledger: Ledger, peril: int) -> list[tuple[str, float, float]]:
    """The total, and each later step unless it concerns only other perils."""
    total, *later = ledger.steps
    relevant = [step for step in later if step.by_peril[peril].any() or not step.by_peril.any()]
    return [(what, sums[peril, 0], sums[peril, 1]) for what, sums in (total, *relevant)]
