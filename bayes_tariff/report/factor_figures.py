"""Figures of one rating factor."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_tariff.design.terms import Term
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.report import drawing
from bayes_tariff.report.drawing import ACTUAL, CLASSICAL, CURRENT, MOST_LABELS, POSTERIOR
from bayes_tariff.spec.key_ratios import KEY_RATIOS


def is_ranked(term: Term) -> bool:
    """Many levels with no order of their own are drawn from the lowest to the highest."""
    return term.size > MOST_LABELS and not term.effect.ordered


def has_missing_level(term: Term) -> bool:
    """Whether the term is ordered, and its last level stands outside that order."""
    positions = term.variables[0].positions
    return term.effect.ordered and positions is not None and bool(np.isnan(positions[-1]))


def relativities(term: Term, table: pd.DataFrame, current: Array | None) -> Figure:
    """A panel for each model in `table`. The current tariff goes with the last."""
    models = [rows for _, rows in table.groupby("model", sort=False)]
    across = len(models) if term.size <= 12 else 1
    figure, panels = drawing.panels(len(models) // across, across, 3.3 if across > 1 else 2.9)
    order = np.argsort(models[-1]["relativity"]) if is_ranked(term) else np.arange(term.size)
    for axes, rows in zip(panels, models, strict=True):
        now = current[order] if current is not None and axes is panels[-1] else None
        _intervals(axes, term, rows.iloc[order], now, across)
        axes.set_title(KEY_RATIOS[rows["model"].iloc[0]].title)
    panels[0].set_ylabel("relativity per unit" if term.numerics else "relativity")
    drawing.legend(figure)
    return figure


def _intervals(axes: Axes, term: Term, rows: pd.DataFrame, now: Array | None, across: int) -> None:
    x, dense = np.arange(len(rows), dtype=float), len(rows) > MOST_LABELS
    if to_scale := term.effect.ordered and drawing.is_to_scale(term.variables[0]):
        x = drawing.places(term.variables[0])
    if dense or term.effect.ordered:
        end = len(rows) - has_missing_level(term)
        curve, apart = rows.iloc[:end], rows.iloc[end:]
        axes.fill_between(
            x[:end], curve["lower"], curve["upper"], color=POSTERIOR, alpha=0.2, linewidth=0
        )
        axes.plot(
            x[:end], curve["relativity"], color=POSTERIOR, label="posterior, with its interval"
        )
        axes.vlines(x[end:], apart["lower"], apart["upper"], color=POSTERIOR, linewidth=2)
        axes.plot(x[end:], apart["relativity"], "o", color=POSTERIOR)
        shift = 0.0
    else:
        axes.vlines(x, rows["lower"], rows["upper"], color=POSTERIOR, linewidth=2)
        axes.plot(x, rows["relativity"], "o", color=POSTERIOR, label="posterior, with its interval")
        shift = 0.2
    size = 2 if dense else 6
    axes.plot(x + shift, rows["classical"], "x", ms=size, color=CLASSICAL, label="classical")
    if now is not None:
        axes.plot(x - shift, now, "D", ms=0.75 * size, color=CURRENT, label="current tariff")
    axes.axhline(1, color="grey", linewidth=0.6, zorder=1)
    drawing.ratio_axis(axes)
    if term.factors:
        drawing.bars_below(axes, x, rows["exposure"].to_numpy())
    if not to_scale:
        drawing.label_levels(axes, rows["level"].tolist(), across)


def is_pooled(table: pd.DataFrame, ordered: bool) -> bool:
    return len(table) > MOST_LABELS * (1 if ordered else 2)


def experience(table: pd.DataFrame, ordered: bool) -> Figure:
    """One-way key ratios, and actual against expected. Many levels are pooled into tenths."""
    if is_pooled(table, ordered):
        table = _tenths(table, ordered)
    ratios = [name for name in ("frequency", "severity") if name in table]
    across = len(ratios) + 1 if len(table) <= 12 else 1
    figure, panels = drawing.panels((len(ratios) + 1) // across, across, 2.7 if across > 1 else 2.3)
    x = np.arange(len(table))
    for axes, name in zip(panels, ratios, strict=False):
        axes.bar(x, table[name], color="#9aa7b3")
        axes.set_title(f"One-way {name}")
    last = panels[-1]
    last.plot(x, table["actual"] / table["expected"], "o", ms=4, color=ACTUAL)
    last.axhline(1, color=POSTERIOR)
    last.set_title("Actual over expected")
    low, high = last.get_ylim()
    last.set_ylim(min(low, 0.8), max(high, 1.2))
    for axes in panels:
        drawing.label_levels(axes, table["level"].tolist(), across)
    return figure


def _tenths(table: pd.DataFrame, ordered: bool) -> pd.DataFrame:
    if not ordered:
        table = table.iloc[np.argsort((table["expected"] / table["exposure"]).fillna(0))]
    tenth = np.minimum(10 * table["exposure"].cumsum() // table["exposure"].sum(), 9)
    amounts = [c for c in ("exposure", "claims", "cost", "actual", "expected") if c in table]
    sums = table[amounts].groupby(tenth.to_numpy()).sum()
    sums = sums.assign(frequency=sums["claims"] / sums["exposure"])
    if "cost" in sums:
        sums["severity"] = sums["cost"] / sums["claims"]
    if ordered:
        ends = table["level"].groupby(tenth.to_numpy()).agg(["first", "last"]).to_numpy()
        return sums.assign(level=[a if a == b else f"{a} to {b}" for a, b in ends])
    return sums.assign(level=[f"{k + 1:.0f}/10" for k in sums.index])


def credibility(table: pd.DataFrame, own: pd.DataFrame | None) -> Figure:
    """Credibility against claims, and how far each relativity moved from the data's own."""
    figure, (left, right) = drawing.panels(1, 2)
    size = 5 if len(table) < 150 else 2
    models = table[table["credibility"].notna()].groupby("model", sort=False)
    for (model, rows), colour in zip(models, drawing.SERIES, strict=False):
        label = KEY_RATIOS[str(model)].title
        left.plot(rows["claims"], rows["credibility"], "o", ms=size, color=colour, label=label)
        if own is None:
            right.plot(rows["classical"], rows["relativity"], "o", ms=size, color=colour)
    if own is not None:
        priced = table["relativity"].to_numpy()[-len(own) :]
        right.plot(priced * own["actual_to_expected"].to_numpy(), priced, "o", ms=size, c=ACTUAL)
    left.set(xscale="symlog", xlabel="claims", ylim=(0, 1.03), title="Credibility")
    left.set_xlim(left=-0.2)
    left.xaxis.set_major_formatter("{x:,.0f}")
    right.axline((1, 1), slope=1, color="grey", linewidth=0.6)
    source = "classical relativity" if own is None else "relativity from the level's own data alone"
    right.set(xlabel=source, ylabel="posterior relativity", title="Shrinkage")
    drawing.legend(figure)
    return figure


def region_map(points: Array, table: pd.DataFrame) -> Figure:
    figure, (left, right) = drawing.panels(1, 2, 4.2)
    (x, y), size = points.T, np.clip(18_000 / len(points), 4, 120)
    reach = max(np.abs(np.log(table["relativity"])).max(), 0.01)
    scale = colors.LogNorm(np.exp(-reach), np.exp(reach))
    shown: tuple[tuple[Axes, str, pd.Series, dict[str, Any]], ...] = (
        (left, "Relativity", table["relativity"], {"norm": scale, "cmap": "RdBu_r"}),
        (right, "Upper over lower end of its interval", table["upper"] / table["lower"], {}),
    )
    for axes, title, values, look in shown:
        dots = axes.scatter(x, y, size, values, edgecolors="grey", linewidths=0.2, **look)
        bar = figure.colorbar(dots, shrink=0.7, ticks=ticker.MaxNLocator(6), format="{x:.3g}")
        bar.minorticks_off()
        axes.set(title=title, aspect="equal")
        axes.set_axis_off()
    return figure
