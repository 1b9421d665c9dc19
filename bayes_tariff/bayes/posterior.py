"""From a problem to its posterior."""

from dataclasses import dataclass

import numpy as np

from bayes_tariff.bayes.likelihood import Widening
from bayes_tariff.bayes.model import Built, build
from bayes_tariff.bayes.sampling import Sample, sample
from bayes_tariff.classical.estimate import Estimate, reference
from bayes_tariff.classical.rank import identify
from bayes_tariff.classical.spread import Spread, spread_of
from bayes_tariff.design.problem import Problem
from bayes_tariff.notes import InputError
from bayes_tariff.spec.tables import Sampling


@dataclass(frozen=True)
class Posterior:
    built: Built
    reference: Estimate
    spread: Spread
    sample: Sample


def fit_posterior(problem: Problem, settings: Sampling, seed: np.random.SeedSequence) -> Posterior:
    if not problem.family.has_density and problem.policies <= identify(problem).columns:
        raise InputError(
            f"{problem.name}: there is a coefficient for every row, so nothing shows the "
            f"dispersion of {problem.family.name}. Drop a term, or choose another family."
        )
    fit = reference(problem)
    spread = spread_of(fit)
    if problem.settings.widen and spread.ratio > 1:
        fit = reference(problem, 1 / spread.ratio)
    built = build_at(fit)
    return Posterior(built, fit, spread, sample(built, fit, settings, seed))


def build_at(fit: Estimate) -> Built:
    """The model, with what it takes from a point fit: the anchor of `widen`, and a quasi φ."""
    widening = Widening(fit.temper, fit.mode.eta) if fit.temper != 1 else None
    return build(fit.problem, widening, float(fit.phi[0]))
