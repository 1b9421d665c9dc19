"""The report on a search."""

from collections.abc import Iterator

import pandas as pd

from bayes_tariff.report import page
from bayes_tariff.report import suggestion_figures as figures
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
_METHOD = (
    "Each step was picked on the choosing rows, and then scored on the confirming rows. Its gain "
    "is the fall in their deviance. Its evidence is its gain in log marginal likelihood on the "
    "choosing rows, plus its gain in log-likelihood on the confirming rows. A term comes in if its "
    "gain is above 0, and its evidence is more than chance would give the best of so many "
    "candidates. An interaction's evidence is only what it adds to its two factors. A term goes if "
    "it has less evidence than 2.",
    "The confirming rows helped to decide which steps were kept, so the gains of those steps are "
    "somewhat too high. The test rows chose no term: quote their gain.",
    "All figures here come from classical fits to part of the rows. Run fit on spec.toml for the "
    "tariff and its intervals. A search finds what predicts. Whether a factor may be charged for, "
    "and is known when a policy is priced, is for you to judge.",
)


def suggestion_page(outcome: Outcome) -> str:
    subtitle = f"Seed {outcome.seed}. {outcome.split}"
    return page.html("Suggested tariff", subtitle, _blocks(outcome))


def _blocks(outcome: Outcome) -> Iterator[Block]:
    gains = outcome.tables["gains"].assign(verdict=outcome.verdicts)
    is_priced = gains["model"] == priced_of(outcome.spec)
    yield page.section("Findings")
    yield page.bullets(gains["verdict"][is_priced | (not outcome.spec.perils)])
    yield page.warnings(outcome.notes)
    shown = gains[[*gains.loc[:, :"model"], *_GAINS]]
    yield page.table(shown, "Deviance of the test rows: lower is better", headings=_OF_GAINS)
    yield from page.how_to_read(meanings("suggestion"))
    for model in outcome.steps:
        tables = outcome.tables | {"gains": gains}
        yield from _model(model, {name: _of(model, table) for name, table in tables.items()})
    yield page.section("Notes")
    yield from map(page.text, _METHOD)
    yield page.bullets(note for note in outcome.notes if not note.warning)


def _of(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    own = (table["model"] == model.name) & (table.get("peril", "") == model.peril)
    return table[own].drop(columns=["peril", "model"], errors="ignore")


def _model(model: Model, tables: dict[str, pd.DataFrame]) -> Iterator[Block]:
    title, steps = KEY_RATIOS[model.name].title, tables["steps"]
    yield page.section(f"{title}: {model.peril}" if model.peril else title)
    verdict, formula = tables["gains"][["verdict", "formula"]].iloc[0]
    yield page.bullets([verdict, f"The formula is {formula}"])
    taken, misses = steps[steps["result"] == TAKEN], steps[steps["result"] != TAKEN]
    if len(taken):
        caption = "The path. Bars span two standard errors each way."
        yield page.picture(figures.path(taken), caption)
    yield page.table(_readable(taken.drop(columns="result")), "The steps")
    yield page.table(_readable(misses), "Near misses: tried, and not taken")
    if len(tables["importance"]):
        caption = (
            "What the test rows lose when a factor is shuffled among them, with its "
            "interactions. Bars span two standard errors each way."
        )
        yield page.picture(figures.importance(tables["importance"]), caption)
    if "interactions" in tables:
        caption = "The rate beyond what each factor gives alone. Grey cells have no policies."
        for _, cells in tables["interactions"].groupby(["factor", "second_factor"], sort=False):
            yield page.picture(figures.interaction(cells), caption)


def _readable(steps: pd.DataFrame) -> pd.DataFrame:
    steps = steps.assign(replaces=steps["replaces"].where(steps["replaces"] != ""))
    return steps.round(_DIGITS)
