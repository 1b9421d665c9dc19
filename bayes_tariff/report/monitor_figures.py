"""Figures of new experience against a fit."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_tariff.report import drawing
from bayes_tariff.report.chance_figures import actual_in_band, over_expected
from bayes_tariff.report.drawing import ACTUAL, FLAGGED, MOST_LABELS, POSTERIOR
from bayes_tariff.spec.key_ratios import KEY_RATIOS

_MOST_IN_ORDER = 120
_HIGHEST = 3.0  # of actual over expected, beyond which its axis is logarithmic


def totals(table: pd.DataFrame) -> Figure:
    figure, (axes,) = drawing.panels(1, 1, 1.3 + 0.28 * len(table))
    y, ratio, flagged = -np.arange(len(table)), table["actual_to_expected"], table["flag"] != ""
    ends = (table[end] / table["expected"] for end in ("lower", "upper"))
    axes.hlines(y, *ends, color=POSTERIOR, alpha=0.3, linewidth=9, label="predictive interval")
    axes.plot(ratio[~flagged], y[~flagged], "o", color=ACTUAL, label="actual")
    if flagged.any():
        axes.plot(ratio[flagged], y[flagged], "D", color=FLAGGED, label="actual, flagged")
    axes.axvline(1, color=POSTERIOR, linewidth=0.8)
    titles = table["model"].map(lambda name: KEY_RATIOS[name].title)
    if "peril" in table:
        titles = table["peril"].map(drawing.short) + ": " + titles.str.lower()
    axes.set_yticks(y, titles)
    axes.set(xlabel="actual over expected", ylabel="model", ylim=(0.4 - len(table), 0.6))
    if (highest := max(ratio.max(), (table["upper"] / table["expected"]).max())) > _HIGHEST:
        axes.set_xscale("symlog", linthresh=2, linscale=2)
        axes.set_xticks([x for x in (0, 0.5, 1, 1.5, 2, 5, 10, 20, 50, 100) if x < 2 * highest])
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlabel="actual over expected, on a log scale beyond 2", xlim=(-0.05, 2 * highest))
    drawing.legend(figure)
    return figure


def by_level(
    table: pd.DataFrame, mix: pd.DataFrame, factor: str, in_order: bool
) -> tuple[Figure, str]:
    """A panel for each model, and one for the mix. Also gives a remark for the caption."""
    models, remark = table.groupby("model", sort=False), ""
    sizes = table.assign(flagged=table["flag"] != "").groupby("level", sort=False)
    sizes = sizes[["flagged", "exposure"]].max()
    levels = list(dict.fromkeys([*mix["level"], *sizes.index]))
    if len(levels) > (_MOST_IN_ORDER if in_order else MOST_LABELS):
        largest = set(
            sizes.sort_values(["flagged", "exposure"], ascending=False).index[:MOST_LABELS]
        )
        levels = [level for level in levels if level in largest]
        remark = f" These are the {len(levels)} levels that are flagged or have most exposure."
    count = len(models) + bool(len(mix))
    across = min(count, 2) if len(levels) <= 14 else 1
    figure, panels = drawing.panels(-(-count // across), across, 2.7 if across > 1 else 2.0)
    for axes, (model, rows) in zip(panels, models, strict=False):
        _ratios(axes, rows, levels)
        axes.set(title=KEY_RATIOS[str(model)].title, ylabel="actual over expected")
    if len(mix):
        _shares(panels[count - 1], mix.drop_duplicates("level").set_index("level").reindex(levels))
    drawing.label_panels(panels[:count], levels, factor, across)
    for axes in panels[count:]:
        axes.set_axis_off()
    drawing.legend(figure)
    return figure, remark


def _ratios(axes: Axes, rows: pd.DataFrame, levels: list[str]) -> None:
    shift = rows["actual"].sum() / rows["expected"].sum()
    rows = rows.drop_duplicates("level").set_index("level").reindex(levels)
    flagged = (rows["flag"].fillna("") != "").to_numpy()
    actual_in_band(axes, over_expected(rows), "predictive interval", flagged)
    axes.axhline(1, color=POSTERIOR, linewidth=0.8)
    axes.axhline(shift, color=ACTUAL, linewidth=0.8, linestyle="--", label="all levels")


def _shares(axes: Axes, mix: pd.DataFrame) -> None:
    x = np.arange(len(mix))
    axes.bar(x - 0.2, mix["fitted_share"], 0.4, color="#cfc8bb", label="fitted exposure")
    axes.bar(x + 0.2, mix["share"], 0.4, color="#6b6253", label="new exposure")
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    axes.set(title="Mix of business", ylabel="share of the exposure")
