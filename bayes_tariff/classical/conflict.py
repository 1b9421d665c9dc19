"""Where the data contradict a weak prior, the prior gives way (O'Hagan and Pericchi 2012).

A prior with heavy tails would do that by itself. But a level with no data would then have no finite
mean cost, and the mean is what is charged. So the priors stay normal or half-normal, and only one
that is in *conflict* with its data is made wider. With z the estimate in units of the prior's
scale, the scale is multiplied by

    (z / 2)²,   if z is above 2.

The prior's pull then fades as z grows, as that of a Student t does. The conflict may go the other
way, where many thin levels of claim size are far more alike than their prior allows.

A prior that the user has made tighter than the default is judgement, and never gives way.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from bayes_tariff.classical.irls import Mode
from bayes_tariff.classical.system import System
from bayes_tariff.effects.base import Levels, buhlmann
from bayes_tariff.model.problem import Problem
from bayes_tariff.model.terms import Term
from bayes_tariff.numerics.arrays import Array, Tensor
from bayes_tariff.spec.tables import Priors

_CONFLICT, _CONFLICT_OF_CURVE = 2.0, 2.5  # a curve has many points to be far out at
_LEAST_EVEN = 0.1
_FIRM = 3.0  # times the prior's information; with less, one large claim could pass for a conflict
_MANY_LEVELS, _COSTLY, _LEAST_SCALE, _ROUNDS = 10, 0.05, 0.3, 50
_DEFAULTS = Priors()


class _Unshrunk(NamedTuple):
    """Of a fixed term's levels, in units of the prior's scale."""

    effects: Array
    information: Array


def _stretch(z: Tensor) -> Tensor:
    return np.maximum(np.abs(z) / _CONFLICT, 1) ** 2


def group_scale(term: Term, priors: Priors, variance: float) -> float:
    """The half-normal scale for the sd of a term whose estimated variance is this.

    A random term keeps its own, as the price of a new level grows with exp(sd² / 2).
    """
    if term.effect.pooled or priors.group_sd < _DEFAULTS.group_sd:
        return priors.group_sd
    return priors.group_sd * float(_stretch(np.sqrt(variance) / priors.group_sd))


def with_priors_yielding(problem: Problem, system: System, mode: Mode, power: float) -> Problem:
    """For the fixed and monotone terms that are in conflict. With none, it is the same problem.

    `power` is the p of the variance function.
    """
    mean, priors, values = problem.mean, problem.settings.priors, system.level_values(mode.beta)
    if priors.effect_sd < _DEFAULTS.effect_sd:
        return problem
    information, spans = system.matrix.squared.totals(mode.weight), system.design.spans
    changed = _of_fixed_terms(problem, values, information, spans, power)
    for term in mean.terms:
        levels, span = mean.levels[term.name], spans[term.name]
        for part in (x for x in system.parts if x.term == term.name and x.block.positive):
            of_part = system.spans[part.name]
            steps, covariance = mode.beta[of_part], mode.information.covariance[of_part, of_part]
            if (positions := _of_steps(levels, steps, covariance, information[span])) is not None:
                changed[term.name] = replace(levels, positions=positions)
    if not changed:
        return problem
    blocks = {
        x.name: x.effect.blocks(changed[x.name], priors) for x in mean.terms if x.name in changed
    }
    return problem.with_mean(
        replace(mean, levels=mean.levels | changed, blocks=mean.blocks | blocks)
    )


def _of_fixed_terms(
    problem: Problem, values: Array, information: Array, spans: Mapping[str, slice], power: float
) -> dict[str, Levels]:
    """The levels of each fixed term that is in conflict, with a stretch for each level's prior."""
    mean, sd = problem.mean, problem.settings.priors.effect_sd
    fixed = {
        x.name: _unshrunk(values[spans[x.name]] / sd, information[spans[x.name]] * sd**2)
        for x in mean.terms
        if x.effect.is_fixed and x.effect.has_weak_prior and not mean.levels[x.name].pinned
    }
    scales, changed = _scales_of_thin_levels(fixed, power), {}
    for name, estimates in fixed.items():
        is_firm, scale = estimates.information >= _FIRM, scales.get(name, 1.0)
        stretch = scale * np.where(is_firm, _stretch(estimates.effects / scale), 1.0)
        if (stretch != 1).any():
            changed[name] = replace(mean.levels[name], stretch=stretch)
    return changed


