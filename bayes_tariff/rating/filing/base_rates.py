"""The rules on the whole premium, which move the base rates: the balance, and the overall change.

A policy's premium is w (max(k ν, minimum) + fee), where k is one factor on the base rates. If it
renews, `premium_change` then keeps that within limits of what it pays now. The overall change, in
`Product.overall_change`, rises with k, so a root finder gives the k that meets it.
"""

from collections.abc import Collection, Mapping

import numpy as np
from scipy.optimize import brentq

from bayes_tariff.fitting.indicated import Rates
from bayes_tariff.model.balance import balancing_shift
from bayes_tariff.notes import InputError, amount
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.rating.filing.product import PerilOnBook, Product
from bayes_tariff.rating.rate_table import Charges
from bayes_tariff.rating.selection.bounds import conflict
from bayes_tariff.spec.tables import Tariff

_FURTHEST = 25.0  # log k, either way
_MET = 1e-9


def balanced(on_book: PerilOnBook, by_term: Mapping[str, Array]) -> Rates:
    """With the base rate that keeps the peril's indicated total over the portfolio."""
    unbalanced, w = Rates(on_book.indicated.base, by_term), on_book.rows.w
    total = float(w @ on_book.indicated_premiums)
    eta, link = on_book.eta(unbalanced), on_book.peril.rated.family.link
    shift = balancing_shift(lambda shift: w @ link.mean(eta + shift), total, w.sum(), link)
    return unbalanced.times(float(np.exp(shift)))


def balancing_minimum(w: Array, rates: Array, floor: float) -> float:
    """The k that keeps the total: Σ w max(k ν, minimum) = Σ w ν."""
    w = w * (rates > 0)
    if floor * w.sum() >= w @ rates:
        raise InputError(
            f"tariff.min_premium = {floor:g} and the balance of the total cannot both hold: the "
            f"mean indicated premium is only {amount(w @ rates / w.sum())} for one unit of "
            "exposure.\nLower the minimum, or add loadings."
        )
    if rates[w > 0].min() >= floor:
        return 1.0
    return brentq(lambda k: w @ (np.maximum(k * rates, floor) - rates), 0, 1, xtol=1e-14)


def meeting_overall_change(
    product: Product, rates: Mapping[str, Rates], settings: Tariff, held: Mapping[str, str]
) -> float:
    """The k that meets it. `held` has the perils whose base rates stay, each with its override."""
    assert settings.overall_change is not None
    fixed, free = (
        product.unit_premiums({x: rates[x] for x in rates if (x in held) == is_held})
        for is_held in (True, False)
    )

    def change(log_k: float) -> float:
        premiums = product.rows.w * Charges.of(settings).on(fixed + np.exp(log_k) * free)
        return product.overall_change(premiums, settings.premium_change)

    wanted = settings.overall_change
    if abs(at_balance := change(0.0) - wanted) < _MET:
        return 1.0
    # At the very end of its reach, every policy is at a limit, and nothing settles the base rate.
    side = -np.sign(at_balance)
    if ((furthest := change(side * _FURTHEST)) - wanted) * side < _MET:
        cause = f"the change can go no {'higher' if side > 0 else 'lower'} than {furthest:+.1%}."
        if len(held) == len(rates):
            cause = f"the change is met by the base rate, and as that is set it is {furthest:+.1%}."
        raise conflict(_rules_against(settings, held.values(), side), cause)
    near, far = 0.0, 0.25 * side
    while (change(far) - wanted) * side < 0:
        near, far = far, 2 * far
    return float(np.exp(brentq(lambda log_k: change(log_k) - wanted, near, far, xtol=_MET)))


def _rules_against(settings: Tariff, overrides: Collection[str], side: float) -> list[str]:
    rules = [f"tariff.overall_change = {settings.overall_change:g}", *overrides]
    if limits := settings.premium_change:
        rules.append(f"tariff.premium_change = [{limits[0]:g}, {limits[1]:g}]")
    charges = vars(Charges.of(settings)).items() if side < 0 else ()
    return rules + [f"tariff.{key} = {x:g}" for key, x in charges if x]
