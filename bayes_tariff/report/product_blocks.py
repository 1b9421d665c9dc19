"""The report's sections on the whole product: the perils' sum, and each factor across them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_tariff.fitting.exhibits.importance import factors_in
from bayes_tariff.io.labels import MISSING
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import some
from bayes_tariff.report import drawing, importance, page, portfolio_figures, selection_blocks
from bayes_tariff.report.drawing import ACTUAL, CURRENT, MOST_LABELS, POSTERIOR
from bayes_tariff.report.factor_figures import relativity_axis
from bayes_tariff.report.page import Block
from bayes_tariff.report.peril_blocks import UNDERSTATED, total_blocks
from bayes_tariff.report.results import Result
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import TOTAL


def overview(result: Result) -> Block:
    """Each factor's typical change, in all and in each peril."""
    whole, controls = importance.of_product(result), importance.controls_of(result.perils.values())
    shares = importance.premium_shares(result)
    headings = {f"{k}": f"{name} ({share:.0%})" for k, (name, share) in enumerate(shares.items())}
    perils = {
        k: importance.of_peril(result.perils[x])
        for k, x in zip(headings, shares.index, strict=True)
    }
    table = pd.DataFrame({"all perils": whole} | perils).loc[whole.index]
    names = [f"{factor} (control)" if factor in controls else factor for factor in whole.index]
    terms = [term for term, _ in _terms(result)]
    links = [
        next(((TOTAL, t.name) for t in terms if x in factors_in(t)), None) for x in whole.index
    ]
    return page.table(
        table.set_axis(names).reset_index(names="factor"),
        "The factors, in order of importance, with their typical change in each peril. Beside a "
        "peril's name is its weight in the first column: its share of the perils' premiums",
        headings=headings,
        links=links,
        bars=list(table),
    )


def sections(result: Result) -> Iterator[Block]:
    whole, priced = result.whole, result.indicated.key_ratio
    premiums = result.tables["premiums"]
    yield page.section("The whole product")
    yield page.text(
        "A policy's premium is the sum over the perils for which it has cover. The expected amount "
        "is the tariff's: with large losses, and with any trend at its origin. The new premium "
        "adds the other loadings. Any minimum premium and fee are in the total alone. A peril's "
        "exposure is that of the policies with its cover."
    )
    premiums = premiums.set_index("peril").loc[[*importance.premium_shares(result).index, TOTAL]]
    premiums = premiums.reset_index()
    headings = {"current": "Current premium", "premium": "New premium"}
    yield page.table(premiums, "Each peril, and their sum", headings=headings)
    figure = _premiums(premiums[premiums["peril"] != TOTAL], KEY_RATIOS[priced].amount)
    yield page.picture(figure, "The interval is that of the expected amount, not of the actual.")
    if "premium_changes" in whole:
        figure = portfolio_figures.premium_changes(whole["premium_changes"])
        yield page.picture(figure, "How the whole premium would change, over the rows.")
    remarks = ["The perils are taken as independent. Accidents that hit several would widen it."]
    loaded = {x: peril for x, peril in result.perils.items() if not (peril.tail or peril.layer)}
    if capped := [x for x, peril in loaded.items() if peril.cap]:
        remarks.append(f"For {some(capped, 12)}: {UNDERSTATED}")
    if "reconciliation" in whole:
        yield page.table(whole["reconciliation"], "From the ledger to what is fitted, in all")
    yield from _factors(result)
    if result.spec.tariff.selects:
        yield page.section("The filed table")
        yield page.table(result.short_rates(), "The rates of every peril, with any minimum and fee")
    if "rule_costs" in whole:
        yield from selection_blocks.costs(whole["rule_costs"], result.spec.tariff)
    yield from total_blocks(whole["total"], list(result.perils.values()), remarks)


def _terms(result: Result) -> list[tuple[Term, list[str]]]:
    """Each term in order of importance, with the perils that have it. An offset is known."""
    by_name: dict[str, dict[str, Term]] = {}
    for name in importance.premium_shares(result).index:
        for term in (term for term in result.perils[name].priced.terms if not term.is_offset):
            by_name.setdefault(term.name, {})[name] = term
    fullest = (max(by_peril.values(), key=lambda term: term.size) for by_peril in by_name.values())
    terms = importance.in_order(fullest, importance.of_product(result))
    return [(term, list(by_name[term.name])) for term in terms]


def _factors(result: Result) -> Iterator[Block]:
    yield page.section("Factors across perils")
    table = result.tables["relativities"]
    table = table[table["model"] == result.indicated.key_ratio].set_index("peril")
    for term, perils in _terms(result):
        rows = table[table["factor"] == term.name].loc[perils].reset_index()
        yield page.subsection(term.name + " (control)" * term.is_control, (TOTAL, term.name))
        if not term.effect.on_grid:
            figure, remark = across(term, rows)
            yield page.picture(figure, f"Relativities with their intervals.{remark}")
        side_by_side = rows.pivot(index="level", columns="peril", values="relativity")
        side_by_side = side_by_side.loc[_levels(term, rows), perils]
        headings = {f"{k}": name for k, name in enumerate(perils)}
        side_by_side = side_by_side.set_axis(list(headings), axis=1).reset_index()
        caption = f"Relativities for {term.name}, by peril"
        yield page.table(side_by_side, caption, folded=True, headings=headings)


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
    for axes, (peril, peril_rows) in zip(panels, perils, strict=False):
        peril_rows = peril_rows.set_index("level").reindex(levels)
        curve = (
            (peril_rows.index != MISSING) & term.effect.ordered & peril_rows["relativity"].notna()
        )
        line, dots = peril_rows[curve], peril_rows[~curve]
        axes.fill_between(x[curve], line["lower"], line["upper"], color=POSTERIOR, alpha=0.2, lw=0)
        axes.plot(x[curve], line["relativity"], color=POSTERIOR)
        axes.vlines(x[~curve], dots["lower"], dots["upper"], color=POSTERIOR, linewidth=2)
        axes.plot(x[~curve], dots["relativity"], "o", ms=4, color=POSTERIOR)
        axes.axhline(1, color="grey", linewidth=0.6, zorder=1)
        axes.set_title(drawing.short(peril))
        axes.set_xlabel(drawing.short(term.name, 40))
        if not to_scale:
            drawing.label_levels(axes, levels, term.name if term.factors else "peril", wide)
    for axes in panels[len(perils) :]:
        axes.set_axis_off()
    drawing.ratio_axis(panels[0], room_below=False, others=panels[1 : len(perils)])
    for axes in panels[::wide]:
        axes.set_ylabel(relativity_axis(term))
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
    axes.set(xlabel=what, ylabel="peril")
    axes.xaxis.set_major_formatter("{x:,.10g}")
    drawing.legend(figure)
    return figure
