"""The report on the selection, with its figures.

It shows what each rule costs, the selected rates against the indicated, and any territories.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from bayes_tariff.model.terms import Term
from bayes_tariff.notes import amount, some
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.report import drawing, importance, page
from bayes_tariff.report.cells import signed
from bayes_tariff.report.drawing import CURRENT, FLAGGED, MOST_LABELS, POSTERIOR
from bayes_tariff.report.factor_figures import (
    is_ranked,
    joined_levels,
    label_foot,
    places_of,
    relativity_axis,
)
from bayes_tariff.report.page import Block
from bayes_tariff.report.results import PerilResult
from bayes_tariff.spec.tables import Tariff

_GAINS_BACK = " The last groups also have what is won back by regrouping all of them together."
_MOST_LISTED = 12  # of a group's levels
_MOST_IN_LEGEND = 16  # territories


def rules(settings: Tariff) -> list[str]:
    sentences = [
        f"{name} has the fewest rates that the posterior supports."
        if most == "auto"
        else f"{name} has at most {most} rate{'s' * (most != 1)}."
        for name, most in settings.groups.items()
    ]
    if settings.max_change is not None:
        limit = f"No relativity moves by over {100 * settings.max_change:g}% from today's"
        sentences.insert(0, f"{limit}, and each moves only towards the indicated one.")
    if settings.round:
        sentences.append(
            f"Rates are multiples of {settings.round:g}. A slope may have more decimals."
        )
    if settings.own_groups:
        sentences.append(f"Each peril has groups of its own for {some(settings.own_groups, 12)}.")
    if settings.overrides:
        sentences.append("The overrides then take the place of some rates.")
    sentences += charges(settings)
    if (change := settings.overall_change) is not None:
        sentences.append(f"Last, the base rate is set for an overall change of {signed(change)}.")
    return sentences


def charges(settings: Tariff) -> list[str]:
    sentences = []
    if settings.min_premium:
        sentences.append(
            f"A policy pays at least {amount(settings.min_premium)} for one unit of exposure"
            + ", unless the limit on its rise holds it lower" * bool(settings.premium_change)
            + ". The base rate is lowered by what that brings in."
        )
    if settings.fee:
        sentences.append(
            f"A fee of {amount(settings.fee)} for one unit of exposure is added on top."
        )
    return sentences


def costs(table: pd.DataFrame, settings: Tariff) -> Iterator[Block]:
    yield page.section("Selected rates")
    yield page.text(
        "The model gives the indicated rates. The selected ones are the nearest table, in expected "
        "deviance over the portfolio, that has the same total and meets these rules:"
    )
    yield page.bullets(rules(settings))
    if len(table) < 2:  # no rule has changed a relativity
        return
    yield page.picture(
        costs_figure(table),
        "Each rule is added to those above it. Lift is the indicated table's gain in deviance over "
        "a flat rate. Cross-subsidy is the share of all premium that some policies pay above what "
        f"is indicated for them, and others below.{_GAINS_BACK * (len(settings.groups) > 1)}",
    )
    yield page.table(table, "The table after each rule, with its number of different rates")


def of_peril(peril: PerilResult) -> Iterator[Block]:
    if "selection" not in peril.tables:
        return
    settings, table = peril.spec.tariff, peril.tables["selection"]
    if not peril.name:
        yield from costs(peril.tables["rule_costs"], settings)
    elif settings.shapes_rates or "overrides" in peril.tables:
        yield page.section("Selected rates")
        yield page.table(peril.tables["rule_costs"], "This peril's table after each rule")
    if not settings.shapes_rates:
        table = table[table["factor"].isin(peril.tables.get("overrides", table[:0])["factor"])]
    for term in importance.in_order(peril.rated.terms, importance.of_peril(peril)):
        if len(rows := table[table["factor"] == term.name].drop(columns="factor")):
            yield from _factor(term, rows, settings)


def _listed(levels: pd.Series) -> str:
    return some(levels.tolist(), _MOST_LISTED)


def _factor(term: Term, rows: pd.DataFrame, settings: Tariff) -> Iterator[Block]:
    is_grouped = (rows["group"] != "").any()
    if term.factors:
        figure, caption = against_indicated(term, rows, settings.max_change)
        yield page.picture(figure, f"Selected against indicated, for {term.name}.{caption}")
    if is_grouped and (points := term.variables[0].coordinates) is not None:
        figure = territories(points, term.variables[0].neighbours, rows)
        yield page.picture(figure, "Each dot is a region. Lines join neighbours in one territory.")
    if is_grouped:
        groups = rows.groupby("group", sort=False).agg(
            levels=("level", "size") if term.effect.ordered else ("level", _listed),
            exposure=("exposure", "sum"),
            rate=("rate", "first"),
            lowest_indicated=("indicated", "min"),
            highest_indicated=("indicated", "max"),
        )
        if groups.index.str.isdigit().all():
            groups = groups.sort_index(key=lambda names: names.astype(int))
        yield page.table(groups.reset_index(), f"The groups of {term.name}")
    shown = rows if is_grouped else rows.drop(columns="group")
    yield page.table(
        shown, f"Selected and indicated rates of {term.name}", folded=bool(term.factors)
    )


def costs_figure(table: pd.DataFrame) -> Figure:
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
