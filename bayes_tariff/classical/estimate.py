"""A whole classical fit. Each round runs IRLS, then renews φ and the shape, then the variances."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_tariff.classical.ancillary import Ancillary, Objective, quasi_likelihood
from bayes_tariff.classical.conflict import group_scale
from bayes_tariff.classical.irls import TOLERANCE, Mode, Response, irls, neutral_start
from bayes_tariff.classical.optimum import Optimum, maximise
from bayes_tariff.classical.penalty import Penalty, Variances
from bayes_tariff.classical.system import Part, System, reference_parts
from bayes_tariff.classical.variances import (
    Method,
    conditional_freedom,
    freedom,
    improve_variances,
)
from bayes_tariff.model.predictor import Values
from bayes_tariff.model.problem import Problem
from bayes_tariff.numerics.arrays import Array, Tensor
from bayes_tariff.numerics.cores import one_thread_for_blas
from bayes_tariff.spec.tables import Priors

_MOST_ROUNDS = 100
_STARTING_SD = 0.2  # of a term whose variance is learned


@dataclass(frozen=True)
class Estimate:
    problem: Problem
    system: System
    ancillary: Ancillary
    mode: Mode
    variances: Variances
    optimum: Optimum
    widening: float = 1.0  # what the weights are divided by
    converged: bool = False

    @property
    def shape(self) -> float | None:
        return self.ancillary.shape(self.optimum.x)

    @property
    def phi(self) -> Array:
        """For each cell."""
        return np.exp(self.ancillary.log_phi(self.optimum.x))[self.problem.cells.dispersion_class]

    @property
    def penalty(self) -> Penalty:
        return Penalty(self.system, self.variances)

    @cached_property
    def values(self) -> Values:
        return self.problem.mean.with_offsets(self.system.values(self.mode.beta))

    @cached_property
    def freedom(self) -> float:
        """The effective number of coefficients."""
        return float(freedom(self.penalty, self.mode.beta, self.mode.information).sum())

    @cached_property
    def eta_variances(self) -> Array:
        """Of each cell's η, under the normal approximation."""
        return self.system.eta_variances(self.mode.information)

    @property
    def residual_freedom(self) -> float:
        return self.problem.policies - self.freedom

    @property
    def is_saturated(self) -> bool:
        """Whether there is a coefficient for every row, so that nothing shows the dispersion."""
        return self.residual_freedom < 0.5

    @property
    def learns_variances(self) -> bool:
        return any(part.learned for part in self.system.parts)

    def likelihood(self) -> Objective:
        """Of φ and the shape at this η. With random or smooth terms, it is the adjusted profile."""
        if not self.learns_variances:
            return self.ancillary.likelihood(self.mode.eta)
        return self.ancillary.adjusted_likelihood(self.mode.eta, self.eta_variances, self.widening)

    @cached_property
    def priors(self) -> dict[str, Priors]:
        """Each term's, with a wider `group_sd` for a curve that is in conflict with the spec's."""
        given, by_term = self.problem.settings.priors, {}
        for term in self.problem.mean.terms:
            learned = (x for x in self.system.parts if x.learned and x.term == term.name)
            scale = group_scale(term, given, sum(self.variances[x.name] for x in learned))
            by_term[term.name] = given.model_copy(update={"group_sd": scale})
        return by_term

    def hyperparameters(self) -> dict[str, float]:
        """Each effect's own scalar parameters, from the variances of its blocks."""
        mean, learned = self.problem.mean, {x.name for x in self.system.parts if x.learned}
        by_name: dict[str, float] = {}
        for term in mean.terms:
            names = [block.name for block in mean.blocks[term.name] if block.name in learned]
            if variances := [self.variances[name] for name in names]:
                by_name |= term.effect.hyperparameters(mean.levels[term.name], variances)
        return by_name

    def at_rows(self) -> tuple[Array, Tensor]:
        """The mean and the shape of each row."""
        cells, family = self.problem.cells, self.problem.family
        shape = family.shape_at(self.shape, cells.policy_weight[cells.of_row])
        return family.link.fitted_mean(self.mode.eta)[cells.of_row], shape

    def deviances(self) -> Array:
        rows = self.problem.rows
        return rows.w * self.problem.family.deviance(rows.y, *self.at_rows())

    def pearson_squares(self) -> Array:
        rows, (mu, shape) = self.problem.rows, self.at_rows()
        return rows.w * (rows.y - mu) ** 2 / self.problem.family.variance(mu, shape)

    def response(self) -> Response:
        return response_at(self.ancillary, self.optimum.x, self.widening)


class _Start(NamedTuple):
    beta: Array
    variances: Variances
    optimum: Optimum
    widening: float


def reference(problem: Problem, held: Variances | None = None, widening: float = 1.0) -> Estimate:
    """The approximate posterior mode. Unlike a classical estimate, it always exists."""
    return estimate(problem, reference_parts(problem), "reference", held or {}, widening)


def refined(start: Estimate, widening_of: Callable[[Estimate], float]) -> Estimate:
    """A reference fit again, with its widening renewed in each round."""
    learned = [part for part in start.system.parts if part.learned]
    state = _Start(start.mode.beta, start.variances, start.optimum, widening_of(start))
    return _rounds(start.system, start.ancillary, learned, "reference", state, widening_of)


