"""Figures of one rating factor.

They show its relativities, their credibility and their map; and its experience, as one-way key
ratios and as actual over expected.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_tariff.model.predictive import chance_band
from bayes_tariff.model.terms import Term
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.report import chance_figures, drawing
from bayes_tariff.report.drawing import (
    ACTUAL,
    BARS,
    CLASSICAL,
    CURRENT,
    FAINT,
    MOST_LABELS,
    POSTERIOR,
)
from bayes_tariff.spec.key_ratios import KEY_RATIOS, PURE_PREMIUM, TWO_PARTS, KeyRatio

_MOST_LEVELS, _MOST_IN_ORDER = 80, 120  # in a figure of experience; more are pooled


def is_ranked(term: Term) -> bool:
    """Many levels with no order of their own are drawn from the lowest to the highest."""
    return term.size > MOST_LABELS and not term.effect.ordered


def has_missing_level(term: Term) -> bool:
    """Whether the term is ordered, and its last level stands outside that order."""
    positions = term.variables[0].positions
    return term.effect.ordered and positions is not None and bool(np.isnan(positions[-1]))


def joined_levels(term: Term) -> int:
    """How many of its levels have an order, and so may be joined by a line."""
    return term.size - has_missing_level(term) if term.effect.ordered else 0


def places_of(term: Term) -> Array:
    """Where each level is drawn."""
    if term.effect.ordered:
        return drawing.places(term.variables[0])
    return np.arange(term.size, dtype=float)


def label_foot(panels: Sequence[Axes], term: Term, labels: list[str], across: int = 1) -> None:
    if term.effect.ordered and drawing.is_to_scale(term.variables[0]):
        for axes in panels[-across:]:
            axes.set_xlabel(drawing.short(term.name, 60))
        for axes in panels[:-across]:
            axes.sharex(panels[-1])
    else:
        name = f"{term.name}, cheapest first" if is_ranked(term) else term.name
        drawing.label_panels(panels, labels, name, across)


def relativity_axis(term: Term) -> str:
    return "relativity per unit" if term.numerics else "relativity"


def relativities(
    term: Term, table: pd.DataFrame, current: Array | None, thin_ends: pd.DataFrame | None
) -> Figure:
    """A panel for each model in `table`. The current tariff goes with the last."""
    models = [rows for _, rows in table.groupby("model", sort=False)]
    across = len(models) if term.size <= 12 else 1
    height = 3.3 if across == len(models) else 2.4
    figure, panels = drawing.panels(len(models) // across, across, height)
    order = np.argsort(models[-1]["relativity"]) if is_ranked(term) else np.arange(term.size)
    for axes, rows in zip(panels, models, strict=True):
        now = current[order] if current is not None and axes is panels[-1] else None
        _intervals(axes, term, rows.iloc[order], now)
        axes.set(title=KEY_RATIOS[rows["model"].iloc[0]].title, ylabel=relativity_axis(term))
        if thin_ends is not None:
            _shade(axes, term, thin_ends)
    label_foot(panels, term, models[-1]["level"].iloc[order].tolist(), across)
    drawing.legend(figure)
    return figure


def _intervals(axes: Axes, term: Term, rows: pd.DataFrame, now: Array | None) -> None:
    x, dense = places_of(term), len(rows) > MOST_LABELS
    drawing.estimates(
        axes, x, rows, "relativity", joined_levels(term), "posterior, with its interval"
    )
    shift, size = 0.0 if dense or term.effect.ordered else 0.2, 2 if dense else 6
    look: dict[str, Any] = {"rasterized": len(rows) > drawing.MOST_SHAPES}
    if rows["classical"].notna().any():
        axes.plot(
            x + shift, rows["classical"], "x", ms=size, c=CLASSICAL, label="classical GLM", **look
        )
    if now is not None:
        axes.plot(x - shift, now, "D", ms=0.75 * size, c=CURRENT, label="current tariff", **look)
    axes.axhline(1, color="grey", linewidth=0.6, zorder=1)
    drawing.ratio_axis(axes)
    if term.factors:
        drawing.bars_below(axes, x, rows["exposure"].to_numpy())


def _shade(axes: Axes, term: Term, thin_ends: pd.DataFrame) -> None:
    x = places_of(term)[: joined_levels(term)]
    for end in thin_ends.itertuples():
        span = x[term.labels.index(end.edge)], x[-1 if end.end == "above" else 0]
        look = {"color": CLASSICAL, "alpha": 0.12, "linewidth": 0, "zorder": 0}
        axes.axvspan(*span, label="almost no data", **look)  # type: ignore[arg-type]


def credibility(table: pd.DataFrame, one_way: pd.DataFrame | None) -> Figure:
    """Credibility against claims, and how far each relativity moved from the data's own."""
    figure, (left, right) = drawing.panels(1, 2)
    size = 5 if len(table) < 150 else 2
    is_product = (table["model"] == PURE_PREMIUM) & (table["model"].nunique() > 1)
    models = table[table["credibility"].notna() & ~is_product].groupby("model", sort=False)
    for (model, rows), colour in zip(models, drawing.SERIES, strict=False):
        label = KEY_RATIOS[str(model)].title
        left.plot(rows["claims"], rows["credibility"], "o", ms=size, color=colour, label=label)
        if one_way is None:
            right.plot(rows["classical"], rows["relativity"], "o", ms=size, color=colour)
    if one_way is not None:
        priced = table["relativity"].to_numpy()[-len(one_way) :]
        right.plot(
            priced * one_way["actual_to_expected"].to_numpy(), priced, "o", ms=size, c=ACTUAL
        )
    left.set(xscale="symlog", ylim=(0, 1.03), title="Credibility")
    left.set(xlabel="claims of the level", ylabel="share from its own data")
    left.yaxis.set_major_formatter("{x:.0%}")
    left.set_xlim(left=-0.2)
    left.xaxis.set_major_formatter("{x:,.0f}")
    right.axline((1, 1), slope=1, color="grey", linewidth=0.6)
    source = (
        "relativity in the classical GLM"
        if one_way is None
        else "relativity from the level's own data alone"
    )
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
        bar = figure.colorbar(
            dots, shrink=0.7, ticks=ticker.MaxNLocator(6), format="{x:.3g}", label=title.lower()
        )
        bar.minorticks_off()
        axes.set(title=title, aspect="equal")
        axes.set_axis_off()
    return figure


