"""Everything that is fitted for each peril: both routes for each model, and the check between."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff import progress
from bayes_tariff.bayes.posterior import Posterior, posterior_of, set_up
from bayes_tariff.classical.fit import Classical, fit_classical
from bayes_tariff.classical.tail import ClassicalTail
from bayes_tariff.fitting import map_check
from bayes_tariff.fitting.credibility import credibility
from bayes_tariff.fitting.development import (
    DEVELOPMENT,
    DevelopmentFit,
    fit_development,
    with_development,
)
from bayes_tariff.fitting.preparation import Prepared
from bayes_tariff.fitting.tail import TailFit, fit_tail
from bayes_tariff.fitting.widening_notes import widening_notes
from bayes_tariff.io.cluster import Cluster, run_each
from bayes_tariff.model import balance
from bayes_tariff.model.draws import Draws, product
from bayes_tariff.model.problem import Problem
from bayes_tariff.model.tail import LOADING
from bayes_tariff.model.terms import Term
from bayes_tariff.model.thin_levels import thin_level_notes
from bayes_tariff.notes import Note
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.cores import each, together
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.spec.key_ratios import PURE_PREMIUM
from bayes_tariff.spec.models import frequency_behind
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Sampling


@dataclass(frozen=True)
class ModelFit:
    problem: Problem
    posterior: Posterior
    classical: Classical
    validation: pd.DataFrame
    sampled: Draws  # the posterior's, with the uncertainty of any development
    off_balance: float = 1.0

    @cached_property
    def draws(self) -> Draws:
        """Balanced to the actual total."""
        return balance.times(self.sampled, self.off_balance)

    @property
    def map_passed(self) -> bool:
        return bool(self.validation["passed"].all())

    @property
    def diagnostics_passed(self) -> bool:
        return not self.posterior.sample.diagnostics.notes(self.problem.name)

    def credibility(self, term: Term) -> Array:
        return credibility(self.posterior, term, self.posterior.reference.widening)

    def notes(self) -> list[Note]:
        problem, name = self.problem, self.problem.name
        notes = [*problem.notes, *thin_level_notes(problem), *self.classical.notes()]
        notes += widening_notes(self.posterior) + balance.notes(name, self.off_balance)
        notes += map_check.notes(name, self.validation, "Merge thin levels or drop a term")
        sample = self.posterior.sample
        return notes + sample.route.notes(name) + sample.diagnostics.notes(name)


@dataclass(frozen=True)
class Analysis:
    spec: Spec
    portfolio: Portfolio
    models: dict[str, ModelFit]
    tail: TailFit | None
    seed: int
    development: DevelopmentFit | None = None

    @property
    def entropy(self) -> list[int]:
        return entropy_of(self.seed, self.portfolio.peril)

    @property
    def parts(self) -> list[Draws]:
        return [model.draws for model in self.models.values()]

    @cached_property
    def priced(self) -> Draws:
        return product(self.parts)

    @property
    def passed(self) -> bool:
        return all(fit.map_passed and fit.diagnostics_passed for fit in self.fits)

    @property
    def fits(self) -> list[ModelFit | TailFit | DevelopmentFit]:
        others: list[TailFit | DevelopmentFit | None] = [self.tail, self.development]
        return [*self.models.values(), *(fit for fit in others if fit)]

    @property
    def loading(self) -> Array:
        """For large losses: the tail's draws, or else the one that was observed."""
        if self.tail:
            return self.tail.sample.parameters[LOADING]
        return np.array([self.portfolio.observed_loading])

    def with_frequency_of(self, other: "Analysis") -> "Analysis":
        """From an analysis of severity alone."""
        frequency, (severity,) = other.models["frequency"], self.models.values()
        parts = [frequency.draws, severity.sampled]
        factor = balance.off_balance(product(parts), self.portfolio, PURE_PREMIUM)
        models = {"frequency": frequency, "severity": replace(severity, off_balance=factor)}
        return replace(self, models=models)

    def notes(self) -> list[Note]:
        fitted_here = [
            x for x in self.models.values() if x.problem.portfolio.peril == self.portfolio.peril
        ]
        return [
            *self.portfolio.notes,
            *(note for model in fitted_here for note in model.notes()),
            *(self.tail.notes(self.spec.sampling.interval) if self.tail else ()),
            *(self.development.notes() if self.development else ()),
        ]


