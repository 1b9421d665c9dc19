"""Iteratively reweighted least squares with step halving (McCullagh and Nelder 1989).

With penalties it is the hierarchical IRLS of Lee and Nelder (1996), for given variances.
"""

from dataclasses import dataclass

import numpy as np

from bayes_tariff.classical.system import Information, System
from bayes_tariff.families import Family
from bayes_tariff.numerics.arrays import Array, Tensor

Variances = dict[str, float]  # by block

TOLERANCE = 1e-10
MOST_STEPS = 500
_LONGEST_STEP = 5.0  # in η, so that a wild first step cannot overflow


@dataclass(frozen=True)
class Response:
    """What IRLS fits: a key ratio for each cell, and its weight over its dispersion."""

    family: Family
    y: Array
    precision: Array
    shape: Tensor
    offset: Array


@dataclass(frozen=True)
class Mode:
    theta: Array
    eta: Array
    weight: Array  # each cell's information on its η
    information: Information
    objective: float  # scaled deviance of the cells, plus penalties
    converged: bool


def irls(
    system: System,
    response: Response,
    variances: Variances,
    theta: Array,
    tolerance: float = TOLERANCE,
) -> Mode:
    family, y = response.family, response.y
    penalised = [
        (part.block.law, span, variances[part.block.name])
        for part, span in zip(system.parts, system.spans, strict=True)
        if part.penalised
    ]

    def objective(theta: Array, eta: Array) -> float:
        with np.errstate(all="ignore"):
            total = response.precision @ family.deviance(y, family.link.mean(eta), response.shape)
            return total + sum(law.deviance(theta[span]).sum() / v for law, span, v in penalised)

    eta = system.eta(theta) + response.offset
    value, converged = objective(theta, eta), False
    for _ in range(MOST_STEPS):
        mu = family.link.mean(eta)
        slope = family.link.slope(mu)
        rate = response.precision * slope / family.variance(mu, response.shape)
        score, penalty = system.score(rate * (y - mu)), np.zeros(system.size)
        for law, span, variance in penalised:
            score[span] += law.score(theta[span]) / variance
            penalty[span] = law.curvature(theta[span]) / variance
        information = system.information(rate * slope, penalty)
        step = information.solve(score)
        change = system.eta(step)
        longest = np.abs(change).max()
        if converged := max(longest, np.abs(step).max()) < tolerance:
            theta, eta = theta + step, eta + change
            break
        length = min(1.0, _LONGEST_STEP / max(longest, TOLERANCE))
        for _ in range(50):
            trial = objective(theta + length * step, eta + length * change)
            # Close to the mode the objective is too flat to judge a step.
            if trial <= value or (length * longest < 1e-5 and np.isfinite(trial)):
                break
            length /= 2
        theta, eta, value = theta + length * step, eta + length * change, trial
    return Mode(theta, eta, rate * slope, information, float(value), bool(converged))


def neutral_start(system: System, intercept: float) -> Array:
    theta = np.zeros(system.size)
    for part, span in zip(system.parts, system.spans, strict=True):
        if not part.term:
            theta[span] = intercept
    return theta
