"""The report's sections on the whole product: the perils' sum, and each factor across them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_tariff.design.terms import Term
from bayes_tariff.reading.labels import MISSING
from bayes_tariff.report import drawing, page, portfolio_figures, selection_blocks
from bayes_tariff.report.drawing import ACTUAL, CURRENT, MOST_LABELS, POSTERIOR
from bayes_tariff.report.page import Block
from bayes_tariff.report.peril_blocks import total_blocks
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import TOTAL
from bayes_tariff.tariff.result import Result


def sections(result: Result) -> Iterator[Block]:
    whole, priced = result.whole, result.summary["priced"]
    premiums = result.tables["premiums"]
    yield page.section("The whole product")
    yield page.text(
        "A policy's premium is the sum over the perils for which it has cover. The expected amount "
        "is the tariff's: with large losses, and with any trend at its origin. The premium also "
        "has the other loadings, and that of the total any minimum and fee. Exposure is that with "
        "the cover."
    )
    yield page.table(premiums, "Each peril, and their sum")
    figure = _premiums(premiums[premiums["peril"] != TOTAL], KEY_RATIOS[priced].amount)
    yield page.picture(figure, "The interval is that of the expected amount, not of the actual.")
    if "premium_changes" in whole:
        figure = portfolio_figures.premium_changes(whole["premium_changes"])
        yield page.picture(figure, "How the whole premium would change, over the rows.")
    remarks = ["The perils are taken as independent. Accidents that hit several would widen it."]
    yield from page.nested(
        total_blocks(whole["total"], list(result.perils.values()), remarks), "All perils"
    )
    if "reconciliation" in whole:
        yield page.table(whole["reconciliation"], "From the ledger to what is fitted, in all")
    if "rule_costs" in whole:
        yield from selection_blocks.costs(whole["rule_costs"], result.spec.tariff)
    yield from _factors(result)


def _factors(result: Result) -> Iterator[Block]:
    yield page.section("Factors across perils")
    terms: dict[str, dict[str, Term]] = {}
    for name, peril in result.perils.items():
        for term in (term for term in peril.priced.terms if not term.is_offset):
            terms.setdefault(term.name, {})[name] = term
    table = result.tables["relativities"]
    table = table[table["model"] == result.summary["priced"]]
    for name, own in sorted(terms.items(), key=lambda x: any(t.is_control for t in x[1].values())):
        term, rows = max(own.values(), key=lambda term: term.size), table[table["factor"] == name]
        yield Block("subsection", name + " (control)" * term.is_control)
        if not term.effect.on_grid:
            figure, remark = across(term, rows)
            yield page.picture(figure, f"Relativities with their intervals.{remark}")
        side_by_side = rows.pivot(index="level", columns="peril", values="relativity")
        side_by_side = side_by_side.loc[_levels(term, rows), list(own)]
        side_by_side = side_by_side.reset_index(allow_duplicates=True)
        yield page.table(side_by_side, f"Relativities for {name}, by peril", folded=True)


def _levels(term: Term, rows: pd.DataFrame) -> list[str]:
    return list(dict.fromkeys([*term.labels, *rows["level"]]))


def across(term: Term, rows: pd.DataFrame) -> tuple[Figure, str]:
    """A panel for each peril, on one scale."""
    levels, remark, variable = _levels(term, rows), "", term.variables[0]
    if len(levels) > MOST_LABELS and not term.effect.ordered:
        exposure = rows.groupby("level")["exposure"].max()[levels].to_numpy()
        levels = [levels[k] for k in np.sort(np.argsort(-exposure, kind="stable")[:12])]
        remark = f" These are the {len(levels)} levels with most exposure."
    if not term.factors:  # one slope for each peril
        rows, levels = rows.assign(level=rows["peril"], peril=""), rows["peril"].tolist()
    to_scale = term.effect.ordered and drawing.is_to_scale(variable) and levels == term.labels
    x = drawing.places(variable) if to_scale else np.arange(len(levels))
    perils = rows.groupby("peril", sort=False)
    fit_three = (len(levels) <= 12 or term.effect.ordered) and len(perils) != 4
    wide = min(len(perils), 3 if fit_three else 2)
    figure, panels = drawing.panels(-(-len(perils) // wide), wide, 2.5, share=True)
    for axes, (peril, own) in zip(panels, perils, strict=False):
        own = own.set_index("level").reindex(levels)
        curve = (own.index != MISSING) & term.effect.ordered & own["relativity"].notna()
        line, dots = own[curve], own[~curve]
        axes.fill_between(x[curve], line["lower"], line["upper"], color=POSTERIOR, alpha=0.2, lw=0)
        axes.plot(x[curve], line["relativity"], color=POSTERIOR)
        axes.vlines(x[~curve], dots["lower"], dots["upper"], color=POSTERIOR, linewidth=2)
        axes.plot(x[~curve], dots["relativity"], "o", ms=4, color=POSTERIOR)
        axes.axhline(1, color="grey", linewidth=0.6, zorder=1)
        axes.set_title(drawing.short(peril))
        if not to_scale:
            drawing.label_levels(axes, levels, wide)
    for axes in panels[len(perils) :]:
        axes.set_axis_off()
    drawing.ratio_axis(panels[0], room_below=False, others=panels[1 : len(perils)])
    panels[0].set_ylabel("relativity per unit" if term.numerics else "relativity")
    return figure, remark


def _premiums(table: pd.DataFrame, what: str) -> Figure:
    figure, (axes,) = drawing.panels(1, 1, 1.3 + 0.35 * len(table))
    y = -np.arange(len(table))
    axes.barh(y, table["premium"], 0.6, color=drawing.BARS, label="premium")
    axes.hlines(y, table["lower"], table["upper"], color=POSTERIOR, linewidth=3, label="expected")
    axes.plot(table["actual"], y, "|", ms=14, color=ACTUAL, label="actual")
    if table["current"].notna().any():
        axes.plot(table["current"], y, "D", ms=5, color=CURRENT, label="current premium")
    axes.set_yticks(y, [drawing.short(name) for name in table["peril"]])
    axes.set_xlabel(what)
    axes.xaxis.set_major_formatter("{x:,.10g}")
    drawing.legend(figure)
    return figure
