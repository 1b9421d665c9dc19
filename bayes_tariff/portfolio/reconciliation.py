"""From the ledger's total to what is fitted, in claims and in money."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.rules.ledger import Ledger


def reconciled(portfolio: Portfolio, ledger: Ledger, peril: int) -> Portfolio:
    """With the table whose rows add up to its last. That one comes from the portfolio alone."""
    claims = portfolio.measures["claims"]
    cost = portfolio.measures.get("cost", np.zeros(len(claims)))
    steps = _steps(ledger, peril)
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
    own = [step for step in later if step.by_peril[peril].any() or not step.by_peril.any()]
    return [(what, sums[peril, 0], sums[peril, 1]) for what, sums in (total, *own)]
