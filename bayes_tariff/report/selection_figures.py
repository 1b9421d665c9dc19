"""Figures of the selected rates."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from bayes_tariff.design.terms import Term
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.report import drawing
from bayes_tariff.report.drawing import CURRENT, FLAGGED, MOST_LABELS, POSTERIOR
from bayes_tariff.report.factor_figures import (
    is_ranked,
    joined_levels,
    label_foot,
    places_of,
    relativity_axis,
)

_MOST_IN_LEGEND = 16


def rule_costs(table: pd.DataFrame) -> Figure:
    table = table[1:]
    figure, panels = drawing.panels(1, 2, 1.1 + 0.3 * len(table), share=True)
    y = -np.arange(len(table))
    titles = {"lift_lost": "share of the lift lost", "cross_subsidy_added": "cross-subsidy added"}
    for axes, (column, title) in zip(panels, titles.items(), strict=True):
        bars = axes.barh(y, table[column], 0.6, color=POSTERIOR)
        axes.bar_label(bars, [f"{round(x, 4) + 0.0:.2%}" for x in table[column]], padding=3)
        axes.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
        reach = max(table[column].abs().max(), 0.001) if len(table) else 1
        low = table[column].min() - 0.2 * reach if (table[column] < -5e-5).any() else 0
        axes.locator_params("x", nbins=5)
        axes.set(xlabel=title, xlim=(low, 1.2 * reach))
    panels[0].set_yticks(y, [drawing.short(rule, 32) for rule in table["rule"]])
    panels[0].set_ylabel("rule")
    return figure


def against_indicated(term: Term, rows: pd.DataFrame, limit: float | None) -> tuple[Figure, str]:
    """Also gives a remark for the caption."""
    figure, (axes,) = drawing.panels(1, 1, 3.2)
    x, remark, is_curve = places_of(term), "", term.effect.ordered
    if is_ranked(term):
        rows = rows.sort_values("indicated", kind="stable")
        remark = f" The {len(rows):,} levels run from the cheapest to the dearest, as indicated."
    dense, steps = len(rows) > MOST_LABELS, joined_levels(term)
    drawing.estimates(axes, x, rows, "indicated", steps, "indicated, with its interval")
    apart = 0.0 if is_curve or dense else 0.2
    axes.step(x[:steps], rows["rate"][:steps], where="mid", c=FLAGGED, label="selected" * is_curve)
    size, label = 1.5 if dense and not is_curve else 5, "selected" * (not is_curve)
    axes.plot(x[steps:] + apart, rows["rate"][steps:], "s", ms=size, color=FLAGGED, label=label)
    if (current := rows["current"]).notna().any():
        label = "current" if limit is None else "current, with the limit of change"
        axes.plot(x - apart, current, "D", ms=1.5 if dense else 4, color=CURRENT, label=label)
        if limit is not None and limit < 1 and not term.numerics:
            reach = current * (1 - limit), current * (1 + limit)
            axes.vlines(x - apart, *reach, color=CURRENT, linewidth=0.8, alpha=0.25 if dense else 1)
    axes.axhline(1, color="grey", linewidth=0.6, zorder=1)
    # A thin end of a curve can run far off, and would flatten all the rest.
    filed = rows[["rate", "current"]].to_numpy()
    low, high = axes.dataLim.intervaly
    axes.dataLim.intervaly = max(low, np.nanmin(filed) / 3), min(high, 3 * np.nanmax(filed))
    drawing.ratio_axis(axes)
    drawing.bars_below(axes, x, rows["exposure"].to_numpy())
    label_foot([axes], term, rows["level"].tolist())
    axes.set_ylabel(relativity_axis(term))
    drawing.legend(figure)
    return figure, remark


def territories(points: Array, pairs: Array | None, rows: pd.DataFrame) -> Figure:
    figure, (axes,) = drawing.panels(1, 1, 5.6)
    group = rows["group"].astype(int).to_numpy()
    colours = colormaps["turbo"](np.linspace(0.08, 0.95, group.max()))
    if pairs is not None:
        inside = pairs[group[pairs[:, 0]] == group[pairs[:, 1]]]
        lines = LineCollection(list(points[inside]), colors=colours[group[inside[:, 0]] - 1])
        axes.add_collection(lines)
    for k, colour in enumerate(colours, 1):
        label = f"{k}: {rows['rate'][group == k].iloc[0]:.4g}"
        x, y = points[group == k].T
        axes.scatter(x, y, np.clip(18_000 / len(points), 4, 90), color=colour, label=label)
    axes.set(aspect="equal")
    axes.set_axis_off()
    if group.max() <= _MOST_IN_LEGEND:
        figure.legend(loc="outside right center", title="territory: rate")
    return figure
