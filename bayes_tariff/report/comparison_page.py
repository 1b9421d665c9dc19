"""The report on a comparison."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pandas as pd

from bayes_tariff.report import comparison_figures as figures
from bayes_tariff.report import page
from bayes_tariff.report.page import Block
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import TOTAL

if TYPE_CHECKING:
    from bayes_tariff.evaluation.comparison import Outcome

_SCORES = {
    "PSIS-LOO: higher is better, and weight is the stacking weight": (
        "elpd_loo se_loo loo_diff se_loo_diff p_loo high_pareto_k weight"
    ),
    "Held-out log density and Gini: higher is better": (
        "elpd_kfold se_kfold kfold_diff se_kfold_diff gini se_gini gini_diff se_gini_diff"
    ),
    "Held-out deviance and mean squared error: lower is better": (
        "cv_deviance deviance_diff se_deviance_diff cv_mse mse_diff se_mse_diff cv_mse_burman"
    ),
    "The classical fits on the same folds": (
        "classical_elpd_kfold classical_cv_deviance classical_cv_mse"
    ),
}


def comparison_page(outcome: "Outcome") -> str:
    subtitle = f"On policies, by PSIS-LOO and {outcome.folds}. Seed {outcome.seed}."
    return page.html("Model comparison", subtitle, _blocks(outcome))


def _blocks(outcome: "Outcome") -> Iterator[Block]:
    yield page.bullets(outcome.verdicts)
    yield page.warnings(outcome.notes)
    for group in outcome.tables["comparison"]["group"].unique():
        rows = {name: table[table["group"] == group] for name, table in outcome.tables.items()}
        yield from _group({name: table for name, table in rows.items() if len(table)})
    yield page.section("Notes")
    yield page.text(
        "elpd is the expected log density of a policy that the fit has not seen, summed over "
        "policies. Differences are paired, and taken against the best by LOO. One counts as more "
        "than noise when it is above both 4 and twice its standard error. Bars and bands span "
        "two standard errors each way."
    )
    yield page.bullets(note for note in outcome.notes if not note.warning)


def _group(tables: dict[str, pd.DataFrame]) -> Iterator[Block]:
    scores = tables["comparison"]
    colours, best = figures.colours_of(scores["spec"]), scores["spec"].iloc[0]
    title, peril = KEY_RATIOS[scores["model"].iloc[0]].title, scores.iloc[0].get("peril")
    yield page.section(f"{title}: {'all perils' if peril == TOTAL else peril}" if peril else title)
    if len(scores) > 1:
        yield page.picture(figures.differences(scores), "How far each falls behind the best.")
    for caption, names in _SCORES.items():
        if set(columns := names.split()) <= set(scores):
            yield page.table(scores[["spec", *columns]], caption)
    if "lift" in tables:
        yield page.picture(figures.lift(tables["lift"], colours), "Lift, out of fold.")
        yield page.picture(figures.lorenz(tables["lorenz"], colours), "Ranking, out of fold.")
    if "double_lift" in tables:
        yield page.picture(
            figures.lift(tables["double_lift"], colours, best),
            "Double lift: at the ends the two disagree most, and the better follows the dots.",
        )
    if "by_factor" in tables:
        figure = figures.by_factor(tables["by_factor"], colours)
        yield page.picture(figure, "Actual against expected by factor, out of fold.")
    if "high_pareto_k" in tables:
        rows = tables["high_pareto_k"].astype({"line": str})[["spec", "line", "pareto_k"]]
        yield page.table(rows, "Rows whose Pareto k is too high for the draws, or undefined (inf)")
