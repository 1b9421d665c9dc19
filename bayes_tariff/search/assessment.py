"""What a suggested formula is worth, on the test rows. Nothing here feeds back into the search."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayes_tariff.comparison import scores
from bayes_tariff.comparison.exhibits import lorenz
from bayes_tariff.comparison.target import Target
from bayes_tariff.model.problem import Rows, rows_of
from bayes_tariff.model.terms import Term
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.cores import each
from bayes_tariff.numerics.least_squares import additive_fit
from bayes_tariff.portfolio.portfolio import Book, Portfolio
from bayes_tariff.portfolio.variables import Variable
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
class Gain:
    """Over the starting spec, by the deviance of the key ratio's default family, as in compare."""

    test_rows: int
    test_rows_with_claims: int
    flat_deviance: float
    start_deviance: float
    deviance: float
    gain: float
    se_gain: float
    gini: float
    se_gini: float


@dataclass(frozen=True)
class Importance:
    factor: str
    importance: float
    se_importance: float


@dataclass(frozen=True)
class Interaction:
    """Its arrays have a row for each level of the first factor, and a column for the second's."""

    first: Variable
    second: Variable
    relativity: Array  # beyond what each factor gives alone; NaN where there are no policies
    weight: Array


@dataclass(frozen=True)
class Finding:
    """Of one model that was searched."""

    formula: str
    terms: int
    rates: int
    ended_by: str
    steps: list[Step]
    importance: list[Importance]  # the largest first
    interactions: list[Interaction]

    @property
    def has_changed(self) -> bool:
        return any(step.result == TAKEN for step in self.steps)


@dataclass(frozen=True)
class _Predictions:
    """Key ratios for each record, from fits to all but the test rows."""

    start: Array
    suggested: Array


def assess(
    start: Spec, spec: Spec, book: Book, split: Split, searches: list[Search]
) -> tuple[dict[Model, Finding], dict[Model, Gain]]:
    """The gains are also of the product of two parts, and of the sum of the perils."""
    findings, predictions, gains = {}, {}, {}
    for search in searches:
        first, last = each(partial(_on_all_but_test, search), (start, spec))
        findings[search.model] = _finding(search, spec, last)
        predictions[search.model] = _Predictions(_for_each_record(first), _for_each_record(last))
    for model, predicted in _with_wholes(spec, book, predictions).items():
        portfolio = book.perils.get(model.peril, book.whole)
        gains[model] = _gain(portfolio, model.name, split.on(portfolio.place), predicted)
    return findings, gains


def _on_all_but_test(search: Search, spec: Spec) -> Trial:
    problem = search.pool.problem(spec, search.model.name, search.split.role != TEST)
    return as_specified(problem, search.trial)


def _for_each_record(trial: Trial) -> Array:
    portfolio = trial.fit.problem.portfolio
    return trial.means(portfolio.columns, len(portfolio))


def _finding(search: Search, spec: Spec, trial: Trial) -> Finding:
    written, fitted = terms_in(spec, search.model), trial.fit.problem.mean.terms
    rows = rows_of(search.pool.loaded, search.model.name)
    test_rows = rows.take(search.split.role[rows.record] == TEST)
    return Finding(
        formula=spelled(spec, *written) or "1",
        terms=len(written),
        rates=sum(term.size for term in fitted),
        ended_by=search.ended_by,
        steps=search.steps,
        importance=_importance(trial, spec, search.pool, test_rows, search.split),
        interactions=[interaction_of(trial, term) for term in fitted if _is_table_of_two(term)],
    )


