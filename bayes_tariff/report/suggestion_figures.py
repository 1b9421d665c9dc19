"""Figures of a search. Error bars span two standard errors each way."""

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_tariff.report import drawing
from bayes_tariff.report.drawing import ACTUAL, BARS, POSTERIOR

_MOST_ROWS, _MOST_COLUMNS = 25, 14  # of cells that have room for their numbers


def path(steps: pd.DataFrame) -> Figure:
    """The first steps often gain a hundred times what the last do, so their scale is bent."""
    figure, (total, own) = drawing.panels(1, 2, 1.2 + 0.28 * len(steps), share=True)
    names = steps["step"].astype(str) + ". " + steps["action"] + " " + steps["term"]
    y = _name_rows(total, names, "step")
    total.barh(y, steps["gain"], 0.6, steps["gain"].cumsum() - steps["gain"], color=POSTERIOR)
    total.use_sticky_edges = False
    total.set(title="All the steps so far", xlabel="fall in the confirming rows' deviance")
    own.errorbar(steps["gain"], y, xerr=2 * steps["se_gain"], fmt="o", ms=4, color=POSTERIOR)
    own.axvline(0, color="grey", linewidth=0.6)
    own.set(title="Each step", xlabel="its gain")
    if steps["gain"].max() > 20 * (typical := steps["se_gain"].median()) > 0:
        own.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(typical)))
        own.xaxis.set_major_formatter("{x:,.10g}")
        own.set_xlabel("its gain, on a log scale away from 0")
    return figure


def importance(table: pd.DataFrame) -> Figure:
    figure, (axes,) = drawing.panels(1, 1, 1.1 + 0.28 * len(table))
    y = _name_rows(axes, table["factor"], "factor")
    errors = {"xerr": 2 * table["se_importance"], "ecolor": ACTUAL, "error_kw": {"linewidth": 0.8}}
    axes.barh(y, table["importance"], 0.6, color=POSTERIOR, **errors)
    axes.set(title="Importance", xlabel="rise in the test rows' deviance")
    return figure


def interaction(cells: pd.DataFrame) -> Figure:
    """The factor with more levels runs down the side, unless there are very many."""
    levels = [cells[key].unique().tolist() for key in ("level", "second_level")]
    names = [cells[key].iloc[0] for key in ("factor", "second_factor")]
    rates = cells["relativity"].to_numpy().reshape(len(levels[0]), -1)
    if (len(levels[0]) < len(levels[1])) == (max(rates.shape) <= _MOST_ROWS):
        levels, names, rates = levels[::-1], names[::-1], rates.T
    figure, (axes,) = drawing.panels(1, 1, 1.5 + 0.24 * max(len(rates), 4))
    reach = max(np.nanmax(np.abs(np.log(rates))), 0.01)
    scale = colors.LogNorm(np.exp(-reach), np.exp(reach))
    palette = colormaps["RdBu_r"].with_extremes(bad=BARS)
    mesh = axes.pcolormesh(*map(np.arange, rates.shape[::-1]), rates, norm=scale, cmap=palette)
    ticks = np.exp(np.linspace(-reach, reach, 5))
    bar = figure.colorbar(mesh, ticks=ticks, format="{x:.2f}", label="relativity")
    bar.minorticks_off()
    if np.less_equal(rates.shape, (_MOST_ROWS, _MOST_COLUMNS)).all():
        for row, column in np.argwhere(np.isfinite(rates)):
            ink = "white" if abs(np.log(rate := rates[row, column])) > 0.6 * reach else ACTUAL
            axes.text(column, row, f"{rate:.2f}", ha="center", va="center", color=ink, size=8)
    drawing.label_levels(axes, levels[1], names[1])
    axes.set_yticks(range(len(rates)), map(drawing.short, levels[0]))
    axes.set(ylabel=drawing.short(names[0], 40))
    axes.set_title(" with ".join(drawing.short(name, 40) for name in names))
    axes.set(xlim=(-0.5, rates.shape[1] - 0.5), ylim=(len(rates) - 0.5, -0.5))
    return figure


def _name_rows(axes: Axes, names: pd.Series, what: str) -> np.ndarray:
    axes.set_ylabel(what)
    y = -np.arange(len(names))
    axes.set_yticks(y, [drawing.short(name, 56) for name in names])
    axes.set_ylim(y[-1] - 0.6, 0.6)
    return y
