"""Everything that is fitted for one spec: both routes for each model, and the check between."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_tariff import progress
from bayes_tariff.bayes.posterior import Posterior, posterior_of, set_up
from bayes_tariff.classical.fit import Classical, fit_classical
from bayes_tariff.design.draws import Draws, product
from bayes_tariff.design.problem import Problem
from bayes_tariff.design.thin_levels import thin_level_notes
from bayes_tariff.evaluation.map_check import TOLERANCE, map_check
from bayes_tariff.evaluation.widening_notes import widening_notes
from bayes_tariff.notes import Note, quoted
from bayes_tariff.numerics.cores import each, together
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
        if not self.map_passed:
            failed = self.validation["parameter"][~self.validation["passed"].fillna(True)]
            message = (
                f"{name}: the model's mode is more than {TOLERANCE:g} from IRLS for "
                f"{quoted(failed)}. Do not rely on this fit. Merge thin levels or drop a term, "
                "and see validation.csv."
            )
            notes.append(Note("map_check", message, warning=True))
        sample = self.posterior.sample
        return notes + sample.route.notes(name) + sample.diagnostics.notes(name)


@dataclass(frozen=True)
class Analysis:
    spec: Spec
    portfolio: Portfolio
    models: dict[str, ModelFit]
    seed: int

    @property
    def parts(self) -> list[Draws]:
        return [model.draws for model in self.models.values()]

    @cached_property
    def priced(self) -> Draws:
        return product(self.parts)

    @property
    def passed(self) -> bool:
        return all(m.map_passed and m.diagnostics_passed for m in self.models.values())

    def notes(self) -> list[Note]:
        return [
            *self.portfolio.notes,
            *(note for model in self.models.values() for note in model.notes()),
        ]


def analyse(spec: Spec, portfolio: Portfolio, problems: dict[str, Problem], seed: int) -> Analysis:
    streams = np.random.SeedSequence(seed).spawn(len(problems))
    fits = each(
        lambda task: _fit_model(*task, spec.sampling), zip(problems.values(), streams, strict=True)
    )
    return Analysis(spec, portfolio, dict(zip(problems, fits, strict=True)), seed)


def _fit_model(problem: Problem, seed: np.random.SeedSequence, settings: Sampling) -> ModelFit:
    with progress.about(problem.name):
        if problem.settings.widen:  # then the classical fit is widened too, and otherwise as in R
            setup = set_up(problem)
            classical = fit_classical(problem, setup.reference.widening)
        else:
            _ = problem.design  # made once, for both threads
            setup, classical = together(lambda: set_up(problem), lambda: fit_classical(problem))
        posterior, validation = together(
            lambda: posterior_of(setup, settings, seed), lambda: map_check(setup, classical)
        )
    return ModelFit(problem, posterior, classical, validation)
