"""Figures of the portfolio as a whole."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from bayes_tariff.report import drawing
from bayes_tariff.report.drawing import ACTUAL, POSTERIOR
from bayes_tariff.spec.key_ratios import KEY_RATIOS


def predictive_checks(table: pd.DataFrame) -> Figure:
    models = table.groupby("model", sort=False)
    figure, panels = drawing.panels(1, len(models), 3.4)
    for axes, (model, rows) in zip(panels, models, strict=True):
        x, ratio = np.arange(len(rows)), KEY_RATIOS[str(model)]
        axes.vlines(x, rows["lower"], rows["upper"], color=POSTERIOR, alpha=0.35, linewidth=9)
        axes.plot(x, rows["expected"], "_", ms=9, color=POSTERIOR, label="simulated, with interval")
        axes.plot(x, rows["observed"], "o", ms=4, color=ACTUAL, label="observed")
        if rows["observed"].max() > 100:
            axes.set_yscale("symlog")
        axes.set_ylim(bottom=-0.3)
        axes.yaxis.set_major_formatter("{x:,g}")
        what = "mean claim" if model == "severity" else ratio.amount
        axes.set(title=ratio.title, ylabel="number of rows")
        drawing.label_levels(axes, rows["range"].tolist(), f"{what} on a row", len(models))
    drawing.legend(figure)
    return figure


def total(values: pd.Series, what: str) -> Figure:
    figure, (axes,) = drawing.panels(1, 1, 1.8)
    for share, (low, high), alpha in (
        ("99%", ("0.5%", "99.5%"), 0.2),
        ("90%", ("5%", "95%"), 0.35),
        ("50%", ("25%", "75%"), 0.6),
    ):
        span = values[low], values[high]
        axes.axvspan(
            *span, 0.2, 0.8, color=POSTERIOR, alpha=alpha, linewidth=0, label=f"{share} of periods"
        )
    axes.axvline(values["actual"], color=ACTUAL, label="actual")
    axes.xaxis.set_major_formatter("{x:,.10g}")
    axes.set(xlabel=f"total {what} in a period", yticks=[])
    axes.spines["left"].set_visible(False)
    drawing.legend(figure)
    return figure


def premium_changes(table: pd.DataFrame) -> Figure:
    bases = table.groupby("basis", sort=False)
    figure, panels = drawing.panels(1, len(bases), 3.2)
    for axes, (basis, rows) in zip(panels, bases, strict=True):
        axes.bar(np.arange(len(rows)), rows["policies"], color=POSTERIOR)
        axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
        overall = round(rows["overall"].iloc[0], 4) + 0.0
        axes.set(
            title=f"{str(basis).capitalize()}: {overall:+.1%} in all",
            ylabel="share of the policies",
        )
        drawing.label_levels(axes, rows["change"].tolist(), "change in premium", len(bases))
    return figure
