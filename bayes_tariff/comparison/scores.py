"""Scores of predicted key ratios, by the key ratio's default family, whatever was fitted."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from bayes_tariff.comparison.target import Target
from bayes_tariff.families import FAMILIES
from bayes_tariff.families.base import Family
from bayes_tariff.numerics.arrays import Array, Tensor
from bayes_tariff.spec.models import families_for

NOISE = 2.0  # standard errors
TIE = 0.05  # a smaller difference would be shown as 0.0


class Score(NamedTuple):
    value: float
    se: float


def default_family(target: Target) -> Family:
    return FAMILIES[families_for(target.name)[0]]


def _middle_shape(family: Family) -> Tensor:
    """One for all the candidates, so that their scores compare: for a Tweedie, the power 1.5."""
    return family.shape.value(0) if family.shape else None


def total(pointwise: Array, unit: Array | None = None) -> Score:
    """The sum over the rows that are scored, and its standard error."""
    scored = ~np.isnan(pointwise)
    values = by_unit(pointwise[scored], None if unit is None else unit[scored])
    return Score(float(values.sum()), float(np.sqrt(len(values) * values.var())))


def by_unit(values: Array, unit: Array | None) -> Array:
    """Independent terms of the rows' sum: a group's rows go together, so they are added first."""
    return values if unit is None else np.bincount(unit, values)[np.bincount(unit) > 0]


def deviance(target: Target, mean: Array) -> Array:
    """Of each row."""
    family, rows = default_family(target), target.rows
    return rows.w * family.deviance(rows.y, mean, _middle_shape(family))


def squared_error(target: Target, mean: Array) -> Array:
    """Of each row's amount, over the number of rows scored."""
    return (target.amount - target.rows.w * mean) ** 2 / np.isfinite(mean).sum()


def variance(target: Target, mean: Array) -> Array:
    """wV(μ), which is that of each row's amount if φ is 1."""
    family = default_family(target)
    return target.rows.w * family.variance(mean, _middle_shape(family))


def fitted_variance(target: Target, mean: Array) -> Array:
    """wV(μ), with any power of V from the residuals r of the amounts.

    A cost's variance goes with μ if only frequency differs between policies, and with μ² if only
    severity does. So the power is that at which V and r² put the same mean on log μ.
    """
    family, w, log_mean = default_family(target), target.rows.w, np.log(mean)
    squares = (target.amount - w * mean) ** 2
    if not family.shape or not squares.any():
        return variance(target, mean)

    def gap(power: float) -> float:
        modelled = np.average(log_mean, weights=w * family.variance(mean, power))
        return abs(modelled - np.average(log_mean, weights=squares))

    bounds = family.shape.lower, family.shape.upper
    power = minimize_scalar(gap, bounds=bounds, options={"xatol": 0.01}).x
    return w * family.variance(mean, power)


def working_weight(target: Target, mean: Array) -> Array:
    """W = wμ²/V(μ), a row's information on log μ. For frequency, its expected claims."""
    return (target.rows.w * mean) ** 2 / variance(target, mean)


def rebalanced(target: Target, mean: Array, like: Array) -> Array:
    """Scaled to the total of another prediction. A share stays below 1."""
    w, largest = target.rows.w, default_family(target).link.largest_mean
    return np.minimum(np.nansum(w * like) / np.nansum(w * mean) * mean, largest * (1 - 1e-9))


def double_lift_slope(target: Target, rival: Array, best: Array) -> Score:
    """Where two predictions disagree: 0 if `best` is right, and 1 if `rival` is.

    With μ for `best`, ν for `rival` at μ's total, and d = log(ν/μ) about its W-weighted mean,

        b = Σ W d (y/μ − 1) / Σ W d (ν/μ − 1).

    That is the weighted slope of the residuals on d, over the slope that they would have if ν were
    the true mean, which is 1 for small d. Its error is the sandwich, √Σ (W d e)² over the same
    denominator, where e is what b leaves of the residuals.
    """
    scored = np.isfinite(best)
    target, mu = target.on(scored), best[scored]
    nu, weight = rebalanced(target, rival[scored], mu), working_weight(target, mu)
    d, residual, claimed = (
        x - np.average(x, weights=weight) for x in (np.log(nu / mu), target.rows.y / mu, nu / mu)
    )
    if np.abs(d).max() < 1e-9:
        return Score(np.nan, np.nan)
    denominator = weight @ (d * claimed)
    slope = weight @ (d * residual) / denominator
    error = np.linalg.norm(by_unit(weight * d * (residual - slope * claimed), target.unit))
    return Score(float(slope), float(error / denominator))
