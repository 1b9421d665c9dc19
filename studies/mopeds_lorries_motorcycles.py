"""The page on the thesis."""

import numpy as np
import pandas as pd

import bayes_tariff as bt
from bayes_tariff.report import drawing, portfolio_figures
from studies.exhibits import READING, comparison, intervals, lead, side_by_side
from studies.markdown import Page
from studies.models import MISTAKE, MODELS, compared, fitted, levels, with_interval
from studies.printed import printed

ZONE_SEVEN = {"fixed": "motorcycle", "merged": "motorcycle_merged", "pooled": "motorcycle_pooled"}


def write(page: Page) -> None:
    found, zones = compared(*ZONE_SEVEN.values()), _against_zone_four()
    seven = {k: with_interval(rows.loc["7"], "relativity", 2) for k, rows in zones.items()}
    page.text(
        "# Mopeds, lorries and motorcycles: frequency × severity",
        """T. Miros (2018), *Generaliserade linjära modeller med tillämpning på
        premieprissättning*, after Ohlsson and Johansson (2010), whose portfolios it uses. The specs
        are in [models/mopeds_lorries_motorcycles](../models/mopeds_lorries_motorcycles).""",
        READING,
        "## Finding",
        f"""**Zone 7 should pay far more than the GLM says.** It has one small claim, from which the
        GLM gives it {levels("motorcycle", "zon")["classical"]["7"]:.3f} times the premium of zone
        4. Pooled with the other zones, it should pay {seven["pooled"]}. Merging zones 5 to 7 by
        hand gives {seven["merged"]}, and a fixed effect under a weak prior {seven["fixed"]}. The
        data cannot tell it from zone 4. Over the whole portfolio, pooling scores
        {lead(found, "pure_premium", "motorcycle_pooled", "motorcycle")} against fixed zones.""",
        "## Table 1.4: mopeds by marginal totals",
    )
    side_by_side(page, printed("1.4", "moped_marginal_totals"))
    page.text("## Table 2.7: moped frequency, severity and risk premium")
    side_by_side(page, printed("2.7", "moped"))
    page.text("## The lorry example", "The thesis's own figures, from its rounded table:")
    side_by_side(page, printed("lorry", "lorry"), figure=False)
    page.text("The book's figures, which do not follow from that rounded table:")
    side_by_side(page, printed("lorry book", "lorry"), figure=False)
    page.text(
        "## Figure 4.3.12: the motorcycle risk premium",
        """**Erratum.** The severity model regresses each cell's *total* cost, where its mean cost
        belongs. That counts the number of claims twice, and so makes small classes look cheap.
        These are the right figures:""",
    )
    side_by_side(page, printed("4.3.12", "motorcycle"))
    page.text("### Repeating the mistake", "Fitting total cost on the cells returns the print.")
    side_by_side(page, printed("4.3.12", MISTAKE), figure=False)
    page.text(
        "## Figure 4.3.11: against the 1995 tariff",
        """Both are against our base levels. A level is underpriced if its expected loss ratio is
        above the portfolio's.""",
    )
    page.table(fitted("motorcycle").table("current").loc[:, :"p_underpriced"])
    _counts(page)
    page.text("## Zone 7: fixed, merged and pooled", "Pure premium against zone 4.")
    columns = {k: x.apply(with_interval, axis=1, centre="relativity") for k, x in zones.items()}
    own = levels("motorcycle", "zon")[["claims", "classical"]]
    page.table(own.assign(**columns).rename_axis("zone").reset_index())
    page.figure(intervals(zones, "pure premium against zone 4"), "zones", "The zones, three ways")
    page.text("## Comparison")
    comparison(page, found, "pure_premium")
    page.text(
        "## The other key ratios",
        """The thesis also defines the loss ratio, the share of large claims, and the Tweedie
        family from normal to inverse Gaussian. [The models page](../docs/models.md) gives each
        one's spec, and the [validation summary](validation.md) sets fits of the share and of the
        inverse Gaussian against R. This is the mopeds' loss ratio under their 1999 tariff:""",
    )
    page.table(fitted("moped_loss_ratio").relativities().loc[:, "factor":"classical"])


def _against_zone_four() -> dict[str, pd.DataFrame]:
    tables, zones = {}, list("1234567")
    for name, spec in ZONE_SEVEN.items():
        draws = np.log(fitted(spec).posterior()["posterior"]["relativity(zon)"])
        names = [*"1234", *["5-7"] * 3] if name == "merged" else zones
        logs = draws.sel(zon_level=names).to_numpy().reshape(-1, 7)
        logs = logs - logs[:, [3]]
        ends = np.exp([logs.mean(axis=0), *np.quantile(logs, [0.025, 0.975], axis=0)])
        tables[name] = pd.DataFrame(ends.T, zones, ["relativity", "lower", "upper"])
    return tables


def _counts(page: Page) -> None:
    checks = fitted("motorcycle").table("predictive_checks")
    rows = bt.datasets.load("dataOhlsson")
    table = pd.read_csv(
        MODELS / "mopeds_lorries_motorcycles/printed_counts.csv", dtype={"claims": str}
    )
    table = table.set_axis(["range", "printed", "printed Poisson"], axis=1)
    page.text(
        "## Claim counts against Poisson",
        f"""A posterior predictive check: policies by number of claims, against replicas of the
        portfolio. The print also counts the {(rows["duration"] == 0).sum():,} policies with no
        exposure, which we leave out. Two claims are more common than Poisson expects.""",
    )
    page.table(table.merge(checks.query("model == 'frequency'").drop(columns="model")))
    page.figure(portfolio_figures.predictive_checks(checks), "checks", "Predictive checks")
    figure, (axes,) = drawing.panels(1, 1, 2.6)
    axes.hist(rows["duration"], np.arange(-0.05, 3.1, 0.1), color=drawing.POSTERIOR)
    axes.set(xlabel="years on risk, up to 3", ylabel="policies")
    page.text("Exposure has the peaks at half a year and a year that the thesis shows.")
    page.figure(figure, "exposure", "Histogram of exposure")
