"""Simulation-based calibration (Talts et al. 2018). It writes reports/calibration.md.

Truth and data are drawn here with NumPy alone, from the documented priors and families.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy import stats

from bayes_tariff.api.checking import prepare
from bayes_tariff.bayes.posterior import fit_posterior
from bayes_tariff.numerics.cores import cores
from bayes_tariff.report import drawing
from studies.markdown import Page

REPLICATES, ROWS, KEPT, BINS, ALARM = 200, 300, 99, 10, 0.01
PRIORS = {"base_rate": 2.0, "base_rate_sd": 0.4, "effect_sd": 0.3, "group_sd": 0.3}
DISPERSION = {"dispersion": 1.5, "dispersion_sd": 0.3}
MODELS = {
    "Poisson": ("frequency", {"formula": "zone"}),
    "gamma": ("severity", {"formula": "zone"}),
    "Tweedie": ("pure_premium", {"formula": "zone"}),
    "gamma-gamma": ("severity", {"formula": "zone + (1 | region)", "random_effects": "gamma"}),
    # These have enough cells for the surrogate to merge them, and too many levels to be small.
    "150 regions": ("frequency", {"formula": "zone + (1 | region) + (1 | make)"}),
    "grouped Tweedie": ("pure_premium", {"formula": "zone + (1 | region) + (1 | make)"}),
}
GROUPED, MAKES, REGIONS = ("150 regions", "grouped Tweedie"), 12, 150
COLUMNS = {
    "frequency": {"exposure": "w", "claims": "amount"},
    "severity": {"claims": "w", "cost": "amount"},
    "pure_premium": {"exposure": "w", "cost": "amount"},
}


def simulate(name: str, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
    rows = ROWS * (3 if name in GROUPED else 1)
    zone, region = np.repeat([0, 1, 2], [rows - 110, 100, 10]), np.arange(rows) % 8
    w = rng.integers(1, 4, rows) if "gamma" in name else rng.uniform(0.05, 1, rows)
    effects = rng.normal(0, PRIORS["effect_sd"], 3)
    rates = rng.lognormal(np.log(PRIORS["base_rate"]), PRIORS["base_rate_sd"])
    rates = rates * np.exp(effects - effects.mean())
    mu, truth = rates[zone], {"base_rate": rates[0], "thin zone": rates[2] / rates[0]}
    phi = rng.lognormal(np.log(DISPERSION["dispersion"]), DISPERSION["dispersion_sd"])
    if name == "gamma-gamma":
        sd = abs(rng.normal(0, PRIORS["group_sd"]))
        u = rng.gamma(sd**-2, sd**2, 8)
        mu, truth = mu * u[region], truth | {"sd(region)": sd, "one region": u[0]}
    make = np.zeros(rows, int)
    if name in GROUPED:
        region, make = np.arange(rows) % REGIONS, rng.integers(MAKES, size=rows)
        for factor, level in (("region", region), ("make", make)):
            sd = truth[f"sd({factor})"] = abs(rng.normal(0, PRIORS["group_sd"]))
            u = rng.lognormal(0, sd, level.max() + 1)
            mu, truth[f"one {factor}"] = mu * u[level], u[0]
    if MODELS[name][0] == "frequency":
        amount = rng.poisson(w * mu)
    elif MODELS[name][0] == "pure_premium":
        p = truth["power"] = rng.uniform(1.01, 1.99)
        claims = rng.poisson(w * mu ** (2 - p) / (phi * (2 - p)))
        amount = rng.gamma(claims * (2 - p) / (p - 1), phi * (p - 1) * mu ** (p - 1))
    else:
        amount = rng.gamma(w / phi, mu * phi)
    truth |= {"dispersion": phi} if MODELS[name][0] != "frequency" else {}
    return pd.DataFrame(
        {"zone": zone, "region": region, "make": make, "w": w, "amount": amount}
    ), truth


def replicate(name: str, number: int) -> list[dict[str, object]]:
    seeds = np.random.SeedSequence([list(MODELS).index(name), number]).spawn(2)
    (rows, truth), (ratio, model) = simulate(name, np.random.default_rng(seeds[0])), MODELS[name]
    spec = {
        "data": COLUMNS[ratio],
        "variables": {"zone": {"base": 0}},
        ratio: model | {"priors": PRIORS | DISPERSION},
        "sampling": {"draws": 250},
    }
    prepared = prepare(spec, rows, None, None)
    sample = fit_posterior(prepared.problems[ratio], prepared.spec.sampling, seeds[1]).sample
    found = sample.draws.parameters | {"thin zone": np.exp(sample.draws.values["zone"][2])}
    for factor in {"region", "make"} & set(sample.draws.values):
        found[f"one {factor}"] = np.exp(sample.draws.values[factor][0])
    return [
        {
            "family": name,
            "parameter": key,
            "rank": (found[key][::10][:KEPT] < value).sum(),
            "share below": (found[key] < value).mean(),
            "direct": sample.route.groups is None,
            "rough": sample.diagnostics.max_rhat > 1.05 or sample.diagnostics.divergences > 0,
        }
        for key, value in truth.items()
    ]


def report(ranks: pd.DataFrame) -> bool:
    page, groups, rows = Page("calibration"), ranks.groupby(["family", "parameter"], sort=False), []
    figure, panels = drawing.panels(-(-len(groups) // 4), 4, 1.9)
    for axes, ((name, key), found) in zip(panels, groups, strict=False):
        counts = np.bincount(found["rank"] * BINS // (KEPT + 1), minlength=BINS)
        axes.axhspan(*stats.binom.interval(0.99, REPLICATES, 1 / BINS), color=drawing.BARS)
        axes.bar(range(BINS), counts, color=drawing.POSTERIOR)
        axes.set(title=f"{name}:\n{key}", xticks=[], ylim=(0, 45))
        away = (found["share below"] - 0.5).abs() * 2
        row = {
            "family": name,
            "parameter": key,
            "p of uniform ranks": stats.chisquare(counts).pvalue,
        }
        row |= {f"{x:.0%} intervals cover": f"{(away < x).mean():.1%}" for x in (0.5, 0.95)}
        rows.append(row | {"rough fits": found["rough"].sum(), "direct": found["direct"].sum()})
    for axes in panels[len(groups) :]:
        axes.remove()
    table, bar = pd.DataFrame(rows), ALARM / len(rows)
    passed = bool((table["p of uniform ranks"] > bar).all())
    page.text(
        "# Simulation-based calibration",
        f"""For each family, {REPLICATES} truths are drawn from the prior, a portfolio of {ROWS}
        rows from each, and a posterior from each portfolio by the default route. The last two
        models have {3 * ROWS} rows, {REGIONS} regions and {MAKES} makes, so that the surrogate
        merges cells, and the sampler takes the steps that it takes on a large tariff. If the
        posterior is right, the truth's
        rank among {KEPT} thinned draws is uniform. `make calibration` runs it.""",
        f"""**{"Passed" if passed else "FAILED"}**: every χ² test must give p above {bar:.4f}, which
        is {ALARM} shared among the {len(rows)} tests. By chance, coverage has a standard error
        of {np.sqrt(0.25 / REPLICATES):.1%} at 50% and {np.sqrt(0.0475 / REPLICATES):.1%} at 95%. A
        fit is rough if it has a divergence or an R-hat above 1.05; rough fits are counted in.
        `direct` counts the fits in which the surrogate gave way to the exact density.""",
    )
    page.table(table, 3)
    page.figure(figure, "ranks", "Rank histograms")
    page.text("The grey band holds 99% of the bars of a uniform histogram.")
    page.save()
    return passed


if __name__ == "__main__":
    tasks = [(name, number) for name in MODELS for number in range(REPLICATES)]
    with ProcessPoolExecutor(cores()) as pool, drawing.style():
        results = pool.map(replicate, *zip(*tasks, strict=True))
        sys.exit(not report(pd.DataFrame(row for rows in results for row in rows)))
