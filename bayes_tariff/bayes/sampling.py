"""NUTS by nutpie, on the model's own log-density."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from bayes_tariff.bayes.coordinates import Coordinates, sampler_coordinates
from bayes_tariff.bayes.diagnostics import Diagnostics, diagnose
from bayes_tariff.bayes.model import Built
from bayes_tariff.bayes.tape import Tape, translate
from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.classical.fit import dispersion_parameters
from bayes_tariff.design.draws import Draws
from bayes_tariff.design.predictor import BASE
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.spec.tables import Sampling

Run = dict[str, Array]  # the points "z" and each statistic, as chains by draws

STATISTICS = ("diverging", "energy", "step_size", "n_steps")
TARGETS = (0.85, 0.95, 0.99)  # of acceptance: the next is tried if there are divergences
_DEEP, _SHORT = 10, (0.8, 3)  # the usual tree depth; the target and depth of a quarter turn
_LIGHT_TAPE = 12_000  # below this much work, threads only queue for Python's lock


@dataclass(frozen=True)
class Sample:
    draws: Draws
    variables: dict[str, Array]  # the model's free variables, as chains by draws by their shape
    statistics: dict[str, Array]
    target_accept: float
    diagnostics: Diagnostics


def sample(
    built: Built, reference: Estimate, settings: Sampling, seed: np.random.SeedSequence
) -> Sample:
    coordinates = sampler_coordinates(built, reference)
    total = sum(built.log_densities.values(), start=coordinates.log_jacobian)
    density = translate([total], coordinates.point, coordinates.givens)
    rng = np.random.default_rng(seed)
    patient = settings.draws >= Sampling().draws  # so a run that falls short is followed by another
    attempts = [(target, _DEEP) for target in TARGETS]
    if settings.target_accept:
        attempts = [(settings.target_accept, _DEEP)]
    elif patient and _is_near_normal(reference):
        attempts[0] = _SHORT
    for target, depth in attempts:
        run = _nuts(density, settings, target, depth, rng)
        if not run["diverging"].any():
            break

    def judged(run: Run) -> Sample:
        draws, variables = _reported(built, reference, coordinates, run["z"], rng)
        statistics = {name: run[name] for name in STATISTICS}
        return Sample(draws, variables, statistics, target, diagnose(draws, run["diverging"]))

    found = judged(run)
    # Among hundreds of levels, one R-hat often passes the bar by chance alone.
    if patient and not found.diagnostics.mixed:
        found = judged(_joined(run, _nuts(density, settings, target, _DEEP, rng)))
    return found


def _is_near_normal(reference: Estimate) -> bool:
    """With one random term, the coordinates are all but independent normals.

    A quarter turn then gives an independent draw. With hundreds of levels NUTS would go on to a
    half turn, which takes twice as long and leaves a draw's distance from the centre unchanged.
    """
    learned = [part for part in reference.system.parts if part.learned]
    return len(learned) == 1 and not learned[0].block.positive and 100 < learned[0].size < 1000


def _joined(first: Run, second: Run) -> Run:
    """Every other draw of two runs. Split R-hat then takes each half as a chain of its own."""
    both = {name: np.concatenate([first[name], second[name]], axis=1) for name in first}
    diverging = both["diverging"][:, ::2] | both["diverging"][:, 1::2]
    return {name: x[:, ::2] for name, x in both.items()} | {"diverging": diverging}


def _reported(
    built: Built, reference: Estimate, coordinates: Coordinates, z: Array, rng: np.random.Generator
) -> tuple[Draws, dict[str, Array]]:
    """From the sampler's coordinates to the tariff, and to the model's free variables."""
    model, problem, points = built.model, built.problem, z.reshape(-1, z.shape[-1])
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
    problem.mean.check_quotable(values)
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
        len(z),
        reference.temper,
    )
    return draws, {name: x.reshape(*z.shape[:2], *x.shape[1:]) for name, x in variables.items()}


def _nuts(
    density: Tape, settings: Sampling, target: float, depth: int, rng: np.random.Generator
) -> Run:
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
        seed=int(rng.integers(2**63)),
        target_accept=target,
        maxdepth=depth,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
    )
    trace = _wait(sampler)
    statistics = {name: trace["sample_stats"][name].to_numpy() for name in STATISTICS}
    return statistics | {"z": trace["posterior"]["z"].to_numpy()}


def _wait(sampler: Any) -> Any:
    """Left to itself, nutpie answers Ctrl-C with the draws so far. A part is no posterior."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # from packing our coordinates for ArviZ
            return sampler.wait()
    except BaseException:
        sampler.cancel()
        raise
