"""A whole product's showing, from its perils'.

The perils are independent, so a policy's log densities add up, to that of all its amounts together.
So do its predicted key ratios. A peril that the policy lacks adds nothing.
"""

from collections.abc import Sequence

import numpy as np

from bayes_tariff.evaluation.kfold import OutOfFold
from bayes_tariff.evaluation.loo import Loo
from bayes_tariff.evaluation.ranking import Entry
from bayes_tariff.evaluation.target import Target
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Book


def added_up(perils: Sequence[Entry], target: Target, book: Book) -> Entry:
    places = [book.records_of(x.target.portfolio.peril)[x.target.rows.record] for x in perils]

    def over_perils(values: list[Array], join: np.ufunc = np.add, start: float = 0.0) -> Array:
        found = np.full(len(book.whole), start)
        for place, own in zip(places, values, strict=True):
            found[place] = join(found[place], own)
        return found[target.rows.record]

    loo = Loo(
        over_perils([x.loo.elpd for x in perils]),
        over_perils([x.loo.fitted for x in perils]),
        over_perils([x.loo.pareto_k for x in perils], np.fmax, np.nan),
        np.zeros(len(target.rows), bool),
        perils[0].loo.highest_k,
    )
    held = {
        route: OutOfFold(
            over_perils([x.out_of_fold[route].mean for x in perils]),
            over_perils([x.out_of_fold[route].log_density for x in perils]),
            np.nan,
        )
        for route in perils[0].out_of_fold
    }
    return Entry(perils[0].spec, target, [], loo, np.nan, held)
