"""Simulated portfolios for the search: one with known terms, and one of noise."""

import numpy as np
import pandas as pd

from tests.helpers import QUICK

FLAT = {
    "data": {"exposure": "exposure", "claims": "claims"},
    "frequency": {"formula": "1"},
    "sampling": QUICK,
}


def terms(model):
    return {term.strip() for term in model.formula.split("+")}


def noise(size, seed):
    """A column of each kind, none of which bears on the claims. Their sizes have a heavy tail."""
    rng = np.random.default_rng(seed)
    exposure = rng.uniform(0.2, 1, size).round(3)
    claims = rng.poisson(0.2 * exposure)
    sizes = np.repeat(np.arange(size), claims), rng.lognormal(7, 1.3, claims.sum())
    return pd.DataFrame(
        {
            "age": rng.integers(18, 81, size),
            "zone": rng.choice(list("ABCD"), size),
            "fuel": rng.choice(["diesel", "petrol"], size),
            "make": rng.choice([f"M{k}" for k in range(40)], size, p=rng.dirichlet(np.ones(40))),
            "value": rng.lognormal(2, 0.5, size).round(2),
            "doors": rng.integers(2, 6, size),
            "exposure": exposure,
            "claims": claims,
            "cost": np.bincount(*sizes, size).round(2),
        }
    )


def age_curve(age):
    return 1.2 * ((age - 50) / 30) ** 2


def planted(size=20_000, seed=0):
    """Frequency is U-shaped in age, and zone B is dear for diesel only. Size rises with value."""
    rows, rng = noise(size, seed), np.random.default_rng([seed, 1])
    dear = (rows["zone"] == "B") & (rows["fuel"] == "diesel")
    frequency = 0.15 * np.exp(age_curve(rows["age"]) + 0.8 * dear)
    claims = rng.poisson(frequency * rows["exposure"])
    cost = rng.gamma(2 * claims, 100 * rows["value"] ** 0.7).round(2)
    return rows.assign(claims=claims, cost=cost)
