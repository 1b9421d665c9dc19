"""Ways to cut a portfolio for an exhibit: by each factor, and by ranges of each number."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from bayes_tariff.io.labels import MISSING
from bayes_tariff.model.terms import Term, missing_factor
from bayes_tariff.notes import amount
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Columns

_RANGES = 10


@dataclass(frozen=True)
class Grouping:
    labels: list[str]
    codes: Array  # a row of a level that was not fitted has the code after the last label's
    ends: Array = field(default_factory=lambda: np.zeros((0, 2)))  # of each range of a number

    def totals(self, values: Array) -> Array:
        return np.bincount(self.codes, values, len(self.labels))[: len(self.labels)]


def groupings(terms: Iterable[Term], columns: Columns, weight: Array) -> dict[str, Grouping]:
    by_term, terms = {}, list(terms)
    for term in terms:
        if not term.numerics:
            by_term[term.name] = Grouping(term.labels, term.codes(columns, len(weight)))
        elif len(term.variables) == 1:
            factor = missing_factor(terms, term.name)
            given = columns[factor.name] == 0 if factor else np.ones(len(weight), bool)
            (variable,), x = term.variables, columns[term.name]
            x = variable.as_in_column(x) if variable.logged else x
            by_term[term.name] = ranges(x, weight, given)
    return by_term


def range_labels(ends: Array) -> list[str]:
    """With more than the usual digits, where those would not tell the ranges apart."""
    gaps, size = np.diff(ends[:, 1], prepend=ends[0, 0]), np.abs(ends).max()
    tolerance = gaps[gaps > 1e-9 * size].min(initial=size) / 10
    texts, decimals = [amount(x) for x in ends.flat], 0
    while np.abs([float(x.replace(",", "")) for x in texts] - ends.ravel()).max() > tolerance:
        decimals += 1
        texts = [f"{x:,.{decimals}f}" for x in ends.flat]
    pairs = zip(texts[::2], texts[1::2], ends, strict=True)
    return [first if a == b else f"{first} to {last}" for first, last, (a, b) in pairs]


def range_tops(values: Array, weight: Array) -> Array:
    """The largest value in each of up to ten ranges of about equal weight."""
    shares = np.linspace(0, 1, _RANGES + 1)[1:]
    tops = np.unique(np.quantile(values, shares, weights=weight, method="inverted_cdf"))
    return np.append(tops[:-1], values.max())  # the last also takes any values with no weight


def ranges(values: Array, weight: Array, given: Array) -> Grouping:
    """About equal in weight, and then the rows where the number is empty."""
    codes, labels = np.zeros(len(values), int), []
    ends = np.zeros((0, 2))
    if weight[given].any():
        x = values[given]
        tops = range_tops(x, weight[given])
        codes[given] = in_range = np.searchsorted(tops, x)
        ends = np.array(
            [(x[in_range == k].min(), x[in_range == k].max()) for k in range(len(tops))]
        )
        labels = range_labels(ends)
    codes[~given] = len(labels)
    return Grouping(labels if given.all() else [*labels, MISSING], codes, ends)
