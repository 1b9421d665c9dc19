"""Run the coverage study, and write reports/coverage.md."""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

from bayes_tariff.numerics.cores import cores
from studies.coverage import halves, simulations
from studies.markdown import Page
from studies.portfolios import PORTFOLIOS

SPLITS, REPLICATES, REPLICATES_OF_FAMILY = 10, 100, 30
LEVELS, ROUTES = (0.5, 0.8, 0.95), ("default", "plain", "Wald")
THIN, AIM, AIM_OF_EACH, WIDTH_AIM = 30, (0.93, 0.98), (0.92, 0.99), 0.05


def agreement(found: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """For each route, the shares that agree at each level."""

    def of(rows: pd.DataFrame) -> pd.Series:
        shares = {
            route: " / ".join(f"{100 * (rows[route] < level).mean():.1f}" for level in LEVELS)
            for route in ROUTES
        }
        return pd.Series({"pairs": len(rows)} | shares)

    return found.groupby(by, sort=False)[list(ROUTES)].apply(of).reset_index()


def write_halves(page: Page, everything: pd.DataFrame) -> bool:
    found = everything.dropna(subset="Wald")
    left_out = everything[everything["Wald"].isna()]
    agrees = found["default"] < 0.95
    pooled = agrees.groupby(found["key ratio"]).mean()
    passed = bool(pooled.between(*AIM).all())
    # The relativities of one split move together, so the error comes from the spread of the splits.
    error = agrees.groupby([found["key ratio"], found["number"]]).mean().groupby(level=0).sem()
    checks = everything.groupby(["portfolio", "number"])["passed"].all()
    page.text(
        "## Halves of real portfolios",
        f"""Each portfolio's policies are split in two at random, {SPLITS} times, and each half is
        fitted with plain factors and no cap ([the factors](../studies/portfolios.py)). In
        `fremotor1`, `fremotor2` and `Wisconsin` a policy has a row for each year. Those rows stay
        together, and the spec names the key. The halves
        *agree* on a relativity if the interval of their difference holds 0. Right intervals agree
        as often as their level says. Each entry is the per cent that agree at **50% / 80% /
        95%**.""",
        """*Default* is a fit with no setting, and *plain* one with `widen = false`. *Wald* is the
        classical interval as R gives it: φ is 1 for Poisson, and Pearson's otherwise.""",
        "### Pooled over the portfolios",
        f"""**{"Passed" if passed else "FAILED"}**: each default figure at 95% must lie between
        {AIM[0]:.0%} and {AIM[1]:.0%}. Its standard error is at most {100 * error.max():.1f}
        points.""",
    )
    page.table(agreement(found, ["key ratio"]))
    page.text(
        "### Thin levels apart",
        f"""A level is thin if it has fewer than {THIN} claims in a half, on average. There the
        prior draws both halves the same way, so they agree more often than the intervals say. That
        does not show that they are right; the simulations below do. The
        {len(left_out):,} pairs in which a half has no classical estimate are left
        out of every table; by default {(left_out["default"] < 0.95).mean():.1%}
        of them agree at 95%.""",
    )
    sized = found.assign(levels=np.where(found["claims"] < THIN, "thin", "others"))
    page.table(
        agreement(
            sized.sort_values("levels", ascending=False, kind="stable"), ["levels", "key ratio"]
        )
    )
    of_each = agrees.groupby([found["key ratio"], found["portfolio"]]).mean()["frequency"]
    each_passed = bool(of_each.between(*AIM_OF_EACH).all())
    page.text(
        "### By portfolio",
        f"""**{"Passed" if each_passed else "FAILED"}**: on each portfolio, the default figure for
        frequency at 95% must lie between {AIM_OF_EACH[0]:.0%} and {AIM_OF_EACH[1]:.0%}.""",
        f"""`widening` is the median factor on the variance. `fremotor2` has no costs. `AutoClaim`
        is taken over five years, and `fremotor1` over all its perils. In {checks.sum()} of the
        {len(checks)} splits, every default fit passed its MAP check and its diagnostics.""",
    )
    by = ["portfolio", "key ratio"]
    widening = found.groupby(by, sort=False)["widening"].median().to_numpy()
    page.table(agreement(found, by).assign(widening=widening), 2)
    return passed and each_passed


def write_simulations(page: Page, found: pd.DataFrame) -> bool:
    found = found.assign(
        width=found["upper"] - found["lower"],
        covers=(found["lower"] < found["truth"]) & (found["truth"] < found["upper"]),
    )
    default, plain = (found[found["route"] == x].reset_index(drop=True) for x in ROUTES[:2])
    both = default.assign(ratio=default["width"] / plain["width"], plain=plain["covers"])
    true = both[both["case"].isin(simulations.FROM_THE_FAMILY)].groupby("case", sort=False)
    passed = bool(((true["ratio"].mean() - 1).abs() < WIDTH_AIM).all())
    page.text(
        "## Data from the family itself",
        f"""Each case is simulated {REPLICATES_OF_FAMILY} times, with eight zones.
        **{"Passed" if passed else "FAILED"}**: the default's 95% intervals must on average be
        within {WIDTH_AIM:.0%} of the plain ones' width.""",
    )
    table = {
        "fits widened": true["changed"].mean().map("{:.0%}".format),
        "width over the plain one": true["ratio"].mean(),
    }
    page.table(pd.DataFrame(table).reset_index(), 3)
    page.text(
        "## Known truth beyond the family",
        f"""Each case is simulated {REPLICATES} times, with {simulations.SIZES.sum():,}
        claims, of which each thin zone has ten. Lognormal claims have σ = {simulations.SIGMA}. The
        {simulations.REGIONS} regions have an sd of {simulations.REGION_SD}. In the Tweedie case a
        tenth of the policies have their exposure cut to a hundredth. The huge claim is
        {simulations.HUGE} times its mean, in a zone of {simulations.SIZES[simulations.HIT]} gamma
        claims, and is no part of the truth. The table shows how often the 95% interval holds the
        truth.""",
    )
    beyond = both[both["case"].isin(simulations.BEYOND_THE_FAMILY)]
    groups = beyond.groupby(["case", "quantity"], sort=False)
    table = {
        "default": groups["covers"].mean().map("{:.0%}".format),
        "plain": groups["plain"].mean().map("{:.0%}".format),
        "width over the plain one": groups["ratio"].mean(),
    }
    page.table(pd.DataFrame(table).reset_index(), 2)
    page.text(
        """A huge claim widens the other zones too, since the next may fall in any of them. A cap
        gives sharper relativities. The sd of a random term is the least sure: under a heavy tail, a
        few large claims can pass for a difference between levels."""
    )
    return passed


if __name__ == "__main__":
    splits = [(name, number) for name in PORTFOLIOS for number in range(SPLITS)]
    cases = [
        (name, number)
        for name in simulations.CASES
        for number in range(
            REPLICATES_OF_FAMILY if name in simulations.FROM_THE_FAMILY else REPLICATES
        )
    ]
    with ProcessPoolExecutor(cores()) as pool:
        real = pd.concat(pool.map(halves.split, *zip(*splits, strict=True)), ignore_index=True)
        known = pd.concat(pool.map(simulations.replicate, *zip(*cases, strict=True)))
    page = Page("coverage")
    page.text(
        "# Coverage",
        """Do the intervals hold what they claim to, where the family is not exactly right?
        `make coverage` computes every figure.
        [Widening](../docs/methods.md#widened-intervals) has the method.""",
    )
    results = write_halves(page, real), write_simulations(page, known)
    page.save()
    sys.exit(not all(results))
