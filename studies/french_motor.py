"""A whole product with six perils against the premiums charged, and a trend against later years."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayes_tariff as bt
from bayes_tariff.report import drawing, portfolio_figures, product_blocks
from studies.markdown import Page
from studies.models import fitted, inputs

_TENTHS = 10


def write(page: Page) -> None:
    page.text(
        "# French motor: six perils, two controls and a trend",
        """Two portfolios from the R package CASdatasets, as they are published. The specs are in
        [models/french_motor](../models/french_motor), and `make reports` computes every figure.
        Intervals are 95%.""",
    )
    fit = fitted("six_perils")
    _product(page, fit)
    _charged(page, fit)
    _controls(page, fit)
    _trend(page)


def _product(page: Page, fit: bt.Fit) -> None:
    table = fit.table("premiums")
    whole, steps = table.iloc[-1], fit.table("reconciliation").query("peril == 'total'")
    models = [x for own in fit.summary()["perils"].values() for x in own["models"].values()]
    page.text(
        "## The six perils of `fremotor1`",
        f"""One spec fits {len(models)} models and a tail to {fit.summary()["rows_read"]:,} policy
        years and their dated claims. {"All pass" if fit.passed else "NOT ALL PASS"} the MAP check
        and the diagnostics. A policy has a cover if it paid a premium for it. The ledger leads to
        what is fitted as follows:""",
    )
    page.table(steps.drop(columns="peril"))
    page.text(
        f"""The perils together are expected to cost {whole["expected"]:,.0f}
        ({whole["lower"]:,.0f} to {whole["upper"]:,.0f}), against an actual {whole["actual"]:,.0f}.
        Liability's expected cost has its Pareto tail in place of the large claims that it had.
        Claims that had no cover by the premium file were paid all the same, and no rate here
        pays for them."""
    )
    shown = table[["peril", "exposure", "claims", "actual", "expected", "lower", "upper"]]
    ratio = (table["expected"] / table["current"]).map("{:.0%}".format, na_action="ignore")
    page.table(shown.assign(charged=table["current"], **{"expected over charged": ratio}))
    page.text(
        """The whole premium charged also pays for services, legal protection and accident covers,
        so it is above the sum of the rows."""
    )
    perils = fit._result.perils
    for name, file in (("VehAge", "vehicle_age"), ("log(BonusMalus)", "bonus_malus")):
        rows = fit.relativities().query("model == 'pure_premium' and factor == @name")
        term = next(x for x in perils["windscreen"].priced.terms if x.name == name)
        page.text(f"`{name}` across the perils:")
        page.figure(product_blocks.across(term, rows)[0], file, name)


def _charged(page: Page, fit: bt.Fit) -> None:
    spec, policies = inputs("six_perils")
    scored = fit.score(policies)
    columns = {name: own.annual_premium for name, own in spec.perils.items() if own.annual_premium}
    figure, panels = drawing.panels(2, 3, 2.7)
    rows = []
    for axes, (name, column) in zip(panels, columns.items(), strict=False):
        own = scored[scored[column] > 0]
        ours, theirs = own[f"premium_{name}"], own[column]
        tenth = pd.qcut(theirs.rank(method="first"), _TENTHS, labels=False)
        actual = _paid(fit, name, own)
        expected, actual = (
            x.groupby(tenth).sum() / theirs.groupby(tenth).sum() for x in (ours, actual)
        )
        x = np.arange(1, _TENTHS + 1)
        axes.plot(x, expected, color=drawing.POSTERIOR, label="expected by our tariff")
        axes.plot(x, actual, "o", ms=4, color=drawing.ACTUAL, label="actual")
        axes.set(title=name, xlabel="tenth, by the premium charged", ylabel="loss ratio", ylim=0)
        axes.yaxis.set_major_formatter("{x:.0%}")
        ends = (f"{own.iloc[k]:.0%}" for k in (0, -1) for own in (expected, actual))
        rows.append((name, ours.corr(theirs, method="spearman"), *ends))
    panels[-1].set_axis_off()
    drawing.legend(figure)
    page.text(
        "## Against the premiums charged",
        """Our premium has no loading, so its ratio to the premium charged is an expected loss
        ratio. It falls as the premium charged rises. That could mean only that the insurer knew
        more than our factors do, so the actual loss ratios are shown too, with large claims capped
        and loaded as in the fit. Where they fall as well, the premiums charged were spread more
        widely than the claims. Fixed expenses in a premium would work the other way.""",
    )
    ends = [f"{end} tenth: {x}" for end in ("cheapest", "dearest") for x in ("expected", "actual")]
    page.table(pd.DataFrame(rows, columns=["peril", "rank correlation", *ends]), 2)
    page.figure(figure, "charged", "Loss ratios by the premium charged")
    page.text("How the whole premium would change:")
    changes = fit.table("premium_changes").query("peril == 'total' and basis != 'as filed'")
    page.figure(portfolio_figures.premium_changes(changes), "changes", "Changes in premium")


def _paid(fit: bt.Fit, peril: str, policies: pd.DataFrame) -> pd.Series:
    """Each policy year's cost for a peril, joined here from the ledger."""
    summary, lines = fit.summary()["perils"][peril], bt.datasets.load(fit.spec.claims.dataset)
    lines = lines[lines["Guarantee"].isin(fit.spec.perils[peril].levels)]
    cost = lines["Payment"].astype(float).clip(upper=summary["cap"])
    keys = [lines["IDpol"].astype(str), pd.to_datetime(lines["OccurDate"]).dt.year]
    own = zip(policies["IDpol"].astype(str), policies["Year"].astype(int), strict=True)
    paid = cost.groupby(keys).sum().reindex(list(own), fill_value=0).set_axis(policies.index)
    assert np.isclose(paid.sum(), summary["totals"]["cost"])
    return paid * summary["large_loss_loading"]


