"""The report on new experience against a fit, with its figures."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_tariff.kinds import Kind
from bayes_tariff.monitoring.breakdowns import IN_RANGES, TOTAL
from bayes_tariff.monitoring.flags import FALSE_ALARM, OF_LARGE_CLAIMS
from bayes_tariff.monitoring.review import PerilReview, Review
from bayes_tariff.report import drawing, importance, page
from bayes_tariff.report.chance_figures import actual_in_band, over_expected
from bayes_tariff.report.drawing import ACTUAL, FLAGGED, MOST_LABELS, POSTERIOR
from bayes_tariff.report.meanings import meanings
from bayes_tariff.report.monitor_headlines import TITLES, headlines, moved
from bayes_tariff.report.page import Block
from bayes_tariff.spec.key_ratios import KEY_RATIOS

_MOST_ROWS = 300  # of one factor's table; monitor.csv has them all
_MOST_IN_ORDER = 120  # levels in the figure of an ordered factor
_HIGHEST = 3.0  # of actual over expected, beyond which its axis is logarithmic


def monitor_page(review: Review) -> str:
    fit = review.fit
    subtitle = (
        f"Against the tariff for {fit.source}, whose data fingerprint is "
        f"{fit.fingerprint[:16]}. Intervals are {100 * fit.interval:g}%, equal-tailed."
    )
    return page.html(f"Monitoring {review.source}", subtitle, _blocks(review))


def _blocks(review: Review) -> Iterator[Block]:
    table = _with_ratios(review.tables["monitor"])
    totals, levels = table[table["factor"] == TOTAL], table[table["factor"] != TOTAL]
    notes = [
        replace(x, warning=x.warning or (not review.is_developed and x.kind == Kind.DEVELOPMENT))
        for x in review.notes
    ]
    yield page.section("Findings")
    yield page.bullets(headlines(review))
    yield page.warnings(notes)
    yield from page.how_to_read(meanings("monitoring", review.fit.interval))
    yield page.section("Totals and flags")
    yield page.picture(
        _totals_figure(totals),
        "The bar is where the total should fall if nothing has changed. It holds both chance and "
        "what the fit does not know. Severity is judged on the claims that there were.",
    )
    yield page.table(totals.drop(columns=["factor", "level"]), "Each model's total")
    yield page.table(levels[levels["flag"] != ""], "The levels that are flagged")
    yield page.text(
        "Some levels lie outside their intervals by chance, so that alone is no finding. A "
        "level is flagged only if it departs from the other levels of its factor by much more: if "
        "nothing has changed, the chance of any flag in this report is at most "
        f"{FALSE_ALARM + OF_LARGE_CLAIMS:.0%}. "
        "A few very large claims raise no flag, nor does a misfit that the fitted data had too."
    )
    for name, tables in review.perils.items():
        peril = review.fitted[name]
        order = [
            x.name for x in importance.in_order(peril.priced.terms, importance.of_peril(peril))
        ]
        blocks = _sections(tables, order, review.in_order)
        if not name:
            yield from blocks
        else:
            yield page.section(f"Peril: {name}")
            yield from page.folded(blocks, f"The mix of business and each factor, for {name}")
    yield page.section("Notes on the data")
    notes = [note for note in notes if not note.warning]
    yield page.bullets(notes or ["No row was left out or changed."])


def _with_ratios(table: pd.DataFrame) -> pd.DataFrame:
    ratios = table.drop(columns="flag")
    ratios.insert(
        list(ratios).index("upper") + 1, "actual_to_expected", table["actual"] / table["expected"]
    )
    return ratios.assign(flag=table["flag"])


def _sections(tables: PerilReview, order: list[str], in_order: set[str]) -> Iterator[Block]:
    """The factors with a flag come first, and each kind in the `order` of importance."""
    table, mix = _with_ratios(tables.monitor), tables.mix
    yield page.section("Mix of business")
    yield page.text(
        "The expected amounts allow for the mix, so a shift in it raises no flag. But business "
        "that grows in one level may be priced too low there."
    )
    caption = "The share of the exposure that has moved, and the level that moved most"
    yield page.table(moved(mix), caption)
    yield page.section("New levels")
    if len(new := tables.new_levels):
        yield page.table(
            new[:_MOST_ROWS], "Levels that the fit has not seen. new_levels.csv has all"
        )
    else:
        yield page.text("There is none.")
    factors = dict(list(table[table["factor"] != TOTAL].groupby("factor", sort=False)))
    is_quiet = {factor: (rows["flag"] == "").all() for factor, rows in factors.items()}
    places = {x: place for place, name in enumerate(order) for x in (name, name + IN_RANGES)}
    if factors:
        yield page.section("Rating factors")
    for factor in sorted(factors, key=lambda x: (is_quiet[x], places.get(x, len(order)))):
        rows = factors[factor]
        if is_quiet[factor] and factor + IN_RANGES in factors:
            continue
        yield page.subsection(factor)
        shares = mix[mix["factor"] == factor]
        figure, remark = by_level(rows, shares, factor, factor in in_order)
        yield page.picture(figure, f"Actual over expected by {factor}, and the mix.{remark}")
        largest = rows.sort_values(["flag", "exposure"], ascending=False, kind="stable")[
            :_MOST_ROWS
        ]
        caption = f"By {factor}" + ": the largest levels" * (len(rows) > _MOST_ROWS)
        yield page.table(largest.sort_index().drop(columns="factor"), caption, folded=True)


def _totals_figure(table: pd.DataFrame) -> Figure:
    figure, (axes,) = drawing.panels(1, 1, 1.3 + 0.28 * len(table))
    y, ratio, flagged = -np.arange(len(table)), table["actual_to_expected"], table["flag"] != ""
    ends = (table[end] / table["expected"] for end in ("lower", "upper"))
    axes.hlines(y, *ends, color=POSTERIOR, alpha=0.3, linewidth=9, label="predictive interval")
    axes.plot(ratio[~flagged], y[~flagged], "o", color=ACTUAL, label="actual")
    if flagged.any():
        axes.plot(ratio[flagged], y[flagged], "D", color=FLAGGED, label="actual, flagged")
    axes.axvline(1, color=POSTERIOR, linewidth=0.8)
    titles = table["model"].map(TITLES)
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
