"""The classical fit as it is reported: estimates, standard errors and tests."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayes_tariff.classical.ancillary import Ancillary
from bayes_tariff.classical.credibility import check_credibility, credibility
from bayes_tariff.classical.estimate import SMALLEST_VARIANCE, Estimate, Method, estimate
from bayes_tariff.classical.irls import Variances, irls, neutral_start
from bayes_tariff.classical.marginal_totals import check_marginal_totals, marginal_totals
from bayes_tariff.classical.rank import Rank, alias_notes, identify
from bayes_tariff.classical.system import System
from bayes_tariff.design.draws import Draws
from bayes_tariff.design.predictor import BASE, Values
from bayes_tariff.design.problem import Problem
from bayes_tariff.effects.base import Block
from bayes_tariff.notes import Note, quoted


@dataclass(frozen=True)
class Classical:
    problem: Problem
    rank: Rank
    estimate: Estimate  # by penalised IRLS, at the variances of the chosen method
    fitted: Values  # by the chosen method, with 0 for a coefficient that has no estimate
    converged: bool

    @property
    def values(self) -> Values:
        """In tariff form, with NaN where there is no finite estimate."""
        return self.known(self.fitted)

    def known(self, values: Values) -> Values:
        return {name: np.where(self.rank.unknown[name], np.nan, v) for name, v in values.items()}

    @cached_property
    def pearson(self) -> float:
        freedom = self.estimate.residual_freedom
        return float(self.estimate.pearson_squares().sum() / freedom) if freedom > 0.5 else np.nan

    @property
    def _scale(self) -> float:
        """A plain GLM's errors rest on Pearson's dispersion, as in R, not on the likelihood's."""
        fit = self.estimate
        if fit.ancillary.phis == 1 and not fit.variances:
            return self.pearson * fit.temper / fit.phi[0]
        return 1.0

    @cached_property
    def errors(self) -> Values:
        system, information = self.estimate.system, self.estimate.mode.information
        root = np.linalg.inv(information.root).T
        tail = -information.cross.T @ root / information.tail[:, None]
        variances = {
            name: (v**2).sum(axis=1) for name, v in system.values(np.vstack([root, tail])).items()
        }
        if len(information.tail):
            variances[system.parts[-1].term] += 1 / information.tail
        return self.known({name: np.sqrt(v * self._scale) for name, v in variances.items()})

    def parameters(self) -> dict[str, float]:
        fit, family = self.estimate, self.problem.family
        found = {"base_rate": float(np.exp(self.values[BASE][0]))}
        if fit.optimum.converged:
            found |= dispersion_parameters(self.problem, fit.ancillary.values(fit.optimum.x))
        if family.shape and fit.shape is not None:
            found[family.shape.name] = fit.shape
        return found | hyperparameters(fit)

    def as_draws(self) -> Draws:
        """The estimates as a single draw, to predict with."""
        problem, fit = self.problem, self.estimate
        values, dispersion = (
            {k: v[:, None] for k, v in found.items()}
            for found in (self.fitted, fit.ancillary.values(fit.optimum.x))
        )
        shape = {problem.family.shape.name: np.array([fit.shape])} if problem.family.shape else {}
        spread = problem.dispersion.terms, dispersion, fit.ancillary.additive
        return Draws(problem.family, problem.mean.terms, values, {}, shape, *spread, 1)

    def tests(self) -> pd.DataFrame:
        """A likelihood-ratio test of each plain term, with the interactions that hold it."""
        fit, rows = self.estimate, []
        free = {part.term for part in fit.system.parts if not part.penalised}
        free -= {part.term for part in fit.system.parts if part.penalised}
        for term in (term for term in self.problem.mean.terms if term.name in free):
            gone: dict[str, list[Block]] = {
                t.name: []
                for t in self.problem.mean.terms
                if set(term.variables) <= set(t.variables) and not t.effect.pooled
            }
            smaller = identify(
                replace(
                    self.problem,
                    mean=replace(self.problem.mean, blocks=self.problem.mean.blocks | gone),
                )
            )
            cells = smaller.problem.cells
            system = System(smaller.problem.mean, smaller.parts, cells.columns, len(cells))
            without = _held(fit, smaller.problem, system)
            statistic = max(_objective(without) - _objective(fit), 0) / self._scale
            df = self.rank.columns - smaller.columns
            rows.append((term.name, df, statistic, special.chdtrc(df, statistic) if df else np.nan))
        return pd.DataFrame(rows, columns=["factor", "df", "statistic", "p_value"])

    def notes(self) -> list[Note]:
        name, fit, notes = self.problem.name, self.estimate, alias_notes(self.rank)
        if self.problem.family.has_dispersion and fit.residual_freedom < 0.5:
            message = (
                f"{name}: there is a coefficient for every row, so nothing shows the dispersion, "
                "and intervals rest on its prior. Drop a term, or give rows that are less merged."
            )
            notes.append(Note("saturated", message, warning=True))
        elif not self.converged:
            notes.append(
                Note(
                    "classical",
                    f"{name}: the classical fit did not converge. Simplify the model.",
                    True,
                )
            )
        if fit.ancillary.at_bound(fit.optimum.x) and (shape := self.problem.family.shape):
            message = (
                f"{name}: the {shape.name} runs to its bound, {fit.shape:.4g}, so a simpler "
                "family may suit the data."
            )
            notes.append(Note("bound", message, warning=True))
        if vanished := [
            p.term
            for p in fit.system.parts
            if p.learned and fit.variances[p.block.name] < 2 * SMALLEST_VARIANCE
        ]:
            notes.append(
                Note(
                    "classical",
                    f"{name}: in the classical fit, the variance of {quoted(vanished)}, or a part "
                    "of it, runs to 0. The posterior shows what the data allow.",
                )
            )
        return notes


