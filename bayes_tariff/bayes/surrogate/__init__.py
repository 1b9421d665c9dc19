"""An approximation of the log-likelihood, whose cost does not grow with the policies.

With δ the coefficients' departure from the *expansion point*, and x the ancillary parameters,

    ℓ̃(δ, x) = height(x) + score(x)ᵀ δ + ratio(x) × curvature(δ).

`curvature` is all that is not linear in δ, at that point's x. `ancillary` has the other three
functions. The priors stay exact, and `bayes.correction` puts right what the surrogate gets wrong.
docs/methods.md gives the whole method.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayes_tariff.bayes.surrogate.ancillary import AncillaryTerms, ancillary_terms
from bayes_tariff.bayes.surrogate.curvature import Curvature, curvature_at
from bayes_tariff.bayes.surrogate.expansion import Expansion
from bayes_tariff.bayes.surrogate.groups import group_cells
from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.numerics.arrays import Array, Tensor


@dataclass(frozen=True)
class Surrogate:
    beta: Array  # at the expansion point
    curvature: Curvature
    ancillary: AncillaryTerms

    @property
    def groups(self) -> int:
        return len(self.curvature.y)

    def log_likelihood(self, beta: Tensor, x: Tensor) -> Tensor:
        delta = beta - self.beta
        height, score, ratio = self.ancillary.at(x)
        return height + pt.sum(score * delta) + ratio * self.curvature.at(delta)


def surrogate_at(
    reference: Estimate, beta: Array, x: Array, levels_per_group: int
) -> Surrogate | None:
    """Expanded about (β, x), with each cell grouped by so many of its least certain levels.

    None if the log posterior is not concave there.
    """
    groups = group_cells(reference, levels_per_group)
    expansion = Expansion(reference, beta, x, groups.within_sd)
    try:
        return Surrogate(beta, curvature_at(expansion, groups), ancillary_terms(expansion))
    except np.linalg.LinAlgError:
        return None