def _controls(page: Page, fit: bt.Fit) -> None:
    table = fit.table("stand_ins").query("control == 'DrivGender'")
    sizes = table.groupby(["factor", "peril"], sort=False)["typical_change"].first().unstack()
    page.text(
        "## Gender as a control",
        f"""Gender is fitted, and nobody is charged for it. Had it been left out, the other factors
        would have stood in for it. The typical change in their rates would have been at most
        {sizes.max().max():.1%}:""",
    )
    page.table(sizes.map("{:.1%}".format, na_action="ignore").reset_index())


def _trend(page: Page) -> None:
    fit, (spec, policies) = fitted("trend"), inputs("trend")
    policies = policies.assign(Year=policies["Year"].astype(int))
    origin, slope = spec.variables["Year"].origin, fit.relativities().query("factor == 'Year'")
    change = slope[["relativity", "lower", "upper"]].iloc[0] - 1
    rows = []
    for year, own in policies.groupby("Year"):
        expected = _expected_claims(fit, own, year - origin)
        # The claims' own chance comes on top, with the variance that the fit found in the data.
        spread = fit.summary()["models"]["frequency"]["spread_ratio"]
        claims = np.random.default_rng(year).normal(expected, np.sqrt(spread * expected))
        ends = np.quantile(claims, [0.025, 0.975])
        rows.append((year, own["Expo"].sum(), own["NbClaim"].sum(), expected.mean(), *ends))
    table = pd.DataFrame(rows, columns=["year", "exposure", "actual", "expected", "lower", "upper"])
    later = table[table["year"] >= origin]
    outside = later[(later["actual"] < later["lower"]) | (later["actual"] > later["upper"])]
    gaps = [f"{x.year} ({x.actual / x.expected - 1:+.1%})" for x in outside.itertuples()]
    page.text(
        "## A trend in `fremotor2freq9907b`",
        f"""Fitted to 1999 to {origin - 1:.0f}, with the other factors allowed for, frequency
        changes by {change["relativity"]:+.2%} a year ({change["lower"]:+.2%} to
        {change["upper"]:+.2%}).""",
        f"""**The projection's interval holds {len(later) - len(outside)} of the {len(later)}
        later years.** {"Outside: " + ", ".join(gaps) + "." if gaps else ""} The interval holds the
        uncertainty of the slope and the claims' own chance. It does not hold a change in the
        trend, or claims that are yet to be reported, and the file does not say whether its last
        year is complete.""",
    )
    inside = (table["lower"] <= table["actual"]) & (table["actual"] <= table["upper"])
    page.table(table.astype({"year": str}).assign(fitted=table["year"] < origin, within=inside))
    page.figure(_years(table, origin), "trend", "Frequency by year, against the projection")


def _expected_claims(fit: bt.Fit, policies: pd.DataFrame, years_on: float) -> np.ndarray:
    """In each draw. The spec's factors are multiplied out here, from the posterior alone."""
    posterior = fit.posterior()["posterior"]

    def draws(name: str) -> np.ndarray:
        values = posterior[name].to_numpy()
        return values.reshape(-1, *values.shape[2:])

    factors = ["Usage", "VehType", "VehPower"]
    cells = policies.groupby(factors, observed=True)["Expo"].sum().reset_index()
    rates = (draws("base_rate") * draws("relativity(Year)") ** years_on)[:, None]
    for name in factors:
        level = pd.Index(posterior[f"{name}_level"].to_numpy()).get_indexer(cells[name])
        rates = rates * np.where(level < 0, 1, draws(f"relativity({name})")[:, level])
    return rates @ cells["Expo"].to_numpy()


def _years(table: pd.DataFrame, origin: float) -> Figure:
    figure, (axes,) = drawing.panels(1, 1, 3.2)
    x, rates = table["year"], table.div(table["exposure"], axis=0)
    axes.vlines(x, rates["lower"], rates["upper"], color=drawing.POSTERIOR, alpha=0.35, lw=9)
    axes.plot(x, rates["expected"], "_", ms=9, color=drawing.POSTERIOR, label="expected, with 95%")
    axes.plot(x, rates["actual"], "o", color=drawing.ACTUAL, label="actual")
    axes.axvline(origin - 0.5, color="grey", linestyle="--", label="the last year fitted ends")
    axes.set(xlabel="year", ylabel="claims for a year of exposure")
    drawing.legend(figure)
    return figure
