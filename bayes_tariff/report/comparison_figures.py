"""Figures of one group of comparable candidates. Error bars span two standard errors each way."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_tariff.report import drawing
from bayes_tariff.report.chance_figures import actual_in_band, with_band
from bayes_tariff.report.drawing import ACTUAL, BARS, CLASSICAL, POSTERIOR
from bayes_tariff.spec.key_ratios import KEY_RATIOS

Colours = dict[str, str]
_MOST_BARS, _MOST_PANELS, _MOST_LEVELS = 10, 4, 40


def colours_of(specs: pd.Series) -> Colours:
    return dict(zip(specs, cycle(drawing.SERIES), strict=False))


def differences(table: pd.DataFrame) -> Figure:
    kinds = {"loo_diff": "leave-one-out", "kfold_diff": "k-fold"}
    names = [drawing.short(spec, 40) for spec in table["spec"]]
    return _gaps(table, kinds, names, "score (elpd) against the best: higher is better")


def deviances(table: pd.DataFrame, best: str) -> Figure:
    """Of specs and outside predictions."""
    kinds = {"deviance_diff": "as given", "rebalanced_deviance_diff": "scaled to the same total"}
    names = [drawing.short(x.spec, 40) + " (outside)" * x.outside for x in table.itertuples()]
    axis = f"deviance less that of {drawing.short(best, 40)}: lower is better"
    return _gaps(table, kinds, names, axis)


def _gaps(table: pd.DataFrame, kinds: dict[str, str], names: list[str], axis: str) -> Figure:
    figure, (axes,) = drawing.panels(1, 1, 1.3 + 0.4 * len(table))
    y, looks = -np.arange(len(table)), ((POSTERIOR, 0.12), (CLASSICAL, -0.12))
    for (column, label), (colour, shift) in zip(kinds.items(), looks, strict=True):
        if column in table:
            gap, error = table[column], 2 * table[f"se_{column}"]
            axes.errorbar(gap, y + shift, xerr=error, fmt="o", color=colour, label=label)
    axes.axvline(0, color="grey", linewidth=0.6)
    axes.set_yticks(y, names)
    axes.set(xlabel=axis, ylabel="spec", ylim=(y[-1] - 0.5, 0.5))
    drawing.legend(figure)
    return figure


def lift(table: pd.DataFrame, colours: Colours, best: str | None = None) -> Figure:
    """Lift for each spec. With `best`, double lift against that spec, which then has the band."""
    specs, by = (
        table.groupby("spec", sort=False),
        "ratio of the predictions" if best else "prediction",
    )
    across = min(len(specs), 3)
    figure, panels = drawing.panels(-(-len(specs) // across), across)
    for axes, (spec, rows) in zip(panels, specs, strict=False):
        lines = {str(spec): rows["expected"]} | ({best: rows["other"]} if best else {})
        for name, values in lines.items():
            axes.plot(np.arange(len(rows)), values, color=colours[name], label=_in_legend(name))
        _actual(axes, rows, f"tenth, by {by}", across, *lines.values())
        axes.set(title=drawing.short(spec, 40), ylabel=_unit(table))
    for axes in panels[len(specs) :]:
        axes.set_axis_off()
    drawing.legend(figure)
    return figure


def lorenz(table: pd.DataFrame, colours: Colours) -> Figure:
    figure, (whole, gap) = drawing.panels(1, 2, 3.6)
    for spec, rows in table.groupby("spec", sort=False):
        x, y, error = rows["weight"], rows["amount"], 2 * rows["se"]
        look: dict[str, Any] = {"color": colours[str(spec)]}
        whole.plot(x, y, label=_in_legend(spec), **look)
        gap.plot(x, x - y, **look)
        gap.fill_between(x, x - y - error, x - y + error, alpha=0.15, linewidth=0, **look)
    whole.plot([0, 1], [0, 1], color="grey", linewidth=0.6)
    share = "share of the weight, lowest prediction first"
    whole.set(title="Lorenz curve", xlabel=share, ylabel="share of the actual amount")
    gap.set(title="Its distance below the diagonal", xlabel=share, ylabel="distance")
    drawing.legend(figure)
    return figure


def by_factor(table: pd.DataFrame, colours: Colours) -> Figure:
    """The factors whose levels differ most come first. The band is that of the first spec."""
    factors = sorted(table.groupby("factor", sort=False), key=lambda x: -_spread(x[1]))
    across = min(len(factors), 2)
    figure, panels = drawing.panels(-(-len(factors) // across), across, 2.8)
    for axes, (factor, both) in zip(panels, factors, strict=False):
        specs = dict(list(both.groupby("spec", sort=False)))
        first = next(iter(specs.values()))
        kept = np.sort(np.argsort(-first["weight"].to_numpy(), kind="stable")[:80])
        expected = {str(spec): rows["expected"].iloc[kept] for spec, rows in specs.items()}
        for spec, values in expected.items():
            _expected(axes, values, spec, colours[spec], across)
        largest = f", the {len(kept)} largest levels" if len(kept) < len(first) else ""
        _actual(axes, first.iloc[kept], f"{factor}{largest}", across, *expected.values())
        axes.set(title=drawing.short(factor, 40), ylabel=_unit(table))
    for axes in panels[len(factors) :]:
        axes.set_axis_off()
    drawing.legend(figure)
    return figure


def _spread(rows: pd.DataFrame) -> float:
    rows = rows[rows["expected"] > 0]
    return float(np.cov(np.log(rows["expected"]), aweights=rows["weight"], bias=True))


def gains(table: pd.DataFrame, colour: str) -> Figure:
    """Of one outside prediction: by factor, and beside that by pair."""
    is_pair = table["second_factor"] != ""
    kinds = {"By factor": table[~is_pair], "By pair, beyond its two factors": table[is_pair]}
    kinds = {title: rows[:_MOST_BARS] for title, rows in kinds.items() if len(rows)}
    most = max(map(len, kinds.values()))
    figure, panels = drawing.panels(1, len(kinds), 1.4 + 0.27 * most)
    for axes, (title, rows) in zip(panels, kinds.items(), strict=True):
        y, real = -np.arange(len(rows)), rows["more_than_noise"].to_numpy(bool)
        for label, chosen, fill in (
            ("more than noise", real, colour),
            ("within noise", ~real, BARS),
        ):
            if chosen.any():
                axes.barh(y[chosen], rows["gain"][chosen], 0.7, color=fill, label=label)
        axes.errorbar(rows["gain"], y, xerr=2 * rows["se_gain"], fmt="none", color=ACTUAL, lw=0.8)
        axes.plot(
            rows["gain_by_chance"], y, "x", color="grey", ms=5, label="what chance could give"
        )
        axes.axvline(0, color="grey", linewidth=0.6)
        names = zip(rows["factor"], rows["second_factor"], strict=True)
        axes.set_yticks(y, [":".join(drawing.short(x, 18) for x in pair if x) for pair in names])
        axes.set(
            title=title, xlabel="fall in held-out deviance", ylabel="factor", ylim=(0.4 - most, 0.6)
        )
        left, right = axes.get_xlim()
        axes.set_xlim(max(left, -right))  # a large loss runs off, and leaves room for the gains
    drawing.legend(figure)
    return figure


def gains_by_level(table: pd.DataFrame, column: str, colour: str) -> Figure:
    """The actual and the outside prediction, over the best spec's."""
    factors = list(table.groupby("factor", sort=False))[:_MOST_PANELS]
    across = min(len(factors), 2)
    figure, panels = drawing.panels(-(-len(factors) // across), across, 2.8)
    for axes, (factor, every) in zip(panels, factors, strict=False):
        rows = every.nlargest(_MOST_LEVELS, "weight").sort_index()
        amounts = ["actual", "expected", "chance_lower", "chance_upper", "outside_expected"]
        ratios = rows[amounts].div(rows["expected"], axis=0).assign(level=rows["level"])
        _expected(axes, ratios["outside_expected"], column, colour, across)
        largest = f", the {len(rows)} largest levels" if len(rows) < len(every) else ""
        _actual(axes, ratios, f"{factor}{largest}", across, ratios["outside_expected"])
        axes.axhline(1, color="grey", linewidth=0.6)
        axes.set(title=drawing.short(factor, 40), ylabel="over the best spec's prediction")
    for axes in panels[len(factors) :]:
        axes.set_axis_off()
    drawing.legend(figure)
    return figure


def gains_by_cell(table: pd.DataFrame) -> Figure:
    """Each pair's corrections as a grid, red where the outside prediction is the higher."""
    pairs = table.groupby(["factor", "second_factor"], sort=False)
    tallest = pairs["level"].nunique().max()
    figure, panels = drawing.panels(len(pairs), 1, 1.3 + 0.22 * tallest)
    reach = np.abs(np.log(table["correction"])).max()
    for axes, (names, cells) in zip(panels, pairs, strict=True):
        down, levels = pd.factorize(cells["level"])
        fullest = cells[cells["level"] == cells["level"].mode()[0]]  # it has the columns in order
        columns = pd.Index([*fullest["second_level"], *cells["second_level"]]).unique()
        along, grid = (
            columns.get_indexer(cells["second_level"]),
            np.full((len(levels), len(columns)), np.nan),
        )
        grid[down, along] = np.log(cells["correction"])
        axes.pcolormesh(grid, cmap="RdBu_r", vmin=-1.6 * reach, vmax=1.6 * reach)
        for x, y, value in zip(along, down, cells["correction"], strict=True):
            text = "" if np.isnan(value) else f"{value:.2f}"
            axes.text(x + 0.5, y + 0.5, text, ha="center", va="center", fontsize=8)
        axes.set_xticks(np.arange(len(columns)) + 0.5, [drawing.short(x, 16) for x in columns])
        if len(columns) * max(map(len, columns)) > 100:
            axes.tick_params("x", labelrotation=30)
        axes.set_yticks(np.arange(len(levels)) + 0.5, [drawing.short(x) for x in levels])
        axes.set(ylabel=drawing.short(names[0]), xlabel=drawing.short(names[1]))
        axes.invert_yaxis()
    return figure


def _unit(table: pd.DataFrame) -> str:
    return KEY_RATIOS[table["model"].iloc[0]].axis


def _actual(axes: Axes, rows: pd.DataFrame, name: str, across: int, *also: pd.Series) -> None:
    """The scale holds what is `also` drawn."""
    actual_in_band(axes, with_band(rows), also=also)
    drawing.label_levels(axes, rows["level"].tolist(), name, across)


def _expected(axes: Axes, values: pd.Series, spec: str, colour: str, across: int) -> None:
    """A dash for each level, as they may have no order."""
    width = np.clip(400 / across / len(values), 3, 18)
    look: dict[str, Any] = {"ms": width, "mew": 1.5, "color": colour, "label": _in_legend(spec)}
    axes.plot(np.arange(len(values)), values, "_", **look)


def _in_legend(spec: object) -> str:
    """Matplotlib would leave out a name that begins with an underscore."""
    name = drawing.short(spec, 40)
    return " " * name.startswith("_") + name
