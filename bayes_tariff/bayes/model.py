"""The PyMC model of one key ratio. It is the only definition of the posterior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_tariff.bayes.likelihood import Widening, observe
from bayes_tariff.classical.ancillary import dispersion_values
from bayes_tariff.design.predictor import (
    BASE,
    Predictor,
    Values,
    coords_of,
    dim_of,
    relativity_name,
)
from bayes_tariff.design.problem import Problem
from bayes_tariff.effects.base import Scales
from bayes_tariff.numerics.arrays import Tensor


@dataclass(frozen=True)
class Built:
    """A model, with the handles that sampling and checking need."""

    problem: Problem
    model: pm.Model
    values: Values  # of the mean, in tariff form
    dispersion: Values  # likewise, as `dispersion_values` gives them
    scales: dict[str, Tensor]  # of each block
    ancillary: list[Tensor]  # variables, in the order of `Ancillary`'s vector
    hyperparameters: list[Tensor]
    shape: Tensor | None

    @cached_property
    def log_densities(self) -> dict[str, Tensor]:
        """The terms of `model.logp()`, by variable. PyMC is slow to derive them, so do it once."""
        variables = self.model.basic_RVs
        terms = self.model.logp(variables, sum=False)
        return {rv.name: term.sum() for rv, term in zip(variables, terms, strict=True)}


def build(problem: Problem, widening: Widening | None = None, pearson: float = 1.0) -> Built:
    """`pearson` is the φ of a quasi-likelihood, which has no density to learn it from."""
    priors, family = problem.settings.priors, problem.family
    coords = coords_of(problem.mean.terms + problem.dispersion.terms)
    with pm.Model(coords=coords | {"cell": range(len(problem.cells))}, model=None) as model:
        intercept = pm.Normal("intercept", problem.intercept_centre(), priors.base_rate_sd)
        values, scales = _declare(problem.mean, priors, intercept)
        blocks = {"intercept", *scales}
        hyperparameters = [variable for variable in model.free_RVs if variable.name not in blocks]
        values = problem.mean.with_offsets(values)
        pm.Deterministic("base_rate", pt.exp(values[BASE][0]))
        for term in problem.mean.terms:
            relativity = pt.exp(values[term.name] if term.factors else values[term.name][0])
            pm.Deterministic(
                relativity_name(term),
                relativity,
                dims=dim_of(term.name) if term.factors else None,
            )

        known = len(model.free_RVs)
        shape = _shape(problem)
        shapes = model.free_RVs[known:]
        log_phi = np.full(problem.cells.groups, np.log(pearson))
        dispersion: Values = {}
        if family.has_dispersion and family.has_density:
            log_phi, dispersion = _dispersion(problem, shape)
        ancillary = model.free_RVs[known + len(shapes) :] + shapes
        observe(problem, values, log_phi, 0.0 if shape is None else shape, widening)
    return Built(problem, model, values, dispersion, scales, ancillary, hyperparameters, shape)


def _declare(
    predictor: Predictor, priors: Scales, intercept: Tensor
) -> tuple[Values, dict[str, Tensor]]:
    """Every term's variables. Returns the values in tariff form, and each block's scale."""
    values = {BASE: pt.as_tensor(intercept)[None]}
    scales: dict[str, Tensor] = {}
    for term in predictor.terms:
        values[term.name] = pt.zeros(term.size)
        if blocks := predictor.blocks[term.name]:
            declared = term.effect.declare(predictor.levels[term.name], blocks, priors)
            values[term.name] = declared.values
            scales |= {
                block.name: scale for block, scale in zip(blocks, declared.scales, strict=True)
            }
    return predictor.rebased(values), scales


def _shape(problem: Problem) -> Tensor | None:
    shape = problem.family.shape
    if shape is None or not problem.learns_shape:
        return problem.settings.power
    if not shape.logarithmic:
        return pm.Uniform(shape.name, *shape.bounds)
    return pm.Deterministic(shape.name, pt.exp(pm.Uniform(f"log_{shape.name}", *shape.bounds)))


def _dispersion(problem: Problem, shape: Tensor) -> tuple[Tensor, Values]:
    priors, cells = problem.settings.priors, problem.cells
    additive = problem.settings.dispersion_link == "identity"
    centre = pm.Normal("log_dispersion", problem.dispersion_centre(shape), priors.dispersion_sd)
    values, _ = _declare(problem.dispersion, priors, np.zeros(()))
    departure = problem.dispersion.eta(values, cells.group_columns, cells.groups)
    reported = dispersion_values(pt.exp, centre, values, additive)
    pm.Deterministic("dispersion", reported[BASE][0])
    return centre + (pt.log1p(departure) if additive else departure), reported
