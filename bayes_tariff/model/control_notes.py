"""Warnings on controls, where the price rests on more than the data show."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes_tariff.kinds import Kind
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.terms import Term
from bayes_tariff.notes import Note, doubt, quoted
from bayes_tariff.numerics.arrays import Array, group_rows, interval
from bayes_tariff.portfolio.portfolio import ClaimSizes, Portfolio
from bayes_tariff.portfolio.rows.periods import are_years
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.models import EXCESS

_WIDE = 2.0  # the upper end of the projection's interval, over the lower
_CHANCE = 3.0  # standard errors of a trend in costs that are indexed already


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
                "needs. There the control is taken to have the effect that it has elsewhere."
            )
            notes.append(Note(Kind.CONTROLS, message))
    return notes


def trend_notes(model: str, terms: list[Term], portfolio: Portfolio) -> Iterator[Note]:
    """Those that need no fit."""
    for variable in {x.name: x for term in terms for x in term.variables if x.numeric}.values():
        x, name = portfolio.columns[variable.name], variable.source
        if variable.span is None or variable.is_offset:
            continue
        first, last = variable.as_in_column(variable.span)
        if unit := _coded_unit(variable.as_in_column(x[:: 1 + len(x) // 1000]), first, last):
            cause = (
                f'"{name}" has {unit} written as {last:.10g}, so its slope leaps at each new year'
            )
            remedy = "Give it in years, as 2024.5 for July 2024, or as a count of months."
            yield doubt(Kind.CODED_DATES, cause, remedy, source=model)
        if variable.role != "held":
            continue
        if (beyond := max(variable.span[0], -variable.span[1])) > np.ptp(variable.span):
            cause = (
                f'the origin of "{name}", {variable.settings.origin:g}, is further from the data '
                f"({first:g} to {last:g}) than they are long"
            )
            is_wild = beyond > 10 * np.ptp(variable.span) > 0
            note = doubt(Kind.TREND, cause, "Check it.", source=model)
            yield note if is_wild else replace(note, doubt=False, warning=True)
        is_capped_cost = KEY_RATIOS[model].amount == "cost" and portfolio.layer != EXCESS
        if portfolio.sizes and portfolio.cap and is_capped_cost:
            cause = f'the trend in "{name}" is that of the capped cost, and the excess rises faster'
            is_indexed = portfolio.basis.index is not None
            remedy = "Index each cost before the cap, by a rate or an index under [inflation]."
            if is_indexed:
                remedy = "It is left after indexing. Change [inflation] so that less of it is."
            effect = _missed_trend(x, portfolio.sizes, portfolio.cap, _CHANCE * is_indexed)
            if effect or not is_indexed:
                yield doubt(Kind.TREND, cause, remedy, effect, source=model)


def _coded_unit(values: Array, first: float, last: float) -> str | None:
    """As 202401, 2401, 2024.01, 12024, 20241 or 20240131."""
    values = values[(values >= first) & (values <= last)].round(6)
    month_first = values % 10_000 * 100 + values // 10_000
    for months in (values + 200_000, (100 * values).round(), month_first):
        if are_years(months // 100).all() and set(months % 100) == set(range(1, 13)):
            return "months"
    for unit, (shift, most) in {
        "quarters": (10, 4),
        "months": (100, 12),
        "days": (10_000, 1231),
    }.items():
        year, part = np.divmod(values, shift)
        if are_years(year).all() and ((part >= 1) & (part <= most) & (part % 1 == 0)).all():
            return unit
    return None


def _missed_trend(x: Array, sizes: ClaimSizes, cap: float, errors: float) -> float:
    """Inflation of b raises the capped cost by εb, where ε is its share that lies below the cap.

    So over the distance d to the origin, a trend of β in capped cost misses βd (1/ε − 1). Of β,
    so many standard `errors` are put down to chance.
    """
    x, capped = x[sizes.record], np.minimum(sizes.size, cap)
    mean = np.average(x, weights=sizes.number)
    if not (spread := sizes.number @ (x - mean) ** 2):
        return 0.0
    beta = sizes.number @ ((x - mean) * capped) / spread / np.average(capped, weights=sizes.number)
    variation = np.sqrt(np.cov(capped, aweights=sizes.number, bias=True)) / np.average(
        capped, weights=sizes.number
    )
    beta = max(abs(beta) - errors * variation / np.sqrt(spread), 0)
    below = sizes.number @ (capped * (sizes.size < cap)) / sizes.cost_under(cap)
    return float(np.expm1(min(abs(beta * mean) * (1 / max(below, 0.01) - 1), 5)))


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
            notes.append(Note(Kind.TREND, message, warning=True))
    return notes
