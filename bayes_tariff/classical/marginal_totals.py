"""The method of marginal totals (Bailey 1963; Ohlsson and Johansson 2010, section 1.3)."""

import numpy as np

from bayes_tariff.families import FAMILIES
from bayes_tariff.model.predictor import INTERCEPT, Values
from bayes_tariff.model.problem import Problem
from bayes_tariff.notes import InputError


def check_marginal_totals(problem: Problem) -> None:
    terms = problem.mean.terms
    are_factors = all(x.effect.is_fixed and len(x.variables) == len(x.factors) == 1 for x in terms)
    if not (are_factors and problem.family.has_marginal_totals) or problem.mean.offsets:
        families = " or ".join(f'"{x.name}"' for x in FAMILIES.values() if x.has_marginal_totals)
        raise InputError(
            f"{problem.name}.classical: marginal totals need a formula of plain factors and the "
            f"family {families}. Change those, or remove the key."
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
