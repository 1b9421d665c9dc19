"""The tail. Truth and data come from the documented priors, by SciPy alone."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import integrate, stats

from bayes_tariff.api.fitting import prepare
from bayes_tariff.bayes.tail import TailDensity
from bayes_tariff.spec.loading import as_spec

CLAIMS, CAP = 200, 1000.0


@dataclass(frozen=True)
class Model:
    heaviest: float
    limits: tuple[float, ...]

    def simulate(self, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
        shape = stats.truncnorm(-1, (self.heaviest - 0.25) / 0.75, 0.25, 0.75).rvs(random_state=rng)
        scale, share = rng.lognormal(np.log(CAP), 2), rng.beta(0.5, 0.5)
        law, limit = stats.genpareto(shape, 0, scale), rng.choice(self.limits, CLAIMS)
        large = rng.random(CLAIMS) < share
        cost = np.where(large, CAP + law.rvs(CLAIMS, rng), rng.uniform(1, CAP, CLAIMS))
        means = {
            x: integrate.quad(law.sf, 0, min(x - CAP, law.support()[1]))[0]
            if x < np.inf
            else law.mean()
            for x in self.limits
        }
        excess = (sum(means[x] for x in limit[large]) + np.mean([means[x] for x in limit])) / (
            large.sum() + 1
        )
        loading = 1 + CLAIMS * share * excess / np.minimum(cost, CAP).sum()
        truth = {"tail_shape": shape, "tail_scale": scale, "share_above_cap": share}
        rows = pd.DataFrame({"cost": np.minimum(cost, limit), "limit": limit})
        return rows, truth | {"loading": loading}

    def fit(self, rows: pd.DataFrame, seed: np.random.SeedSequence) -> tuple[dict, object, None]:
        spec = {
            "data": {"cost": "cost", "limit": "limit"},
            "severity": {"formula": "1"},
            "large_losses": {"cap": CAP, "tail": "pareto"},
            "sampling": {"draws": 250},
        }
        prepared = prepare(as_spec(spec), rows, None, None)[1][""]
        sample = TailDensity(prepared.tail).sample(prepared.spec.sampling, seed)
        return sample.parameters, sample.diagnostics, None


MODELS = {
    "tail with limits": Model(3.0, (5 * CAP, 20 * CAP, 100 * CAP)),
    "tail with none": Model(0.95, (np.inf,)),
}