def entropy_of(seed: int, peril: str) -> list[int]:
    """Each peril's draws are independent of the others', and do not depend on their order."""
    return [seed, *peril.encode()]


def analyse_perils(
    spec: Spec, perils: Mapping[str, Prepared], seed: int, cluster: Cluster
) -> dict[str, Analysis]:
    # An excess takes the fit of its peril's frequency, so that the two go together.
    shared = frequency_behind(spec)
    tasks = []
    for name, peril in perils.items():
        problems = {"severity": peril.problems["severity"]} if name in shared else peril.problems
        tasks.append((peril.spec, peril.portfolio, problems, seed, peril.tail))
    if cluster and len(tasks) > 1:
        with progress.stage(f"fitting {len(tasks)} perils on the cluster"):
            fits = list(run_each(analyse, tasks, cluster))
    else:
        fits = each(lambda task: analyse(*task), tasks)
    analyses = dict(zip(perils, fits, strict=True))
    for excess, capped in shared.items():
        analyses[excess] = analyses[excess].with_frequency_of(analyses[capped])
    return analyses


def analyse(
    spec: Spec,
    portfolio: Portfolio,
    problems: dict[str, Problem],
    seed: int,
    tail: ClassicalTail | None = None,
) -> Analysis:
    sequence = np.random.SeedSequence(entropy_of(seed, portfolio.peril))
    *streams, of_tail = sequence.spawn(len(problems) + 1)
    tasks: list[Callable[[], Any]] = [
        partial(_fit_model, problem, stream, spec.sampling)
        for problem, stream in zip(problems.values(), streams, strict=True)
    ]
    if tail:
        tasks.append(partial(fit_tail, tail, spec.sampling, of_tail))
    basis, development = portfolio.basis, None
    if basis.fitted_triangles:  # a peril's excess has the same draws of it as its capped cost
        stream = np.random.SeedSequence(entropy_of(seed, f"{DEVELOPMENT} {basis.peril}"))
        tasks.append(partial(fit_development, basis, spec.sampling, stream))
    with progress.about(portfolio.peril):
        fits = together(*tasks)
        models = dict(zip(problems, fits, strict=False))
        if basis.fitted_triangles:
            development = fits.pop()
            models = {name: _developed(fit, development) for name, fit in models.items()}
        with progress.stage("balancing to the actual total"):
            factors = balance.off_balances(problems, {x: fit.draws for x, fit in models.items()})
    models = {name: replace(fit, off_balance=factors[name]) for name, fit in models.items()}
    return Analysis(spec, portfolio, models, fits[-1] if tail else None, seed, development)


def _developed(fit: ModelFit, development: DevelopmentFit) -> ModelFit:
    draws = with_development(fit.sampled, fit.posterior.reference, development.pattern)
    return replace(fit, sampled=draws)


def _fit_model(problem: Problem, seed: np.random.SeedSequence, settings: Sampling) -> ModelFit:
    with progress.about(problem.name):
        _ = problem.design  # made once, for both threads
        setup, classical = together(lambda: set_up(problem), lambda: fit_classical(problem))
        # The classical fit is as in R, unless the spec asks for widening.
        widening = setup.reference.widening if problem.settings.widen else 1.0
        if widening != 1 or setup.reference.problem is not problem:
            classical = fit_classical(setup.reference.problem, widening)
        posterior, validation = together(
            lambda: posterior_of(setup, settings, seed),
            lambda: map_check.map_check(setup, classical),
        )
    return ModelFit(
        setup.reference.problem, posterior, classical, validation, posterior.sample.draws
    )
