"""NUTS by nutpie, on the model's own log-density."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from bayes_tariff.bayes.coordinates import sampler_coordinates
from bayes_tariff.bayes.model import Built
from bayes_tariff.bayes.tape import Tape, translate
from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.classical.fit import dispersion_parameters
from bayes_tariff.design.draws import Draws
from bayes_tariff.design.predictor import BASE
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.spec.tables import Sampling

STATISTICS = ("diverging", "energy", "step_size", "n_steps")
TARGETS = (0.85, 0.95, 0.99)  # of acceptance: the next is tried if there are divergences
_LIGHT_TAPE = 12_000  # below this much work, threads only queue for Python's lock


@dataclass(frozen=True)
class Sample:
    draws: Draws
    variables: dict[str, Array]  # the model's free variables, as chains by draws by their shape
    statistics: dict[str, Array]
    target_accept: float


def sample(
    built: Built, reference: Estimate, settings: Sampling, seed: np.random.SeedSequence
) -> Sample:
    model, problem = built.model, built.problem
    coordinates = sampler_coordinates(built, reference)
    density = translate(
        [model.logp() + coordinates.log_jacobian], coordinates.point, coordinates.givens
    )
    rng = np.random.default_rng(seed)
    for target in [settings.target_accept] if settings.target_accept else TARGETS:
        points, statistics = _nuts(density, settings, target, int(rng.integers(2**63)))
        if not statistics["diverging"].any():
            break

    shape = (
        {problem.family.shape.name: built.shape}
        if problem.family.shape and problem.learns_shape
        else {}
    )
    groups = [built.values, built.dispersion, {rv.name: rv for rv in model.free_RVs}, shape]
    outputs = model.replace_rvs_by_values([x for group in groups for x in group.values()])
    results = iter(translate(outputs, coordinates.point, coordinates.givens).evaluate(points))
    values, dispersion, variables, shapes = (
        {name: next(results) for name in group} for group in groups
    )
    values, dispersion = (
        {name: np.ascontiguousarray(x.T) for name, x in found.items()}
        for found in (values, dispersion)
    )
    if problem.family.has_dispersion and not dispersion:
        dispersion = {BASE: np.full((1, len(points)), reference.phi[0])}
    if problem.family.shape and not shapes:
        shapes = {problem.family.shape.name: np.full(len(points), built.shape)}
    hyper = {rv.name: variables[rv.name] for rv in built.hyperparameters}
    new_level = {
        term.name: np.array(
            term.effect.new_level(rng, hyper[problem.mean.levels[term.name].sd_name])
        )
        for term in problem.mean.terms
        if term.effect.pooled
    }
    parameters = (
        {"base_rate": np.exp(values[BASE][0])}
        | dispersion_parameters(problem, dispersion)
        | shapes
        | hyper
    )
    additive = problem.settings.dispersion_link == "identity"
    draws = Draws(
        problem.family,
        problem.mean.terms,
        values,
        new_level,
        parameters,
        problem.dispersion.terms,
        dispersion,
        additive,
        settings.chains,
    )
    by_chain = {
        name: x.reshape(settings.chains, settings.draws, *x.shape[1:])
        for name, x in variables.items()
    }
    return Sample(draws, by_chain, statistics, target)


def _nuts(
    density: Tape, settings: Sampling, target: float, seed: int
) -> tuple[Array, dict[str, Array]]:
    def keep_point(*_: int) -> Callable[[Array], dict[str, Array]]:
        return lambda point: {"z": point}

    size = density.inputs
    compiled = from_pyfunc(
        size,
        density.with_gradient,
        keep_point,
        [np.dtype("float64")],
        [(size,)],
        ["z"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 2, size),
    )
    light = density.slots * 5 + len(density.program[3]) + len(density.program[4]) // 4 < _LIGHT_TAPE
    sampler = nutpie.sample(
        compiled,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=1 if light else min(settings.chains, os.cpu_count() or 1),
        seed=seed,
        target_accept=target,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
    )
    trace = _wait(sampler)
    statistics = {name: trace["sample_stats"][name].to_numpy() for name in STATISTICS}
    return trace["posterior"]["z"].to_numpy().reshape(-1, size), statistics


def _wait(sampler: Any) -> Any:
    """Left to itself, nutpie answers Ctrl-C with the draws so far. A part is no posterior."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # from packing our coordinates for ArviZ
            return sampler.wait()
    except BaseException:
        sampler.cancel()
        raise
