"""From a problem to its posterior."""

from dataclasses import dataclass

import numpy as np

from bayes_tariff import progress
from bayes_tariff.bayes.model import Built, build
from bayes_tariff.bayes.sampling import Sample, sample
from bayes_tariff.bayes.widening import adjustments_of
from bayes_tariff.classical.conflict import with_priors_yielding
from bayes_tariff.classical.estimate import Estimate, reference
from bayes_tariff.classical.overdispersion import Overdispersion, widened_reference
from bayes_tariff.classical.rank import identify
from bayes_tariff.model.problem import Problem
from bayes_tariff.notes import InputError
from bayes_tariff.numerics.cores import one_thread_for_blas
from bayes_tariff.spec.tables import Sampling


@dataclass(frozen=True)
class Setup:
    """All that comes before sampling."""

    reference: Estimate
    overdispersion: Overdispersion
    built: Built


@dataclass(frozen=True)
class Posterior(Setup):
    sample: Sample


@progress.stage("setting up the model")
def set_up(problem: Problem) -> Setup:
    if not problem.family.has_density and problem.policies <= identify(problem).columns:
        raise InputError(
            f"{problem.name}: there is a coefficient for every row, so nothing shows the "
            f"dispersion of {problem.family.name}. Drop a term, or choose another family."
        )
    fit, overdispersion = widened_reference(problem)
    power = problem.family.variance_power(fit.shape)
    if (yielding := with_priors_yielding(problem, fit.system, fit.mode, power)) is not problem:
        fit = reference(yielding, widening=fit.widening)
    return Setup(fit, overdispersion, build(fit, adjustments_of(fit, overdispersion)))


@one_thread_for_blas
def posterior_of(setup: Setup, settings: Sampling, seed: np.random.SeedSequence) -> Posterior:
    drawn = sample(setup.built, setup.reference, settings, seed)
    return Posterior(setup.reference, setup.overdispersion, setup.built, drawn)


def fit_posterior(problem: Problem, settings: Sampling, seed: np.random.SeedSequence) -> Posterior:
    return posterior_of(set_up(problem), settings, seed)
