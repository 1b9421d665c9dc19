"""Run the calibration, and write its pages, or those named."""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy import stats

from bayes_tariff import InputError
from bayes_tariff.numerics.cores import cores
from bayes_tariff.report import drawing
from studies.calibration import development, richer_terms, tails, terms
from studies.markdown import Page

REPLICATES, KEPT, BINS, ALARM = 200, 99, 10, 0.01
PAGES = {
    "calibration": (
        "Simulation-based calibration",
        terms.MODELS | tails.MODELS,
        f"""Every model of a key ratio has three zones, of which zone 2 has only ten rows.
        `150 regions` and `grouped Tweedie` have {3 * terms.ROWS} rows, {terms.REGIONS} regions and
        {terms.MAKES} makes, so that the surrogate merges cells, and the sampler takes the steps
        that it takes on a large tariff. A tail has {tails.CLAIMS} claims, above the cap and below
        it.""",
    ),
    "calibration_of_richer_terms": (
        "Simulation-based calibration of the richer terms",
        richer_terms.MODELS,
        """Every model has three zones, of which zone 2 has only ten rows. The slopes and the knots
        are in a gamma model, and the other terms in a Poisson one.""",
    ),
    "calibration_of_default_priors": (
        "Simulation-based calibration at the default scales",
        terms.AT_DEFAULT_SCALES,
        """The other pages set tight priors, which always hold. Here `effect_sd` and `group_sd` are
        the defaults, so a prior [gives way](../docs/priors.md#where-the-data-contradict-a-prior)
        whenever a truth from its own tail seems to contradict it. That uses the data twice, and
        this page tests whether it does harm. The long monotone curve has 30 values.""",
    ),
    "calibration_of_development": (
        "Simulation-based calibration of the pattern of development",
        development.MODELS,
        f"""Here a portfolio is a ledger of {development.CLAIMS:,} claims over {development.MONTHS}
        months, cut at its last day, and a parameter is the factor to ultimate at an age in months.
        The prior is nearly flat, so the truths come from a family of plausible patterns instead.
        With reserves, 60% of a claim is booked at its report.""",
    ),
}
MODELS = {name: model for _, models, _ in PAGES.values() for name, model in models.items()}


def replicate(name: str, number: int) -> list[dict[str, object]]:
    """A portfolio that is refused is drawn again. That depends on its data alone, so the posterior
    of those that are kept is still the right one.
    """
    seeds = np.random.SeedSequence([list(MODELS).index(name), number]).spawn(2)
    rng, model, refused = np.random.default_rng(seeds[0]), MODELS[name], 0
    while True:
        rows, truth = model.simulate(rng)
        try:
            draws, diagnostics, direct = model.fit(rows, seeds[1])
            break
        except InputError:
            if (refused := refused + 1) > 50:
                raise
    return [
        {
            "model": name.removesuffix(terms.SUFFIX),
            "parameter": key,
            "rank": (draws[key][::10][:KEPT] < value).sum(),
            "share below": (draws[key] < value).mean(),
            "rough fits": diagnostics.max_rhat > 1.05 or diagnostics.divergences > 0,
            "direct": bool(direct),
            "refused": refused,
        }
        for key, value in truth.items()
    ]


def report(page: Page, ranks: pd.DataFrame) -> bool:
    title, _, about = PAGES[page.name]
    groups, rows = ranks.groupby(["model", "parameter"], sort=False), []
    figure, panels = drawing.panels(-(-len(groups) // 6), 6, 1.4)
    for axes, ((name, key), found) in zip(panels, groups, strict=False):
        counts = np.bincount(found["rank"] * BINS // (KEPT + 1), minlength=BINS)
        axes.axhspan(*stats.binom.interval(0.99, REPLICATES, 1 / BINS), color=drawing.BARS)
        axes.bar(range(BINS), counts, color=drawing.POSTERIOR)
        axes.set(xticks=[], yticks=[], ylim=(0, 45))
        axes.set_title(f"{name}:\n{key}", fontsize=8)
        away = (found["share below"] - 0.5).abs() * 2
        row = {
            "model": name,
            "parameter": key,
            "p of uniform ranks": stats.chisquare(counts).pvalue,
        }
        row |= {f"{x:.0%} intervals cover": f"{(away < x).mean():.1%}" for x in (0.5, 0.95)}
        rows.append(row | dict(found[["rough fits", "direct", "refused"]].sum()))
    for axes in panels[len(groups) :]:
        axes.remove()
    table, bar = pd.DataFrame(rows), ALARM / len(rows)
    passed = bool((table["p of uniform ranks"] > bar).all())
    size = "" if page.name.endswith("development") else f" of {terms.ROWS} rows"
    page.text(
        f"# {title}",
        f"""For each model, {REPLICATES} truths are drawn from the prior, a portfolio{size}
        from each, and a posterior from each portfolio by the default route. If
        the posterior is right, the truth's rank among {KEPT} thinned draws is uniform.
        `make calibration` runs it.""",
        about,
        f"""**{"Passed" if passed else "FAILED"}**: every χ² test must give p above {bar:.4f}, which
        is {ALARM} shared among the {len(rows)} tests. By chance, coverage has a standard error
        of {np.sqrt(0.25 / REPLICATES):.1%} at 50% and {np.sqrt(0.0475 / REPLICATES):.1%} at 95%. A
        fit is rough if it has a divergence or an R-hat above 1.05; rough fits are counted in.
        `direct` counts the fits in which the surrogate gave way to the exact density, and
        `refused` the portfolios that were drawn again because a fit refuses them, as it does a tail
        with too few claims or with no sure mean.""",
    )
    page.table(table, 3)
    page.figure(figure, "ranks", "Rank histograms")
    page.text("The grey band holds 99% of the bars of a uniform histogram.")
    page.save()
    return passed


if __name__ == "__main__":
    passed = []
    for page in sys.argv[1:] or PAGES:
        tasks = [(name, number) for name in PAGES[page][1] for number in range(REPLICATES)]
        with ProcessPoolExecutor(cores()) as pool, drawing.style():
            results = pool.map(replicate, *zip(*tasks, strict=True))
            passed.append(report(Page(page), pd.DataFrame(x for rows in results for x in rows)))
    sys.exit(not all(passed))
