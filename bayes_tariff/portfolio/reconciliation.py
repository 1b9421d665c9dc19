"""From the ledger's total to what is fitted, in claims and in money."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_tariff.notes import InputError
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.rules.findings import Rule
from bayes_tariff.rules.ledger import Ledger
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import models_of, perils_of, priced_of
from bayes_tariff.spec.spec import Spec


def without_recoveries(ledger: Ledger, spec: Spec) -> tuple[Ledger, dict[str, float]]:
    """The claims that are not negative, and the factor by which the others lower a peril's cost."""
    factors = {}
    for number, peril in enumerate(perils_of(spec)):
        own = ledger.claims["peril"].to_numpy() == number
        cost, whose = ledger.claims["cost"].to_numpy() * own, f" for {peril}" * bool(peril)
        if not (negative := cost < 0).any():
            continue
        outcome = "They are no claims, and the spec has no model of cost."
        if KEY_RATIOS[priced_of(spec)].amount == "cost":
            if cost.sum() <= 0:
                raise InputError(
                    f"{ledger.header.name}: the negative amounts{whose} outweigh the others. If "
                    "payments are booked as negative, change the sign of the column."
                )
            factors[peril] = factor = float(cost.sum() / cost[~negative].sum())
            outcome = f"They are no claims, and take {1 - factor:.2%} off every premium{whose}."
        rule = Rule("recoveries", f"a claim{whose} is negative in all", outcome, False)
        ledger = ledger.without("negative claims, as an offset", negative, rule)
    return ledger, factors


def reconciled(portfolio: Portfolio, ledger: Ledger, peril: int, spec: Spec) -> Portfolio:
    """With the table whose rows add up to its last. That one comes from the portfolio alone."""
    claims = portfolio.measures["claims"]
    cost = portfolio.measures.get("cost", np.zeros(len(claims)))
    steps = _steps(ledger, peril)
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


def in_all(perils: list[Portfolio], ledger: Ledger) -> pd.DataFrame:
    """The perils' tables added up, with the lines that belong to none of them."""
    tables = [x.reconciliation for x in perils if x.reconciliation is not None]
    of_none = pd.DataFrame(_steps(ledger, len(perils)), columns=tables[0].columns)
    sums = pd.concat([*tables, of_none]).groupby("item", sort=False).sum()
    order = dict.fromkeys(
        [*(what for what, _ in ledger.steps), *sums.index.drop("fitted"), "fitted"]
    )
    table = sums.loc[[item for item in order if item in sums.index]].reset_index()
    return table.assign(cost=np.nan) if tables[0]["cost"].isna().all() else table


def _steps(ledger: Ledger, peril: int) -> list[tuple[str, float, float]]:
    return [
        (what, by_peril[peril, 0], by_peril[peril, 1])
        for place, (what, by_peril) in enumerate(ledger.steps)
        if place == 0 or by_peril[peril].any() or not by_peril.any()
    ]
