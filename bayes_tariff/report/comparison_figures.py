"""Figures of one group of comparable candidates. Error bars span two standard errors each way."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_tariff.report import drawing
from bayes_tariff.report.drawing import ACTUAL, CLASSICAL, POSTERIOR

Colours = dict[str, str]


def colours_of(specs: pd.Series) -> Colours:
    return dict(zip(specs, cycle(drawing.SERIES), strict=False))


def differences(table: pd.DataFrame) -> Figure:
    figure, (axes,) = drawing.panels(1, 1, 1.3 + 0.4 * len(table))
    y = -np.arange(len(table))
    for name, label, colour, shift in (
        ("loo", "PSIS-LOO", POSTERIOR, 0.12),
        ("kfold", "k-fold", CLASSICAL, -0.12),
    ):
        if f"{name}_diff" in table:
            gap, error = table[f"{name}_diff"], 2 * table[f"se_{name}_diff"]
            axes.errorbar(gap, y + shift, xerr=error, fmt="o", color=colour, label=label)
    axes.axvline(0, color="grey", linewidth=0.6)
    axes.set_yticks(y, [drawing.short(spec, 40) for spec in table["spec"]])
    axes.set(xlabel="elpd against the best by LOO", ylim=(y[-1] - 0.5, 0.5))
    drawing.legend(figure)
    return figure


def lift(table: pd.DataFrame, colours: Colours, best: str | None = None) -> Figure:
    """Lift for each spec. With `best`, double lift against that spec."""
    specs = table.groupby("spec", sort=False)
    across = min(len(specs), 3)
    figure, panels = drawing.panels(-(-len(specs) // across), across)
    for axes, (spec, rows) in zip(panels, specs, strict=False):
        _actual(axes, rows, across)
        _expected(axes, rows["expected"], str(spec), colours)
        if best is not None:
            _expected(axes, rows["other"], best, colours)
        by = "prediction" if best is None else "ratio of the predictions"
        axes.set(title=drawing.short(spec, 40), xlabel=f"tenth, by {by}")
    for axes in panels[len(specs) :]:
        axes.set_axis_off()
    drawing.legend(figure)
    return figure


def lorenz(table: pd.DataFrame, colours: Colours) -> Figure:
    figure, (whole, gap) = drawing.panels(1, 2, 3.6)
    for spec, rows in table.groupby("spec", sort=False):
        x, y, error = rows["weight"], rows["amount"], 2 * rows["se"]
        look: dict[str, Any] = {"color": colours[str(spec)]}
        whole.plot(x, y, label=drawing.short(spec, 40), **look)
        gap.plot(x, x - y, **look)
        gap.fill_between(x, x - y - error, x - y + error, alpha=0.15, linewidth=0, **look)
    whole.plot([0, 1], [0, 1], color="grey", linewidth=0.6)
    share = "share of the weight, lowest prediction first"
    whole.set(title="Lorenz curve", xlabel=share, ylabel="share of the actual amount")
    gap.set(title="Its distance below the diagonal", xlabel=share)
    drawing.legend(figure)
    return figure


def by_factor(table: pd.DataFrame, colours: Colours) -> Figure:
    """For a factor with many levels, those with most weight."""
    factors = table.groupby("factor", sort=False)
    across = min(len(factors), 2)
    figure, panels = drawing.panels(-(-len(factors) // across), across, 2.8)
    for axes, (factor, both) in zip(panels, factors, strict=False):
        for i, (spec, rows) in enumerate(both.groupby("spec", sort=False)):
            kept = np.sort(np.argsort(-rows["weight"].to_numpy(), kind="stable")[:80])
            if not i:
                _actual(axes, rows.iloc[kept], across)
            _expected(axes, rows["expected"].iloc[kept], str(spec), colours)
        largest = f", the {len(kept)} largest levels" if len(kept) < len(rows) else ""
        axes.set_title(drawing.short(factor, 40) + largest)
    for axes in panels[len(factors) :]:
        axes.set_axis_off()
    drawing.legend(figure)
    return figure


def _actual(axes: Axes, rows: pd.DataFrame, across: int) -> None:
    x, error = np.arange(len(rows)), 2 * rows["se"]
    look: dict[str, Any] = {"ms": 3, "linewidth": 0.8, "color": ACTUAL}
    axes.errorbar(x, rows["actual"], error, fmt="o", label="actual", **look)
    drawing.label_levels(axes, rows["level"].tolist(), across)


def _expected(axes: Axes, values: pd.Series, spec: str, colours: Colours) -> None:
    axes.plot(np.arange(len(values)), values, color=colours[spec], label=drawing.short(spec, 40))
