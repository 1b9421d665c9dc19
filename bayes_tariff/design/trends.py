"""Warnings on a trend: a control that is projected to its origin."""

import numpy as np

from bayes_tariff.design.draws import Draws
from bayes_tariff.design.terms import Term
from bayes_tariff.notes import Note
from bayes_tariff.numerics.arrays import interval
from bayes_tariff.spec.key_ratios import KEY_RATIOS

_WIDE = 2.0  # the upper end of the projection's interval, over the lower


def trend_notes(model: str, terms: list[Term], cap: float | None) -> list[Note]:
    """Those that need no fit."""
    found = []
    held = {x.name: x for term in terms for x in term.variables if x.role == "held"}
    for variable in held.values():
        if (span := variable.span) is not None and max(span[0], -span[1]) > np.ptp(span):
            first, last = variable.as_in_column(span)
            found.append(
                f'the origin of "{variable.source}", {variable.settings.origin:g}, is further from '
                f"the data ({first:g} to {last:g}) than they are long. Check it."
            )
    if held and cap and KEY_RATIOS[model].amount == "cost":
        found.append(
            "its trend is that of the capped cost, and the loading for large losses is that of the "
            "years fitted. Inflation raises the excess faster than either, so the projected price "
            "is then too low. Index each cost to the origin before the fit."
        )
    return [Note("trend", f"{model}: {text}", warning=True) for text in found]


def unsure_projections(draws: Draws, level: float) -> list[Note]:
    """From the median of each trend's variable to its origin."""
    notes = []
    for term in (term for term in draws.terms if term.is_held and term.numerics == [term.name]):
        (variable,) = term.variables
        lower, upper = np.exp(interval(-variable.typical * draws.values[term.name][0], level))
        if upper > _WIDE * lower:
            message = (
                f'The trend in "{variable.source}" multiplies the base rate by anything from '
                f"{lower:.3g} to {upper:.3g}, and the premium is the mean of that. Fit more "
                "periods, or fix the trend by hand under tariff.fixed."
            )
            notes.append(Note("trend", message, warning=True))
    return notes
