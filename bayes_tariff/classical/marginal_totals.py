"""The method of marginal totals (Bailey 1963; Ohlsson and Johansson 2010, section 1.3)."""

import numpy as np

from bayes_tariff.design.predictor import INTERCEPT, Values
from bayes_tariff.design.problem import Problem
from bayes_tariff.notes import InputError


def check_marginal_totals(problem: Problem) -> None:
    plain = all(
        len(t.variables) == len(t.factors) == 1 and t.effect.is_fixed for t in problem.mean.terms
    )
    counts_like = (
        problem.family.shape is None
        and problem.family.power == 1
        and problem.family.link_name == "log"
    )
    if not (plain and counts_like) or problem.mean.offsets:
        raise InputError(
            f"{problem.name}.classical: marginal totals need a formula of plain factors and the "
            'family "poisson" or "quasi_poisson". Change those, or remove the key.'
        )


def marginal_totals(problem: Problem) -> Values:
    """Scale each factor in turn until fitted and observed totals agree on every level."""
    cells, terms = problem.cells, problem.mean.terms
    codes = [term.codes(cells.columns, len(cells)) for term in terms]
    values = {INTERCEPT: np.log([problem.overall])} | {
        term.name: np.zeros(term.size) for term in terms
    }
    fitted = cells.w * problem.overall
    for _ in range(100_000):
        largest = 0.0
        for term, code in zip(terms, codes, strict=True):
            observed, expected = (
                np.bincount(code, x, term.size) for x in (cells.w * cells.y, fitted)
            )
            change = np.log(
                np.divide(observed, expected, out=np.ones(term.size), where=observed > 0)
            )
            values[term.name] += change
            fitted = fitted * np.exp(change[code])
            largest = max(largest, np.abs(change).max())
        if largest < 1e-12:
            break
    return problem.mean.rebased(values)
