"""Drawing from the posterior: by a surrogate and its correction, or else directly.

1. A surrogate about the reference fit, with a group for each thin level.
2. If its correction is poor: another about the mean of those draws, with finer groups.
3. If that is poor too, or `method = "direct"`: NUTS on the exact density.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayes_tariff import progress
from bayes_tariff.bayes.chains import HALF_TURN, TARGETS, Plan, run_chains
from bayes_tariff.bayes.coordinates import sampler_coordinates
from bayes_tariff.bayes.correction import Correction, judge, resample
from bayes_tariff.bayes.density import Density
from bayes_tariff.bayes.diagnostics import Diagnostics, diagnose, varying
from bayes_tariff.bayes.evaluator import ByTape
from bayes_tariff.bayes.graphs import building
from bayes_tariff.bayes.model import Built
from bayes_tariff.bayes.reported import Outputs, tariff_draws, with_adjustments, with_new_levels
from bayes_tariff.bayes.surrogate import surrogate_at
from bayes_tariff.classical.approximation import approximation_of
from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.kinds import Kind
from bayes_tariff.model.draws import Draws
from bayes_tariff.notes import Note
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.spec.tables import Sampling

# For each surrogate in turn: the levels that group a cell, and the effective share that will do.
SURROGATES = ((1, 0.7), (2, 0.5))


@dataclass(frozen=True)
class Route:
    """How the draws came about."""

    groups: int | None  # of the surrogate; None if the exact density was sampled
    correction: Correction | None
    rejected: tuple[str, ...]  # what was wrong with each surrogate that was not used
    evaluator: str
    target_accept: float

    def notes(self, model: str) -> list[Note]:
        fallbacks = []
        if self.rejected:
            instead = "a finer one" if self.groups else "the exact density, which is slower"
            faults = ", and the next ".join(self.rejected)
            fallbacks.append(
                f"the surrogate for the likelihood {faults}. The fit sampled {instead}."
            )
        if self.evaluator != ByTape.name:
            fallbacks.append(
                "PyTensor evaluated the density in place of the tape, which is slower."
            )
        return [Note(Kind.SAMPLING, f"{model}: {text}") for text in fallbacks]


@dataclass(frozen=True)
class Sample:
    draws: Draws
    variables: dict[str, Array]  # the model's free variables, as chains by draws by their shape
    statistics: dict[str, Array]  # of the transitions, before any resampling
    diagnostics: Diagnostics
    route: Route


@dataclass(frozen=True)
class _CorrectedRun:
    """A run of the chains. Its outputs are resampled already if the correction is good."""

    outputs: Outputs
    statistics: dict[str, Array]
    target: float
    correction: Correction | None
    fault: str | None  # why it cannot be used


def sample(
    built: Built, reference: Estimate, settings: Sampling, seed: np.random.SeedSequence
) -> Sample:
    rng, rejected = np.random.default_rng(seed), []
    with building():
        coordinates = sampler_coordinates(built, approximation_of(reference))
    beta, x = reference.mode.beta, reference.optimum.x
    for levels_per_group, least_share in SURROGATES if settings.method == "auto" else ():
        with progress.stage("preparing the sampler"):
            surrogate = surrogate_at(reference, beta, x, levels_per_group)
            if surrogate is None:
                rejected.append(
                    "could not be made, as the log posterior is not concave where it is expanded"
                )
                continue
            density = Density(built, reference, coordinates, surrogate)
        attempt = _sample(density, settings, least_share, tuple(rejected), rng)
        if isinstance(attempt, Sample):
            return attempt
        assert attempt.correction and attempt.fault
        rejected.append(attempt.fault)
        if attempt.correction.effective_share > 0.01:  # else these draws are no guide
            drawn = attempt.outputs.of("surrogate arguments")
            beta = drawn["beta"].mean(axis=0)
            x = drawn["x"].mean(axis=0) if drawn["x"].size else x
    with progress.stage("preparing the sampler"):
        density = Density(built, reference, coordinates, None)
    attempt = _sample(density, settings, 0.0, tuple(rejected), rng)
    assert isinstance(attempt, Sample)
    return attempt


def _sample(
    density: Density,
    settings: Sampling,
    least_share: float,
    rejected: tuple[str, ...],
    rng: np.random.Generator,
) -> Sample | _CorrectedRun:
    """The sample, or else the run whose correction was poor."""
    targets: tuple[float, ...] = (settings.target_accept,) if settings.target_accept else TARGETS
    # With fewer draws than the default, the user has asked for one quick run.
    may_repeat = settings.draws >= Sampling().draws
    first = _run(density, settings, targets, HALF_TURN, least_share, rng)
    if first.fault:
        return first
    first_sample = _as_sample(density, settings, first, rejected, rng)
    if first_sample.diagnostics.mixed or not may_repeat:
        return first_sample
    targets = targets[targets.index(first.target) :]
    second = _run(density, settings, targets, math.inf, least_share, rng)
    if second.fault:
        return second
    return _as_sample(density, settings, _every_other(first, second), rejected, rng)


def _run(
    density: Density,
    settings: Sampling,
    targets: tuple[float, ...],
    longest: float,
    least_share: float,
    rng: np.random.Generator,
) -> _CorrectedRun:
    name = "sampling" if density.surrogate else "sampling the exact density"
    for target in targets:
        plan = Plan(settings, target, longest, int(rng.integers(2**63)), target != targets[-1])
        if run := density.run(partial(run_chains, size=density.size, plan=plan, name=name)):
            break
    assert run
    outputs = density.outputs(run.points)
    if not density.surrogate:
        return _CorrectedRun(outputs, run.statistics, target, None, None)
    likelihood = outputs.of("likelihood")
    log_weights = (likelihood["exact"] - likelihood["surrogate"]).reshape(settings.chains, -1)
    correction = judge(log_weights)
    fault = None
    if not correction.is_good(least_share):
        fault = f"was too rough ({correction})"
    elif not density.is_the_models(run.points, likelihood["exact"]):
        fault = "was corrected by a likelihood that differs from PyMC's, which is a bug to report"
    else:
        outputs = outputs.take(resample(log_weights, rng))
    return _CorrectedRun(outputs, run.statistics, target, correction, fault)


def _every_other(first: _CorrectedRun, second: _CorrectedRun) -> _CorrectedRun:
    """Half the draws of two runs. Split R-hat then takes each run as a chain of its own."""
    chains, draws = first.statistics["diverging"].shape
    places = np.hstack(list(np.arange(2 * chains * draws).reshape(2, chains, draws)))
    outputs = Outputs.joined([first.outputs, second.outputs]).take(places[:, ::2].ravel())
    both = {x: np.hstack([first.statistics[x], second.statistics[x]]) for x in first.statistics}
    statistics = {name: x[:, ::2] for name, x in both.items()}
    statistics["diverging"] = both["diverging"][:, ::2] | both["diverging"][:, 1::2]
    corrections = [run.correction for run in (first, second) if run.correction]
    worse = min(corrections, key=lambda correction: correction.effective_share, default=None)
    return _CorrectedRun(outputs, statistics, second.target, worse, None)


def _as_sample(
    density: Density,
    settings: Sampling,
    run: _CorrectedRun,
    rejected: tuple[str, ...],
    rng: np.random.Generator,
) -> Sample:
    built, chains = density.built, settings.chains
    draws = tariff_draws(built, density.reference, run.outputs, chains)
    built.problem.mean.check_quotable(draws.values)
    tariff, weights = with_adjustments(built, with_new_levels(built, draws, rng), rng)
    variables = run.outputs.of("variables") | weights
    groups = density.surrogate.groups if density.surrogate else None
    return Sample(
        tariff,
        {name: x.reshape(chains, -1, *x.shape[1:]) for name, x in variables.items()},
        run.statistics,
        diagnose(varying(draws), run.statistics["diverging"]),
        Route(groups, run.correction, rejected, density.evaluator.name, run.target),
    )
