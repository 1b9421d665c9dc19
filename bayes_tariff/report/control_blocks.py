"""The report on the controls: how much each rated factor would have stood in for them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from bayes_tariff.report import drawing, page
from bayes_tariff.report.headlines import trends
from bayes_tariff.report.page import Block
from bayes_tariff.report.results import PerilResult


def controls(peril: PerilResult) -> Iterator[Block]:
    if not peril.control_shifts:
        return
    yield page.section("Controls")
    yield page.text(
        "A control is fitted, so that it distorts no relativity, but nobody is charged for it. "
        "One with an origin is held there. Any other is averaged over the whole portfolio, and "
        "not over the policies like the one priced."
    )
    yield page.bullets(trends(peril))
    if not len(table := peril.tables["stand_ins"]):
        return
    sizes = _by_factor(table)
    yield page.picture(
        _figure(sizes),
        "How much each rated factor would have stood in for a control, had that been left out of "
        "the fit. The typical change is one standard deviation of the changes in the factor's "
        "rates, over the portfolio's exposure and on the log scale.",
    )
    yield page.table(sizes, "Standing in: the typical change, and the level that would move most")
    yield page.table(table, "Each rate, and what it would be without the control", folded=True)


def _by_factor(table: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for _, levels in table.groupby(["control", "factor"], sort=False):
        rows.append(levels.loc[np.log1p(levels["change"]).abs().idxmax()])
    table = pd.DataFrame(rows)[["control", "factor", "typical_change", "level", "change"]]
    return table.sort_values(["control", "typical_change"], ascending=[True, False], kind="stable")


def _figure(sizes: pd.DataFrame) -> Figure:
    by_control = sizes.groupby("control", sort=False)
    across, height = min(len(by_control), 3), 1.0 + 0.25 * sizes["factor"].nunique()
    figure, panels = drawing.panels(-(-len(by_control) // across), across, height)
    for axes, (control, rows) in zip(panels, by_control, strict=False):
        names = [drawing.short(name) for name in rows["factor"]]
        axes.barh(-np.arange(len(rows)), rows["typical_change"], 0.6, color=drawing.POSTERIOR)
        axes.set_yticks(-np.arange(len(rows)), names)
        axes.set(title=f"Without {drawing.short(control)}", xlabel="typical change in the rates")
        axes.set_ylabel("rated factor")
        axes.set_xlim(0, max(1.05 * sizes["typical_change"].max(), 0.01))
        axes.xaxis.set_major_locator(ticker.MaxNLocator(5))
        axes.xaxis.set_major_formatter("{x:.1%}")
    for axes in panels[len(by_control) :]:
        axes.set_axis_off()
    return figure
