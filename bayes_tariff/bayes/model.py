"""The PyMC model of one key ratio. It is the only definition of the posterior."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_tariff.bayes.graphs import building
from bayes_tariff.bayes.likelihood import normaliser, observe
from bayes_tariff.bayes.ops import PYTENSOR
from bayes_tariff.bayes.widening import ROW_WEIGHT, WEIGHT_SHAPE, Adjustments
from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.effects.base import Priors
from bayes_tariff.model.dispersion import LOG_DISPERSION, dispersion_values
from bayes_tariff.model.predictor import (
    INTERCEPT,
    INTERCEPT_VARIABLE,
    Predictor,
    Values,
    coords_of,
    dim_of,
    relativity_name,
)
from bayes_tariff.model.problem import Problem
from bayes_tariff.numerics.arrays import Tensor
from bayes_tariff.portfolio.portfolio import Columns


@dataclass(frozen=True)
class Built:
    """A model, with the handles that sampling and checking need."""

    problem: Problem
    model: pm.Model
    values: Values  # of the mean as it is fitted, in tariff form
    dispersion: Values  # likewise, as `dispersion_values` gives them
    sds: dict[str, Tensor]  # of each block's prior
    hyperparameters: list[Tensor]
    shape: Tensor | None
    normaliser: Tensor  # the part of the log-likelihood that holds no η
    adjustments: Adjustments  # from those values to the tariff's

    @property
    def sampled(self) -> list[Tensor]:
        """The free variables that the chains move. The rows' weights are drawn apart."""
        return [variable for variable in self.model.free_RVs if variable.name != ROW_WEIGHT]

    @cached_property
    def log_densities(self) -> dict[str, Tensor]:
        """The terms of `model.logp()`, by variable. PyMC is slow to derive them, so do it once."""
        variables = self.sampled + self.model.observed_RVs
        terms = self.model.logp(variables, sum=False)
        return {rv.name: term.sum() for rv, term in zip(variables, terms, strict=True)}


def build(reference: Estimate, adjustments: Adjustments) -> Built:
    """From the point fit it takes the widening with its η, the priors and a quasi-family's φ."""
    problem = reference.problem
    priors, family, cells = problem.settings.priors, problem.family, problem.cells
    coords = coords_of(problem.mean.terms + problem.dispersion.terms)
    with building(), pm.Model(coords=coords | {"cell": range(len(cells))}, model=None) as model:
        intercept = pm.Normal(INTERCEPT_VARIABLE, problem.intercept_centre, priors.base_rate_sd)
        values, sds = _declare(problem.mean, reference.priors, intercept)
        blocks = {INTERCEPT_VARIABLE, *sds}
        hyperparameters = [variable for variable in model.free_RVs if variable.name not in blocks]
        values = problem.mean.with_offsets(values)
        weights = None
        if rows := len(adjustments.dominant):
            weights = pm.Gamma(ROW_WEIGHT, WEIGHT_SHAPE, WEIGHT_SHAPE, shape=rows)
        tariff = adjustments.applied(PYTENSOR, values, weights)
        pm.Deterministic("base_rate", pt.exp(tariff[INTERCEPT][0]))
        for term in problem.mean.terms:
            relativity = pt.exp(tariff[term.name] if term.factors else tariff[term.name][0])
            pm.Deterministic(
                relativity_name(term),
                relativity,
                dims=dim_of(term.name) if term.factors else None,
            )

        shape = _shape(problem)
        log_phi = pt.constant(np.full(cells.classes, np.log(reference.phi[0])))
        dispersion: Values = {}
        if family.learns_dispersion:
            log_phi, dispersion = _dispersion(problem, shape)
        any_shape = 0.0 if shape is None else shape
        rest = normaliser(problem, log_phi, any_shape)
        eta = _eta(problem.mean, values, cells.columns, len(cells))
        observe(reference, eta, log_phi, any_shape, rest)
    return Built(problem, model, values, dispersion, sds, hyperparameters, shape, rest, adjustments)


def _eta(predictor: Predictor, values: Values, columns: Columns, rows: int) -> Tensor:
    """As `Predictor.eta`, with each array made a constant: PyTensor would inspect every entry."""
    total = values[INTERCEPT] + pt.zeros(rows)
    for term in predictor.terms:
        part = values[term.name]
        if term.factors:
            part = part[pt.constant(term.codes(columns, rows))]
        total += part * pt.constant(term.multiplier(columns, rows)) if term.numerics else part
    return total


def _declare(
    predictor: Predictor, priors: Mapping[str, Priors], intercept: Tensor
) -> tuple[Values, dict[str, Tensor]]:
    """Every term's variables. Returns the values in tariff form, and each block's prior sd."""
    values = {INTERCEPT: pt.as_tensor(intercept)[None]}
    sds: dict[str, Tensor] = {}
    for term in predictor.terms:
        values[term.name] = pt.zeros(term.size)
        if blocks := predictor.blocks[term.name]:
            declared = term.effect.declare(predictor.levels[term.name], blocks, priors[term.name])
            values[term.name] = declared.values
            sds |= {block.name: sd for block, sd in zip(blocks, declared.sds, strict=True)}
    return predictor.rebased(values), sds


def _shape(problem: Problem) -> Tensor | None:
    shape = problem.family.shape
    if shape is None or not problem.learns_shape:
        return problem.given_shape
    if not shape.logarithmic:
        return pm.Uniform(shape.name, *shape.bounds)
    return pm.Deterministic(shape.name, pt.exp(pm.Uniform(shape.variable, *shape.bounds)))


def _dispersion(problem: Problem, shape: Tensor) -> tuple[Tensor, Values]:
    priors, cells = problem.settings.priors, problem.cells
    additive = problem.additive_dispersion
    log_phi = pm.Normal(LOG_DISPERSION, problem.dispersion_centre(shape), priors.dispersion_sd)
    by_term = dict.fromkeys(problem.dispersion.blocks, priors)
    values, _ = _declare(problem.dispersion, by_term, np.zeros(()))
    departure = _eta(problem.dispersion, values, cells.class_columns, cells.classes)
    reported = dispersion_values(pt.exp, log_phi, values, additive)
    pm.Deterministic("dispersion", reported[INTERCEPT][0])
    return log_phi + (pt.log1p(departure) if additive else departure), reported
