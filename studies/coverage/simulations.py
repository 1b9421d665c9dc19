"""Portfolios with known truth, drawn with NumPy alone, and how often the intervals hold it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bayes_tariff.api.fitting import prepare
from bayes_tariff.bayes.posterior import fit_posterior
from bayes_tariff.spec.loading import as_spec

COLUMNS = {"exposure": "exposure", "claims": "claims", "cost": "cost"}
SIZES = np.array([1000, 500, 500, 250, 100, 10, 10, 10])  # expected claims, by zone
ZONES = np.log([1, 1.3, 0.8, 1.1, 1.2, 0.7, 1, 1.4])
THIN, HIT = SIZES < 30, 4
REGIONS, REGION_SD, SIGMA, HUGE = 60, 0.2, 1.5, 500

Sizes = Callable[[np.random.Generator, int], np.ndarray]  # claims with mean 1


def gamma(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.gamma(0.8, 1 / 0.8, count)


def lognormal(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.lognormal(-(SIGMA**2) / 2, SIGMA, count)


def claims(
    rng: np.random.Generator, sizes: Sizes, scale: float = 1, huge: bool = False, sd: float = 0
) -> pd.DataFrame:
    """One claim a row."""
    zone = np.repeat(range(len(SIZES)), np.ceil(SIZES * scale).astype(int))
    region = rng.permutation(len(zone)) % REGIONS
    effect = rng.normal(0, sd, REGIONS)[region]
    size = sizes(rng, len(zone))
    if huge:
        size[np.argmax(zone == HIT)] = HUGE
    cost = 1000 * np.exp(ZONES[zone] + effect) * size
    rows = {"zone": zone, "region": region, "effect": effect, "cost": cost}
    return pd.DataFrame(rows).assign(exposure=1.0, claims=1)


def policies(
    rng: np.random.Generator, sizes: Sizes, scale: float = 1, theta: float = 0, brief: bool = False
) -> pd.DataFrame:
    """With `brief`, a tenth of them have their exposure cut to a hundredth, and keep their claims.

    A zone's effect is split between frequency and size so that `gamma` claims give a Tweedie law.
    """
    zone = np.repeat(range(len(SIZES)), np.ceil(10 * SIZES * scale).astype(int))
    exposure = rng.uniform(0.2, 1, len(zone))
    on_frequency = 0.8 / 1.8  # 2 − p
    rate = np.exp(on_frequency * ZONES[zone]) / 6
    if theta:
        rate *= rng.gamma(theta, 1 / theta, len(zone))
    count = rng.poisson(exposure * rate)
    if brief:
        exposure = np.where(rng.random(len(zone)) < 0.1, exposure / 100, exposure)
    holder = np.repeat(range(len(zone)), count)
    size = 1000 * np.exp((1 - on_frequency) * ZONES[zone[holder]]) * sizes(rng, len(holder))
    cost = np.bincount(holder, size, len(zone))
    return pd.DataFrame({"zone": zone, "exposure": exposure, "claims": count, "cost": cost})


@dataclass(frozen=True)
class Case:
    model: str
    rows: Callable[[np.random.Generator], pd.DataFrame]
    formula: str = "zone"
    family: str | None = None


RANDOM = "zone + (1 | region)"
FROM_THE_FAMILY = {
    f"{name}, about {round(scale * SIZES.sum(), -2):,.0f} claims": Case(
        model, partial(rows, sizes=gamma, scale=scale, **more), *rest
    )
    for name, model, rows, more, *rest in (
        ("Poisson", "frequency", policies, {}),
        ("negative binomial", "frequency", policies, {"theta": 1.5}, "zone", "negative_binomial"),
        ("gamma", "severity", claims, {}),
        ("gamma, random regions", "severity", claims, {"sd": REGION_SD}, RANDOM),
        ("Tweedie", "pure_premium", policies, {}),
    )
    for scale in (0.1, 1)
}
BEYOND_THE_FAMILY = {
    "lognormal claims": Case("severity", partial(claims, sizes=lognormal)),
    "the same, random regions": Case(
        "severity", partial(claims, sizes=lognormal, sd=REGION_SD), RANDOM
    ),
    "the same, Tweedie": Case("pure_premium", partial(policies, sizes=lognormal, brief=True)),
    "one huge claim": Case("severity", partial(claims, sizes=gamma, huge=True)),
    "the same, with random regions": Case(
        "severity", partial(claims, sizes=gamma, huge=True, sd=REGION_SD), RANDOM
    ),
}
CASES = FROM_THE_FAMILY | BEYOND_THE_FAMILY


def replicate(name: str, number: int) -> pd.DataFrame:
    """Each quantity's truth, and its 95% interval by default and under `widen = false`."""
    case, seeds = CASES[name], np.random.SeedSequence([list(CASES).index(name), number]).spawn(2)
    rows, tables = case.rows(np.random.default_rng(seeds[0])), []
    kinds = np.where(THIN, "thin zones", "full zones").astype(object)
    if "huge" in case.rows.keywords:
        kinds[HIT] = "its own zone"
    for route, widen in (("plain", False), ("default", None)):
        model = {"formula": case.formula, "family": case.family, "widen": widen}
        spec = {"data": COLUMNS, "variables": {"zone": {"base": 0}}, case.model: model}
        prepared = prepare(as_spec(spec | {"sampling": {"draws": 250}}), rows, None, None)[1][""]
        draws = fit_posterior(
            prepared.problems[case.model], prepared.spec.sampling, seeds[1]
        ).sample.draws
        found, truth, kind = [*draws.values["zone"][1:]], [*ZONES[1:]], [*kinds[1:]]
        if "region" in draws.values:
            found += [*draws.values["region"], draws.parameters["sd(region)"]]
            truth += [*rows.groupby("region")["effect"].first(), REGION_SD]
            kind += ["regions"] * REGIONS + ["sd(region)"]
        lower, middle, upper = np.quantile(found, [0.025, 0.5, 0.975], axis=1)
        table = {"quantity": kind, "truth": truth, "lower": lower, "middle": middle, "upper": upper}
        changed = draws.widening != 1 or bool(draws.fitted)
        tables.append(pd.DataFrame(table).assign(route=route, changed=changed))
    return pd.concat(tables).assign(case=name, number=number)
