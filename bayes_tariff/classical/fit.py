"""The classical fit as it is reported: estimates, standard errors and notes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_tariff import progress
from bayes_tariff.classical.credibility import check_credibility, credibility
from bayes_tariff.classical.estimate import Estimate, estimate
from bayes_tariff.classical.marginal_totals import check_marginal_totals, marginal_totals
from bayes_tariff.classical.optimum import at_bound
from bayes_tariff.classical.penalty import Variances
from bayes_tariff.classical.rank import Rank, alias_notes, identify
from bayes_tariff.classical.variances import SMALLEST_VARIANCE, Method
from bayes_tariff.kinds import Kind
from bayes_tariff.model.dispersion import dispersion_parameters
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.predictor import INTERCEPT, Values
from bayes_tariff.model.problem import Problem
from bayes_tariff.notes import Note, quoted


@dataclass(frozen=True)
class Classical:
    problem: Problem
    rank: Rank
    estimate: Estimate  # by penalised IRLS, at the variances of the chosen method
    fitted: Values  # by the chosen method, with 0 for a coefficient that has no estimate
    converged: bool

    @cached_property
    def values(self) -> Values:
        """In tariff form, with NaN where there is no finite estimate."""
        return self.known(self.fitted)

    def known(self, values: Values) -> Values:
        return {name: np.where(self.rank.unknown[name], np.nan, v) for name, v in values.items()}

    @cached_property
    def pearson(self) -> float:
        fit = self.estimate
        if fit.is_saturated:
            return np.nan
        return float(fit.pearson_squares().sum() / fit.residual_freedom)

    @property
    def lacks_dispersion(self) -> bool:
        """Whether the search for a dispersion formula failed, so that no error can be trusted."""
        return self.estimate.ancillary.phi_size > 1 and not self.estimate.optimum.converged

    @property
    def scale(self) -> float:
        """A plain GLM's errors rest on Pearson's dispersion, as in R, not on the likelihood's."""
        fit = self.estimate
        if self.lacks_dispersion:
            return np.nan
        if fit.ancillary.phi_size == 1 and not fit.variances:
            return self.pearson / (fit.phi[0] * fit.widening)
        return 1.0

    @cached_property
    def errors(self) -> Values:
        """Standard errors: the lengths of the rows of C in tariff form, where C Cᵀ = A⁻¹."""
        system, information = self.estimate.system, self.estimate.mode.information
        columns = information.from_standard(np.eye(system.size, system.dense_size))
        variances = {name: (v**2).sum(axis=1) for name, v in system.values(columns).items()}
        if system.absorbed:  # its own columns of C are diagonal
            variances[system.absorbed.term] += 1 / information.absorbed
        return self.known({name: np.sqrt(v * self.scale) for name, v in variances.items()})

    def parameters(self) -> dict[str, float]:
        fit, family = self.estimate, self.problem.family
        estimates = {"base_rate": float(np.exp(self.values[INTERCEPT][0]))}
        if fit.optimum.converged:
            estimates |= dispersion_parameters(self.problem, fit.ancillary.values(fit.optimum.x))
        if family.shape and fit.shape is not None:
            estimates[family.shape.name] = fit.shape
        return estimates | fit.hyperparameters()

    def as_draws(self) -> Draws:
        """The estimates as a single draw, to predict with."""
        problem, fit = self.problem, self.estimate
        values, dispersion = (
            {k: v[:, None] for k, v in estimates.items()}
            for estimates in (self.fitted, fit.ancillary.values(fit.optimum.x))
        )
        shape = {problem.family.shape.name: np.array([fit.shape])} if problem.family.shape else {}
        return Draws(
            family=problem.family,
            terms=problem.mean.terms,
            values=values,
            new_level={},
            parameters=shape,
            dispersion_terms=problem.dispersion.terms,
            dispersion=dispersion,
            additive=problem.additive_dispersion,
            chains=1,
        )

    def notes(self) -> list[Note]:
        name, fit, notes = self.problem.name, self.estimate, alias_notes(self.rank)
        if self.problem.family.has_dispersion and fit.is_saturated:
            message = (
                f"{name}: there is a coefficient for every row, so nothing shows the dispersion, "
                "and intervals rest on its prior. Drop a term, or give rows that are less merged."
            )
            notes.append(Note(Kind.SATURATED, message, warning=True))
        elif self.lacks_dispersion:
            message = (
                f"{name}: in the classical fit, the dispersion runs to 0{_lowest_class(fit)}, as "
                "it does where a level has a single claim. So that fit has no intervals or tests. "
                "Merge that level, or drop it from the dispersion formula."
            )
            notes.append(Note(Kind.CLASSICAL, message, warning=True))
        elif not self.converged:
            message = f"{name}: the classical fit did not converge. Simplify the model."
            notes.append(Note(Kind.CLASSICAL, message, warning=True))
        if at_bound(fit.ancillary, fit.optimum.x) and (shape := self.problem.family.shape):
            message = (
                f"{name}: the {shape.name} runs to its bound, {fit.shape:.4g}, so a simpler "
                "family may suit the data."
            )
            notes.append(Note(Kind.BOUND, message, warning=True))
        learned = (part for part in fit.system.parts if part.learned)
        if vanished := [x.term for x in learned if fit.variances[x.name] < 2 * SMALLEST_VARIANCE]:
            message = (
                f"{name}: in the classical fit, the variance of {quoted(dict.fromkeys(vanished))}, "
                "or a part of it, runs to 0. The posterior shows what the data allow."
            )
            notes.append(Note(Kind.CLASSICAL, message))
        return notes


def _lowest_class(fit: Estimate) -> str:
    cells, lowest = fit.problem.cells, np.argmin(fit.ancillary.log_phi(fit.optimum.x))
    levels = [
        f"{term.name} {term.labels[term.codes(cells.class_columns, cells.classes)[lowest]]}"
        for term in fit.problem.dispersion.terms
        if term.factors
    ]
    return f" at {quoted(levels)}" if levels else ""


def check_method(problem: Problem) -> None:
    checks = {"credibility": check_credibility, "marginal_totals": check_marginal_totals}
    if check := checks.get(problem.settings.classical):
        check(problem)


@progress.stage("the classical fit")
def fit_classical(problem: Problem, widening: float = 1.0) -> Classical:
    check_method(problem)
    choice, rank = problem.settings.classical, identify(problem)
    method: Method = "pql" if choice == "pql" else "irls"
    given = problem.settings.group_variance
    held: Variances = {p.name: given[p.term] for p in rank.parts if p.learned and p.term in given}
    fit = estimate(rank.problem, rank.parts, method, held, widening)
    if choice == "credibility":
        by_credibility = credibility(fit, held)
        fit = estimate(rank.problem, rank.parts, method, by_credibility.variances, widening)
        return Classical(problem, rank, fit, by_credibility.values, by_credibility.converged)
    values = (
        marginal_totals(rank.problem)
        if choice == "marginal_totals" and not (rank.aliased or rank.empty_bases)
        else fit.values
    )
    return Classical(problem, rank, fit, values, fit.converged)
