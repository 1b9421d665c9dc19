"""Two simulated years of one truth, and the second again with a rise in one level."""

import warnings

import numpy as np
import pandas as pd

import bayes_tariff as bt
from studies.alarms.halves import SAMPLING

POLICIES, REGIONS = 50_000, 40
PLANTED, CLAIMS, RISE = ("zone", "F"), 500, 1 / 3
SPEC = {
    "data": {"exposure": "exposure", "claims": "claims", "cost": "cost"},
    "frequency": {"formula": "zone + fuel + smooth(age) + (1 | region)"},
    "severity": {"formula": "zone + fuel"},
    "sampling": SAMPLING,
}
# Claim sizes with the mean 1, and the variance of each policy's own risk, which no factor shows.
CASES = {
    "Poisson counts, gamma sizes": (lambda rng, n: rng.gamma(2, 1 / 2, n), 0.0),
    "mixed counts, lognormal sizes": (lambda rng, n: rng.lognormal(-1.125, 1.5, n), 1.0),
    "mixed counts, Pareto sizes": (lambda rng, n: 0.5 * rng.pareto(1.5, n), 1.0),
}


def policies(rng: np.random.Generator, regions: np.ndarray) -> pd.DataFrame:
    """With each one's true expected claims and their size."""
    zone = rng.choice(6, POLICIES, p=[0.3, 0.25, 0.2, 0.14, 0.01, 0.1])
    age, region = rng.integers(18, 80, POLICIES), rng.integers(0, REGIONS, POLICIES)
    diesel, exposure = rng.random(POLICIES) < 0.4, rng.uniform(0.2, 1, POLICIES)
    rate = np.array([1, 1.2, 0.8, 1.5, 2, 1.1])[zone] * (1 + 1.5 * np.exp((18 - age) / 6))
    return pd.DataFrame(
        {
            "zone": np.array(list("ABCDEF"))[zone],
            "fuel": np.where(diesel, "diesel", "petrol"),
            "age": age,
            "region": [f"R{k}" for k in region],
            "exposure": exposure,
            "mean": 0.12 * exposure * rate * 1.15**diesel * regions[region],
            "size": 2000 * np.array([1, 1.1, 0.9, 1, 1.3, 1])[zone] * 1.1**diesel,
        }
    )


def two_years(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both are scaled alike, so that the second expects `CLAIMS` in the planted level."""
    regions = rng.lognormal(0, 0.2, REGIONS)
    first, second = policies(rng, regions), policies(rng, regions)
    scale = CLAIMS / second.loc[second[PLANTED[0]] == PLANTED[1], "mean"].sum()
    return first.assign(mean=scale * first["mean"]), second.assign(mean=scale * second["mean"])


def experience(rng: np.random.Generator, rows: pd.DataFrame, case: str) -> pd.DataFrame:
    sizes, variance = CASES[case]
    risk = rng.gamma(1 / variance, variance, len(rows)) if variance else 1
    claims = rng.poisson(rows["mean"] * risk)
    owner = np.repeat(np.arange(len(rows)), claims)
    cost = np.bincount(owner, sizes(rng, len(owner)), len(rows)) * rows["size"]
    return rows.assign(claims=claims, cost=cost)


def monitored(case: str, number: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", bt.NoteWarning)
    rng = np.random.default_rng([list(CASES).index(case), number])
    first, rows = two_years(rng)
    fit = bt.fit(SPEC, experience(rng, first, case), seed=number, progress=False)
    rise = 1 + RISE * (rows[PLANTED[0]] == PLANTED[1])
    years = {
        "none": rows,
        "frequency": rows.assign(mean=rows["mean"] * rise),
        "severity": rows.assign(size=rows["size"] * rise),
        "shared": rows.assign(mean=1.15 * rows["mean"], size=1.1 * rows["size"]),
    }
    tables = (
        fit.monitor(experience(rng, own, case), progress=False).table().assign(change=change)
        for change, own in years.items()
    )
    return pd.concat(tables).assign(case=case, number=number)
