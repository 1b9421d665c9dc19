"""A quick fit of one formula, and the evidence for it.

The fit is penalised IRLS on the blocks of the PyMC model, with their variances λ by REML. Laplace's
approximation to the log of its marginal likelihood is, apart from a constant,

    evidence = −½ [ deviance / φ + Σ β² / λ + Σ log λ + log |XᵀWX + P| ],

where the sums run over the coefficients (Wood 2011). Formulas are only comparable at one φ and one
shape, so those are held. A vague prior would charge each term for its arbitrary width (Lindley
1957), so the variances of slopes, and of factors that need no credibility, are learned here too.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_tariff.classical.ancillary import Ancillary
from bayes_tariff.classical.estimate import Estimate, reference, response_at
from bayes_tariff.classical.irls import Response, irls
from bayes_tariff.classical.penalty import Penalty, Variances
from bayes_tariff.classical.system import Part, System, bayesian_parts
from bayes_tariff.classical.variances import improve_variances
from bayes_tariff.model.problem import Problem, Rows
from bayes_tariff.model.terms import Term
from bayes_tariff.numerics.arrays import Array
from bayes_tariff.portfolio.portfolio import Columns, take

MOST_FIXED_LEVELS = 15
_FULL, _FULL_FOR_TWO = 100.0, 10.0  # information: a level's own estimate is then good to a tenth
_STARTING_SD = 0.1
_LEAST_WIDENING = 1e-6
_MOST_ROUNDS = 30
_VARIANCE_STEPS = 4  # in a round
_CONVERGED = 0.05  # a change in the evidence
_IRLS_TOLERANCE = 0.1  # the step that meets it is still taken, and leaves about its square


@dataclass(frozen=True)
class Trial:
    fit: Estimate

    @cached_property
    def evidence(self) -> float:
        fit, penalty, response = self.fit, self.fit.penalty, self.fit.response()
        # Against a flat rate, since only such a difference is the same on any formula's cells.
        flat = np.full_like(fit.mode.eta, fit.problem.family.link.of_mean(fit.problem.overall))
        deviance = response.deviance(fit.mode.eta) - response.deviance(flat)
        deviance += penalty.deviance(fit.mode.beta)
        logs = self._log_variances(fit.system.parts) + fit.mode.information.log_determinant()
        return -(deviance + logs) / 2

    @cached_property
    def at_rows(self) -> tuple[Array, Array]:
        """u and W of `classical.irls`, for each row that was fitted."""
        cells, rows, response = self.fit.problem.cells, self.fit.problem.rows, self.fit.response()
        share, (_, shape) = rows.w / cells.w[cells.of_row], self.fit.at_rows()
        precision = response.precision[cells.of_row] * share
        by_row = Response(response.family, rows.y, precision, shape, np.zeros(len(rows)))
        score, _ = by_row.score_and_weight(self.fit.mode.eta[cells.of_row])
        return score, self.fit.mode.weight[cells.of_row] * share

    def support(self, name: str) -> float:
        """The evidence that would be lost without a term, if the other variances stayed.

        That is the prior's density at β = 0 over the posterior's (Dickey 1971). With V the term's
        block of (XᵀWX + P)⁻¹, its log is ½ [βᵀV⁻¹β + log |V| − Σ log λ].
        An absorbed term has no such block.
        """
        fit, system = self.fit, self.fit.system
        parts = [part for part in system.parts if part.term == name]
        if not parts or system.absorbed in parts:
            return 0.0
        places = np.concatenate([np.arange(system.size)[system.spans[x.name]] for x in parts])
        beta, covariance = (
            fit.mode.beta[places],
            fit.mode.information.covariance[np.ix_(places, places)],
        )
        logs = np.linalg.slogdet(covariance)[1] - self._log_variances(parts)
        return float(beta @ np.linalg.solve(covariance, beta) + logs) / 2

    def _log_variances(self, parts: list[Part]) -> float:
        return sum(part.size * np.log(self.fit.variances[part.name]) for part in parts)

    def next_widening(self, unit: Array) -> float:
        """By Σ u² / Σ W, as in `classical.overdispersion`, but with each unit's scores added first.

        A φ came from the starting formula, and may be too high by now. Without one, 1 is the least.
        """
        (score, weight), problem = self.at_rows, self.fit.problem
        left = max(self.fit.residual_freedom, 1) / problem.policies
        ratio = (np.bincount(unit[problem.rows.record], score) ** 2).sum() / weight.sum() / left
        least = _LEAST_WIDENING if problem.family.has_dispersion else 1.0
        return max(float(self.fit.widening * ratio), least)

    def columns_of(self, rows: Rows) -> Columns:
        problem = self.fit.problem
        names = {variable.name for term in problem.mean.terms for variable in term.variables}
        return take({name: problem.portfolio.columns[name] for name in sorted(names)}, rows.record)

    def means(self, columns: Columns, rows: int) -> Array:
        """A pair of levels that no policy has gets the relativity 1."""
        problem = self.fit.problem
        values = self.fit.values | {
            term.name: np.append(self.fit.values[term.name], 0.0) for term in problem.mean.terms
        }
        return problem.family.link.mean(problem.mean.eta(values, columns, rows))

    def deviances(self, rows: Rows, columns: Columns | None = None) -> Array:
        """Of rows that need not have been fitted."""
        family, columns = self.fit.problem.family, columns or self.columns_of(rows)
        mean = self.means(columns, len(rows))
        return rows.w * family.deviance(rows.y, mean, family.shape_at(self.fit.shape, rows.w))

    def in_log_likelihood(self, deviances: Array, rows: Rows) -> Array:
        """From falls in the rows' deviances to rises in their log-likelihoods: over 2 φ."""
        fit, dispersion = self.fit, self.fit.problem.dispersion
        values, phi = fit.ancillary.values(fit.optimum.x), np.ones(1)
        if values:
            phi = dispersion.eta(
                values, take(fit.problem.portfolio.columns, rows.record), len(rows)
            )
            phi = phi if fit.ancillary.additive else np.exp(phi)
        return deviances / (2 * phi * fit.widening)


