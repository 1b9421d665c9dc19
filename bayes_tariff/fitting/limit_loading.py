"""The loading for large losses, as it follows each policy's limit.

A large claim under the limit l costs e(l) = E min(Y, l − cap) beyond the cap. The whole excess is
shared out in proportion to that. With L the portfolio's loading, and ē the mean of e over its
premiums, a policy has the loading

    k(l) + (L − 1) e(l) / ē.

In a table of the excess alone it is L e(l) / ē. The excess Y follows the tail if one is fitted, and
otherwise the large claims themselves. k is 1 unless limits below the cap cut the capped cost too,
in a way that the model has missed.
"""

from dataclasses import replace

import numpy as np

from bayes_tariff.effects import FIXED
from bayes_tariff.families import pareto
from bayes_tariff.families.base import NUMPY
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.predictor import INTERCEPT
from bayes_tariff.model.tail import SCALE, SHAPE, Excesses
from bayes_tariff.model.terms import Term
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.portfolio.variables import LIMIT_LOADING, Variable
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
    is_rated: bool,
) -> Array:
    """Bands by draws, over the mean of L. `premiums` are each record's, before any loading.

    `is_rated` says that the model of cost has the limit among its terms.
    """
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
    excess = excess / np.maximum(np.average(excess, 0, of_band), _NOTHING)
    if portfolio.layer == EXCESS:
        loadings = loading * excess
    else:
        k = (
            np.ones(size)
            if is_rated
            else _below_the_cap(portfolio, limits, of_band / of_band.sum())
        )
        loadings = k[:, None] + (loading - 1) * excess
    return np.maximum(loadings / loading.mean(), _NOTHING)


def _below_the_cap(portfolio: Portfolio, limits: Array, shares: Array) -> Array:
    """k, in proportion to 1 − t d(l), where d is the share of a capped claim that l cuts off.

    Other factors may stand in for the limit. So t, from 0 to 1, is just what it takes for the
    policies with such limits to pay their actual share a of the capped cost. If they have the share
    P of the premiums, and D is the mean of d, then (P − t D) / (1 − t D) = a.
    """
    assert portfolio.cap and portfolio.sizes
    claims, cost = Excesses.over(0.0, portfolio.sizes), portfolio.measures["cost"]
    means = _limited_means(claims, np.append(np.minimum(limits, portfolio.cap), portfolio.cap))
    cut = 1 - means[:-1] / means[-1]
    actual = cost[cut[portfolio.columns[LIMIT_LOADING]] > 0].sum() / cost.sum()
    missed = shares[cut > 0].sum() - actual
    k = 1 - np.clip(missed / max(shares @ cut * (1 - actual), _NOTHING), 0, 1) * cut
    return k / (shares @ k)


def _limited_means(excesses: Excesses, rooms: Array) -> Array:
    """E min(Y, room): the area under the survival curve of Kaplan and Meier (1958)."""
    order = np.lexsort([-excesses.exact, excesses.y])
    y, at_risk = np.append(0, excesses.y[order]), np.arange(len(order), 0, -1)
    surviving = np.cumprod(np.append(1, 1 - excesses.exact[order] / at_risk))[:-1]
    return np.interp(rooms, y, np.cumsum(np.append(0, surviving * np.diff(y))))


def with_limit_loadings(draws: Draws, variable: Variable, loadings: Array) -> Draws:
    """As one more term. The base rate takes the loading of its base level."""
    logs = np.broadcast_to(np.log(loadings), (len(loadings), len(draws)))
    log_relativities = {LIMIT_LOADING: logs - logs[variable.base]}
    moved = draws.plus({INTERCEPT: logs[[variable.base]]})
    return replace(
        moved,
        terms=[*draws.terms, term_of(variable)],
        values=moved.values | log_relativities,
        fitted=moved.fitted and moved.fitted | log_relativities,
    )


def with_limit_rates(logs: Array, variable: Variable, loadings: Array) -> Array:
    """A table's logs, in the order of `level_matrix`, with that term's posterior means."""
    log_loadings = np.log(loadings.mean(axis=1))
    at_base = log_loadings[variable.base]
    return np.concatenate([logs[:1] + at_base, logs[1:], log_loadings - at_base, [0]])
