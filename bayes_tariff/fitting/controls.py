"""From a model with controls to a tariff without them.

Let x be the rated variables, t the controls that have an origin, and d the other controls. In each
draw, the price is the *discrimination-free* one of Lindholm, Richman, Tsanakas and Wüthrich (2022),

    h(x) = c Σ_d μ(x, d, t = origin) P(d),

where P is the share of the whole portfolio's exposure, and not of the policies with that x. The
constant c balances it, apart from the trend:

    Σ_policies w h(x) = Σ_policies w μ(x, d, t = origin).

That mean needs every level of d with every level of x. Where a fixed interaction has a cell with
little or no data, its value there is the prior's. So each cell counts by its support, and for the
rest as if the two did not interact. So does a level's slope in a numeric control.

A term with a held control is 0 at the origin. The terms of d alone give the sum a constant factor,
which c takes in. A term of both d and a rated factor gives each level of that factor its own.
"""

from dataclasses import replace

import numpy as np

from bayes_tariff.fitting.experience import Experience, experience_of, total_of
from bayes_tariff.model.draws import Draws, expected_totals
from bayes_tariff.model.predictor import INTERCEPT, Values
from bayes_tariff.model.support import support
from bayes_tariff.model.terms import Term, level_matrix, patterns
from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.portfolio.portfolio import Portfolio, take


def rated(draws: Draws, shifts: Values) -> Draws:
    """The draws of h, from the model's and from what `without_controls` found."""
    if not shifts:
        return draws
    return draws.only([term for term in draws.terms if not term.is_control]).plus(shifts)


def to_origin(draws: Draws, portfolio: Portfolio, record: Array) -> Array:
    """The factor by which the trends take these records' amounts to their origins."""
    terms = [term for term in draws.terms if term.is_held]
    columns = take(portfolio.columns, record) if terms else {}
    logs = (draws.share_of(term, columns, len(record)) for term in terms)
    return np.exp(-sum(logs, np.zeros(len(record))))


def without_controls(draws: Draws, portfolio: Portfolio, name: str) -> tuple[Values, Experience]:
    """The shifts from the rated terms' values to h's, and what h expects of the portfolio."""
    at_origin = draws.only([term for term in draws.terms if not term.is_held])
    shifts = {INTERCEPT: np.zeros((1, len(draws)))} | mean_over_controls(at_origin, portfolio)
    expected = experience_of(rated(draws, shifts), portfolio, name)
    if not any(term.is_control for term in at_origin.terms):
        return shifts, expected
    c = total_of(at_origin, expected.columns, expected.rows) / expected.total
    by_level = {factor: x * c for factor, x in expected.by_level.items()}
    balanced = replace(expected, total=expected.total * c, by_level=by_level)
    return shifts | {INTERCEPT: np.log(c)[None]}, balanced


def mean_over_controls(draws: Draws, portfolio: Portfolio) -> Values:
    """For a rated factor that interacts with them: log Σ_d P(d) exp(their terms), by its levels."""
    terms = [term for term in draws.terms if term.is_control]
    factors = {v.name for term in terms for v in term.variables if v.role == "rated"}
    if not factors:
        return {}
    (factor,) = (term for term in draws.terms if term.name in factors)  # the spec allows only one
    columns = portfolio.columns | {factor.name: np.zeros(len(portfolio), int)}
    place, first = patterns(terms, columns, len(portfolio))
    # That is P times a constant, which the centring below takes out.
    weight = np.bincount(place, _weight(portfolio))
    columns, controls = take(columns, first), draws.only(terms)
    mixed = (x for x in terms if x.effect.is_fixed and factor.factors[0] in x.factors)
    supported, pivots = {}, np.zeros((factor.size + 1, len(draws)))
    for term in mixed:
        values = draws.values[term.name]
        if not term.numerics:
            supported[term.name] = _supported(term, values, portfolio)
        elif len(term.factors) == 1:
            supported[term.name], mean = _supported_slopes(term, values, portfolio)
            pivots[:-1] += (values - supported[term.name]) * mean[:, None]
    controls = replace(controls, values=controls.values | supported)
    # A pair of levels that no policy has counts at its marginal rate.
    controls = replace(controls, new_level={k: x[[1, 1]] for k, x in controls.new_level.items()})

    def log_mean_at(level: int) -> Array:
        at_level = columns | {factor.name: np.full(len(first), level)}
        matrix = level_matrix(terms, at_level, len(first))
        return np.log(expected_totals(controls, matrix, weight, [0 * first], 1)[0])

    logs = np.array([log_mean_at(level) for level in (*range(factor.size), -1)])  # -1 is a new one
    logs += pivots
    centre = logs[:-1].mean(axis=0) if factor.effect.pooled else logs[factor.factors[0].base]
    return {factor.name: logs - centre}


def _supported(term: Term, values: Array, portfolio: Portfolio) -> Array:
    """Z v + (1 − Z) (a_x + b_d), where Z is a cell's support, and a + b fits v by least squares."""
    claims, weight = portfolio.measures["claims"], _weight(portfolio)
    codes = term.codes(portfolio.columns, len(portfolio))
    share = np.bincount(codes, weight, term.size) / weight.sum()
    z = (
        support(np.bincount(codes, claims, term.size), share, claims.sum())[:, None]
        * (share > 0)[:, None]
    )
    if (z == 1).all():
        return values
    is_rated = np.array([factor.role == "rated" for factor in term.factors])
    sides = (
        group_rows(list(term.combinations[:, x].T), term.size)[0] for x in (is_rated, ~is_rated)
    )
    design = np.hstack([np.eye(side.max() + 1)[side] for side in sides])
    root = np.sqrt(share)[:, None]
    additive = design @ np.linalg.lstsq(root * design, root * values)[0]
    return z * values + (1 - z) * additive


def _supported_slopes(term: Term, values: Array, portfolio: Portfolio) -> tuple[Array, Array]:
    """Each level's slope, drawn towards the common one; and the level's mean of the number.

    A slope that is fitted on a narrow range tells little of the whole. So a level's claims count
    by its variance of the number, over the portfolio's mean square about the level's mean.
    """
    claims, weight = portfolio.measures["claims"], _weight(portfolio)
    codes, x = (of(portfolio.columns, len(portfolio)) for of in (term.codes, term.multiplier))
    total, first, second = (np.bincount(codes, weight * x**k, term.size) for k in range(3))
    mean = first / (total := np.maximum(total, 1e-100))
    squares = second.sum() - 2 * mean * first.sum() + mean**2 * total.sum()
    spread = np.maximum(second - mean * first, 1e-100)
    counted = np.minimum(spread / total / (squares / total.sum()), 1)
    level_claims = np.bincount(codes, claims, term.size)
    z = support(counted * level_claims, counted * total / total.sum(), claims.sum())[:, None]
    return z * values + (1 - z) * np.average(values, 0, spread), mean


def _weight(portfolio: Portfolio) -> Array:
    exposure = portfolio.measures["exposure"]
    return exposure if exposure.any() else portfolio.count
