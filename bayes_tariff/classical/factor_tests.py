"""A likelihood-ratio test of each plain term (Ohlsson and Johansson 2010, section 3.1).

The statistic is the rise in scaled deviance, penalties included, when the term is dropped with the
interactions that hold it. φ, the shape and the variances stay as they are in the whole model.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from bayes_tariff.classical.ancillary import Ancillary
from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.classical.fit import Classical
from bayes_tariff.classical.irls import irls, neutral_start
from bayes_tariff.classical.rank import Rank, identify
from bayes_tariff.classical.system import System
from bayes_tariff.effects.base import Block
from bayes_tariff.model.predictor import Values
from bayes_tariff.model.terms import Term
from bayes_tariff.numerics.cores import each

_TOLERANCE = 1e-4  # for the last step in η; the deviance is then right to far more digits


def factor_tests(classical: Classical) -> pd.DataFrame:
    problem, fit = classical.problem, classical.estimate
    plain = {part.term for part in fit.system.parts if not part.penalised}
    plain -= {part.term for part in fit.system.parts if part.penalised}
    whole = _penalised_deviance(fit)

    def test(term: Term) -> tuple[str, int, float, float]:
        gone: dict[str, list[Block]] = {
            other.name: []
            for other in problem.mean.terms
            if set(term.variables) <= set(other.variables) and not other.effect.is_shrunk
        }
        mean = replace(problem.mean, blocks=problem.mean.blocks | gone)
        smaller = identify(problem.with_mean(mean))
        statistic = max(_penalised_deviance(_refit(fit, smaller)) - whole, 0) / classical.scale
        df = classical.rank.columns - smaller.columns
        return term.name, df, statistic, special.chdtrc(df, statistic) if df else np.nan

    rows = each(test, [term for term in problem.mean.terms if term.name in plain], "factor tests")
    return pd.DataFrame(rows, columns=["factor", "df", "statistic", "p_value"])


def _refit(fit: Estimate, smaller: Rank) -> Estimate:
    problem = smaller.problem
    system = System.of(problem, smaller.parts)
    other = replace(fit, problem=problem, system=system, ancillary=Ancillary(problem))
    response, start = other.response(), neutral_start(system, problem.intercept_centre)
    if problem.cells is fit.problem.cells:
        # Start from the weighted least-squares fit of the smaller model to the whole model's η.
        score, weight = response.score_and_weight(fit.mode.eta)
        information = system.information(weight).plus(other.penalty.information(start))
        start = information.solve(system.score(weight * (fit.mode.eta - response.offset) + score))
    return replace(other, mode=irls(system, response, fit.variances, start, _TOLERANCE))


def _penalised_deviance(fit: Estimate) -> float:
    scaled = fit.deviances() / fit.phi[fit.problem.cells.of_row]
    return float(scaled.sum() / fit.widening + fit.penalty.deviance(fit.mode.beta))


# What the other terms would have been, had some been left out.


_REFIT_TOLERANCE = 1e-5


def values_without(fit: Estimate, terms: Collection[str]) -> Values:
    """Of a reference fit, in tariff form. φ, the shape and the variances stay as they are."""
    mean, cells = fit.problem.mean, fit.problem.cells
    mean = replace(
        mean, offsets={x: offset for x, offset in mean.offsets.items() if x not in terms}
    )
    system = System(mean, [x for x in fit.system.parts if x.term not in terms], fit.problem.design)
    response = replace(fit.response(), offset=mean.offset(cells.columns, len(cells)))
    start = neutral_start(system, fit.problem.intercept_centre)
    return mean.with_offsets(
        system.values(irls(system, response, fit.variances, start, _REFIT_TOLERANCE).beta)
    )
