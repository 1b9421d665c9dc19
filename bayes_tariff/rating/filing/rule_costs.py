"""rule_costs.csv: what each rule costs, if the indicated rates μ are the truth.

With ν the rates under the rule, scaled to the same total, and D the distance of `selection`,

    lift kept = 1 − D(ν) / D(a flat rate),      cross-subsidy = Σ w max(ν − μ, 0) / Σ w μ.

Each peril has its own flat rate, so that a policy's choice of covers does not count as lift.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_tariff.fitting.indicated import Rates
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.lorenz import gini_index, lorenz_curve
from bayes_tariff.rating.filing.product import PerilOnBook, Product
from bayes_tariff.rating.rate_table import Charges
from bayes_tariff.rating.selection.table import distance
from bayes_tariff.spec.tables import Tariff

ByPeril = Mapping[str, Rates]


def of_peril(on_book: PerilOnBook, name: str, by_rule: Mapping[str, ByPeril]) -> pd.DataFrame:
    """A row is of its own rule and all those above it. `by_rule` has what each rule changed."""
    tables = ((rule, x[name]) for rule, x in by_rule.items() if name in x)
    tariffs = [(rule, _count(rates), on_book.unit_premiums(rates)) for rule, rates in tables]
    return _costs(on_book.rows.w, _flat(on_book), tariffs)


def of_sum(
    product: Product, settings: Tariff, by_rule: Mapping[str, ByPeril], final: ByPeril
) -> pd.DataFrame:
    tariffs, so_far = [], dict[str, Rates]()
    for rule, changed in by_rule.items():
        so_far |= changed
        tariffs.append((rule, _count(*so_far.values()), product.unit_premiums(so_far)))
    premiums, count = product.unit_premiums(final), _count(*final.values())
    if floor := settings.min_premium:
        tariffs.append(("min_premium", count, Charges(floor).on(premiums)))
    if settings.fee:
        tariffs.append(("fee", count, Charges.of(settings).on(premiums)))
    flat = product.added({name: _flat(on_book) for name, on_book in product.perils.items()})
    return _costs(product.rows.w, flat, tariffs)


def _flat(on_book: PerilOnBook) -> Array:
    w = on_book.rows.w
    return np.full(len(w), np.average(on_book.indicated_premiums, weights=w))


def _count(*tables: Rates) -> int:
    """The different rates of each term, and the base rate."""
    return sum(1 + sum(len(np.unique(x)) for x in rates.by_term.values()) for rates in tables)


def _costs(w: Array, flat: Array, tariffs: list[tuple[str, int, Array]]) -> pd.DataFrame:
    """Each tariff is a rule, a number of rates, and the rows' rates. The first is the indicated.

    Premiums are compared at an equal total, so that a fee counts only by its flatness.
    """
    indicated = tariffs[0][2]
    total, covered = w @ indicated, indicated > 0
    of_flat_rate = distance_of(w, indicated, flat)
    is_flat, rows = of_flat_rate <= 1e-12 * total, []
    for rule, count, rates in tariffs:
        rates = rates * total / (w @ rates)
        lost = 0 if is_flat else distance_of(w, indicated, rates) / of_flat_rate
        overpaid = w @ np.maximum(rates - indicated, 0) / total
        rows.append((rule, count, 1 - lost, _gini(w * covered, indicated, rates), overpaid))
    table = pd.DataFrame(rows, columns=["rule", "rates", "lift_kept", "gini", "cross_subsidy"])
    return table.assign(
        lift_lost=0.0 - table["lift_kept"].diff(), cross_subsidy_added=table["cross_subsidy"].diff()
    )


def distance_of(w: Array, indicated: Array, rates: Array) -> float:
    """Of these rates from the indicated ones, over the rows that have any cover."""
    covered = w * indicated > 0
    return distance((w * indicated)[covered], (w * rates)[covered])


def _gini(w: Array, indicated: Array, rates: Array) -> float:
    """Of the indicated premiums, with the policies in the order of these rates."""
    rank = np.unique((rates / rates.max()).round(12), return_inverse=True)[1]
    return gini_index(*lorenz_curve(rank, w, w * indicated))
