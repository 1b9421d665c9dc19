"""How far each factor moves premiums, so that a report can put the factors in order.

Take a policy, and give it the factor's value of a second policy, both drawn in proportion to their
weight. All the terms that hold the factor then change the policy's η by some amount d, and

    typical change = exp √(E d² / 2) − 1.

For a factor with no interaction, the root is the standard deviation of the log of its relativity
over the portfolio. With interactions it counts them too, and depends on no choice of base level.
"""

import numpy as np
import pandas as pd

from bayes_tariff.model.draws import Draws
from bayes_tariff.model.problem import rows_of
from bayes_tariff.model.terms import Term
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Portfolio

_PAIRS = 100_000  # so that a typical change is right to about one part in a hundred


def importance(priced: Draws, rated: Draws, portfolio: Portfolio, key_ratio: str) -> pd.DataFrame:
    """A row for each factor, the most important first. A rated one counts as it is charged."""
    rows = rows_of(portfolio, key_ratio)
    shares = (np.arange(_PAIRS) + 0.5) / _PAIRS
    policies = rows.record[np.searchsorted(np.cumsum(rows.w), shares * rows.w.sum())]
    others = np.random.default_rng(0).permutation(policies)

    def change_in(term: Term, factor: str, draws: Draws) -> Array:
        as_held = {x.name: portfolio.columns[x.name][policies] for x in term.variables}
        given = {x: portfolio.columns[x][others] for x in _taken_with(factor, term)}
        return draws.share_of(term, as_held | given, _PAIRS) - draws.share_of(term, as_held, _PAIRS)

    def typical_change(factor: str) -> float:
        draws = rated if any(factor in factors_in(term) for term in rated.terms) else priced
        terms = [term for term in draws.terms if factor in factors_in(term)]
        change = np.sum([change_in(term, factor, draws) for term in terms], axis=0)
        return np.expm1(np.sqrt(np.mean(change**2) / 2))

    factors = list(dict.fromkeys(factor for term in priced.terms for factor in factors_in(term)))
    table = pd.DataFrame({"factor": factors, "typical_change": list(map(typical_change, factors))})
    return table.sort_values("typical_change", ascending=False, kind="stable", ignore_index=True)


def factors_in(term: Term) -> list[str]:
    """By their names under [variables], so that x, log(x) and missing(x) are one factor."""
    return list(dict.fromkeys(variable.source for variable in term.variables))


def _taken_with(factor: str, term: Term) -> list[str]:
    """The term's variables that change with the factor.

    Where one factor lies within the others, as a town in its region, the term is that one's alone.
    """
    pairs = zip(term.factors, term.combinations.T, strict=True)
    inner = [x.source for x, levels in pairs if len(np.unique(levels)) == term.size]
    if inner and not term.numerics:
        return [x.name for x in term.variables] if factor == inner[-1] else []
    return [x.name for x in term.variables if x.source == factor]
