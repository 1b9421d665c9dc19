"""The tables of a finished search: its steps, and what the formulas are worth on the test rows."""

from functools import partial

import numpy as np
import pandas as pd

from bayes_tariff.design.problem import rows_of
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.cores import each
from bayes_tariff.portfolio.portfolio import Book
from bayes_tariff.search import assessment
from bayes_tariff.search.assessment import Predictions
from bayes_tariff.search.formulas import Model, spelled, terms_in
from bayes_tariff.search.split import TEST, Split
from bayes_tariff.search.stepwise import TAKEN, Search, Step
from bayes_tariff.search.trial import Trial, as_specified
from bayes_tariff.spec.key_ratios import PURE_PREMIUM, TWO_PARTS
from bayes_tariff.spec.models import TOTAL, priced_of
from bayes_tariff.spec.spec import Spec

TABLES = ("steps", "gains", "importance", "interactions")
_STEP_COLUMNS = [
    "step",
    "action",
    "term",
    "replaces",
    "gain",
    "se_gain",
    "evidence",
    "evidence_needed",
    "result",
]


def tables_of(
    start: Spec, spec: Spec, book: Book, split: Split, searches: list[Search]
) -> dict[str, pd.DataFrame]:
    tables: dict[str, list[pd.DataFrame]] = {name: [] for name in TABLES}
    predictions: dict[Model, Predictions] = {}
    about: dict[Model, dict[str, object]] = {}

    def add(name: str, model: Model, table: pd.DataFrame) -> None:
        keys = ({"peril": model.peril} if spec.perils else {}) | {"model": model.name}
        tables[name].append(table.assign(**keys)[[*keys, *table]])

    for found in searches:
        model, rows = found.model, rows_of(found.pool.loaded, found.model.name)
        first, last = each(partial(_on_all_but_test, found), (start, spec))
        predictions[model] = Predictions(*(_for_each_record(trial) for trial in (first, last)))
        terms, test = last.fit.problem.mean.terms, found.split.role[rows.record] == TEST
        about[model] = {
            "terms": len(terms_in(spec, model)),
            "rates": sum(term.size for term in terms),
            "ended_by": found.ended_by,
            "formula": spelled(spec, *terms_in(spec, model)) or "1",
        }
        add("steps", model, _steps_table(found.steps))
        own = assessment.importance(last, spec, found.pool, rows.take(test), found.split)
        add("importance", model, own)
        for term in filter(assessment.is_table_of_two, terms):
            add("interactions", model, assessment.interaction_cells(last, term))
    for model, own_predictions in _with_wholes(spec, book, predictions).items():
        portfolio = book.perils.get(model.peril, book.whole)
        scores = assessment.tested(
            portfolio, model.name, split.on(portfolio.place), own_predictions
        )
        add("gains", model, pd.DataFrame([scores | about.get(model, {})]))
    joined = {name: pd.concat(own, ignore_index=True) for name, own in tables.items() if own}
    return joined | {"gains": joined["gains"].astype({"terms": "Int64", "rates": "Int64"})}


def _on_all_but_test(found: Search, spec: Spec) -> Trial:
    problem = found.pool.problem(spec, found.model.name, found.split.role != TEST)
    return as_specified(problem, found.trial)


def _for_each_record(trial: Trial) -> Array:
    portfolio = trial.fit.problem.portfolio
    return trial.means(portfolio.columns, len(portfolio))


def _with_wholes(
    spec: Spec, book: Book, found: dict[Model, Predictions]
) -> dict[Model, Predictions]:
    """With the product of two parts, and the sum of the perils, where all were searched."""
    found, priced = dict(found), priced_of(spec)
    for peril in book.perils:
        counts, sizes = (found.get(Model(peril, name)) for name in TWO_PARTS)
        if counts and sizes:
            product = Predictions(counts.start * sizes.start, counts.found * sizes.found)
            found[Model(peril, PURE_PREMIUM)] = product
    if len(book.perils) > 1 and all(Model(peril, priced) in found for peril in book.perils):
        # A policy with no cover has no claim, and so no deviance.
        total = Predictions(*np.full((2, len(book.whole)), 1e-100))
        for peril, portfolio in book.perils.items():
            total.start[portfolio.place] += found[Model(peril, priced)].start
            total.found[portfolio.place] += found[Model(peril, priced)].found
        found[Model(TOTAL, priced)] = total
    order = [TOTAL, *book.perils]
    return dict(sorted(found.items(), key=lambda item: order.index(item[0].peril)))


def _steps_table(steps: list[Step]) -> pd.DataFrame:
    """Only the steps that were taken have a number."""
    table = pd.DataFrame(
        [vars(x) | {"action": x.edit.action} for x in steps], columns=_STEP_COLUMNS
    )
    taken = table["result"] == TAKEN
    numbers = dict.fromkeys(("gain", "se_gain", "evidence", "evidence_needed"), float)
    table = table.astype(numbers).replace({"evidence_needed": {-np.inf: np.nan}})
    return table.assign(step=taken.cumsum().astype("Int64").where(taken))
