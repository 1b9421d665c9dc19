"""From the ledger's total to what is fitted, in claims and in money."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_tariff.notes import InputError
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.rules.findings import Rule
from bayes_tariff.rules.ledger import Ledger
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.spec import Spec, models_of, priced_of


def without_recoveries(ledger: Ledger, spec: Spec) -> tuple[Ledger, float]:
    """The claims that are not negative, and the factor by which the others lower their cost."""
    cost = ledger.claims["cost"].to_numpy()
    if not (negative := cost < 0).any():
        return ledger, 1.0
    factor, outcome = 1.0, "They are no claims, and the spec has no model of cost."
    if KEY_RATIOS[priced_of(spec)].amount == "cost":
        if cost.sum() <= 0:
            raise InputError(
                f"{ledger.header.name}: the negative amounts outweigh the others. If payments are "
                "booked as negative, change the sign of the column."
            )
        factor = float(cost.sum() / cost[~negative].sum())
        outcome = f"They are no claims, and take {1 - factor:.2%} off every premium."
    rule = Rule("recoveries", "a claim is negative in all", outcome, False)
    return ledger.without("negative claims, as an offset", negative, rule), factor


def reconciled(portfolio: Portfolio, ledger: Ledger, spec: Spec) -> Portfolio:
    """With the table whose rows add up to its last. That one comes from the portfolio alone."""
    claims = portfolio.measures["claims"]
    cost = portfolio.measures.get("cost", np.zeros(len(claims)))
    steps = list(ledger.steps)
    if portfolio.sizes and portfolio.cap:
        above = portfolio.sizes.cost_under(np.inf) - portfolio.sizes.cost_under(portfolio.cap)
        steps.append(("cost above the cap", 0.0, -above))
    weights = [KEY_RATIOS[name].weight for name in models_of(spec)]
    used = np.any([portfolio.measures[weight] > 0 for weight in weights], axis=0)
    if claims[~used].any():
        steps.append(
            (f"claims on rows with no {weights[0]}", -claims[~used].sum(), -cost[~used].sum())
        )
    fitted = claims[used].sum(), cost[used].sum()
    table = pd.DataFrame([*steps, ("fitted", *fitted)], columns=["item", "claims", "cost"])
    amounts = table[["claims", "cost"]] = table[["claims", "cost"]] + 0.0  # so that none is -0
    gap = np.abs(amounts[:-1].sum() - amounts.iloc[-1])
    assert (gap <= 1e-9 * amounts.abs().sum()).all(), f"the files do not reconcile:\n{table}"
    return replace(
        portfolio,
        reconciliation=table if "cost" in portfolio.measures else table.assign(cost=np.nan),
    )
