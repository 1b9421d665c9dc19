"""A whole classical fit: IRLS for the mean, in turn with the dispersion and the variances."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from bayes_tariff.classical.ancillary import Ancillary, Objective, Optimum, quasi_likelihood
from bayes_tariff.classical.irls import TOLERANCE, Mode, Response, Variances, irls, neutral_start
from bayes_tariff.classical.system import Part, System, parts_of
from bayes_tariff.design.predictor import Values
from bayes_tariff.design.problem import Problem
from bayes_tariff.numerics.arrays import Array, Tensor

# "irls": maximum likelihood, or with random effects h-likelihood with extended quasi-likelihood.
# "pql": penalised quasi-likelihood (Breslow and Clayton 1993), with variances by ML as in R.
# "prior": the approximate posterior mode, which guides the sampler and is never reported.
Method = Literal["irls", "pql", "prior"]

SMALLEST_VARIANCE = 1e-6
_MOST_ROUNDS = 300


@dataclass(frozen=True)
class Estimate:
    problem: Problem
    system: System
    ancillary: Ancillary
    mode: Mode
    variances: Variances
    optimum: Optimum
    temper: float = 1.0  # what `widen` multiplies the weights by
    converged: bool = False

    @property
    def shape(self) -> float | None:
        return self.ancillary.shape(self.optimum.x)

    @property
    def phi(self) -> Array:
        """For each cell."""
        return np.exp(self.ancillary.log_phi(self.optimum.x))[self.problem.cells.group]

    @cached_property
    def values(self) -> Values:
        return self.problem.mean.with_offsets(self.system.values(self.mode.theta))

    @cached_property
    def freedom(self) -> Array:
        """The share of each coefficient that the data determine: 1 unless it is penalised."""
        return _freedom(self, self.mode.information.variances())

    @property
    def residual_freedom(self) -> float:
        return self.problem.policies - self.freedom.sum()

    def at_rows(self) -> tuple[Array, Tensor]:
        """The mean and the shape of each row."""
        cells, family = self.problem.cells, self.problem.family
        shape = family.shape_at(self.shape, cells.policy_weight[cells.of_row])
        return family.link.mean(self.mode.eta)[cells.of_row], shape

    def deviances(self) -> Array:
        return self.problem.rows.w * self.problem.family.deviance(
            self.problem.rows.y, *self.at_rows()
        )

    def pearson_squares(self) -> Array:
        rows, (mu, shape) = self.problem.rows, self.at_rows()
        return rows.w * (rows.y - mu) ** 2 / self.problem.family.variance(mu, shape)

    def response(self) -> Response:
        return _response(self.problem, self.system, self.ancillary, self.optimum.x, self.temper)


def reference(problem: Problem, temper: float = 1.0) -> Estimate:
    """The approximate posterior mode. Unlike a classical estimate, it always exists."""
    return estimate(
        problem, parts_of(problem.mean, problem.settings.priors.base_rate_sd), "prior", {}, temper
    )


def estimate(
    problem: Problem, parts: list[Part], method: Method, held: Variances, temper: float = 1.0
) -> Estimate:
    cells = problem.cells
    system, ancillary = System(problem.mean, parts, cells.columns, len(cells)), Ancillary(problem)
    variances = {p.block.name: (p.block.sd or 0.2) ** 2 for p in parts if p.penalised} | held
    learned = [part for part in parts if part.learned and part.block.name not in held]
    rough = method == "prior"
    tolerance = 1e-3 if rough else 1e-8
    optimum = Optimum(ancillary.start(), np.eye(ancillary.size), True)
    centre = problem.intercept_centre()
    if rough:  # IRLS penalises the intercept about zero
        system.offset = system.offset + centre
    theta = neutral_start(system, 0.0 if rough else centre)
    earlier, change = None, 1.0 if learned or ancillary.size else 0.0
    for _ in range(_MOST_ROUNDS):
        response = _response(problem, system, ancillary, optimum.x, temper)
        mode = irls(
            system, response, variances, theta, max(change * 1e-2, 1e-4 if rough else TOLERANCE)
        )
        fit = Estimate(
            problem,
            system,
            ancillary,
            mode,
            variances,
            optimum,
            temper,
            change < tolerance and mode.converged,
        )
        if change < tolerance:
            break
        theta, optimum = mode.theta, _next_ancillary(fit, method)
        before = np.log([variances[part.block.name] for part in learned])
        step = np.log([_next_variance(fit, part, method) for part in learned]) - before
        moved = optimum.x - fit.optimum.x
        if optimum.converged:  # in standard errors, where those are large
            moved = np.minimum(
                np.abs(moved), np.abs(moved) * np.sqrt(np.diag(optimum.information)) / 100
            )
        change = np.abs(np.concatenate([step, moved, [0.0]])).max()
        if earlier is not None:  # Aitken's extrapolation, as variances near zero settle slowly
            ratio = np.clip(
                np.divide(step, earlier, out=np.zeros_like(step), where=earlier != 0), 0, 0.98
            )
            step, earlier = np.clip(step / (1 - ratio), -2, 2), None
        else:
            earlier = step
        updated = np.maximum(np.exp(before + step), SMALLEST_VARIANCE)
        variances = variances | {
            part.block.name: float(v) for part, v in zip(learned, updated, strict=True)
        }
    problem.mean.check_quotable(fit.values)
    return fit


def _response(
    problem: Problem, system: System, ancillary: Ancillary, x: Array, temper: float
) -> Response:
    cells, family = problem.cells, problem.family
    precision = temper * cells.w * np.exp(-ancillary.log_phi(x))[cells.group]
    return Response(
        family,
        cells.y,
        precision,
        family.shape_at(ancillary.shape(x), cells.policy_weight),
        system.offset,
    )


def _freedom(fit: Estimate, variances: Array) -> Array:
    freedom = np.ones(fit.system.size)
    for part, span in zip(fit.system.parts, fit.system.spans, strict=True):
        if part.penalised:
            penalty = (
                part.block.law.curvature(fit.mode.theta[span]) / fit.variances[part.block.name]
            )
            freedom[span] -= variances[span] * penalty
    return freedom


def _conditional_freedom(fit: Estimate) -> Array:
    """As `freedom`, but taking the unpenalised coefficients as known, as ML does and REML not."""
    system = fit.system
    penalised = np.repeat(
        [part.penalised for part in system.parts], [part.size for part in system.parts]
    )
    variances = np.zeros(system.size)
    if penalised.any():
        variances[penalised] = fit.mode.information.of(penalised[: system.head_size]).variances()
    return _freedom(fit, variances) * penalised


def _next_variance(fit: Estimate, part: Part, method: Method) -> float:
    """The deviance of a block's coefficients over their degrees of freedom (Schall 1991)."""
    span = fit.system.spans[[p.block.name for p in fit.system.parts].index(part.block.name)]
    spread = part.block.law.deviance(fit.mode.theta[span]).sum()
    freedom = (_conditional_freedom(fit) if method == "pql" else fit.freedom)[span].sum()
    if method == "prior":  # the mode in log sd under a half-normal prior, which is never 0
        variance = fit.variances[part.block.name]
        return (spread + variance) / (freedom + variance / fit.problem.settings.priors.group_sd**2)
    return max(spread / max(freedom, 1e-9), SMALLEST_VARIANCE)


