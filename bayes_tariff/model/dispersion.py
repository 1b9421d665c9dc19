"""A dispersion formula in tariff form, as both the classical fit and the PyMC model report it.

With x₀ the log of φ at the centre, and d the sum of the formula's terms,

    φ = exp(x₀ + d),      or under the identity link,      φ = exp(x₀) (1 + d).
"""

from collections.abc import Callable

import numpy as np

from bayes_tariff.model.predictor import INTERCEPT, Values
from bayes_tariff.model.problem import Problem
from bayes_tariff.numerics.arrays import Tensor

LOG_DISPERSION = "log_dispersion"  # the name of x₀ in the PyMC model


def dispersion_values(
    exp: Callable[[Tensor], Tensor], log_centre: Tensor, values: Values, additive: bool
) -> Values:
    """From x₀ and the terms' values: factors of φ, or amounts that add up to it."""
    if additive:
        return {x: exp(log_centre) * (v + float(x == INTERCEPT)) for x, v in values.items()}
    return {x: exp(v + log_centre if x == INTERCEPT else v) for x, v in values.items()}


def dispersion_parameters(problem: Problem, values: Values) -> Values:
    """Those by name: φ at the base levels, then each other level's effect."""
    parameters = {"dispersion": values[INTERCEPT][0]} if values else {}
    for term in problem.dispersion.terms:
        for level in np.flatnonzero(~term.at_base):
            label = f"={term.labels[level]}" if term.factors else ""
            parameters[f"dispersion({term.name}{label})"] = values[term.name][level]
    return parameters
