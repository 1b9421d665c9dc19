"""From the sampler's points to the tariff, and to the PyMC model's own variables."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff.bayes.model import Built
from bayes_tariff.bayes.widening import ROW_WEIGHT, WEIGHT_SHAPE
from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.families.base import NUMPY
from bayes_tariff.model.dispersion import dispersion_parameters
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.predictor import INTERCEPT
from bayes_tariff.numerics.arrays import Array, Tensor

Key = tuple[str, str]  # the kind of an output, and its name


def reported_outputs(built: Built) -> dict[Key, Tensor]:
    """In terms of the model's value variables."""
    kinds = {
        "values": built.values,
        "dispersion": built.dispersion,
        "variables": {rv.name: rv for rv in built.sampled},
        "shape": {"shape": built.shape} if built.problem.learns_shape else {},
        "likelihood": {"normaliser": built.normaliser},
    }
    outputs = {(kind, name): x for kind, named in kinds.items() for name, x in named.items()}
    replaced = built.model.replace_rvs_by_values(list(outputs.values()))
    return dict(zip(outputs, replaced, strict=True))


@dataclass(frozen=True)
class Outputs:
    """Their values, with the draws down the first axis."""

    arrays: dict[Key, Array]

    def of(self, kind: str) -> dict[str, Array]:
        return {name: x for (its_kind, name), x in self.arrays.items() if its_kind == kind}

    def take(self, draws: Array | slice) -> "Outputs":
        return Outputs({key: x[draws] for key, x in self.arrays.items()})

    @classmethod
    def joined(cls, parts: list["Outputs"]) -> "Outputs":
        return cls({key: np.concatenate([x.arrays[key] for x in parts]) for key in parts[0].arrays})


def tariff_draws(built: Built, reference: Estimate, outputs: Outputs, chains: int) -> Draws:
    problem, family = built.problem, built.problem.family
    values, dispersion = (
        {name: np.ascontiguousarray(x.T) for name, x in outputs.of(kind).items()}
        for kind in ("values", "dispersion")
    )
    size = values[INTERCEPT].shape[1]
    if family.has_dispersion and not dispersion:  # a quasi-likelihood's is held
        dispersion = {INTERCEPT: np.full((1, size), reference.phi[0])}
    with np.errstate(over="ignore"):
        parameters = {"base_rate": np.exp(values[INTERCEPT][0])}
    parameters |= dispersion_parameters(problem, dispersion)
    if family.shape:
        learned = outputs.of("shape")
        parameters[family.shape.name] = learned["shape"] if learned else np.full(size, built.shape)
    parameters |= {rv.name: outputs.of("variables")[rv.name] for rv in built.hyperparameters}
    return Draws(
        family=family,
        terms=problem.mean.terms,
        values=values,
        new_level={},
        parameters=parameters,
        dispersion_terms=problem.dispersion.terms,
        dispersion=dispersion,
        additive=problem.additive_dispersion,
        chains=chains,
        widening=reference.widening,
    )


def with_new_levels(built: Built, draws: Draws, rng: np.random.Generator) -> Draws:
    """Each pooled term's value for a level that the portfolio lacks."""
    levels = built.problem.mean.levels
    new_level = {
        term.name: np.array(term.effect.new_level(rng, draws.parameters[levels[term.name].sd_name]))
        for term in draws.terms
        if term.effect.pooled
    }
    return replace(draws, new_level=new_level)


def with_adjustments(
    built: Built, draws: Draws, rng: np.random.Generator
) -> tuple[Draws, dict[str, Array]]:
    """From a widened model's fitted values to its tariff. Also gives the weights that it drew."""
    if not built.adjustments:
        return draws, {}
    weights = rng.gamma(
        WEIGHT_SHAPE, 1 / WEIGHT_SHAPE, (len(draws), len(built.adjustments.dominant))
    )
    adjusted = built.adjustments.applied(
        NUMPY, {name: x.T for name, x in draws.values.items()}, weights
    )
    values = {name: np.ascontiguousarray(x.T) for name, x in adjusted.items()}
    parameters = draws.parameters | {"base_rate": np.exp(values[INTERCEPT][0])}
    tariff = replace(draws, values=values, parameters=parameters, fitted=draws.values)
    return tariff, {ROW_WEIGHT: weights} if weights.size else {}
