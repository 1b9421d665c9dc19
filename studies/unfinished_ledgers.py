"""Portfolios with known truth, whose claims have the delays and sizes of real ones.

Each claim takes its months to report and to settlement, and its size, from one of the Australian
injury claims that settled within 22 months. Only accidents that had all those months in the file
are used.
"""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd

import bayes_tariff as bt

FIRST, AS_OF = pd.Timestamp("2023-01-01"), pd.Timestamp("2025-12-31")
LONGEST, RESERVED, FREQUENCY = 22, 0.6, 0.12
DIRECT = 1.5  # the relativity of the channel, whose share may shift
MONTH = 365.25 / 12


@functools.cache
def real_claims() -> pd.DataFrame:
    claims = bt.datasets.load("ausautoBI8999")
    delays = claims[["ReportMth", "FinMth"]].sub(claims["AccMth"], axis=0)
    is_whole = claims["AccMth"].between(claims["FinMth"].min(), claims["FinMth"].max() - LONGEST)
    table = delays.set_axis(["report", "settlement"], axis=1).assign(size=claims["AggClaim"])
    return table[is_whole & (table["settlement"] <= LONGEST)].reset_index(drop=True)


@dataclass(frozen=True)
class Book:
    """Annual policies, on risk from FIRST. `growth` and `trend` are for a year."""

    policies: int = 60_000
    growth: float = 0.0
    shift: bool = False  # whether the direct channel goes from a tenth to nine tenths
    trend: float = 0.0  # in frequency, by calendar year
    paid: bool = False  # whether the ledger has no reserves

    def simulate(
        self, rng: np.random.Generator, first: pd.Timestamp = FIRST, last: pd.Timestamp = AS_OF
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The policies, cut at each new year; and the claims, with all their dates."""
        days = np.arange(-364, (last - first).days + 1)
        weights = (1 + self.growth) ** (days / 365)
        written = rng.choice(days, self.policies, p=weights / weights.sum())
        share = 0.1 + 0.8 * (written - days[0]) / len(days) if self.shift else 0.5
        policies = pd.DataFrame({"policy": range(self.policies)})
        policies["channel"] = np.where(rng.random(self.policies) < share, "direct", "broker")
        start = first + pd.to_timedelta(written, "D")
        parts = []
        for year in range(first.year, last.year + 1):
            ends = (
                pd.Timestamp(year, 1, 1),
                min(pd.Timestamp(year + 1, 1, 1), last + pd.Timedelta(1, "D")),
            )
            part = policies.assign(year=year, start=start, end=start + pd.Timedelta(365, "D"))
            part[["start", "end"]] = part[["start", "end"]].clip(*ends)
            parts.append(part[part["end"] > part["start"]])
        rows = pd.concat(parts, ignore_index=True)
        on_risk = (rows["end"] - rows["start"]).dt.days.to_numpy()
        rate = self.frequency(rows["channel"], rows["year"])
        row = np.repeat(rows.index, rng.poisson(rate * on_risk / 365.25))
        real = real_claims().sample(len(row), replace=True, random_state=rng)
        loss = rows["start"].to_numpy()[row] + pd.to_timedelta(rng.integers(on_risk[row]), "D")
        later = np.sort(real[["report", "settlement"]] + rng.uniform(-0.5, 0.5, (len(row), 2)))
        report, settlement = (pd.to_timedelta(x, "D") for x in np.rint(MONTH * later.clip(0)).T)
        claims = {"policy": rows["policy"].to_numpy()[row], "claim": range(len(row))}
        claims |= {"loss": loss, "reported": loss + report, "settled": loss + settlement}
        rows["end"] -= pd.Timedelta(1, "D")
        return rows, pd.DataFrame(claims | {"cost": real["size"].to_numpy()})

    def frequency(self, channel: pd.Series | str, year: pd.Series | int) -> np.ndarray:
        growth = (1 + self.trend) ** (np.asarray(year) - FIRST.year)
        return FREQUENCY * np.where(channel == "direct", DIRECT, 1) * growth

    def ledger(self, claims: pd.DataFrame, as_of: pd.Timestamp = AS_OF) -> pd.DataFrame:
        """As it stood on that day: a reserve at the report, and the rest at settlement."""
        reserved = RESERVED * (not self.paid)
        lines = pd.concat(
            claims.assign(booked=claims[day], cost=share * claims["cost"])
            for day, share in (("reported", reserved), ("settled", 1 - reserved))
        )
        return lines[lines["booked"] <= as_of].drop(columns="settled").reset_index(drop=True)


def spec_of(developed: bool, trend: bool) -> dict:
    data = {"policy": "policy", "start": "start", "end": "end", "end_inclusive": True}
    spec = {
        "data": data | {"as_of": AS_OF.date()},
        "claims": {"id": "claim", "cost": "cost", "date": "loss", "amounts": "payments"},
        "variables": {"channel": {"base": "broker"}},
        "frequency": {"formula": "channel" + " + year" * trend},
        "severity": {"formula": "year" if trend else "1"},
    }
    if developed:
        spec["claims"] |= {"reported": "reported", "booked": "booked"}
    if trend:
        spec["variables"]["year"] = {"numeric": True, "origin": AS_OF.year + 2}
        spec["tariff"] = {"controls": ["year"]}
    return spec
