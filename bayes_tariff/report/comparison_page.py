"""The report on a comparison."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import pandas as pd

from bayes_tariff.comparison.ranking import Ranking
from bayes_tariff.report import comparison_figures as figures
from bayes_tariff.report import page
from bayes_tariff.report.comparison_tables import GAINS, GAINS_BY_LEVEL
from bayes_tariff.report.meanings import meanings
from bayes_tariff.report.page import Block
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import TOTAL

if TYPE_CHECKING:
    from bayes_tariff.comparison.comparison import Outcome

_RANKING = "elpd_loo loo_diff se_loo_diff kfold_diff se_kfold_diff gini"
_SCORES = {
    "Leave-one-out in full. The weight is each spec's share in the best blend of them": (
        "elpd_loo se_loo loo_diff se_loo_diff p_loo high_pareto_k weight"
    ),
    "k-fold in full, and Gini: higher is better": (
        "elpd_kfold se_kfold kfold_diff se_kfold_diff gini se_gini gini_diff se_gini_diff"
    ),
    "Held-out deviance and mean squared error: lower is better": (
        "cv_deviance deviance_diff se_deviance_diff cv_mse mse_diff se_mse_diff cv_mse_burman"
    ),
    "The classical fits on the same folds": (
        "classical_elpd_kfold classical_cv_deviance classical_cv_mse"
    ),
}
_SHARED_SCORES = {
    "Specs and outside predictions, by held-out deviance as given: lower is better": (
        "rank outside cv_deviance deviance_diff se_deviance_diff"
    ),
    "Each total over the actual one, and the deviance after scaling to the best spec's total": (
        "expected_to_actual rebalancing rebalanced_deviance rebalanced_deviance_diff "
        "se_rebalanced_deviance_diff"
    ),
    "Gini, where higher is better, and the double-lift slope, where 0 sides with the best spec "
    "and 1 with this row": "gini gini_diff se_gini_diff double_lift_slope se_double_lift_slope",
}
_MOST_GAINS = 20


def comparison_page(outcome: "Outcome", tables: Mapping[str, pd.DataFrame]) -> str:
    subtitle = f"On policies, by leave-one-out (PSIS-LOO) and {outcome.folds}. Seed {outcome.seed}."
    return page.html("Model comparison", subtitle, _blocks(outcome, tables))


def _blocks(outcome: "Outcome", tables: Mapping[str, pd.DataFrame]) -> Iterator[Block]:
    yield page.section("Findings")
    yield page.bullets(outcome.verdicts)
    yield page.warnings(outcome.notes)
    yield from page.how_to_read(meanings("comparison"))
    for group, ranking in enumerate(outcome.rankings, 1):
        rows = {name: table[table["group"] == group] for name, table in tables.items()}
        yield from _group(ranking, {name: table for name, table in rows.items() if len(table)})
    yield page.section("Notes")
    yield page.text(
        "Differences are taken policy by policy, against the best spec by leave-one-out. Error "
        "bars, and the bands of the Lorenz curves, span two standard errors each way."
    )
    if any(ranking.outside for ranking in outcome.rankings):
        yield page.text(
            "Outside predictions have no density, so they have no elpd. A difference in deviance "
            "counts as more than noise when it is above twice its standard error. The figures of "
            "lift, factors and gains show them scaled to the best spec's total."
        )
    yield page.bullets(note for note in outcome.notes if not note.warning)


def _group(ranking: Ranking, tables: dict[str, pd.DataFrame]) -> Iterator[Block]:
    scores = tables["comparison"]
    is_outside = scores.get("outside", pd.Series(False, scores.index))
    # With outside columns the table is by deviance, but differences are from the best by LOO.
    specs = scores[~is_outside].set_index("spec").loc[[x.name for x in ranking.specs]].reset_index()
    outside, best = scores["spec"][is_outside], ranking.specs[0].name
    colours = figures.colours_of(pd.concat([specs["spec"], outside]))
    title, peril = KEY_RATIOS[ranking.model].title, ranking.peril
    yield page.section(f"{title}: {'all perils' if peril == TOTAL else peril}" if peril else title)
    if len(outside):
        yield page.picture(figures.deviances(scores, best), f"Held-out deviance, against {best}.")
        for caption, names in _SHARED_SCORES.items():
            yield page.table(scores[["spec", *names.split()]], caption)
    if len(specs) > 1:
        yield page.picture(figures.differences(specs), "How far each falls behind the best.")
    shown = specs[["spec", *(name for name in _RANKING.split() if name in specs)]]
    behind = {"clearly behind the best": [spec.is_clearly_behind for spec in ranking.specs]}
    yield page.table(shown.assign(**behind), "The specs, best first: higher is better")
    for caption, names in _SCORES.items():
        if set(columns := names.split()) <= set(scores):
            rows = scores if "cv_mse" in columns else specs
            yield page.table(rows[["spec", *columns]], caption, folded=True)
    exhibits = _exhibits(tables, best, outside, colours)
    is_part = peril and peril != TOTAL and "lift" in tables
    yield from page.folded(exhibits, f"The figures for {peril}") if is_part else exhibits
    if "high_pareto_k" in tables:
        rows = tables["high_pareto_k"].astype({"line": str})[["spec", "line", "pareto_k"]]
        caption = "Rows that sway the fit so much that their leave-one-out score is unsure"
        yield page.table(rows, caption, folded=True)


def _exhibits(
    tables: dict[str, pd.DataFrame], best: str, outside: pd.Series, colours: figures.Colours
) -> Iterator[Block]:
    if "lift" in tables:
        yield page.picture(
            figures.lift(tables["lift"], colours),
            "Lift, on held-out policies in ten groups from the lowest prediction to the highest. A "
            "good spec rises steeply, and the dots stay in its band.",
        )
        yield page.picture(
            figures.lorenz(tables["lorenz"], colours),
            "The farther a curve lies below the diagonal, the better the spec tells high risks "
            "from low. Twice the area between them is the Gini index.",
        )
    if "double_lift" in tables:
        yield page.picture(
            figures.lift(tables["double_lift"], colours, best),
            "Double lift: at the ends the two disagree most, and the better follows the dots. The "
            f"band lies around what {best} expects.",
        )
    if "by_factor" in tables:
        yield page.picture(
            figures.by_factor(tables["by_factor"], colours),
            "Held-out policies by factor: the actual, and what each spec expects. The band lies "
            f"around what {best} expects. The factors whose levels differ most come first.",
        )
    for column in outside if GAINS in tables else ():
        gains, levels = (tables[x][tables[x]["spec"] == column] for x in (GAINS, GAINS_BY_LEVEL))
        yield from _gains(column, best, gains, levels, colours)


def _gains(
    column: str, best: str, gains: pd.DataFrame, levels: pd.DataFrame, colours: figures.Colours
) -> Iterator[Block]:
    yield page.subsection(f"Where {column} gains on {best}")
    yield page.text(
        f"A factor's gain is the fall in held-out deviance when {best} takes over {column}'s "
        "average difference from it in each level. A pair's is that of its cells, beyond what its "
        "two factors give alone. Gains overlap where factors go together, so they do not add up. "
        "One is more than noise when it is above both twice its standard error and the most that "
        "an out-of-fold model could show by chance in so many cells. "
        "A column that no spec uses cannot show here, nor can a difference within a band."
    )
    yield page.picture(figures.gains(gains, colours[column]), "The leading gains.")
    is_cell = levels["second_factor"] != ""
    yield page.picture(
        figures.gains_by_level(levels[~is_cell], column, colours[column]),
        f"The leading factors, as ratios to {best}. Where {column} gains, the dots follow it.",
    )
    if is_cell.any():
        yield page.picture(
            figures.gains_by_cell(levels[is_cell]),
            f"The leading pairs: {column} over {best}, beyond what the two factors give alone. "
            "Blank cells have too few rows.",
        )
    shown = gains.loc[:, "factor":"correction"][:_MOST_GAINS]
    yield page.table(shown, f"The leading gains, of those in {GAINS}.csv", folded=True)
