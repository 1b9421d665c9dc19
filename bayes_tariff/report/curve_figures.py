"""Figures of terms that are curves or surfaces, drawn from the priced key ratio's draws."""

import numpy as np
from matplotlib import colors, ticker
from matplotlib.figure import Figure

from bayes_tariff.model.draws import Draws
from bayes_tariff.model.terms import Term
from bayes_tariff.numerics.arrays import interval
from bayes_tariff.portfolio.variables import Variable
from bayes_tariff.report import drawing
from bayes_tariff.report.drawing import ACTUAL, POSTERIOR

_MOST_PANELS = 24


def of_number(term: Term, draws: Draws, level: float) -> Figure:
    """A slope, a power curve or an offset, over the fitted range and on to any trend's origin."""
    (variable,) = term.variables
    assert variable.span is not None
    ends = [*variable.span, *[0.0] * term.is_held]
    x = np.linspace(min(ends), max(ends), 100)
    shown, centre = variable.as_in_column(x), 0.0 if variable.is_offset else variable.typical
    logs, slope = np.outer(x - centre, draws.values[term.name][0]), draws.log_relativities(term)
    figure, (axes,) = drawing.panels(1, 1, 2.9)
    axes.fill_between(shown, *np.exp(interval(logs, level)), color=POSTERIOR, alpha=0.2, lw=0)
    label = "the offset" if variable.is_offset else "posterior, with its interval"
    axes.plot(shown, np.exp((x - centre) * slope), color=POSTERIOR, label=label)
    if term.is_held:
        fitted = variable.as_in_column(variable.span)
        axes.axvspan(*fitted, color=drawing.BARS, alpha=0.5, lw=0, zorder=0, label="fitted range")
        origin = variable.as_in_column(np.zeros(1)), np.exp(-centre * slope)
        axes.plot(*origin, "o", color=ACTUAL, label="origin")
    if variable.logged and shown[-1] > 30 * shown[0]:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:,.10g}")
    axes.set(xlabel=drawing.short(variable.source, 60), ylabel="relativity")
    drawing.ratio_axis(axes, room_below=False)
    drawing.legend(figure)
    return figure


def by_level(term: Term, draws: Draws, level: float) -> Figure:
    """Of a factor with many levels, those that depart most from the common curve."""
    x, factor = term.variables
    size = _placed(x)
    common = draws.values[x.name][:size]
    departures = draws.values[term.name].reshape(len(x.levels), len(factor.levels), -1)[:size]
    shown = np.sort(np.argsort(-departures.mean(axis=2).std(axis=0), kind="stable")[:_MOST_PANELS])
    across = min(len(shown), 4)
    figure, panels = drawing.panels(-(-len(shown) // across), across, 2.4, share=True)
    at = drawing.places(x)[:size]
    for axes, k in zip(panels, shown, strict=False):
        logs = common + departures[:, k]
        axes.fill_between(at, *np.exp(interval(logs, level)), color=POSTERIOR, alpha=0.2, lw=0)
        axes.plot(at, np.exp(logs.mean(axis=1)), color=POSTERIOR, label="own, with its interval")
        axes.plot(at, np.exp(common.mean(axis=1)), "--", lw=1, color=ACTUAL, label="common")
        axes.set_title(drawing.short(factor.levels[k]))
        axes.tick_params(labelbottom=True)
        axes.set_xlabel(drawing.short(x.name))
        if not drawing.is_to_scale(x):
            drawing.label_levels(axes, x.levels[:size], x.name, 2 * across)
    for axes in panels[len(shown) :]:
        axes.set_axis_off()
    drawing.ratio_axis(panels[0], room_below=False, others=panels[1 : len(shown)])
    for axes in panels[::across]:
        axes.set_ylabel("relativity")
    drawing.legend(figure)
    return figure


def surface(term: Term, draws: Draws) -> Figure:
    first, second = term.variables
    sizes = _placed(first), _placed(second)
    interaction = draws.log_relativities(term).reshape(len(first.levels), -1)[
        : sizes[0], : sizes[1]
    ]
    curves = [draws.as_fitted.values[x.name].mean(axis=1) for x in term.variables]
    whole = interaction + curves[0][: sizes[0], None] + curves[1][: sizes[1]]
    figure, panels = drawing.panels(1, 2, 4.2)
    for axes, title, logs in zip(
        panels, ("Relativity", "Interaction"), (whole, interaction), strict=True
    ):
        reach = max(np.abs(logs).max(), 0.01)
        scale = colors.LogNorm(np.exp(-reach), np.exp(reach))
        cells = axes.pcolormesh(*map(np.arange, sizes), np.exp(logs.T), norm=scale, cmap="RdBu_r")
        cells.set_rasterized(True)
        bar = figure.colorbar(
            cells, ticks=ticker.MaxNLocator(6), format="{x:.3g}", label="relativity"
        )
        bar.minorticks_off()
        drawing.label_levels(axes, first.levels[: sizes[0]], first.name, 4)
        rows = range(0, sizes[1], -(-sizes[1] // 10))
        axes.set_yticks(rows, [drawing.short(second.levels[k]) for k in rows])
        axes.set(title=title, ylabel=drawing.short(second.name))
    return figure


def _placed(variable: Variable) -> int:
    """How many levels it has, apart from a missing one."""
    assert variable.positions is not None
    return int(np.isfinite(variable.positions).sum())