def check_method(problem: Problem) -> None:
    checks = {"credibility": check_credibility, "marginal_totals": check_marginal_totals}
    if check := checks.get(problem.settings.classical):
        check(problem)


def fit_classical(problem: Problem, temper: float = 1.0) -> Classical:
    check_method(problem)
    choice, rank = problem.settings.classical, identify(problem)
    method: Method = "pql" if choice == "pql" else "irls"
    given = problem.settings.group_variance
    held: Variances = {
        p.block.name: given[p.term] for p in rank.parts if p.learned and p.term in given
    }
    fit = estimate(rank.problem, rank.parts, method, held, temper)
    if choice == "credibility":
        found = credibility(fit, held)
        fit = estimate(rank.problem, rank.parts, method, found.variances, temper)
        return Classical(problem, rank, fit, found.values, found.converged)
    values = (
        marginal_totals(rank.problem)
        if choice == "marginal_totals" and not rank.aliased
        else fit.values
    )
    return Classical(problem, rank, fit, values, fit.converged)


def hyperparameters(fit: Estimate) -> dict[str, float]:
    """Each effect's own scalar parameters, from the variances of its blocks."""
    mean = fit.problem.mean
    found: dict[str, float] = {}
    for term in mean.terms:
        blocks = mean.blocks[term.name]
        if any(block.sd is None and block.name in fit.variances for block in blocks):
            variances = [fit.variances.get(block.name, np.inf) for block in blocks]
            found |= term.effect.hyperparameters(mean.levels[term.name], variances)
    return found


def dispersion_parameters(problem: Problem, values: Values) -> Values:
    """The dispersion formula by name: φ at the base levels, then each other level's effect."""
    found = {"dispersion": values[BASE][0]} if values else {}
    for term in problem.dispersion.terms:
        for level in np.flatnonzero(~term.at_base):
            label = f"={term.labels[level]}" if term.factors else ""
            found[f"dispersion({term.name}{label})"] = values[term.name][level]
    return found


def _held(fit: Estimate, problem: Problem, system: System) -> Estimate:
    """Refit the mean alone, with the dispersion, the shape and the variances of `fit`."""
    other = replace(fit, problem=problem, system=system, ancillary=Ancillary(problem))
    start = neutral_start(system, problem.intercept_centre())
    return replace(other, mode=irls(system, other.response(), fit.variances, start, 1e-7))


def _objective(fit: Estimate) -> float:
    """Scaled deviance of the rows, plus penalties."""
    parts = zip(fit.system.parts, fit.system.spans, strict=True)
    penalty = sum(
        p.block.law.deviance(fit.mode.theta[s]).sum() / fit.variances[p.block.name]
        for p, s in parts
        if p.penalised
    )
    return float(fit.temper * (fit.deviances() / fit.phi[fit.problem.cells.of_row]).sum() + penalty)
