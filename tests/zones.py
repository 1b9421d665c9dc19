"""Invented policies in three zones, with claims of a known frequency and size."""

import numpy as np
import pandas as pd

ZONES = {"A": 1.0, "B": 1.5, "C": 0.8}
LEDGER = {"data": {"policy": "policy", "exposure": "exposure"}, "claims": {"cost": "paid"}}


def book(size=8000, seed=1):
    """With its random generator."""
    rng = np.random.default_rng(seed)
    columns = {
        "policy": [f"P{i:06}" for i in range(size)],
        "zone": rng.choice(list(ZONES), size, p=[0.5, 0.3, 0.2]),
        "age": rng.integers(18, 81, size),
        "exposure": np.minimum(1, rng.uniform(0.1, 1.6, size)).round(3),
    }
    return pd.DataFrame(columns), rng


def with_claims(rows, rng, rate=0.2):
    claims = rng.poisson(rows["exposure"] * rows["zone"].map(ZONES) * rate)
    cost = rng.gamma(2 * claims + 1e-12, 1000) * (claims > 0)
    return rows.assign(claims=claims, cost=cost.round(2))


def ledger_of(rows, rng):
    lines = rows.loc[rows.index.repeat(rows["claims"])].reset_index(drop=True)
    return lines.assign(paid=rng.gamma(2, 1000, len(lines)).round(2) + 1)


def counts(formula="zone", data=None, **tables):
    columns = {"exposure": "exposure", "claims": "claims"} | (data or {})
    return {"data": columns, "frequency": {"formula": formula}} | tables


def costs(frequency="zone", severity="1", **tables):
    return counts(frequency, {"cost": "cost"}) | {"severity": {"formula": severity}} | tables


def premiums(fit, **columns):
    return fit.score(pd.DataFrame(columns))["premium"].to_numpy()
