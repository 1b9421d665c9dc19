"""A stand-in for the log-likelihood, whose cost does not grow with the policies.

Let δ be the coefficients' departure from a centre, and x the ancillary parameters. Then

    ℓ̃(δ, x) = level(x) + score(x)ᵀ δ + ratio(x) × curvature(δ).

`curvature` is all that is not linear in δ, at the centre's x. `ancillary` has the other three
functions. The priors stay exact, and `bayes.correction` puts right what the surrogate gets wrong.
docs/sampling.md gives the whole method.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayes_tariff.bayes.surrogate.ancillary import AncillaryTerms, ancillary_terms
from bayes_tariff.bayes.surrogate.centre import Centre
from bayes_tariff.bayes.surrogate.curvature import Curvature, curvature_at
from bayes_tariff.bayes.surrogate.groups import group_cells
from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.numerics.arrays import Array, Tensor


@dataclass(frozen=True)
class Surrogate:
    theta: Array  # at the centre
    curvature: Curvature
    ancillary: AncillaryTerms

    @property
    def groups(self) -> int:
        return len(self.curvature.y)

    def log_likelihood(self, theta: Tensor, x: Tensor) -> Tensor:
        delta = theta - self.theta
        level, score, ratio = self.ancillary.at(x)
        return level + pt.sum(score * delta) + ratio * self.curvature.at(delta)


def surrogate_at(reference: Estimate, theta: Array, x: Array, levels: int) -> Surrogate | None:
    """About the centre (θ, x), with each cell grouped by so many of its least certain levels.

    None if the log posterior is not concave there.
    """
    groups = group_cells(reference, levels)
    centre = Centre(reference, theta, x, groups.within_sd)
    try:
        return Surrogate(theta, curvature_at(centre, groups), ancillary_terms(centre))
    except np.linalg.LinAlgError:
        return None
