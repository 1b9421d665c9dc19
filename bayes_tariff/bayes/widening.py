"""What a widened model does besides dividing its kernel: two *adjustments* to the fitted values.

**Policies with several rows** give the draws the covariance of `classical.lasting_risk`.

**Dominant rows.** Another period might bring such a row not at all, or twice over. So it
gets a random weight g with mean 1, as in the Bayesian bootstrap (Rubin 1981). That would take g
to be exponential. But these rows were picked out for being extreme, and may be flukes, so g is
gamma with shape ½, which is more often near 0. If the row moved its own η by m, its mean is then
in proportion to e⁻ᵐ + g (1 − e⁻ᵐ), and each level moves by

    log(e⁻ᵐ + g (1 − e⁻ᵐ)) / m  ×  the row's influence on that level.

That is the fit without the row at g = 0, and the fit itself at g = 1. The data say nothing of g.
A relativity is quoted at g = 1, so g only widens its interval.
"""

from dataclasses import dataclass

import numpy as np

from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.classical.influence import DominantRow, dominant_rows
from bayes_tariff.classical.lasting_risk import Sandwich, sandwich_of
from bayes_tariff.classical.overdispersion import Overdispersion
from bayes_tariff.families.base import Maths
from bayes_tariff.model.predictor import Values
from bayes_tariff.numerics.arrays import Tensor

ROW_WEIGHT = "row_weight"  # the name of g in the PyMC model
WEIGHT_SHAPE = 0.5


@dataclass(frozen=True)
class Adjustments:
    sandwich: Sandwich | None = None
    dominant: tuple[DominantRow, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.sandwich or self.dominant)

    def applied(self, m: Maths, values: Values, weights: Tensor) -> Values:
        """To values in tariff form. Levels run along their last axis, and rows along `weights`'."""
        values = self.sandwich.applied(values) if self.sandwich else values
        for k, row in enumerate(self.dominant):
            kept = np.exp(-row.influence)
            share = m.log(kept + weights[..., k : k + 1] * (1 - kept)) / row.influence
            values = {name: x + share * row.level_influence[name] for name, x in values.items()}
        return values


def adjustments_of(reference: Estimate, overdispersion: Overdispersion) -> Adjustments:
    if reference.problem.settings.widen is False:
        return Adjustments()
    sandwich = sandwich_of(reference, overdispersion.ratio, overdispersion.of_rows)
    return Adjustments(sandwich, tuple(dominant_rows(reference)))
