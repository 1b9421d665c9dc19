"""Iteratively reweighted least squares with step halving (McCullagh and Nelder 1989, section 2.5).

With μ′ = dμ/dη, each step adds (XᵀWX + P)⁻¹ (Xᵀu + p) to the coefficients, where

    u = (w/φ) (y − μ) μ′ / V(μ),      W = (w/φ) μ′² / V(μ),

and p and P are the penalty's score and information. With a penalty it is the hierarchical IRLS of
Lee and Nelder (1996), for given variances.
"""

from dataclasses import dataclass

import numpy as np

from bayes_tariff.classical.information import Information
from bayes_tariff.classical.penalty import Penalty, Variances
from bayes_tariff.classical.system import System
from bayes_tariff.families.base import LOWEST_ETA, Family
from bayes_tariff.model.predictor import INTERCEPT
from bayes_tariff.numerics.arrays import Array, Tensor
from bayes_tariff.numerics.cores import check_wanted

TOLERANCE = 1e-10
MOST_STEPS = 500
LONGEST_STEP = 5.0  # in η, so that a wild first step cannot overflow
_SHORT_STEP = 1e-5  # in η; the objective is then too flat to judge the step, which is taken


@dataclass(frozen=True)
class Response:
    """What IRLS fits: a key ratio for each cell, and its weight over its dispersion."""

    family: Family
    y: Array
    precision: Array  # w/φ
    shape: Tensor
    offset: Array

    def score_and_weight(self, eta: Array) -> tuple[Array, Array]:
        """u and W: each cell's score and expected information for its η."""
        mu = self.family.link.fitted_mean(eta)
        slope = self.family.link.slope(mu)
        rate = self.precision * slope / self.family.variance(mu, self.shape)
        return rate * (self.y - mu), rate * slope

    def deviance(self, eta: Array) -> float:
        """Scaled by φ."""
        mu = self.family.link.fitted_mean(eta)
        return float(self.precision @ self.family.deviance(self.y, mu, self.shape))


@dataclass(frozen=True)
class Mode:
    """The weights and the information are those of the last step."""

    beta: Array
    eta: Array
    weight: Array  # W
    data_information: Information  # XᵀWX
    information: Information  # XᵀWX + P
    converged: bool


def irls(
    system: System,
    response: Response,
    variances: Variances,
    beta: Array,
    tolerance: float = TOLERANCE,
) -> Mode:
    """From `beta`, until a step moves no η and no coefficient by as much as `tolerance`."""
    penalty = Penalty(system, variances)

    def objective(beta: Array, eta: Array) -> float:
        with np.errstate(all="ignore"):
            return response.deviance(eta) + penalty.deviance(beta)

    eta, value = system.eta(beta) + response.offset, None
    damping, was_short, last_step, promised = 1.0, False, np.zeros(len(beta)), 0.0
    for _ in range(MOST_STEPS):
        check_wanted()
        score, weight = response.score_and_weight(eta)
        data_information = system.information(weight)
        information = data_information.plus(penalty.information(beta))
        gradient = system.score(score) + penalty.score(beta)
        step = information.solve(gradient)
        # Where the observed information is twice the expected, short steps would swing for ever.
        # The slope along the last step shows that, and by how much to shorten them.
        if was_short and gradient @ last_step < -promised / 2:
            damping *= promised / (promised - gradient @ last_step)
        change = system.eta(step)
        # A claim-free cell with a far number may fall without end, and hold back no other.
        longest = np.abs(np.where(eta < LOWEST_ETA, 0, change)).max()
        converged = max(longest, np.abs(step).max()) < tolerance
        length, trial = min(damping, LONGEST_STEP / max(longest, TOLERANCE)), None
        while not converged and _SHORT_STEP <= length * longest < np.inf:
            value = objective(beta, eta) if value is None else value
            if (trial := objective(beta + length * step, eta + length * change)) <= value:
                break
            length, trial = length / 2, None
        beta, eta, value = beta + length * step, eta + length * change, trial
        last_step, promised = length * step, length * gradient @ step
        was_short = length * longest < _SHORT_STEP and promised > 0
        if converged:
            break
    return Mode(beta, eta, weight, data_information, information, bool(converged))


def neutral_start(system: System, intercept: float) -> Array:
    """Every relativity at 1."""
    beta = np.zeros(system.size)
    (part,) = (part for part in system.parts if part.term == INTERCEPT)
    beta[system.spans[part.name]] = intercept
    return beta
