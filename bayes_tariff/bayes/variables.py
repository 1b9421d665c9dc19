"""From vectors of numbers to the PyMC model's variables, by name.

PyMC's log-density takes a *value variable* for each variable, on an unbounded scale: the logarithm
of a positive one, the logit of a bounded one, and the coefficients of a zero-sum one.
"""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt

from bayes_tariff.bayes.model import Built
from bayes_tariff.effects.base import Block
from bayes_tariff.numerics.arrays import Tensor

Givens = dict[Tensor, Tensor]  # an expression for each of some value variables


def unbounded(built: Built, hyperparameters: Mapping[str, float]) -> Givens:
    """The value variables of the hyperparameters that are given."""
    model, givens = built.model, {}
    for rv in (rv for rv in built.hyperparameters if rv.name in hyperparameters):
        value = pt.constant(np.float64(hyperparameters[rv.name]))
        if transform := model.rvs_to_transforms[rv]:
            value = transform.forward(value, *rv.owner.inputs)
        givens[model.rvs_to_values[rv]] = value
    return givens


def assign(
    built: Built, spans: Mapping[str, slice], vector: Tensor, blocks: Mapping[str, Block]
) -> Givens:
    """Hand each variable its span. Only a positive block is not on the unbounded scale already."""
    givens = {}
    for name, span in spans.items():
        rv = built.model[name]
        unconstrained = (
            pt.log(vector[span]) if name in blocks and blocks[name].positive else vector[span]
        )
        if rv.ndim == 0:
            unconstrained = unconstrained[0]
        elif rv.ndim > 1:  # each zero-sum axis has one entry less
            unconstrained = unconstrained.reshape([size - 1 for size in rv.type.shape])
        givens[built.model.rvs_to_values[rv]] = unconstrained
    return givens
