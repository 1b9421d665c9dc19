"""One factor's own experience: its one-way key ratios, and actual over expected."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_tariff.design.chance import chance_band
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.report import chance_figures, drawing
from bayes_tariff.report.drawing import ACTUAL, BARS, FAINT, POSTERIOR
from bayes_tariff.spec.key_ratios import KEY_RATIOS, TWO_PARTS, KeyRatio

_MOST_LEVELS, _MOST_IN_ORDER = 80, 120  # more are pooled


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
    for own, colour in ((~thin, FAINT), (thin, BARS)):
        drawing.boxes(axes, x[own], 0.4, 0 * heights[own], heights[own], color=colour)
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
