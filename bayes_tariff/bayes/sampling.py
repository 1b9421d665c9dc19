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
from bayes_tariff.bayes.chains import HALF_TURN, Plan, run_chains
from bayes_tariff.bayes.coordinates import sampler_coordinates
from bayes_tariff.bayes.correction import Correction, judge, resample
from bayes_tariff.bayes.density import Density
from bayes_tariff.bayes.diagnostics import Diagnostics, diagnose
from bayes_tariff.bayes.graphs import building
from bayes_tariff.bayes.model import Built
from bayes_tariff.bayes.reported import Outputs, tariff_draws, with_new_levels
from bayes_tariff.bayes.surrogate import surrogate_at
from bayes_tariff.classical.approximation import approximation_of
from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.design.draws import Draws
from bayes_tariff.notes import Note
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.spec.tables import Sampling

TARGETS = (0.85, 0.95, 0.99)  # of acceptance: the next is tried if there are divergences
# For each surrogate in turn: the levels that group a cell, and the effective share that will do.
SURROGATES = ((1, 0.7), (2, 0.5))


@dataclass(frozen=True)
class Route:
    """How the draws came about."""

    groups: int | None  # of the surrogate; None if the exact density was sampled
    correction: Correction | None
    rejected: tuple[Correction, ...]  # those of the surrogates that were not good enough
    evaluator: str
    target_accept: float

    def notes(self, model: str) -> list[Note]:
        found = []
        if self.rejected:
            instead = "a finer one" if self.groups else "the exact density, which is slower"
            found.append(
                f"the sampler's surrogate for the likelihood was too rough (effective share "
                f"{self.rejected[-1].effective_share:.2f}), so it sampled {instead}."
            )
        if self.evaluator != "tape":
            found.append("PyTensor evaluated the density in place of the tape, which is slower.")
        return [Note("sampling", f"{model}: {text}") for text in found]


@dataclass(frozen=True)
class Sample:
    draws: Draws
    variables: dict[str, Array]  # the model's free variables, as chains by draws by their shape
    statistics: dict[str, Array]  # of the transitions, before any resampling
    diagnostics: Diagnostics
    route: Route


@dataclass(frozen=True)
class _Batch:
    """One run of the chains. Its outputs are resampled already if the correction is good."""

    outputs: Outputs
    statistics: dict[str, Array]
    target: float
    correction: Correction | None
    usable: bool


def sample(
    built: Built, reference: Estimate, settings: Sampling, seed: np.random.SeedSequence
) -> Sample:
    rng, rejected = np.random.default_rng(seed), []
    with building():
        coordinates = sampler_coordinates(built, approximation_of(reference))
    theta, x = reference.mode.theta, reference.optimum.x
    for levels, least_share in SURROGATES if settings.method == "auto" else ():
        with progress.stage("preparing the sampler"):
            surrogate = surrogate_at(reference, theta, x, levels)
            if surrogate is None:
                rejected.append(Correction(0.0, None))
                continue
            density = Density(built, reference, coordinates, surrogate)
        found = _sample(density, settings, least_share, tuple(rejected), rng)
        if isinstance(found, Sample):
            return found
        assert found.correction
        rejected.append(found.correction)
        if found.correction.effective_share > 0.01:  # else these draws are no guide
            centre = {name: x.mean(axis=0) for name, x in found.outputs.of("centre").items()}
            theta, x = centre["theta"], centre["x"] if len(centre["x"]) else x
    with progress.stage("preparing the sampler"):
        density = Density(built, reference, coordinates, None)
    found = _sample(density, settings, 0.0, tuple(rejected), rng)
    assert isinstance(found, Sample)
    return found


def _sample(
    density: Density,
    settings: Sampling,
    least_share: float,
    rejected: tuple[Correction, ...],
    rng: np.random.Generator,
) -> Sample | _Batch:
    """The sample, or else the batch whose correction was poor."""
    targets = (settings.target_accept,) if settings.target_accept else TARGETS
    # With fewer draws than the default, the user has asked for one quick run.
    may_repeat = settings.draws >= Sampling().draws
    first = _batch(density, settings, targets, HALF_TURN, least_share, rng)
    if not first.usable:
        return first
    found = _judged(density, settings, first, rejected, rng)
    if found.diagnostics.mixed or not may_repeat:
        return found
    second = _batch(density, settings, (first.target,), math.inf, least_share, rng)
    if not second.usable:
        return second
    return _judged(density, settings, _every_other(first, second), rejected, rng)


def _batch(
    density: Density,
    settings: Sampling,
    targets: tuple[float, ...],
    longest: float,
    least_share: float,
    rng: np.random.Generator,
) -> _Batch:
    name = "sampling" if density.surrogate else "sampling the exact density"
    for target in targets:
        plan = Plan(settings, target, longest, int(rng.integers(2**63)), target != targets[-1])
        if run := density.run(partial(run_chains, size=density.size, plan=plan, name=name)):
            break
    assert run
    outputs = density.outputs(run.points)
    if not density.surrogate:
        return _Batch(outputs, run.statistics, target, None, True)
    likelihood = outputs.of("likelihood")
    log_weights = (likelihood["exact"] - likelihood["surrogate"]).reshape(settings.chains, -1)
    correction = judge(log_weights)
    if not correction.is_good(least_share):
        return _Batch(outputs, run.statistics, target, correction, False)
    if not density.is_the_models(run.points, likelihood["exact"]):
        return _Batch(outputs, run.statistics, target, Correction(0.0, None), False)
    return _Batch(
        outputs.take(resample(log_weights, rng)), run.statistics, target, correction, True
    )


def _every_other(first: _Batch, second: _Batch) -> _Batch:
    """Half the draws of two runs. Split R-hat then takes each run as a chain of its own."""
    chains, draws = first.statistics["diverging"].shape
    places = np.hstack(list(np.arange(2 * chains * draws).reshape(2, chains, draws)))
    outputs = Outputs.joined([first.outputs, second.outputs]).take(places[:, ::2].ravel())
    both = {x: np.hstack([first.statistics[x], second.statistics[x]]) for x in first.statistics}
    statistics = {name: x[:, ::2] for name, x in both.items()}
    statistics["diverging"] = both["diverging"][:, ::2] | both["diverging"][:, 1::2]
    corrections = [batch.correction for batch in (first, second) if batch.correction]
    worse = min(corrections, key=lambda found: found.effective_share, default=None)
    return _Batch(outputs, statistics, first.target, worse, True)


def _judged(
    density: Density,
    settings: Sampling,
    batch: _Batch,
    rejected: tuple[Correction, ...],
    rng: np.random.Generator,
) -> Sample:
    built, chains = density.built, settings.chains
    draws = tariff_draws(built, density.reference, batch.outputs, chains)
    built.problem.mean.check_quotable(draws.values)
    variables = batch.outputs.of("variables")
    groups = density.surrogate.groups if density.surrogate else None
    return Sample(
        with_new_levels(built, draws, rng),
        {name: x.reshape(chains, -1, *x.shape[1:]) for name, x in variables.items()},
        batch.statistics,
        diagnose(draws, batch.statistics["diverging"]),
        Route(groups, batch.correction, rejected, density.evaluator.name, batch.target),
    )
