"""The pattern of development. Truth and ledgers come from NumPy alone.

Its prior is too wide to draw patterns from, and it is nearly flat where the data are. So the truth
is drawn from a family of plausible patterns, and the ranks test the likelihood and its covariance.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_tariff.api.fitting import prepare
from bayes_tariff.fitting.development import fit_development
from bayes_tariff.spec.loading import as_spec

CLAIMS, MONTHS, AGES = 3000, 36, (1, 3, 6)
FIRST = np.datetime64("2023-01")


@dataclass(frozen=True)
class Model:
    reserved: float  # the share of a claim that is booked at its report

    def simulate(self, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
        """A claim is reported and then settled, each after 0 to 11 months."""
        to_report, to_settle = (
            (p := rng.uniform(0.65, 0.9) ** np.arange(12)) / p.sum() for _ in range(2)
        )
        loss = rng.integers(MONTHS, size=CLAIMS)
        reported = loss + rng.choice(12, CLAIMS, p=to_report)
        settled = reported + rng.choice(12, CLAIMS, p=to_settle)
        size = rng.gamma(2, 500, CLAIMS)
        months = {"policy": 1, "claim": range(CLAIMS), "loss": FIRST + loss}
        claims = pd.DataFrame(months | {"reported": FIRST + reported})
        ledger = pd.concat(
            claims.assign(booked=FIRST + month, cost=share * size)[month < MONTHS]
            for month, share in ((reported, self.reserved), (settled, 1 - self.reserved))
        )
        known, paid = to_report.cumsum(), np.convolve(to_report, to_settle).cumsum()[:12]
        shares = {
            "claims": known if self.reserved else paid,
            "cost": self.reserved * known + (1 - self.reserved) * paid,
        }
        return ledger, {f"{x} at {age}": 1 / shares[x][age - 1] for x in shares for age in AGES}

    def fit(self, ledger: pd.DataFrame, seed: np.random.SeedSequence) -> tuple[dict, object, None]:
        dates = {"date": "loss", "reported": "reported", "booked": "booked"}
        spec = {
            "data": {"policy": "policy", "as_of": "2025-12-31"},
            "claims": {"id": "claim", "cost": "cost", "amounts": "payments", **dates},
            "severity": {"formula": "1"},
            "development": {"tail": 1},
            "sampling": {"draws": 250},
        }
        peril = prepare(as_spec(spec), pd.DataFrame({"policy": [1]}), ledger, None)[1][""]
        sample = fit_development(peril.portfolio.basis, peril.spec.sampling, seed).sample
        logs = sample.log_factors
        draws = {f"{x} at {age}": np.exp(logs[x][age - 1]) for x in logs for age in AGES}
        return draws, sample.diagnostics, None


MODELS = {"with reserves": Model(0.6), "payments only": Model(0.0)}
