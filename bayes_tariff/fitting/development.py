"""All that is fitted for development: the pattern's posterior, and what it does to the tariff's.

The models are fitted once, under the chain ladder. In a draw where the factor at some age is e^δ
times that, each claim of that age stands for δ more. One step of IRLS gives the change in the
coefficients,

    Δβ = (XᵀWX + P)⁻¹ Xᵀ W d,      d = a cell's Σ δ × amount, over its expected amount,

and that is added to the model's own draw. The young claims are in the latest year, so the change is
mostly in the base rate and the trend.

Large claims settle late, so a sample with more of them has both a higher mean and higher links. If
the links give the log of the level the variance v, and the covariance c with that mean, their part
in the base rate is stretched to the variance v + 2c.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_tariff import progress
from bayes_tariff.bayes.development import DevelopmentDensity, DevelopmentSample
from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.fitting import map_check
from bayes_tariff.kinds import Kind
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.predictor import INTERCEPT
from bayes_tariff.notes import Note
from bayes_tariff.numerics.arrays import Array, interval
from bayes_tariff.portfolio.rate_level.basis import CostBasis
from bayes_tariff.portfolio.rate_level.development import CLAIMS, COST, Pattern
from bayes_tariff.spec.key_ratios import KEY_RATIOS
from bayes_tariff.spec.tables import Sampling

DEVELOPMENT = Kind.DEVELOPMENT.value


@dataclass(frozen=True)
class DevelopmentFit:
    pattern: Pattern  # with its errors
    mode: dict[str, Array]  # of the log factors, with no tail
    sample: DevelopmentSample
    validation: pd.DataFrame

    @property
    def map_passed(self) -> bool:
        return bool(self.validation["passed"].all())

    @property
    def diagnostics_passed(self) -> bool:
        return not self.sample.diagnostics.notes(DEVELOPMENT)

    def notes(self) -> list[Note]:
        failures = map_check.notes(DEVELOPMENT, self.validation, "Give development.factors")
        return failures + self.sample.diagnostics.notes(DEVELOPMENT)


def fit_development(
    basis: CostBasis, settings: Sampling, seed: np.random.SeedSequence
) -> DevelopmentFit:
    assert basis.pattern
    with progress.about(DEVELOPMENT):
        density = DevelopmentDensity(basis.fitted_triangles)
        mode, sample = density.mode(), density.sample(settings, seed)
    rows = [
        map_check.compared(f"log factor[{measure}, {months}]", np.log(classical), by_pymc)
        for measure, triangle in basis.fitted_triangles.items()
        for months, classical, by_pymc in zip(
            basis.pattern.months, triangle.factors, mode[measure], strict=True
        )
        if np.isfinite(classical) and months < basis.pattern.months[-1]
    ]
    errors = {
        measure: np.vstack([x - x.mean(axis=1, keepdims=True), np.zeros(x.shape[1])])
        for measure, x in sample.log_factors.items()
    }
    first = next(iter(errors.values()))  # which stands for a measure that has no dates
    pattern = replace(basis.pattern, errors={x: errors.get(x, first) for x in (CLAIMS, COST)})
    return DevelopmentFit(pattern, mode, sample, map_check.table(DEVELOPMENT, rows))


def with_development(draws: Draws, reference: Estimate, pattern: Pattern) -> Draws:
    """One model's draws, with the uncertainty of the pattern."""
    problem, system = reference.problem, reference.system
    portfolio, rows, cells = problem.portfolio, problem.rows, problem.cells
    assert portfolio.history and portfolio.basis.as_of
    if not problem.family.link.multiplies:
        return draws
    losses, errors = portfolio.history.losses, pattern.errors_of(problem.name)

    # Each record's amount is shared among its claims, and goes to its cell at their ages.
    cell = np.zeros(len(portfolio), int)
    cell[rows.record] = cells.of_row
    of_record = np.bincount(rows.record, rows.w * rows.y, len(portfolio))[losses.record]
    amounts = of_record * losses.number / np.bincount(losses.record, losses.number)[losses.record]
    age = pattern.place(losses.start, portfolio.basis.as_of)
    by_age = sparse.csr_array((amounts, (age, cell[losses.record])), (len(errors), len(cells)))

    weight = reference.mode.weight / (cells.w * problem.family.link.fitted_mean(reference.mode.eta))
    scores = [system.score(weight * by_age[[k]].toarray()[0]) for k in range(len(errors))]
    steps = reference.mode.information.solve(np.column_stack(scores))
    for part in (part for part in system.parts if part.block.positive):
        steps[system.spans[part.name]] = 0  # so that each draw of a monotone term stays monotone
    shifts = {name: x @ errors for name, x in system.values(steps).items()}
    if not KEY_RATIOS[problem.name].is_count and COST in (triangles := portfolio.basis.triangles):
        weights, variance, covariance = triangles[COST].level_error(triangles[CLAIMS])
        more = np.sqrt(max(1 + 2 * covariance / variance, 1)) - 1 if variance else 0.0
        shifts[INTERCEPT] = shifts[INTERCEPT] + more * weights @ pattern.errors[COST][:-1]
    moved = draws.plus(shifts)
    parameters = moved.parameters | {"base_rate": np.exp(moved.values[INTERCEPT][0])}
    return replace(moved, parameters=parameters, new_level=draws.new_level)


def development_table(basis: CostBasis, fit: DevelopmentFit | None, level: float) -> pd.DataFrame:
    """development.csv. An age at which nothing is known has no factor."""
    pattern, tables = basis.pattern, []
    assert pattern
    for measure, shares in pattern.shares.items():
        if (
            basis.triangles
            and measure not in basis.triangles
            and (shares == pattern.shares[CLAIMS]).all()
        ):
            continue
        is_known = shares[:-1] > 0
        table = pd.DataFrame({"measure": measure, "months": pattern.months[is_known]})
        table["factor"] = factors = 1 / shares[:-1][is_known]
        table[["lower", "upper"]], table["classical"] = (
            np.nan,
            factors if basis.triangles else np.nan,
        )
        if fit and (fitted := measure if measure in basis.triangles else CLAIMS) in fit.mode:
            tail = factors / basis.triangles[fitted].factors[is_known]
            table["factor"] = tail * np.exp(fit.mode[fitted][is_known])
            draws = fit.sample.log_factors[fitted][is_known]
            table["lower"], table["upper"] = tail * np.exp(interval(draws, level))
        tables.append(table)
    return pd.concat(tables, ignore_index=True)
