"""The report's sections on the rate level: the indication, the experience and the development."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_tariff.kinds import Kind
from bayes_tariff.notes import amount
from bayes_tariff.rating.filing.indication import CHANGE
from bayes_tariff.report import drawing, page
from bayes_tariff.report.cells import signed
from bayes_tariff.report.drawing import ACTUAL, CLASSICAL, CURRENT, POSTERIOR
from bayes_tariff.report.headlines import indication
from bayes_tariff.report.page import Block
from bayes_tariff.report.results import PerilResult, Result
from bayes_tariff.spec.models import TOTAL, has_premium
from bayes_tariff.spec.tables import Tariff

_MEANINGS = {
    "premium as charged": "Earned in all the years, at the rates of the time",
    "premium at current rates": "What all these policies would pay today",
    "premium in force": "Of the policies of the last twelve months, as charged",
    "reported cost": "As in the files, with no cap",
    "ultimate cost": "With the claims to come, and the growth of those known",
    "cost with inflation": "Each claim at the price level of the new rates",
    "cost with trend": "With the fitted trend carried to its origin",
    "expected cost": "The fit's estimate for these policies, with large losses",
    "expected cost in force": "The same, for the policies in force",
    CHANGE: "The indicated premium over today's",
}
_ON_BASIS = (Kind.DEVELOPMENT, Kind.INFLATION, Kind.ON_LEVEL)
_SMALL_YEAR = 0.05  # of the largest year's exposure, below which a year is left out of the figure


def opening(result: Result) -> Iterator[Block]:
    whole = result.of_product
    if "indication" not in whole:
        return
    yield page.section("The indication")
    yield page.lead(" ".join(indication(whole, result.spec)))
    steps = whole["indication"]
    yield page.table(
        _as_shown(steps, _loadings(result.spec.tariff, has_fee=True)),
        "From today's premium to the indicated one",
        numbers=_AMOUNTS,
    )
    by_peril = result.tables["indication"]
    if "peril" in by_peril and by_peril["peril"].nunique() > 1:
        yield page.table(_by_peril(by_peril), "For each peril", numbers=_BY_PERIL)
    if "experience" in whole:
        years = whole["experience"]
        yield page.table(_years(years), "The experience, by calendar year", headings=_OF_YEARS)
        if len(shown := years[years["exposure"] > _SMALL_YEAR * years["exposure"].max()]) > 1:
            caption = "If development, inflation and trend are right, the projected cost is level, "
            yield page.picture(_by_year(shown), caption + "but for chance and the mix of business.")
    elif has_premium(result.spec):
        yield page.text("No time of cover is named, so the premiums are taken to be today's.")
    yield page.bullets(x for x in result.notes if x.kind in _ON_BASIS and not x.warning)


_AMOUNTS = ("amount", "lower", "upper")
_BY_PERIL = ("today's premium", "indicated premium", CHANGE, "lower", "upper")
_OF_YEARS = {
    "premium": "Premium as charged",
    "claims": "Reported claims",
    "cost": "Reported cost",
    "loss_ratio": "Projected loss ratio",
}


def _years(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype({"year": str})


def _loadings(settings: Tariff, has_fee: bool) -> str:
    said = [f"{share:.1%} for {name}" for name, share in settings.loadings.items()]
    said += [f"a target loss ratio of {x:.1%}" for x in [settings.target_loss_ratio] if x]
    said += [f"a fee of {amount(x)}" for x in [settings.fee] if x and has_fee]
    return f"With {', '.join(said) or 'no loading'}"


def _as_shown(steps: pd.DataFrame, loadings: str) -> pd.DataFrame:
    def text(step: str, value: float) -> str | None:
        return None if np.isnan(value) else signed(value) if step == CHANGE else amount(value)

    texts = {x: list(map(text, steps["step"], steps[x])) for x in _AMOUNTS}
    names = {
        "step": steps["step"].str.capitalize(),
        "meaning": steps["step"].map(_MEANINGS | {"indicated premium": loadings}),
    }
    return steps.assign(**texts, **names)


def _by_peril(steps: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for peril, table in steps.groupby("peril", sort=False):
        table = table.set_index("step")
        row = {"peril": peril, "indicated premium": amount(table["amount"]["indicated premium"])}
        if CHANGE in table.index:
            today = table["amount"].filter(["premium at current rates", "premium in force"]).iloc[0]
            change = map(signed, table.loc[CHANGE, list(_AMOUNTS)])
            row |= {_BY_PERIL[0]: amount(today), **dict(zip(_BY_PERIL[2:], change, strict=True))}
        rows.append(row)
    return pd.DataFrame(
        sorted(rows, key=lambda x: x["peril"] == TOTAL), columns=["peril", *_BY_PERIL]
    )


def _by_year(years: pd.DataFrame) -> Figure:
    figure, (axes,) = drawing.panels(1, 1, 2.7)
    x, before = np.arange(len(years)), None
    lines = {
        "cost": ("reported cost", ACTUAL),
        "ultimate_cost": ("ultimate cost", CLASSICAL),
        "projected_cost": ("projected cost", POSTERIOR),
        "premium_at_current_rates": ("premium at current rates", CURRENT),
    }
    for column, (label, colour) in lines.items():
        if years[column].notna().any() and (
            before is None or not np.allclose(years[column], before)
        ):
            axes.plot(x, years[column] / years["exposure"], "o-", ms=4, color=colour, label=label)
            before = years[column]
    axes.set(ylabel="for one unit of exposure", ylim=(0, 1.05 * axes.get_ylim()[1]))
    axes.yaxis.set_major_formatter("{x:,.10g}")
    drawing.label_levels(axes, years["year"].astype(str).tolist(), "calendar year")
    drawing.legend(figure)
    return figure


def of_peril(peril: PerilResult) -> Iterator[Block]:
    tables = peril.tables
    if peril.name and "indication" in tables:
        yield page.section("Indication")
        steps = _as_shown(tables["indication"], _loadings(peril.spec.tariff, has_fee=False))
        yield page.table(steps, "Step by step", numbers=_AMOUNTS)
        if "experience" in tables:
            yield page.table(_years(tables["experience"]), "By calendar year", headings=_OF_YEARS)
    if "development" not in tables:
        return
    yield page.section("Development")
    yield page.text(
        "A factor brings what is known at an age to ultimate. Exposure counts in the fit by the "
        "share of its claims that is reported. Each known claim is multiplied by the factor for "
        "the cost, over that for the claims."
    )
    table = tables["development"]
    source = "the reserving team's factors" if table["classical"].isna().all() else "the ledger"
    yield page.picture(_pattern(table), f"The share that is known at each age, by {source}.")
    headings = {"factor": "Factor to ultimate", "classical": "Chain ladder"}
    yield page.table(table, "Factors to ultimate", folded=True, headings=headings)


def _pattern(table: pd.DataFrame) -> Figure:
    figure, (axes,) = drawing.panels(1, 1, 2.7)
    for (measure, rows), colour in zip(table.groupby("measure"), drawing.SERIES, strict=False):
        band = rows["months"], 1 / rows["upper"], 1 / rows["lower"]
        axes.fill_between(*band, color=colour, alpha=0.2, linewidth=0)
        axes.plot(
            rows["months"], 1 / rows["factor"], "o-", ms=2.5, color=colour, label=str(measure)
        )
    axes.yaxis.set_major_formatter("{x:.0%}")
    axes.set(xlabel="age in months", ylabel="share of the ultimate", xlim=(0, None), ylim=(0, None))
    drawing.legend(figure)
    return figure
