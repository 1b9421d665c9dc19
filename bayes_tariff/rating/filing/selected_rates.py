"""The selected rates of a whole product. This shows the order in which the rules come in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff.fitting.indicated import Rates
from bayes_tariff.notes import InputError, Note, gathering
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.rating.filing.base_rates import balancing_minimum, meeting_overall_change
from bayes_tariff.rating.filing.nearest_rates import Draft
from bayes_tariff.rating.filing.override_levels import Placed, by_term, rates_of
from bayes_tariff.rating.filing.overrides import with_overrides
from bayes_tariff.rating.selection.bounds import override_name
from bayes_tariff.rating.selection.groups import Layout
from bayes_tariff.spec.tables import Tariff

BASE_RATE_DIGITS = 5  # significant ones, if the other rates are rounded


@dataclass(frozen=True)
class Selected:
    """Each field but `groups` is by peril."""

    rates: dict[str, Rates]
    without_overrides: dict[str, Rates]  # for each overridden rate: what it would have been
    by_rule: dict[str, dict[str, Rates]]  # the tables that each rule has changed
    groups: dict[Layout, Array]
    notes: dict[str, list[Note]]


def select_rates(draft: Draft, placed: Sequence[Placed], settings: Tariff) -> Selected:
    # 1. The draft has met max_change, groups and round. The overrides of relativities go into it.
    product, overridden = draft.product, with_overrides(draft, placed)
    rates = overridden.rates

    # 2. The base rates give back what the minimum brings in.
    if settings.min_premium and settings.overall_change is None:
        k = balancing_minimum(product.rows.w, product.unit_premiums(rates), settings.min_premium)
        rates = {peril: x.times(k) for peril, x in rates.items()}
    without = {peril: replace(draft.rates[peril], base=x.base) for peril, x in rates.items()}

    # 3. A base rate that is overridden stays as it is set.
    held, errors = {}, list[Note]()
    for (peril, _), of_base in by_term([x for x in placed if not x.term]).items():
        with gathering(errors, peril):
            (base,), (number,) = rates_of(of_base, np.array([rates[peril].base]), 0.0)
            rates, held[peril] = rates | {peril: replace(rates[peril], base=float(base))}, number
    if errors:
        raise InputError(*errors)
    by_rule = draft.by_rule | ({"overrides": rates} if placed else {})

    # 4. The others meet the overall change, with the minimum, the fee and the limits in it.
    if settings.overall_change is not None:
        names = {peril: override_name(number) for peril, number in held.items()}
        k = meeting_overall_change(product, rates, settings, names)
        rates = {peril: x if peril in held else x.times(k) for peril, x in rates.items()}
    if settings.round:
        rates = {
            peril: x if peril in held else replace(x, base=float(f"{x.base:.{BASE_RATE_DIGITS}g}"))
            for peril, x in rates.items()
        }
    return Selected(rates, without, by_rule, overridden.groups, overridden.notes)
