"""The relativities that today's premiums imply, where no table gives them."""

import numpy as np
from scipy import sparse

from bayes_tariff.model.terms import Term, patterns
from bayes_tariff.numerics.arrays import Array, indicator, spans_of
from bayes_tariff.numerics.least_squares import least_squares
from bayes_tariff.portfolio.portfolio import Columns, take


def implied_values(
    terms: list[Term], columns: Columns, premium: Array, w: Array
) -> dict[str, Array]:
    """The log relativities β that minimise Σ w (log(premium / w) − xᵀβ)² over the cells.

    That is exact if the premium is built from these factors. A level that nobody pays for is NaN.
    """
    paid = premium > 0
    columns, w, premium = take(columns, paid), w[paid], premium[paid]
    place, first = patterns(terms, columns, len(w))
    columns, cells, weight = take(columns, first), len(first), np.bincount(place, w)
    design, free = [sparse.csr_array(np.ones((cells, 1)))], {}
    for term in terms:
        # A random term gets a base level here, and one that is nested takes what is left.
        is_base = (term.combinations == [factor.base for factor in term.factors]).any(axis=1)
        free[term.name] = np.flatnonzero(~is_base)
        levels = indicator(
            term.codes(columns, cells), term.size + 1, term.multiplier(columns, cells)
        )
        design.append(levels[:, free[term.name]])
    log_rate = np.log(np.bincount(place, premium) / weight)
    beta = least_squares(sparse.hstack(design, format="csr"), log_rate, weight, most_steps=5000)[1:]
    values = {term.name: np.zeros(term.size) for term in terms}
    for name, span in spans_of({name: len(levels) for name, levels in free.items()}).items():
        values[name][free[name]] = beta[span]
    return values
