"""The tables and figures that every paper's page has."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayes_tariff as bt
from bayes_tariff.report import comparison_figures, drawing
from studies.markdown import Page
from studies.models import fitted
from studies.printed import KEYS, Printed, with_product

READING = """*Classical* is this package's own IRLS, *MAP* the mode of its PyMC model under flat
priors, and *posterior* comes with its 95% interval. `make reports` computes every figure but the
printed ones."""


def side_by_side(page: Page, source: Printed, figure: bool = True) -> pd.DataFrame:
    """The table, its status and its figure."""
    fit = fitted(source.spec)
    rows = source.beside(fit.table("coefficients")).join(source.scaled(_modes(fit)), on=KEYS)
    bases = fit.parameters().query("parameter == 'base_rate'")
    bases = bases.assign(factor="base_rate", level="", relativity=bases["estimate"])
    posterior = pd.concat([bases, fit.relativities()]).set_index(KEYS)
    posterior = source.scaled(np.log(posterior[["relativity", "lower", "upper"]]))
    rows = rows.join(posterior.rename(columns={"relativity": "posterior"}), on=KEYS)
    page.text(_status(source, rows))
    errors = ["printed_se", "classical_se"] * bool(rows.filter(like="printed_se").count().sum())
    numbers = ["printed", "classical", "map", "posterior", "lower", "upper", *errors]
    page.table(rows[KEYS[rows["model"].nunique() == 1 :] + numbers], 5 if len(rows) < 4 else 4)
    if figure:
        name = f"{source.table}_{source.spec}".lower().replace(" ", "_")
        page.figure(_dots(rows, source.on_link_scale), name, f"Table {source.table}, refitted")
    return rows


def _modes(fit: bt.Fit) -> pd.Series:
    found = fit.validation().set_index(["model", "parameter"])["map"]
    table = fit.table("coefficients")
    names = table["factor"] + ("[" + table["level"] + "]").replace("[]", "")
    modes = [found.get(key, 0.0) for key in zip(table["model"], names, strict=True)]
    return with_product(table.assign(map=modes).set_index(KEYS)["map"])


def _status(source: Printed, rows: pd.DataFrame) -> str:
    gaps, base = (rows["classical"] - rows["printed"]).abs(), rows["factor"] == "base_rate"
    if source.tolerance is None:
        return f"**Differs**, by up to {gaps[~base].max():.2g} in an effect."
    assert source.is_met(rows), rows
    if source.base_tolerance:
        return f"""**Reproduced**: effects within {source.tolerance:g} (the largest gap is
        {gaps[~base].max():.2g}), and the base within {source.base_tolerance:g}
        ({gaps[base].max():.2g})."""
    return f"**Reproduced** within {source.tolerance:g}: the largest gap is {gaps.max():.2g}."


def _dots(rows: pd.DataFrame, on_link_scale: bool) -> Figure:
    rows = rows[(rows["factor"] != "base_rate") & (rows["model"] == rows["model"].iloc[-1])]
    figure, (axes,) = drawing.panels(1, 1, 3.4)
    x = np.arange(len(rows))
    axes.vlines(x, rows["lower"], rows["upper"], color=drawing.POSTERIOR)
    axes.plot(x, rows["posterior"], "o", color=drawing.POSTERIOR, label="posterior, with 95%")
    axes.plot(x + 0.2, rows["classical"], "D", color=drawing.CLASSICAL, ms=4, label="classical")
    axes.plot(x - 0.2, rows["printed"], "x", color=drawing.ACTUAL, label="printed")
    axes.axhline(0 if on_link_scale else 1, color=drawing.BARS, zorder=0)
    axes.set_ylabel("effect on the log scale" if on_link_scale else "relativity")
    if not on_link_scale:
        drawing.ratio_axis(axes)
    drawing.label_levels(axes, (rows["factor"] + " " + rows["level"]).tolist(), "factor and level")
    drawing.legend(figure)
    return figure


def intervals(tables: Mapping[str, pd.DataFrame], label: str, centre: str = "relativity") -> Figure:
    """Several models' intervals for the same levels."""
    figure, (axes,) = drawing.panels(1, 1, 3.4)
    for i, (name, rows) in enumerate(tables.items()):
        x = np.arange(len(rows)) + 0.18 * (i - (len(tables) - 1) / 2)
        axes.vlines(x, rows["lower"], rows["upper"], color=drawing.SERIES[i])
        axes.plot(x, rows[centre], "o", color=drawing.SERIES[i], label=name)
    axes.set_ylabel(label)
    drawing.ratio_axis(axes)
    drawing.label_levels(axes, list(rows.index), "level")
    drawing.legend(figure)
    return figure


def comparison(page: Page, found: bt.Comparison, model: str) -> pd.DataFrame:
    rows = found.table().query("model == @model")
    page.text(
        f"By PSIS-LOO and {found.summary()['folds']}. Differences are paired, against the best."
    )
    page.bullets([x for x in found.summary()["verdicts"] if "nothing to rank" not in x])
    shown = rows[["spec", "elpd_loo", "p_loo", "high_pareto_k"]].copy()
    for name, title in {"loo": "LOO", "kfold": "k-fold", "deviance": "deviance"}.items():
        shown[f"{title} difference"] = _plus_minus(rows, f"{name}_diff", 1)
    shown["Gini"], shown["Gini difference"] = (
        _plus_minus(rows, x, 3) for x in ("gini", "gini_diff")
    )
    page.table(shown)
    page.figure(comparison_figures.differences(rows), "comparison", "Differences in elpd")
    if troubles := [str(x) for x in found.notes if x.kind in ("diagnostics", "map_check")]:
        page.bullets(troubles)
    return rows.set_index("spec")


def _plus_minus(rows: pd.DataFrame, name: str, digits: int) -> list[str]:
    pairs = zip(rows[name], rows[f"se_{name}"], strict=True)
    return [f"{x:,.{digits}f} ± {se:,.{digits}f}" if se else "" for x, se in pairs]


def lead(found: bt.Comparison, model: str, first: str, second: str) -> str:
    """How far the first is ahead of the second in elpd."""
    rows, parts = found.table("pointwise").query("model == @model").set_index("spec"), []
    for column, name in (("elpd_loo", "LOO"), ("elpd_kfold", "k-fold")):
        gaps = rows.loc[first, column].to_numpy() - rows.loc[second, column].to_numpy()
        parts.append(f"{gaps.sum():+.1f} ± {gaps.std() * len(gaps) ** 0.5:.1f} by {name}")
    return " and ".join(parts)
