"""The priors on the coefficients, as a penalty on the deviance.

A block with variance λ adds Σ d(β − centre) / λ, where d is its law's deviance: β² for a normal.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_tariff.classical.system import System
from bayes_tariff.effects.base import Law
from bayes_tariff.numerics.arrays import Array

Variances = dict[str, float]  # by block


@dataclass(frozen=True)
class Penalty:
    system: System
    variances: Variances

    def deviance(self, beta: Array) -> float:
        return float(self._each(lambda law: law.deviance, beta).sum())

    def score(self, beta: Array) -> Array:
        """The gradient of the log prior."""
        return self._each(lambda law: law.score, beta)

    def information(self, beta: Array) -> Array:
        """Minus the second derivatives of the log prior, which form a diagonal."""
        return self._each(lambda law: law.information, beta)

    def _each(self, function: Callable[[Law], Callable[[Array], Array]], beta: Array) -> Array:
        result = np.zeros(len(beta))
        for part in self.system.parts:
            if part.penalised:
                span = self.system.spans[part.name]
                at_unit_variance = function(part.block.law)(beta[span] - part.centre)
                result[span] = at_unit_variance / self.variances[part.name]
        return result
