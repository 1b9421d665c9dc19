"""What a found formula is worth, on the test rows. Nothing here feeds back into the search."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_tariff.design.problem import Rows, rows_of
from bayes_tariff.design.terms import Term
from bayes_tariff.evaluation import scores
from bayes_tariff.evaluation.exhibits import lorenz
from bayes_tariff.evaluation.target import Target
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.least_squares import additive_fit
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.search.pool import Pool
from bayes_tariff.search.split import TEST, Split
from bayes_tariff.search.trial import Trial
from bayes_tariff.spec import limits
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
