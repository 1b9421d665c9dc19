"""Ways to cut a portfolio for an exhibit: by each factor, and by ranges of each number."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bayes_tariff.design.terms import Term
from bayes_tariff.notes import amount
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Columns

_RANGES = 10


@dataclass(frozen=True)
class Grouping:
    labels: list[str]
    codes: Array

    def totals(self, values: Array) -> Array:
        return np.bincount(self.codes, values, len(self.labels))


def groupings(terms: Iterable[Term], columns: Columns, weight: Array) -> dict[str, Grouping]:
    found = {}
    for term in terms:
        if not term.numerics:
            found[term.name] = Grouping(term.labels, term.codes(columns, len(weight)))
        elif len(term.variables) == 1:
            found[term.name] = _ranges(columns[term.name], weight)
    return found


def _ranges(x: Array, weight: Array) -> Grouping:
    """About equal in weight."""
    tops = np.unique(
        np.quantile(x, np.linspace(0, 1, _RANGES + 1)[1:], weights=weight, method="inverted_cdf")
    )
    codes = np.minimum(np.searchsorted(tops, x), len(tops) - 1)
    ends = [(x[codes == k].min(), x[codes == k].max()) for k in range(len(tops))]
    return Grouping(
        [amount(a) if a == b else f"{amount(a)} to {amount(b)}" for a, b in ends], codes
    )
