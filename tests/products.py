"""A simulated product with two perils, in columns of the portfolio or in a ledger."""

import numpy as np
import pandas as pd

from tests.helpers import QUICK

ZONES = {"tpl": {"A": 1.0, "B": 1.5, "C": 2.0}, "glass": {"A": 1.0, "B": 0.7, "C": 1.2}}
FREQUENCY, SEVERITY = {"tpl": 0.15, "glass": 0.3}, {"tpl": 3000, "glass": 300}


def product(size=6000, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "policy": np.arange(size) + 1000,
            "zone": rng.choice(list("ABC"), size, p=[0.5, 0.3, 0.2]),
            "fuel": rng.choice(["diesel", "petrol"], size),
            "exposure": rng.uniform(0.3, 1, size).round(3),
            "glass_premium": np.where(rng.random(size) < 0.6, 100.0, 0.0),
            "tpl_premium": 700.0,
        }
    )
    for peril, covered in (("tpl", 1), ("glass", rows["glass_premium"] > 0)):
        mean = FREQUENCY[peril] * rows["zone"].map(ZONES[peril]) * rows["exposure"] * covered
        rows[f"n_{peril}"] = claims = rng.poisson(mean)
        rows[f"cost_{peril}"] = rng.gamma(2 * claims, SEVERITY[peril] / 2).round(2)
    return rows


def product_spec(formula="zone + fuel", **tables):
    glass = {"covered": "glass_premium", "annual_premium": "glass_premium"}
    return {
        "data": {"exposure": "exposure"},
        "frequency": {"formula": formula},
        "severity": {"formula": "1"},
        "perils": {
            "tpl": {"claims": "n_tpl", "cost": "cost_tpl", "annual_premium": "tpl_premium"},
            "glass": {"claims": "n_glass", "cost": "cost_glass"} | glass,
        },
        "sampling": QUICK,
    } | tables


def ledger_of(rows):
    """A line for each claim. A policy's claims are numbered from 1 within each peril."""
    parts = []
    for peril, label in (("tpl", "Liability"), ("glass", "Windscreen")):
        own = rows.loc[rows.index.repeat(rows[f"n_{peril}"])]
        paid, number = own[f"cost_{peril}"] / own[f"n_{peril}"], own.groupby("policy").cumcount()
        parts.append(own[["policy"]].assign(claim=number + 1, guarantee=label, paid=paid))
    return pd.concat(parts, ignore_index=True)


def ledger_spec(**data):
    return product_spec(
        data={"exposure": "exposure", "policy": "policy"} | data,
        claims={"cost": "paid", "id": "claim", "peril": "guarantee"},
        perils={
            "tpl": {"levels": ["Liability"]},
            "glass": {"levels": ["windscreen"], "covered": "glass_premium"},
        },
    )
