"""How far each factor moves premiums, so that a report can put the factors in order.

Take a policy, and give it the factor's value of a second policy, both drawn in proportion to their
weight. All the terms that hold the factor then change the policy's η by some amount d, and

    typical change = √(E d² / 2).

For a factor with no interaction, that is the standard deviation of the log of its relativity over
the portfolio. With interactions it counts them too, and depends on no choice of base level.
"""

import numpy as np
import pandas as pd

from bayes_tariff.design.draws import Draws
from bayes_tariff.design.problem import rows_of
from bayes_tariff.design.terms import Term
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Columns, Portfolio

_PAIRS = 100_000  # so that a typical change is right to about one part in a hundred


def importance(draws: Draws, portfolio: Portfolio, key_ratio: str) -> pd.DataFrame:
    """A row for each factor, the most important first."""
    rows = rows_of(portfolio, key_ratio)
    shares = (np.arange(_PAIRS) + 0.5) / _PAIRS
    policies = rows.record[np.searchsorted(np.cumsum(rows.w), shares * rows.w.sum())]
    others = np.random.default_rng(0).permutation(policies)

    def typical_change(factor: str) -> float:
        terms = [term for term in draws.terms if factor in factors_in(term)]
        variables = [variable for term in terms for variable in term.variables]
        own = {x.name: portfolio.columns[x.name][policies] for x in variables}
        given = {x.name: portfolio.columns[x.name][others] for x in variables if x.source == factor}
        change = _eta(draws, terms, own | given) - _eta(draws, terms, own)
        return np.sqrt(np.mean(change**2) / 2)

    factors = list(dict.fromkeys(factor for term in draws.terms for factor in factors_in(term)))
    table = pd.DataFrame({"factor": factors, "typical_change": list(map(typical_change, factors))})
    return table.sort_values("typical_change", ascending=False, kind="stable", ignore_index=True)


def factors_in(term: Term) -> list[str]:
    """By their names under [variables], so that x, log(x) and missing(x) are one factor."""
    return list(dict.fromkeys(variable.source for variable in term.variables))


def _eta(draws: Draws, terms: list[Term], columns: Columns) -> Array:
    """These terms' share of it. A pair of levels that no policy has adds nothing."""
    eta = np.zeros(_PAIRS)
    for term in terms:
        values = np.append(draws.log_relativities(term), 0.0)
        eta += values[term.codes(columns, _PAIRS)] * term.multiplier(columns, _PAIRS)
    return eta