def _importance(trial: Trial, spec: Spec, pool: Pool, rows: Rows, split: Split) -> list[Importance]:
    """The rise in these rows' deviance when a column is shuffled among them (Breiman 2001).

    All the terms of the column count, its interactions too.
    """
    columns, as_given, importances = trial.columns_of(rows), trial.deviances(rows), []
    variables = {x for term in trial.fit.problem.mean.terms for x in term.variables}
    owners = {x.name: pool.owner(spec, x.source) for x in variables if not x.is_offset}
    rng = np.random.default_rng(0)
    orders = [rng.permutation(len(rows)) for _ in range(_SHUFFLES)]
    for owner in sorted(set(owners.values())):
        names = [name for name in owners if owners[name] == owner]
        shuffled = (columns | {name: columns[name][order] for name in names} for order in orders)
        rises = np.mean([trial.deviances(rows, x) for x in shuffled], axis=0) - as_given
        importances.append(Importance(owner, *scores.total(rises, split.unit[rows.record])))
    return sorted(importances, key=lambda x: -x.importance)


def _is_table_of_two(term: Term) -> bool:
    """Whether it is an interaction of two factors, and small enough to be drawn."""
    sizes = [len(factor.levels) for factor in term.factors]
    return len(sizes) == len(term.variables) == 2 and math.prod(sizes) <= limits.GRID_LEVELS


def interaction_of(trial: Trial, term: Term) -> Interaction:
    problem, (first, second) = trial.fit.problem, term.factors
    cells, shape = problem.cells, (len(first.levels), len(second.levels))
    place = tuple(term.combinations.T)
    logs, weight = np.zeros((2, *shape))
    logs[place] = trial.fit.values[term.name]
    weight[place] = np.bincount(term.codes(cells.columns, len(cells)), cells.w, term.size)
    seen = weight > 0
    logs[seen] -= additive_fit(logs[seen], weight[seen], *np.nonzero(seen))
    return Interaction(first, second, np.where(seen, np.exp(logs), np.nan), weight)


def _with_wholes(
    spec: Spec, book: Book, searched: dict[Model, _Predictions]
) -> dict[Model, _Predictions]:
    """With the product of two parts, and the sum of the perils, where all were searched."""
    predictions, priced = dict(searched), priced_of(spec)
    for peril in book.perils:
        counts, sizes = (predictions.get(Model(peril, name)) for name in TWO_PARTS)
        if counts and sizes:
            product = _Predictions(counts.start * sizes.start, counts.suggested * sizes.suggested)
            predictions[Model(peril, PURE_PREMIUM)] = product
    if len(book.perils) > 1 and all(Model(peril, priced) in predictions for peril in book.perils):
        # A policy with no cover has no claim, and so no deviance.
        total = _Predictions(*np.full((2, len(book.whole)), 1e-100))
        for peril, portfolio in book.perils.items():
            total.start[portfolio.place] += predictions[Model(peril, priced)].start
            total.suggested[portfolio.place] += predictions[Model(peril, priced)].suggested
        predictions[Model(TOTAL, priced)] = total
    order = [TOTAL, *book.perils]
    return dict(sorted(predictions.items(), key=lambda item: order.index(item[0].peril)))


def _gain(portfolio: Portfolio, name: str, split: Split, predictions: _Predictions) -> Gain:
    whole = Target(name, (), portfolio, rows_of(portfolio, name), unit_of_record=split.unit)
    is_test = split.role[whole.rows.record] == TEST
    learned, target = whole.on(~is_test), whole.on(is_test)
    rows = target.rows
    flat_mean = np.full(len(rows), learned.amount.sum() / learned.rows.w.sum())
    means = flat_mean, predictions.start[rows.record], predictions.suggested[rows.record]
    flat, start, suggested = (scores.deviance(target, mean) for mean in means)
    gain, se_gain = scores.total(start - suggested, target.unit)
    ginis = lorenz(target.amount, rows.w, means[-1], target.unit)[1]
    return Gain(
        test_rows=len(rows),
        test_rows_with_claims=int(np.count_nonzero(rows.y)),
        flat_deviance=flat.sum(),
        start_deviance=start.sum(),
        deviance=suggested.sum(),
        gain=gain,
        se_gain=se_gain,
        gini=ginis[0],
        se_gini=ginis[1:].std(),
    )
