"""The normal approximation to a posterior: all that the PyMC side takes from a point fit."""

from dataclasses import dataclass

from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.classical.information import Information
from bayes_tariff.effects.base import Block
from bayes_tariff.numerics.arrays import Array


@dataclass(frozen=True)
class Normal:
    """Some of the PyMC model's variables, end to end in one vector."""

    spans: dict[str, slice]  # by the name of the variable
    mode: Array
    information: Information  # of the data and the prior together


@dataclass(frozen=True)
class Approximation:
    """The coefficients and the ancillary parameters are independent, given the hyperparameters."""

    blocks: dict[str, Block]  # by the name of the variable
    coefficients: Normal
    prior_information: Array  # the prior's share of the coefficients' information: a diagonal
    ancillary: Normal
    hyperparameters: dict[str, float]


def approximation_of(fit: Estimate) -> Approximation:
    """Of a fit whose parts are `reference_parts`."""
    ancillary = Normal({}, fit.optimum.x[:0], Information.whole(fit.optimum.information[:0, :0]))
    if fit.problem.family.has_density:  # else φ is no variable of the model
        information = Information.whole(fit.optimum.information)
        ancillary = Normal(fit.ancillary.spans, fit.optimum.x, information)
    return Approximation(
        {part.name: part.block for part in fit.system.parts},
        Normal(fit.system.spans, fit.mode.beta, fit.mode.information),
        fit.penalty.information(fit.mode.beta),
        ancillary,
        fit.hyperparameters(),
    )