def _of_steps(levels: Levels, steps: Array, covariance: Array, information: Array) -> Array | None:
    """New positions for a monotone curve whose estimated steps are far from an even rise.

    Its prior spreads the rise over the gaps, and the more evenly the more there are. Here z is the
    largest departure from that between any two levels, in sds of the prior and the estimate
    together. The share 1 − (2.5 / z)⁴ of the range, but at most nine tenths, goes to where the
    data put the rise.
    """
    assert levels.positions is not None
    size = len(steps) + 1
    gaps = np.diff(levels.positions[:size]) / np.ptp(levels.positions[:size])
    curve = np.cumsum([0, *(gaps * steps)])
    rises = np.diff(isotonic_regression(curve, weights=information[:size] + 1e-9).x)
    from_chord = (np.tri(size, size - 1, -1) - np.cumsum([0, *gaps])[:, None]) * gaps
    departure = from_chord @ steps
    spread = from_chord @ (covariance + rises.sum() ** 2 * np.eye(size - 1)) @ from_chord.T
    variance = np.add.outer(np.diag(spread), np.diag(spread)) - 2 * spread
    z = np.max(np.subtract.outer(departure, departure) / np.sqrt(variance + 1e-12))
    if not rises.any() or z <= _CONFLICT_OF_CURVE:
        return None
    even = max((_CONFLICT_OF_CURVE / z) ** 4, _LEAST_EVEN)
    positions = np.cumsum([0, *(even * gaps + (1 - even) * rises / rises.sum())])
    return np.append(positions, levels.positions[size:])


def _unshrunk(effects: Array, information: Array) -> _Unshrunk:
    """Each level's effect before the prior shrank it.

    It is taken against the median of its factor's information, which an outlier does not move.
    """
    unshrunk = effects * (1 + 1 / np.maximum(information, 1e-9))
    if len(unshrunk) > 1 and information.any():
        unshrunk = unshrunk - np.quantile(unshrunk, 0.5, weights=information, method="inverted_cdf")
    return _Unshrunk(unshrunk, information)


def _scales_of_thin_levels(terms: Mapping[str, _Unshrunk], power: float) -> dict[str, float]:
    """The factors whose levels are so thin that the prior would raise the total by much.

    With V(μ) = μᵖ, a level's posterior mean is too high by about (p − 1) / (1 + I). Balancing would
    take that from the well-filled levels. The scale is then the levels' own sd.
    """
    scales: dict[str, float] = {}
    for names in _sharing_a_scale(terms):
        effects, information = map(np.concatenate, zip(*(terms[x] for x in names), strict=True))
        rise = (power - 1) * buhlmann(information, 1.0).sum() / (information.sum() / len(names))
        if rise >= _COSTLY:
            scales |= dict.fromkeys(names, _sd_of_levels(effects, information))
    return scales


def _sharing_a_scale(terms: Mapping[str, _Unshrunk]) -> list[list[str]]:
    """An sd takes many levels to estimate. So a large factor is alone, and small ones share one."""
    sizes = {name: np.count_nonzero(term.information) for name, term in terms.items()}
    groups = [[name] for name, size in sizes.items() if size >= _MANY_LEVELS]
    small = [name for name, size in sizes.items() if 1 < size < _MANY_LEVELS]
    if sum(sizes[name] for name in small) >= _MANY_LEVELS:
        groups.append(small)
    return groups


def _sd_of_levels(effects: Array, information: Array) -> float:
    """By the iteration σ² = Σ (Z effect)² / Σ Z, with Bühlmann's Z. It is at most the prior's."""
    sd = 1.0
    for _ in range(_ROUNDS):
        z = buhlmann(information, sd)
        sd = float(np.clip(np.sqrt(((z * effects) ** 2).sum() / z.sum()), _LEAST_SCALE, 1))
    return sd
