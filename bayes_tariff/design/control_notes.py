"""Warnings on controls, where the price rests on more than the data show."""

import numpy as np

from bayes_tariff.design.draws import Draws
from bayes_tariff.design.terms import Term
from bayes_tariff.notes import Note, quoted
from bayes_tariff.numerics.arrays import group_rows, interval
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.spec.key_ratios import KEY_RATIOS

_WIDE = 2.0  # the upper end of the projection's interval, over the lower


def unseen_combinations(model: str, terms: list[Term], portfolio: Portfolio) -> list[Note]:
    """The mean over a control needs each of its levels with each level of a rated factor."""
    notes = []
    for term in (x for x in terms if x.is_control and x.effect.is_fixed and not x.is_held):
        is_rated = np.array([factor.role == "rated" for factor in term.factors])
        if not is_rated.any():
            continue
        codes = term.codes(portfolio.columns, len(portfolio))
        is_seen = np.bincount(codes, portfolio.measures["exposure"], term.size) > 0
        is_needed = np.ones(term.size, bool)
        for side in (is_rated, ~is_rated):
            group, _ = group_rows(list(term.combinations[:, side].T), term.size)
            is_needed &= np.bincount(group, is_seen)[group] > 0
        if len(unseen := np.flatnonzero(is_needed & ~is_seen)):
            message = (
                f'{model}: "{term.name}" has no exposure at '
                f"{quoted(term.labels[k] for k in unseen)}, which the mean over the controls "
                "needs. So those rates come from the prior, and through the base rate they move "
                f"every premium. Write (1 | {term.name}) for the interaction, or merge levels."
            )
            notes.append(Note("controls", message, warning=True))
    return notes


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
