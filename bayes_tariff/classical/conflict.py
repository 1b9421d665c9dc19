"""Where the data contradict a weak prior, the prior gives way (O'Hagan and Pericchi 2012).

A prior with heavy tails would do that by itself. But a level with no data would then have no finite
mean cost, and the mean is what is charged. So the priors stay normal or half-normal, and only one
that is in *conflict* with its data is made wider. With z the estimate in units of the prior's
scale, the scale is multiplied by

    (z / 2)²,   if z is above 2.

The prior's pull then fades as z grows, as that of a Student t does. A prior that the user has made
tighter than the default is judgement, and never gives way.
"""

from dataclasses import replace

import numpy as np

from bayes_tariff.classical.irls import Mode
from bayes_tariff.classical.system import System
from bayes_tariff.design.problem import Problem
from bayes_tariff.design.terms import Term
from bayes_tariff.numerics.arrays import Array, Tensor
from bayes_tariff.spec.tables import Priors

_CONFLICT = 2.0
_FIRM = 3.0  # times the prior's information; with less, one large claim could pass for a conflict
_DEFAULTS = Priors()


def _stretch(z: Tensor) -> Tensor:
    return np.maximum(np.abs(z) / _CONFLICT, 1) ** 2


def group_scale(term: Term, priors: Priors, variance: float) -> float:
    """The half-normal scale for the sd of a term whose estimated variance is this.

    A random term keeps its own, as the price of a new level grows with exp(sd² / 2).
    """
    if term.effect.pooled or priors.group_sd < _DEFAULTS.group_sd:
        return priors.group_sd
    return priors.group_sd * float(_stretch(np.sqrt(variance) / priors.group_sd))


def with_priors_stretched(problem: Problem, system: System, mode: Mode) -> Problem:
    """For the fixed levels and slopes that are in conflict. With none, it is the same problem."""
    mean, priors, values = problem.mean, problem.settings.priors, system.level_values(mode.beta)
    if priors.effect_sd < _DEFAULTS.effect_sd:
        return problem
    information = system.matrix.squared.totals(mode.weight)
    for term in (x for x in mean.terms if x.effect.is_fixed and x.effect.has_weak_prior):
        span = system.design.spans[term.name]
        stretch = _of_levels(
            values[span] / priors.effect_sd, information[span] * priors.effect_sd**2
        )
        if stretch.max() > 1 and not mean.levels[term.name].pinned:
            levels = replace(mean.levels[term.name], stretch=stretch)
            blocks = mean.blocks | {term.name: term.effect.blocks(levels, priors)}
            mean = replace(mean, levels=mean.levels | {term.name: levels}, blocks=blocks)
    return problem if mean is problem.mean else problem.with_mean(mean)


def _of_levels(effects: Array, information: Array) -> Array:
    """Both are in the prior's units. A level's z is its effect before the prior shrank it, and
    against the median of its factor's information, which an outlier does not move.
    """
    own = effects * (1 + 1 / np.maximum(information, _FIRM))
    if len(own) > 1 and information.any():
        own = own - np.quantile(own, 0.5, weights=information, method="inverted_cdf")
    return np.where(information >= _FIRM, _stretch(own), 1.0)
