"""Rows that move the estimates by themselves, as one huge claim in a small level does.

One ratio spreads such a claim's variance over all the levels, and so leaves the levels that hold
it far too sure. Let η₋ be a row's η when the model is fitted without it, and s the posterior sd of
its η. Among n rows and under the widening c, the row is *dominant* if all of these hold:

    others can speak for its η      leverage h < ½, unlike a cell that is most of its level
    its interval would miss η₋      η − η₋ > 2s
    the family cannot explain it    scaled deviance > 2 log n + 10
    nor can the widening            (Pearson residual)² > 25 c

The last two are taken at η₋ + 2s / √(1 − h), which gives the row the benefit of the doubt. The
deviance is about χ² if the family is right, so the largest of n seldom passes 2 log n by much.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.classical.irls import irls
from bayes_tariff.model.predictor import Values
from bayes_tariff.numerics.arrays import Array

_MOST_ROWS = 5
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class DominantRow:
    row: int
    influence: float  # η − η₋
    level_influence: Values  # likewise of each level, in tariff form


def dominant_rows(fit: Estimate) -> list[DominantRow]:
    """Of a reference fit, the most influential first. Only the likely rows get a refit."""
    problem, link = fit.problem, fit.problem.family.link
    paid, cells = problem.paid, problem.cells
    rows, cell = problem.rows.take(paid), cells.of_row[paid]
    eta, sd = fit.mode.eta[cell], np.sqrt(fit.eta_variances[cell])
    # With one factor and the leverage h, leaving a row out multiplies μ by (1 − h y/μ) / (1 − h).
    leverage = np.minimum(fit.mode.weight[cell] * rows.w / cells.w[cell] * sd**2, 0.5)
    doubt = 2 * sd / np.sqrt(1 - leverage)
    mu = link.fitted_mean(eta)
    guess = -np.log(np.maximum(1 - leverage * rows.y / mu, 1e-3) / (1 - leverage))
    likely = np.flatnonzero(
        (leverage < 0.5) & (guess > sd) & _is_beyond(fit, paid, eta - guess + doubt)
    )
    dominant = []
    for k in likely[np.argsort(-(guess / sd)[likely], kind="stable")][: 2 * _MOST_ROWS]:
        row = _left_out(fit, int(paid[k]))
        if (
            row.influence > 2 * sd[k]
            and _is_beyond(fit, paid[[k]], eta[[k]] - row.influence + doubt[k])[0]
        ):
            dominant.append(row)
    return dominant[:_MOST_ROWS]


def _is_beyond(fit: Estimate, which: Array, eta: Array) -> Array:
    """Whether each of these rows lies further above the mean of this η than can be explained."""
    problem, family = fit.problem, fit.problem.family
    rows, cell = problem.rows.take(which), problem.cells.of_row[which]
    mu = family.link.fitted_mean(eta)
    shape = family.shape_at(fit.shape, problem.cells.policy_weight[cell])
    precision = rows.w / fit.phi[cell]
    deviance = precision * family.deviance(rows.y, mu, shape)
    square = precision * (rows.y - mu) ** 2 / family.variance(mu, shape)
    unexplained = deviance > 2 * np.log(problem.policies) + 10
    return (rows.y > mu) & unexplained & (square > 25 * fit.widening)


def _left_out(fit: Estimate, row: int) -> DominantRow:
    """φ, the shape and the variances stay as they are."""
    rows, cells, system = fit.problem.rows, fit.problem.cells, fit.system
    cell, response = cells.of_row[row], fit.response()
    others = cells.of_row == cell
    others[row] = False
    y, precision = response.y.copy(), response.precision.copy()
    precision[cell] *= rows.w[others].sum() / cells.w[cell]
    if others.any():
        y[cell] = np.average(rows.y[others], weights=rows.w[others])
    response = replace(response, y=y, precision=precision)
    change = fit.mode.beta - irls(system, response, fit.variances, fit.mode.beta, _TOLERANCE).beta
    for part in (part for part in system.parts if part.block.positive):
        change[system.spans[part.name]] = 0  # so that a monotone term stays monotone
    return DominantRow(row, float(system.eta(change)[cell]), system.values(change))