def estimate(
    problem: Problem, parts: list[Part], method: Method, held: Variances, widening: float = 1.0
) -> Estimate:
    """`held` gives variances that are not to be learned."""
    system, ancillary = System.of(problem, parts), Ancillary(problem)
    variances = {x.name: (x.block.sd or _STARTING_SD) ** 2 for x in parts if x.penalised} | held
    learned = [part for part in parts if part.learned and part.name not in held]
    optimum = Optimum(ancillary.centre(), np.eye(ancillary.size), True)
    beta = neutral_start(system, problem.intercept_centre)
    return _rounds(system, ancillary, learned, method, _Start(beta, variances, optimum, widening))


@one_thread_for_blas
def _rounds(
    system: System,
    ancillary: Ancillary,
    learned: list[Part],
    method: Method,
    start: _Start,
    widening_of: Callable[[Estimate], float] | None = None,
) -> Estimate:
    problem, (beta, variances, optimum, widening) = ancillary.problem, start
    # The reference needs few digits. The model takes only a φ or a widening from it, and a
    # hundredth of either moves no interval by more than half that.
    tolerance, irls_tolerance = (1e-2, 1e-3) if method == "reference" else (1e-8, TOLERANCE)
    change = 1.0 if learned or ancillary.size or widening_of else 0.0
    earlier = variances
    for _ in range(_MOST_ROUNDS):
        converged, response = change < tolerance, response_at(ancillary, optimum.x, widening)
        # While the rest is still moving, IRLS need only keep ahead of it.
        precise_to = irls_tolerance if converged else max(min(change, 1) / 10, irls_tolerance)
        mode = irls(system, response, variances, beta, precise_to)
        fit = Estimate(problem, system, ancillary, mode, variances, optimum, widening)
        if converged:
            fit = replace(fit, converged=mode.converged)
            break
        optimum = _next_ancillary(fit, method)
        variances, beta = improve_variances(
            fit.penalty, mode, learned, method, problem.settings.priors
        )
        if method != "reference":
            earlier, variances = fit.variances, _damped(earlier, fit.variances, variances)
        if widening_of:
            widening = widening_of(replace(fit, optimum=optimum))
        change = max(_change(fit, optimum, variances), abs(np.log(widening / fit.widening)))
    problem.mean.check_quotable(fit.values)
    return fit


def response_at(ancillary: Ancillary, x: Array, widening: float) -> Response:
    problem = ancillary.problem
    cells, family = problem.cells, problem.family
    precision = cells.w * (np.exp(-ancillary.log_phi(x)) / widening)[cells.dispersion_class]
    shape = family.shape_at(ancillary.shape(x), cells.policy_weight)
    offset = problem.mean.offset(cells.columns, len(cells))
    return Response(family, cells.y, precision, shape, offset)


def _damped(earlier: Variances, before: Variances, after: Variances) -> Variances:
    """With XᵀWX held, a variance can swing about its estimate.

    So a step that takes back over half of the last one is taken half way, on the log scale.
    """
    damped = dict(after)
    for name, variance in before.items():
        last, step = np.log(variance / earlier[name]), np.log(after[name] / variance)
        if last * step < 0 and abs(step) > abs(last) / 2:
            damped[name] = float(variance * np.exp(step / 2))
    return damped


def _change(fit: Estimate, optimum: Optimum, variances: Variances) -> float:
    """The largest move in a log variance or an ancillary parameter."""
    moved = np.abs(optimum.x - fit.optimum.x)
    if optimum.converged:  # a move is also small enough if it is under 1e-6 standard errors
        moved *= np.minimum(1, np.sqrt(np.diag(optimum.information)) / 100)
    ratios = [variances[name] / before for name, before in fit.variances.items()]
    return float(np.abs([*moved, *np.log(ratios)]).max())


def _next_ancillary(fit: Estimate, method: Method) -> Optimum:
    """φ and the shape, from the first of these that applies:

    a quasi-likelihood                  Pearson's squares over the residual freedom
    the reference fit                   the likelihood and the prior, allowing for the freedom
    no learned variance, or has zeros   `Estimate.likelihood`; among zeros, deviances misjudge φ
    PQL, unless it is widened           Pearson's squares, as R's glmmPQL takes them
    otherwise                           the deviance over the residual freedom
    """
    ancillary, family, mode = fit.ancillary, fit.problem.family, fit.mode
    if not ancillary.size:
        return fit.optimum
    if method != "reference" and fit.is_saturated:
        return replace(fit.optimum, converged=False)
    if not family.has_density:
        objective = _moments(fit, fit.pearson_squares(), fit.freedom)
    elif method == "reference":
        objective = ancillary.allowing_for(fit.freedom, ancillary.likelihood(mode.eta))
    elif family.has_zeros or not fit.learns_variances:
        objective = fit.likelihood()
    elif method == "pql" and fit.widening == 1:  # the widening is Pearson's excess already
        used = conditional_freedom(fit.penalty, mode.beta, mode.information).sum()
        objective = _moments(fit, fit.pearson_squares(), used)
    else:
        objective = _moments(fit, fit.deviances(), fit.freedom)
    return maximise(
        ancillary, objective, fit.optimum.x, method == "reference" and family.has_density
    )


def _moments(fit: Estimate, squares: Array, used: float) -> Objective:
    """φ = Σ squares / (rows − freedom used), with that freedom shared out by leverage."""
    cells, share = fit.problem.cells, np.ones(1)
    if cells.classes > 1:
        leverage = fit.mode.weight * fit.eta_variances
        share = np.bincount(cells.dispersion_class, leverage) / leverage.sum()
    of_row = cells.dispersion_class[cells.of_row]
    rows = np.bincount(of_row, fit.problem.rows.count)
    return quasi_likelihood(np.bincount(of_row, squares), rows - used * share)
