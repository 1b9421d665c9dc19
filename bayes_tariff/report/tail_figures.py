"""Figures that help to choose the cap, and to judge the tail."""

import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_tariff.report import drawing
from bayes_tariff.report.drawing import ACTUAL, CLASSICAL, POSTERIOR


def thresholds(table: pd.DataFrame, cap: float) -> Figure:
    figure, (left, right) = drawing.panels(1, 2, 3.4)
    x = table["threshold"]
    for axes, name in ((left, "mean_excess"), (right, "shape")):
        ends = table[f"{name}_lower"], table[f"{name}_upper"]
        axes.fill_between(x, *ends, color=CLASSICAL, alpha=0.2, linewidth=0, label="interval")
        axes.plot(x, table[name], "o-", ms=3, color=CLASSICAL, label="from the claims above it")
        axes.axvline(cap, color=ACTUAL, linestyle="--", linewidth=1, label="the cap")
    left.set(title="Mean excess", xlabel="threshold", ylabel="mean excess over it, as paid")
    left.set_ylim(bottom=0)
    left.xaxis.set_major_locator(ticker.MaxNLocator(5))
    for axis in (left.xaxis, left.yaxis):
        axis.set_major_formatter("{x:,.10g}")
    right.set(title="Shape of the tail", xlabel="threshold (log scale)", ylabel="shape")
    if table["shape_upper"].max() > 0.8:
        right.axhline(1, color=ACTUAL, linestyle=":", linewidth=1, label="no finite mean above")
    _money_axis(right, "x")
    drawing.legend(figure)
    return figure


def quantiles(table: pd.DataFrame) -> Figure:
    figure, (axes,) = drawing.panels(1, 1, 3.8)
    x, ends = table["fitted"], (table["lower"], table["upper"])
    axes.fill_between(x, *ends, color=POSTERIOR, alpha=0.2, linewidth=0, label="what chance allows")
    axes.plot(x, x, color=POSTERIOR, linewidth=1, label="a perfect fit")
    axes.plot(x, table["observed"], "o", ms=3, color=ACTUAL, label="claims")
    axes.set(title="Quantile plot", xlabel="size by the fitted tail", ylabel="observed size")
    _money_axis(axes, "x")
    _money_axis(axes, "y")
    drawing.legend(figure)
    return figure


def _money_axis(axes: Axes, which: str) -> None:
    """Logarithmic, with round amounts written out."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    low, high = axis.get_data_interval()
    steps = (1, 2, 5) if high < 150 * low else (1,)
    axis.set_major_locator(
        ticker.LogLocator(subs=steps) if high > 8 * low else ticker.MaxNLocator(5)
    )
    axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter("{x:,.10g}")
