"""The point about which a surrogate is expanded, and each cell's derivatives there.

In a draw, a cell's η departs from its group's mean by some r, which the surrogate follows to second
order only. What is left adds up over the cells, since r² is never negative. Most of it goes away if
each derivative is taken not at η but as its average at η ± sd, with sd the posterior sd of r.
For Poisson, that multiplies a cell's expected claims by cosh(sd), which is about E exp(r).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_tariff.classical.estimate import Estimate, response_at
from bayes_tariff.classical.irls import Response
from bayes_tariff.numerics.arrays import Array

_NUDGE = 1e-4  # in η


@dataclass(frozen=True)
class CellDerivatives:
    score: Array
    weight: Array  # the expected information
    observed: Array  # minus the slope of the score


def cell_derivatives(response: Response, eta: Array, sd: Array | float = 0.0) -> CellDerivatives:
    """Averaged over η ± sd."""
    score, weight, observed = np.zeros((3, len(eta)))
    for side in (-1, 1):
        for h in (-_NUDGE, _NUDGE):
            nudged_score, nudged_weight = response.score_and_weight(eta + side * sd + h)
            score += nudged_score / 4
            weight += nudged_weight / 4
            observed -= nudged_score / (4 * h)
    return CellDerivatives(score, weight, observed)


@dataclass(frozen=True)
class Expansion:
    reference: Estimate
    beta: Array
    x: Array  # the ancillary parameters
    within_sd: Array  # of r, for each cell

    @cached_property
    def response(self) -> Response:
        return response_at(self.reference.ancillary, self.x, self.reference.widening)

    @cached_property
    def eta(self) -> Array:
        return self.reference.system.eta(self.beta) + self.response.offset

    @cached_property
    def derivatives(self) -> CellDerivatives:
        return cell_derivatives(self.response, self.eta, self.within_sd)

    def derivatives_at(self, x: Array) -> CellDerivatives:
        """With other ancillary parameters."""
        response = response_at(self.reference.ancillary, x, self.reference.widening)
        return cell_derivatives(response, self.eta, self.within_sd)
