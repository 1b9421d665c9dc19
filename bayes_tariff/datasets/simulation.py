"""Policy-level portfolios with known truth."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

# Each level's share of the policies, and its relativities for frequency and for severity.
_FACTORS = {
    "zone": {
        "A": (0.45, 1.0, 1.0),
        "B": (0.3, 1.3, 1.1),
        "C": (0.2, 1.8, 1.25),
        "D": (0.05, 0.7, 0.9),
    },
    "age": {"adult": (0.6, 1.0, 1.0), "senior": (0.25, 0.85, 1.1), "young": (0.15, 2.0, 1.3)},
    "fuel": {"petrol": (0.65, 1.0, 1.0), "diesel": (0.35, 1.15, 1.0)},
}


@dataclass(frozen=True)
class Simulation:
    """A simulated portfolio, as `simulate` returns it.

    Attributes:
        policies: A DataFrame with a row for each policy, and the columns `zone`, `age`, `fuel`,
            `region`, `exposure`, `claims` and `cost`.
        truth: A DataFrame of the relativities that made it, with the columns `model`, `factor`,
            `level` and `relativity`.
    """

    policies: pd.DataFrame
    truth: pd.DataFrame


def simulate(
    policies: int = 10_000,
    *,
    seed: int = 0,
    frequency: float = 0.1,
    severity: float = 2000.0,
    dispersion: float = 1.0,
    regions: int = 20,
    region_sd: float = 0.0,
) -> Simulation:
    """Simulate a portfolio with Poisson claim counts and gamma claim sizes.

    Zone, age and fuel have fixed relativities. The regions act only on frequency.

    Args:
        policies: The number of policies.
        seed: The same seed gives the same portfolio.
        frequency: The claims in a year at the base levels: zone A, adult and petrol.
        severity: The mean claim at the base levels.
        dispersion: The squared coefficient of variation of one claim.
        regions: The number of regions, which are equally likely.
        region_sd: The standard deviation of the regions' normal effects on log frequency.

    Returns:
        A `Simulation`, with the policies and their true relativities.

    >>> import bayes_tariff as bt
    >>> list(bt.datasets.simulate(100, seed=1).policies)
    ['zone', 'age', 'fuel', 'region', 'exposure', 'claims', 'cost']
    """
    rng = np.random.default_rng(seed)
    effects = np.exp(rng.normal(0, region_sd, regions))
    factors = _FACTORS | {
        "region": {f"R{i + 1}": (1 / regions, u, 1.0) for i, u in enumerate(effects)}
    }
    frame, truth = pd.DataFrame(), []
    rate, size = np.full(policies, float(frequency)), np.full(policies, float(severity))
    for factor, levels in factors.items():
        share, on_rate, on_size = np.array(list(levels.values())).T
        codes = rng.choice(len(levels), policies, p=share)
        frame[factor] = pd.Categorical.from_codes(codes, list(levels))
        rate, size = rate * on_rate[codes], size * on_size[codes]
        for model, values in (
            ("frequency", on_rate),
            ("severity", on_size),
            ("pure_premium", on_rate * on_size),
        ):
            truth += [
                (model, factor, level, value) for level, value in zip(levels, values, strict=True)
            ]
    exposure = np.minimum(rng.integers(30, 550, policies), 365) / 365
    claims = rng.poisson(exposure * rate)
    cost = rng.gamma(claims / dispersion, size * dispersion)
    return Simulation(
        frame.assign(exposure=exposure, claims=claims, cost=cost),
        pd.DataFrame(truth, columns=["model", "factor", "level", "relativity"]),
    )