def first_trial(problem: Problem) -> Trial:
    """It settles φ and the shape."""
    return refit(problem, Trial(reference(problem)), 1.0)


def refit(problem: Problem, near: Trial, widening: float) -> Trial:
    """From a fit of another formula to the same rows."""
    eta = near.fit.mode.eta[near.fit.problem.cells.of_row]
    return _fit_from(eta, problem, near, widening, _with_learned_widths)


def as_specified(problem: Problem, near: Trial) -> Trial:
    """Under the spec's own priors, for predicting. It may have other rows than `near` has."""
    rows = problem.rows
    eta = problem.family.link.of_mean(near.means(near.columns_of(rows), len(rows)))
    return _fit_from(eta, problem, near, near.fit.widening, lambda given, _: _parts(given))


def _fit_from(
    eta: Array,
    problem: Problem,
    near: Trial,
    widening: float,
    parts_of: Callable[[Problem, Array], list[Part]],
) -> Trial:
    """`eta` is for each row, and `near` gives φ, the shape and the first variances."""
    cells, ancillary, optimum = problem.cells, Ancillary(problem), near.fit.optimum
    response = response_at(ancillary, optimum.x, widening)
    eta = np.bincount(cells.of_row, problem.rows.w * eta) / cells.w
    score, weight = response.score_and_weight(eta)
    system = System.of(problem, parts_of(problem, weight))
    variances, learned = _starting_variances(system, near.fit.variances)

    # One step of weighted least squares, on the working response at that η.
    penalty, zero = Penalty(system, variances), np.zeros(system.size)
    information = system.information(weight).plus(penalty.information(zero))
    working = score + weight * (eta - response.offset)
    beta, before = information.solve(system.score(working) + penalty.score(zero)), -np.inf
    damping, best = _Damping(), None
    for _ in range(_MOST_ROUNDS):
        mode = irls(system, response, variances, beta, _IRLS_TOLERANCE)
        trial = Trial(Estimate(problem, system, ancillary, mode, variances, optimum, widening))
        best = trial if best is None or trial.evidence > best.evidence else best
        if not learned or abs(trial.evidence - before) < _CONVERGED:
            break
        before, priors = trial.evidence, problem.settings.priors
        proposed, beta = improve_variances(
            trial.fit.penalty, mode, learned, "irls", priors, _VARIANCE_STEPS
        )
        variances = damping.step(variances, proposed)
    return best or trial


@dataclass
class _Damping:
    """With a very large claim, a variance can swing for ever between two values.

    Two trials would then differ by where each stopped. So a step in log λ is halved each time that
    it turns back, and recovers while it keeps its direction (Riedmiller and Braun 1993).
    """

    share: Array | float = 1.0
    last: Array | float = 0.0

    def step(self, before: Variances, proposed: Variances) -> Variances:
        start, end = np.log([(before[name], proposed[name]) for name in before]).T
        turns = (end - start) * self.last < 0
        self.share = np.where(turns, self.share / 2, np.minimum(1.2 * self.share, 1))
        self.last = end - start
        return dict(zip(before, np.exp(start + self.share * self.last).tolist(), strict=True))


def needs_no_credibility(information: Array) -> bool:
    """Whether a factor's levels, with this information each, are few and well filled."""
    least = _FULL_FOR_TWO if len(information) == 2 else _FULL
    return bool(len(information) <= MOST_FIXED_LEVELS and information.min() >= least)


def _parts(problem: Problem) -> list[Part]:
    sd = problem.settings.priors.base_rate_sd
    return bayesian_parts(problem.mean, problem.intercept_centre, sd)


def _with_learned_widths(problem: Problem, weight: Array) -> list[Part]:
    def is_vague(term: Term) -> bool:
        if not term.effect.has_weak_prior:
            return False
        if term.effect.ordered or not term.factors:
            return True
        codes = term.codes(problem.cells.columns, len(weight))
        return needs_no_credibility(np.bincount(codes, weight, term.size))

    vague = {term.name for term in problem.mean.terms if is_vague(term)}
    return [
        replace(part, block=replace(part.block, sd=None)) if part.term in vague else part
        for part in _parts(problem)
    ]


def _starting_variances(system: System, known: Variances) -> tuple[Variances, list[Part]]:
    learned = [part for part in system.parts if part.learned]
    given = {part.name: part.block.sd**2 for part in system.parts if part.block.sd}
    return given | {x.name: known.get(x.name, _STARTING_SD**2) for x in learned}, learned
