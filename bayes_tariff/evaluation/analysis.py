"""Everything that is fitted for one peril: both routes for each model, and the check between."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_tariff import progress
from bayes_tariff.bayes.posterior import Posterior, posterior_of, set_up
from bayes_tariff.classical.fit import Classical, fit_classical
from bayes_tariff.classical.tail import ClassicalTail
from bayes_tariff.design.draws import Draws, product
from bayes_tariff.design.problem import Problem
from bayes_tariff.design.tail import LOADING
from bayes_tariff.design.thin_levels import thin_level_notes
from bayes_tariff.evaluation import map_check
from bayes_tariff.evaluation.tail import TailFit, fit_tail
from bayes_tariff.evaluation.widening_notes import widening_notes
from bayes_tariff.notes import Note
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.numerics.cores import together
from bayes_tariff.portfolio.portfolio import Portfolio
from bayes_tariff.spec.spec import Spec
from bayes_tariff.spec.tables import Sampling


@dataclass(frozen=True)
class ModelFit:
    problem: Problem
    posterior: Posterior
    classical: Classical
    validation: pd.DataFrame

    @property
    def draws(self) -> Draws:
        return self.posterior.sample.draws

    @property
    def map_passed(self) -> bool:
        return bool(self.validation["passed"].all())

    @property
    def diagnostics_passed(self) -> bool:
        return not self.posterior.sample.diagnostics.notes(self.problem.name)

    def notes(self) -> list[Note]:
        problem, name = self.problem, self.problem.name
        notes = [*problem.notes, *thin_level_notes(problem), *self.classical.notes()]
        notes += widening_notes(self.posterior)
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
        fits: list[ModelFit | TailFit | None] = [*self.models.values(), self.tail]
        return all(fit.map_passed and fit.diagnostics_passed for fit in fits if fit)

    @property
    def loading(self) -> Array:
        """For large losses: the tail's draws, or else the one that was observed."""
        if self.tail:
            return self.tail.sample.parameters[LOADING]
        return np.array([self.portfolio.observed_loading])

    def notes(self) -> list[Note]:
        return [
            *self.portfolio.notes,
            *(note for model in self.models.values() for note in model.notes()),
            *(self.tail.notes(self.spec.sampling.interval) if self.tail else ()),
        ]


def entropy_of(seed: int, peril: str) -> list[int]:
    """Each peril's draws are independent of the others', and do not depend on their order."""
    return [seed, *peril.encode()]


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
    with progress.about(portfolio.peril):
        fits = together(*tasks)
    models = dict(zip(problems, fits, strict=False))
    return Analysis(spec, portfolio, models, fits[-1] if tail else None, seed)


def _fit_model(problem: Problem, seed: np.random.SeedSequence, settings: Sampling) -> ModelFit:
    with progress.about(problem.name):
        if problem.settings.widen:  # then the classical fit is widened too, and otherwise as in R
            setup = set_up(problem)
            classical = fit_classical(problem, setup.reference.widening)
        else:
            _ = problem.design  # made once, for both threads
            setup, classical = together(lambda: set_up(problem), lambda: fit_classical(problem))
        posterior, validation = together(
            lambda: posterior_of(setup, settings, seed),
            lambda: map_check.map_check(setup, classical),
        )
    return ModelFit(problem, posterior, classical, validation)
