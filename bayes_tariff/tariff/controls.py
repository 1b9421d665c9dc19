"""From a model with controls to a tariff without them.

Let x be the rated variables, t the controls that have an origin, and d the other controls. In each
draw, the price is the *discrimination-free* one of Lindholm, Richman, Tsanakas and Wüthrich (2022),

    h(x) = c Σ_d μ(x, d, t = origin) P(d),

where P is the share of the whole portfolio's exposure, and not of the policies with that x. The
constant c balances it, apart from the trend:

    Σ_policies w h(x) = Σ_policies w μ(x, d, t = origin).

A term with a held control is 0 at the origin. The terms of d alone give the sum a constant factor,
which c takes in. A term of both d and a rated factor gives each level of that factor its own.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_tariff.classical.omission import values_without
from bayes_tariff.design.draws import Draws, added
from bayes_tariff.design.predictor import INTERCEPT, Values
from bayes_tariff.design.terms import Term, level_matrix, patterns
from bayes_tariff.design.totals import expected_totals
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Portfolio, take
from bayes_tariff.tariff.experience import Experience, experience_of, total_of
from bayes_tariff.tariff.relativities import stacked

if TYPE_CHECKING:
    from bayes_tariff.evaluation.analysis import Analysis

_COLUMNS = ["control", "factor", "level", "rate", "without_control", "change", "typical_change"]


def rated(draws: Draws, moves: Values) -> Draws:
    """The draws of h, from the model's and from what `without_controls` found."""
    if not moves:
        return draws
    return draws.only([term for term in draws.terms if not term.is_control]).plus(moves)


def without_controls(draws: Draws, portfolio: Portfolio, name: str) -> tuple[Values, Experience]:
    """The moves from the rated terms' values to those of h, and what h expects of the portfolio."""
    at_origin = draws.only([term for term in draws.terms if not term.is_held])
    moves = {INTERCEPT: np.zeros((1, len(draws)))} | _mean_over_controls(at_origin, portfolio)
    found = experience_of(rated(draws, moves), portfolio, name)
    if not any(term.is_control for term in at_origin.terms):
        return moves, found
    c = total_of(at_origin, found.columns, found.rows) / found.total
    by_level = {factor: x * c for factor, x in found.by_level.items()}
    balanced = replace(found, total=found.total * c, by_level=by_level)
    return moves | {INTERCEPT: np.log(c)[None]}, balanced


def _mean_over_controls(draws: Draws, portfolio: Portfolio) -> Values:
    """For a rated factor that interacts with them: log Σ_d P(d) exp(their terms), by its levels."""
    terms = [term for term in draws.terms if term.is_control]
    factors = {v.name for term in terms for v in term.variables if v.role == "rated"}
    if not factors:
        return {}
    (own,) = (term for term in draws.terms if term.name in factors)  # the spec allows only one
    exposure = portfolio.measures["exposure"]
    columns = portfolio.columns | {own.name: np.zeros(len(portfolio), int)}
    place, first = patterns(terms, columns, len(portfolio))
    share = np.bincount(place, exposure if exposure.any() else portfolio.count)
    columns, controls = take(columns, first), draws.only(terms)
    # A pair of levels that no policy has counts at its marginal rate.
    controls = replace(controls, new_level={k: x[[1, 1]] for k, x in controls.new_level.items()})

    def at(level: int) -> Array:
        matrix = level_matrix(terms, columns | {own.name: np.full(len(first), level)}, len(first))
        return np.log(expected_totals(controls, matrix, share, [0 * first], 1)[0])

    logs = np.array([at(level) for level in (*range(own.size), -1)])
    centre = logs[:-1].mean(axis=0) if own.effect.pooled else logs[own.factors[0].base]
    return {own.name: logs - centre}


def stand_ins(analysis: "Analysis", tariff: Draws, experience: Experience) -> pd.DataFrame:
    """Each rated level's relativity, and what it would be if one control were left out of the fit.

    The change is that between the two reference fits, each averaged as the tariff is. A factor's
    typical change is the sd of the log of its change, over the portfolio.
    """
    fits = [model.posterior.reference for model in analysis.models.values()]
    terms, portfolio = analysis.priced.terms, analysis.portfolio

    def of_tariff(values: list[Values]) -> Values:
        sums = {name: x[:, None] for name, x in added(values).items()}
        mode = replace(analysis.priced, values=sums, new_level={}, fitted={})
        mode = mode.only([term for term in terms if not term.is_held])
        return mode.plus(_mean_over_controls(mode, portfolio)).values

    whole, tables = of_tariff([fit.values for fit in fits]), []
    for control in dict.fromkeys(x for term in terms for x in _controls_in(term)):
        gone = [term.name for term in terms if control in _controls_in(term)]
        without = of_tariff([values_without(fit, gone) for fit in fits])
        for term in (term for term in tariff.terms if not term.is_offset):
            now = np.exp(tariff.log_relativities(term))
            move = (without[term.name] - whole[term.name])[:, 0]
            own = experience.columns, len(experience.rows)
            by_row = move[term.codes(*own)] * term.multiplier(*own)
            typical = np.sqrt(np.cov(by_row, aweights=experience.rows.w, bias=True))
            values = control, term.name, term.labels, now, now * np.exp(move), np.expm1(move)
            tables.append(pd.DataFrame(dict(zip(_COLUMNS, (*values, float(typical)), strict=True))))
    return stacked(tables, _COLUMNS)


def _controls_in(term: Term) -> list[str]:
    return [variable.source for variable in term.variables if variable.role != "rated"]
