"""The report on a search, with its figures. Error bars span two standard errors each way."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_tariff.report import drawing, page
from bayes_tariff.report.drawing import ACTUAL, BARS, POSTERIOR
from bayes_tariff.report.meanings import meanings
from bayes_tariff.report.page import Block
from bayes_tariff.search.formulas import Model
from bayes_tariff.search.outcome import Outcome
from bayes_tariff.search.stepwise import TAKEN
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import priced_of

_GAINS = ["test_rows", "flat_deviance", "start_deviance", "deviance", "gain", "se_gain", "gini"]
_OF_GAINS = {"deviance": "Suggested", "gain": "Gain over the start", "gini": "Gini, suggested"}
_DIGITS = {"gain": 2, "se_gain": 2, "evidence": 1, "evidence_needed": 1}
_MOST_ROWS, _MOST_COLUMNS = 25, 14  # of cells that have room for their numbers
_METHOD = (
    "Each step was picked on the training rows, and then scored on the validation rows. Its gain "
    "is the fall in their deviance. Its evidence is its gain in log marginal likelihood on the "
    "training rows, plus its gain in log-likelihood on the validation rows. A term comes in if its "
    "gain is above 0, and its evidence is more than chance would give the best of so many "
    "candidates. An interaction's evidence is only what it adds to its two factors. A term goes if "
    "it has less evidence than 2.",
    "The validation rows helped to decide which steps were kept, so the gains of those steps are "
    "somewhat too high. The test rows chose no term: quote their gain.",
    "All figures here come from classical fits to part of the rows. Run fit on spec.toml for the "
    "tariff and its intervals. A search finds what predicts. Whether a factor may be charged for, "
    "and is known when a policy is priced, is for you to judge.",
)


def suggestion_page(outcome: Outcome, tables: dict[str, pd.DataFrame]) -> str:
    subtitle = f"Seed {outcome.seed}. {outcome.split}"
    return page.html("Suggested tariff", subtitle, _blocks(outcome, tables))


def _blocks(outcome: Outcome, tables: dict[str, pd.DataFrame]) -> Iterator[Block]:
    gains = tables["gains"].assign(verdict=outcome.verdicts)
    tables = tables | {"gains": gains}
    is_priced = gains["model"] == priced_of(outcome.spec)
    yield page.section("Findings")
    yield page.bullets(gains["verdict"][is_priced | (not outcome.spec.perils)])
    yield page.warnings(outcome.notes)
    shown = gains[[*gains.loc[:, :"model"], *_GAINS]]
    yield page.table(shown, "Deviance of the test rows: lower is better", headings=_OF_GAINS)
    yield from page.how_to_read(meanings("suggestion"))
    for model in outcome.findings:
        yield from _model(model, {name: _of(model, table) for name, table in tables.items()})
    yield page.section("Notes")
    yield from map(page.text, _METHOD)
    yield page.bullets(note for note in outcome.notes if not note.warning)


def _of(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    is_of_model = (table["model"] == model.name) & (table.get("peril", "") == model.peril)
    return table[is_of_model].drop(columns=["peril", "model"], errors="ignore")


def _model(model: Model, tables: dict[str, pd.DataFrame]) -> Iterator[Block]:
    title, steps = KEY_RATIOS[model.name].title, tables["steps"]
    yield page.section(f"{title}: {model.peril}" if model.peril else title)
    verdict, formula = tables["gains"][["verdict", "formula"]].iloc[0]
    yield page.bullets([verdict, f"The formula is {formula}"])
    taken, misses = steps[steps["result"] == TAKEN], steps[steps["result"] != TAKEN]
    if len(taken):
        caption = "The path. Bars span two standard errors each way."
        yield page.picture(path(taken), caption)
    yield page.table(_readable(taken.drop(columns="result")), "The steps")
    yield page.table(_readable(misses), "Near misses: tried, and not taken")
    if len(tables["importance"]):
        caption = (
            "What the test rows lose when a factor is shuffled among them, with its "
            "interactions. Bars span two standard errors each way."
        )
        yield page.picture(importance(tables["importance"]), caption)
    if "interactions" in tables:
        caption = "The rate beyond what each factor gives alone. Grey cells have no policies."
        for _, cells in tables["interactions"].groupby(["factor", "second_factor"], sort=False):
            yield page.picture(interaction(cells), caption)


def _readable(steps: pd.DataFrame) -> pd.DataFrame:
    steps = steps.assign(replaces=steps["replaces"].where(steps["replaces"] != ""))
    return steps.round(_DIGITS)


def path(steps: pd.DataFrame) -> Figure:
    """The first steps often gain a hundred times what the last do, so their scale is bent."""
    figure, (total, each) = drawing.panels(1, 2, 1.2 + 0.28 * len(steps), share=True)
    names = steps["step"].astype(str) + ". " + steps["action"] + " " + steps["term"]
    y = _name_rows(total, names, "step")
    total.barh(y, steps["gain"], 0.6, steps["gain"].cumsum() - steps["gain"], color=POSTERIOR)
    total.use_sticky_edges = False
    total.set(title="All the steps so far", xlabel="fall in the validation rows' deviance")
    each.errorbar(steps["gain"], y, xerr=2 * steps["se_gain"], fmt="o", ms=4, color=POSTERIOR)
    each.axvline(0, color="grey", linewidth=0.6)
    each.set(title="Each step", xlabel="its gain")
    if steps["gain"].max() > 20 * (typical := steps["se_gain"].median()) > 0:
        each.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(typical)))
        each.xaxis.set_major_formatter("{x:,.10g}")
        each.set_xlabel("its gain, on a log scale away from 0")
    return figure


def importance(table: pd.DataFrame) -> Figure:
    figure, (axes,) = drawing.panels(1, 1, 1.1 + 0.28 * len(table))
    y = _name_rows(axes, table["factor"], "factor")
    errors = {"xerr": 2 * table["se_importance"], "ecolor": ACTUAL, "error_kw": {"linewidth": 0.8}}
    axes.barh(y, table["importance"], 0.6, color=POSTERIOR, **errors)
    axes.set(title="Importance", xlabel="rise in the test rows' deviance")
    return figure


def interaction(cells: pd.DataFrame) -> Figure:
    """The factor with more levels runs down the side, unless there are very many."""
    levels = [cells[key].unique().tolist() for key in ("level", "second_level")]
    names = [cells[key].iloc[0] for key in ("factor", "second_factor")]
    rates = cells["relativity"].to_numpy().reshape(len(levels[0]), -1)
    if (len(levels[0]) < len(levels[1])) == (max(rates.shape) <= _MOST_ROWS):
        levels, names, rates = levels[::-1], names[::-1], rates.T
    figure, (axes,) = drawing.panels(1, 1, 1.5 + 0.24 * max(len(rates), 4))
    reach = max(np.nanmax(np.abs(np.log(rates))), 0.01)
    scale = colors.LogNorm(np.exp(-reach), np.exp(reach))
    palette = colormaps["RdBu_r"].with_extremes(bad=BARS)
    mesh = axes.pcolormesh(*map(np.arange, rates.shape[::-1]), rates, norm=scale, cmap=palette)
    ticks = np.exp(np.linspace(-reach, reach, 5))
    bar = figure.colorbar(mesh, ticks=ticks, format="{x:.2f}", label="relativity")
    bar.minorticks_off()
    if np.less_equal(rates.shape, (_MOST_ROWS, _MOST_COLUMNS)).all():
        for row, column in np.argwhere(np.isfinite(rates)):
            ink = "white" if abs(np.log(rate := rates[row, column])) > 0.6 * reach else ACTUAL
            axes.text(column, row, f"{rate:.2f}", ha="center", va="center", color=ink, size=8)
    drawing.label_levels(axes, levels[1], names[1])
    axes.set_yticks(range(len(rates)), map(drawing.short, levels[0]))
    axes.set(ylabel=drawing.short(names[0], 40))
    axes.set_title(" with ".join(drawing.short(name, 40) for name in names))
    axes.set(xlim=(-0.5, rates.shape[1] - 0.5), ylim=(len(rates) - 0.5, -0.5))
    return figure


def _name_rows(axes: Axes, names: pd.Series, what: str) -> np.ndarray:
    axes.set_ylabel(what)
    y = -np.arange(len(names))
    axes.set_yticks(y, [drawing.short(name, 56) for name in names])
    axes.set_ylim(y[-1] - 0.6, 0.6)
    return y
