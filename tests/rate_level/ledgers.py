"""Unfinished ledgers whose truth is known."""

import numpy as np
import pandas as pd

from tests.helpers import QUICK

AS_OF, FREQUENCY, SIZE = pd.Timestamp("2025-12-31"), 0.4, 1000.0
DELAYS = {"reported": "reported", "booked": "booked"}


def days(numbers):
    return pd.to_timedelta(np.rint(numbers), "D")


def book(size=12_000, seed=0, years=(2023, 2024, 2025), inflation=0.0, frequency=FREQUENCY):
    """A policy has one calendar year. A claim is reported in 45 days, and settled in 120 more."""
    rng = np.random.default_rng(seed)
    year = rng.choice(years, size)
    policies = pd.DataFrame({"policy": range(size), "year": year})
    policies["zone"] = rng.choice(["A", "B"], size)
    policies["start"] = pd.to_datetime(policies["year"].astype(str))
    policies["end"] = policies["start"] + pd.DateOffset(years=1)
    row = policies.index.repeat(rng.poisson(frequency, size))
    loss = policies["start"].to_numpy()[row] + days(rng.integers(365, size=len(row)))
    reported = loss + days(rng.exponential(45, len(row)).clip(max=200))
    settled = reported + days(rng.exponential(120, len(row)).clip(max=300))
    level = (1 + inflation) ** ((loss - AS_OF).days / 365.25)
    claims = {"policy": row, "claim": range(len(row)), "loss": loss, "reported": reported}
    cost = rng.gamma(2, SIZE / 2, len(row)) * level
    return policies, pd.DataFrame(claims | {"settled": settled, "cost": cost})


def payments(claims, as_of=AS_OF, reserved=0.6):
    """A reserve at the report, and the rest at settlement."""
    lines = pd.concat(
        claims.assign(booked=claims[day], cost=share * claims["cost"])
        for day, share in (("reported", reserved), ("settled", 1 - reserved))
    )
    return lines[lines["booked"] <= as_of].drop(columns="settled").reset_index(drop=True)


def valuations(claims, valued_on):
    """Each known claim's cost to date, on each of these days."""
    lines = pd.concat(
        claims.assign(booked=day, cost=claims["cost"] * np.where(claims["settled"] <= day, 1, 0.6))
        for day in pd.to_datetime(valued_on)
    )
    return lines[lines["reported"] <= lines["booked"]].drop(columns="settled")


def settled(claims):
    return claims.drop(columns=["reported", "settled"])


def spec(delays=DELAYS, data=None, **tables):
    cover = {"policy": "policy", "start": "start", "end": "end", "end_inclusive": False}
    ledger = {"id": "claim", "cost": "cost", "date": "loss", "amounts": "payments"}
    return {
        "data": cover | {"as_of": AS_OF.date()} | (data or {}),
        "claims": ledger | delays,
        "frequency": {"formula": "1"},
        "severity": {"formula": "1"},
        "sampling": QUICK,
    } | tables


def base_rate(fit):
    return fit.rates()["rate"].iloc[0]


def steps(fit, peril=None):
    table = fit.table("indication")
    return (table[table["peril"] == peril] if peril else table).set_index("step")
