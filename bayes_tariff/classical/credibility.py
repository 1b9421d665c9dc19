"""A GLM in alternation with Bühlmann-Straub credibility (Ohlsson and Johansson 2010, ch. 4).

The GLM takes the random effects u as offsets. Its means μ then turn each row into y/μ with the
weight w μ^(2−p). With W and Ȳ a level's total weight and its mean of those,

    u = Z Ȳ + 1 − Z,      Z = W / (W + within / between),

where, for n rows in J levels, the unbiased estimates of the two variances are

    within  = Σ_rows w (y − Ȳ)² / (n − J),
    between = (Σ_levels W (Ȳ − mean Ȳ)² − (J − 1) within) / (ΣW − ΣW² / ΣW).
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.classical.irls import irls, neutral_start
from bayes_tariff.classical.penalty import Variances
from bayes_tariff.classical.system import System
from bayes_tariff.classical.variances import SMALLEST_VARIANCE
from bayes_tariff.model.predictor import Values
from bayes_tariff.model.problem import Problem
from bayes_tariff.notes import InputError
from bayes_tariff.numerics.arrays import Array

TOLERANCE = 1e-7


@dataclass(frozen=True)
class Credibility:
    values: Values
    variances: Variances
    converged: bool


def check_credibility(problem: Problem) -> None:
    effects = [term.effect for term in problem.mean.terms]
    if (
        not any(e.is_random_intercept for e in effects)
        or not all(e.is_fixed or e.is_offset or e.is_random_intercept for e in effects)
        or not problem.family.link.multiplies
    ):
        raise InputError(
            f"{problem.name}.classical: credibility needs a log link, and a formula of plain terms "
            "and at least one (1 | factor). Change those, or remove the key."
        )


def credibility(start: Estimate, held: Variances) -> Credibility:
    """`start` lends its rows, its columns and its shape. The effects begin at 1."""
    problem, cells = start.problem, start.problem.cells
    system = System.of(problem, [part for part in start.system.parts if not part.learned])
    response = start.response()
    random = {
        p.name: next(t for t in problem.mean.terms if t.name == p.term)
        for p in start.system.parts
        if p.learned
    }
    codes = {name: term.codes(cells.columns, len(cells)) for name, term in random.items()}
    v = {name: np.zeros(term.size) for name, term in random.items()}
    beta, variances, change = neutral_start(system, problem.intercept_centre), {}, 1.0
    for _ in range(20_000):
        offset = response.offset + sum(v[name][codes[name]] for name in random)
        mode = irls(system, replace(response, offset=offset), start.variances, beta, change)
        beta, eta, change = mode.beta, mode.eta, np.abs(mode.beta - beta).max()
        for name, code in codes.items():
            others = eta - v[name][code]
            u, variances[name] = _buhlmann_straub(
                start, np.exp(others), code, len(v[name]), held.get(name)
            )
            change = max(change, np.abs(u - np.exp(v[name])).max())
            v[name] = np.log(u)
            eta = others + v[name][code]
        if change < TOLERANCE:
            break
    values = system.values(beta) | {term.name: v[name] for name, term in random.items()}
    return Credibility(problem.mean.with_offsets(values), variances, bool(change < TOLERANCE))


def _buhlmann_straub(
    fit: Estimate, mu: Array, code: Array, size: int, between: float | None
) -> tuple[Array, float]:
    rows, cell = fit.problem.rows, fit.problem.cells.of_row
    mu, level = mu[cell], code[cell]
    y, w = rows.y / mu, rows.w * mu ** (2 - fit.problem.family.variance_power(fit.shape))
    weight = np.bincount(level, w, size)
    mean = np.divide(np.bincount(level, w * y, size), weight, out=np.ones(size), where=weight > 0)
    levels, total = np.count_nonzero(weight), weight.sum()
    within = w @ (y - mean[level]) ** 2 / max(rows.count.sum() - levels, 1)
    if between is None:
        squares = weight @ (mean - weight @ mean / total) ** 2 - (levels - 1) * within
        between = max(
            squares / (total - weight @ weight / total) if levels > 1 else 0, SMALLEST_VARIANCE
        )
    z = weight / (weight + max(within, 1e-12 * total) / between)
    return z * mean + 1 - z, float(between)