def _next_ancillary(fit: Estimate, method: Method) -> Optimum:
    ancillary, family, priors = fit.ancillary, fit.problem.family, fit.problem.settings.priors
    if not ancillary.size:
        return fit.optimum
    prior = None
    if method == "prior":
        prior = np.full(ancillary.size, 1 / priors.effect_sd**2)
        prior[: min(ancillary.phis, 1)] = 1 / priors.dispersion_sd**2
        prior[ancillary.phis :] = 3 / np.pi**2  # that of a logistic variable
    elif fit.residual_freedom < 0.5:
        return Optimum(fit.optimum.x, fit.optimum.information, False)
    random = any(part.learned for part in fit.system.parts)
    if not family.has_density:
        objective, prior = _moments(fit, fit.pearson_squares(), fit.freedom), None
    elif method == "prior":
        objective = ancillary.likelihood(fit.mode.eta, fit.freedom.sum())
    elif family.has_zeros or not random or fit.temper != 1:  # deviances misjudge φ among zeros
        objective = ancillary.likelihood(fit.mode.eta)
    elif method == "pql":
        objective = _moments(fit, fit.pearson_squares(), _conditional_freedom(fit))
    else:
        objective = _moments(fit, fit.deviances(), fit.freedom)
    return ancillary.maximise(objective, fit.optimum.x, prior)


def _moments(fit: Estimate, squares: Array, freedom: Array) -> Objective:
    cells = fit.problem.cells
    group = cells.group[cells.of_row]
    used = freedom.sum(keepdims=True)
    if cells.groups > 1:
        leverage = np.bincount(
            cells.group, fit.system.leverages(fit.mode.weight, fit.mode.information)
        )
        used = leverage * used / leverage.sum()
    return quasi_likelihood(
        np.bincount(group, squares), np.bincount(group, fit.problem.rows.count) - used
    )