def has_band(table: pd.DataFrame) -> bool:
    """A fit that was saved before format 7 has none."""
    return "process_sd" in table


def is_pooled(table: pd.DataFrame, ordered: bool) -> bool:
    return len(table) > (_MOST_IN_ORDER if ordered else _MOST_LEVELS)


def experience(
    table: pd.DataFrame, factor: str, ordered: bool, priced: KeyRatio, level: float
) -> Figure:
    if is_pooled(table, ordered):
        table = _tenths(table, ordered, priced, level)
        factor = factor if ordered else f"{factor}, in tenths of the exposure"
    ratios = [name for name in TWO_PARTS if name in table]
    across = len(ratios) + 1 if len(table) <= 12 else 1
    figure, panels = drawing.panels((len(ratios) + 1) // across, across, 2.9 if across > 1 else 2.1)
    last, thin = panels[-1], np.zeros(len(table), bool)
    if has_band(table):
        rows = chance_figures.over_expected(chance_figures.with_band(table))
        thin = chance_figures.is_thin(rows["lower"], rows["expected"])
        chance_figures.actual_in_band(last, rows)
    else:
        last.plot(np.arange(len(table)), table["actual"] / table["expected"], "o", ms=4, c=ACTUAL)
    last.axhline(1, color=POSTERIOR, linewidth=0.8)
    last.set(title=f"{priced.title}: actual over expected", ylabel="actual over expected")
    for axes, name in zip(panels, ratios, strict=False):
        _one_way(axes, table[name].to_numpy(), thin)
        axes.set(title=f"One-way {name}", ylabel=KEY_RATIOS[name].axis)
    drawing.label_panels(panels, table["level"].tolist(), factor, across)
    drawing.legend(figure)
    return figure


def _one_way(axes: Axes, ratios: Array, thin: Array) -> None:
    """Thin levels are pale, and do not set the scale."""
    x, heights = np.arange(len(ratios)), np.nan_to_num(ratios)
    for bars, colour in ((~thin, FAINT), (thin, BARS)):
        drawing.boxes(axes, x[bars], 0.4, 0 * heights[bars], heights[bars], color=colour)
    top = min(heights.max(), 1.5 * (heights[~thin].max(initial=0) or np.inf))
    axes.set_ylim(0, 1.05 * top or 1)
    axes.yaxis.set_major_formatter("{x:,.10g}")


def _tenths(table: pd.DataFrame, ordered: bool, priced: KeyRatio, level: float) -> pd.DataFrame:
    """Levels with no order go by exposure.

    A fitted rate follows the level's own claims. An order by rate would gather the lucky levels in
    the first tenth and the unlucky in the last, and so put a true model outside its band.
    """
    if not ordered:
        table = table.sort_values("exposure", kind="stable")
    tenth = np.minimum(10 * table["exposure"].cumsum() // table["exposure"].sum(), 9).to_numpy()
    amounts = [c for c in ("exposure", "claims", "cost", "actual", "expected") if c in table]
    sums = table[amounts].groupby(tenth).sum()
    sums = sums.assign(frequency=sums["claims"] / sums["exposure"])
    if "cost" in sums:
        sums["severity"] = (sums["cost"] / sums["claims"]).replace(np.inf, np.nan)
    if has_band(table):
        variance = (table["process_sd"] ** 2).groupby(tenth).sum().to_numpy()
        lower, upper = chance_band(sums["expected"].to_numpy(), variance, level, priced)
        sums = sums.assign(process_sd=np.sqrt(variance), chance_lower=lower, chance_upper=upper)
    if ordered:
        ends = table["level"].groupby(tenth).agg(["first", "last"]).to_numpy()
        return sums.assign(level=[a if a == b else f"{a} to {b}" for a, b in ends])
    return sums.assign(level=[f"{k + 1:.0f}" for k in sums.index])
