"""The loading for large losses, as it follows each policy's limit.

A large claim under the limit l costs e(l) = E min(Y, l − cap) beyond the cap. The whole excess is
shared out in proportion to that. With L the portfolio's loading, and ē the mean of e over its
premiums, a policy has the loading

    1 + (L − 1) e(l) / ē.

In a table of the excess alone it is L e(l) / ē. The excess Y follows the tail if one is fitted, and
otherwise the large claims themselves.
"""

from dataclasses import replace

import numpy as np

from bayes_tariff.design.draws import Draws
from bayes_tariff.design.predictor import INTERCEPT
from bayes_tariff.design.tail import SCALE, SHAPE, Excesses
from bayes_tariff.design.terms import Term
from bayes_tariff.effects import FIXED
from bayes_tariff.families import pareto
from bayes_tariff.families.base import NUMPY
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.rules.variables import LIMIT_LOADING, Variable
from bayes_tariff.spec.models import EXCESS

_NOTHING = 1e-12  # a rate must be above 0


def term_of(variable: Variable) -> Term:
    return Term((variable,), FIXED, np.arange(len(variable.levels))[:, None])


def limit_loadings(
    portfolio: Portfolio,
    premiums: Array,
    loading: Array,
    tail: dict[str, Array],
    largest: float | None,
) -> Array:
    """Bands by draws, over the mean of L. `premiums` are each record's, before any loading."""
    variable, band = portfolio.variables[LIMIT_LOADING], portfolio.columns[LIMIT_LOADING]
    assert portfolio.limit is not None and portfolio.cap and portfolio.sizes
    size, weight = len(variable.levels), premiums + _NOTHING * premiums.mean()
    # A band stands at the mean limit of its policies, or else at its lower edge.
    limits = np.array([0, *(variable.settings.bands or ()), np.inf])[:size]
    totals, of_band = (np.bincount(band, x, size) for x in (weight * portfolio.limit, weight))
    np.divide(totals, of_band, out=limits, where=of_band > 0)
    room = np.maximum(np.where(np.isinf(limits), largest or np.inf, limits) - portfolio.cap, 0)
    if tail:
        excess = np.array([pareto.limited_mean(NUMPY, x, tail[SHAPE], tail[SCALE]) for x in room])
    else:
        excess = _limited_means(Excesses.over(portfolio.cap, portfolio.sizes), room)[:, None]
    kept = portfolio.layer != EXCESS
    loadings = kept + (loading - kept) * excess / np.average(excess, 0, of_band)
    return np.maximum(loadings / loading.mean(), _NOTHING)


def _limited_means(excesses: Excesses, rooms: Array) -> Array:
    """E min(Y, room): the area under the survival curve of Kaplan and Meier (1958)."""
    order = np.lexsort([-excesses.exact, excesses.y])
    y, at_risk = np.append(0, excesses.y[order]), np.arange(len(order), 0, -1)
    surviving = np.cumprod(np.append(1, 1 - excesses.exact[order] / at_risk))[:-1]
    return np.interp(rooms, y, np.cumsum(np.append(0, surviving * np.diff(y))))


def with_limit_loadings(draws: Draws, variable: Variable, loadings: Array) -> Draws:
    """As one more term. The base rate takes the loading of its base level."""
    logs = np.broadcast_to(np.log(loadings), (len(loadings), len(draws)))
    own = {LIMIT_LOADING: logs - logs[variable.base]}
    moved = draws.plus({INTERCEPT: logs[[variable.base]]})
    return replace(
        moved,
        terms=[*draws.terms, term_of(variable)],
        values=moved.values | own,
        fitted=moved.fitted and moved.fitted | own,
    )


def with_limit_rates(logs: Array, variable: Variable, loadings: Array) -> Array:
    """A table's logs, in the order of `level_matrix`, with that term's posterior means."""
    own = np.log(loadings.mean(axis=1))
    return np.concatenate([logs[:1] + own[variable.base], logs[1:], own - own[variable.base], [0]])
