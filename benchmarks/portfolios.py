"""The production-sized portfolios."""

import numpy as np
import pandas as pd

import bayes_tariff as bt

FRENCH_FACTORS = ["Area", "VehPower", "VehBrand", "VehGas", "Region"]
TWENTY_TERMS = " + ".join(
    [
        *(f"smooth(s{k})" for k in range(1, 6)),
        "increasing(bonus) + (1 | r1) + (1 | r2) + x1 + x2",
        *(f"f{k}" for k in range(1, 11)),
    ]
)


def french(with_density: bool = False) -> pd.DataFrame:
    """90% of freMTPL2, with counts and costs from its claims file and each claim capped at 50,000.

    As is usual, exposure is cut at 1, and the few policies with more than five claims are left out.
    """
    rows, claims = bt.datasets.load("freMTPL2freq"), bt.datasets.load("freMTPL2sev")
    capped = claims["ClaimAmount"].clip(upper=50_000).groupby(claims["IDpol"])
    rows = rows.assign(
        ClaimNb=rows["IDpol"].map(capped.size()).fillna(0).astype(int),
        Capped=rows["IDpol"].map(capped.sum()).fillna(0.0),
        Exposure=rows["Exposure"].clip(upper=1),
        LogDensity=np.log(rows["Density"]),
    )
    rows = rows[rows["ClaimNb"] <= 5].sample(frac=0.9, random_state=0)
    numbers = ["Exposure", "ClaimNb", "Capped", "DrivAge", "VehAge", "BonusMalus", "LogDensity"]
    return (
        rows[numbers + ["Density"] * with_density]
        .join(rows[FRENCH_FACTORS].astype("category"))
        .reset_index(drop=True)
    )


def twenty_terms(size: int = 100_000) -> pd.DataFrame:
    """About 8,000 claims. Levels differ much in size, so that many are thin."""
    rng = np.random.default_rng(0)
    rows, eta = {}, np.full(size, np.log(0.08))

    def uneven(levels: int) -> np.ndarray:
        return rng.choice(levels, size, p=rng.dirichlet(np.full(levels, 1.5)))

    for k, levels in enumerate((70, 50, 40, 30, 20), 1):
        rows[f"s{k}"] = rng.binomial(levels, rng.beta(2, 3, size))
        eta += 0.3 * np.sin(rows[f"s{k}"] / levels * (2 + k))
    rows["bonus"] = uneven(15)
    eta += 0.15 * np.sqrt(rows["bonus"]) - 0.4
    for name, sd in (("r1", 0.25), ("r2", 0.15)):
        rows[name] = pd.Categorical(uneven(100))
        eta += rng.normal(0, sd, len(rows[name].categories))[rows[name].codes]
    for name in ("x1", "x2"):
        rows[name] = rng.normal(size=size).round(3)
        eta += 0.1 * rows[name]
    for k, levels in enumerate((2, 2, 3, 4, 5, 6, 8, 10, 12, 15), 1):
        rows[f"f{k}"] = pd.Categorical(uneven(levels))
        eta += rng.normal(0, 0.15, levels)[rows[f"f{k}"].codes]
    exposure = rng.uniform(0.2, 1, size).round(3)
    return pd.DataFrame(rows).assign(exposure=exposure, claims=rng.poisson(exposure * np.exp(eta)))
