"""What a found formula is worth, on the test rows. Nothing here feeds back into the search."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bayes_tariff.comparison import scores
from bayes_tariff.comparison.exhibits import lorenz
from bayes_tariff.comparison.target import Target
from bayes_tariff.model.problem import Rows, rows_of
from bayes_tariff.model.terms import Term
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.cores import each
from bayes_tariff.numerics.least_squares import additive_fit
from bayes_tariff.portfolio.portfolio import Book, Portfolio
from bayes_tariff.search.formulas import Model, spelled, terms_in
from bayes_tariff.search.pool import Pool
from bayes_tariff.search.split import TEST, Split
from bayes_tariff.search.stepwise import TAKEN, Search, Step
from bayes_tariff.search.trial import Trial, as_specified
from bayes_tariff.spec import limits
from bayes_tariff.spec.key_ratios import PURE_PREMIUM, TWO_PARTS
from bayes_tariff.spec.models import TOTAL, priced_of
from bayes_tariff.spec.spec import Spec

_SHUFFLES = 5


@dataclass(frozen=True)
class Predictions:
    """Key ratios for each record, from fits to all but the test rows."""

    start: Array
    found: Array


def tested(
    portfolio: Portfolio, name: str, split: Split, predictions: Predictions
) -> dict[str, float]:
    """By the deviance of the key ratio's default family, as `compare` has it."""
    whole = Target(name, (), portfolio, rows_of(portfolio, name), unit_of_record=split.unit)
    is_test = split.role[whole.rows.record] == TEST
    learned, target = whole.on(~is_test), whole.on(is_test)
    rows = target.rows
    means = {key: values[rows.record] for key, values in vars(predictions).items()}
    means["flat"] = np.full(len(rows), learned.amount.sum() / learned.rows.w.sum())
    losses = {key: scores.deviance(target, mean) for key, mean in means.items()}
    gain, se = scores.total(losses["start"] - losses["found"], target.unit)
    ginis = lorenz(target.amount, rows.w, means["found"], target.unit)[1]
    return {
        "test_rows": len(rows),
        "test_rows_with_claims": np.count_nonzero(rows.y),
        "flat_deviance": losses["flat"].sum(),
        "start_deviance": losses["start"].sum(),
        "deviance": losses["found"].sum(),
        "gain": gain,
        "se_gain": se,
        "gini": ginis[0],
        "se_gini": ginis[1:].std(),
    }


def importance(trial: Trial, spec: Spec, pool: Pool, rows: Rows, split: Split) -> pd.DataFrame:
    """The rise in these rows' deviance when a column is shuffled among them (Breiman 2001).

    All the terms of the column count, its interactions too.
    """
    columns, as_given, found = trial.columns_of(rows), trial.deviances(rows), []
    variables = {x for term in trial.fit.problem.mean.terms for x in term.variables}
    owners = {x.name: pool.owner(spec, x.source) for x in variables if not x.is_offset}
    rng = np.random.default_rng(0)
    orders = [rng.permutation(len(rows)) for _ in range(_SHUFFLES)]
    for owner in sorted(set(owners.values())):
        own = [name for name in owners if owners[name] == owner]
        shuffled = (columns | {name: columns[name][order] for name in own} for order in orders)
        rises = np.mean([trial.deviances(rows, x) for x in shuffled], axis=0) - as_given
        found.append((owner, *scores.total(rises, split.unit[rows.record])))
    table = pd.DataFrame(found, columns=["factor", "importance", "se_importance"])
    table = table.astype({"importance": float, "se_importance": float})
    return table.sort_values("importance", ascending=False, kind="stable")


def is_table_of_two(term: Term) -> bool:
    """Whether it is an interaction of two factors, and small enough to be drawn."""
    sizes = [len(factor.levels) for factor in term.factors]
    return len(sizes) == len(term.variables) == 2 and math.prod(sizes) <= limits.GRID_LEVELS


def interaction_cells(trial: Trial, term: Term) -> pd.DataFrame:
    """Every pair of levels of two factors, with its rate beyond what each gives alone."""
    problem, (first, second) = trial.fit.problem, term.factors
    cells, shape = problem.cells, (len(first.levels), len(second.levels))
    place = tuple(term.combinations.T)
    logs, weight = np.zeros((2, *shape))
    logs[place] = trial.fit.values[term.name]
    weight[place] = np.bincount(term.codes(cells.columns, len(cells)), cells.w, term.size)
    seen = weight > 0
    logs[seen] -= additive_fit(logs[seen], weight[seen], *np.nonzero(seen))
    pairs = pd.MultiIndex.from_product(
        [first.levels, second.levels], names=["level", "second_level"]
    )
    relativity = np.where(seen, np.exp(logs), np.nan)
    table = pd.DataFrame({"relativity": relativity.ravel(), "weight": weight.ravel()}, pairs)
    names = {"factor": first.name, "second_factor": second.name}
    return table.reset_index().assign(**names)[[*names, *pairs.names, *table]]


# The tables of a finished search: its steps, and what the formulas are worth on the test rows.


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
        own = importance(last, spec, found.pool, rows.take(test), found.split)
        add("importance", model, own)
        for term in filter(is_table_of_two, terms):
            add("interactions", model, interaction_cells(last, term))
    for model, own_predictions in _with_wholes(spec, book, predictions).items():
        portfolio = book.perils.get(model.peril, book.whole)
        scores = tested(portfolio, model.name, split.on(portfolio.place), own_predictions)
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
