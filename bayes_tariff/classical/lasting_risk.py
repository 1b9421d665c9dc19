"""How a policy's lasting level of risk adds to the error of each relativity.

Let a policy have the information W, summed over its rows. If its level of risk has the variance τ,
its score has the variance a W + τ W². Over the portfolio that is c times the information, so

    c = a + τ W̄,      where W̄ = Σ W² / Σ W.

One ratio c would suit no term. It is too high for the year, which every policy passes through. And
if a few policies are huge, it is far too high for the levels that lack them, so that the prior
would set their prices. So the likelihood is divided only by the c₀ of the *ordinary* policies,
whose W is at most five times the mean. The draws are then stretched or narrowed about the mode,
from their covariance H⁻¹ to the sandwich (Liang and Zeger 1986)

    H⁻¹ + H⁻¹ [(a − c₀) XᵀWX + τ Σ_policies g gᵀ] H⁻¹ / c₀²,      g = Σ_rows W x.

Its middle is that of the model, and not the policies' own scores, of which a thin level has too
few. The variance that this adds to η would raise the mean of μ, so half of it is taken off η.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.model.predictor import INTERCEPT, Values
from bayes_tariff.model.problem import Problem
from bayes_tariff.numerics.arrays import Array, Tensor, blocks_of, indicator

_ORDINARY = 5.0  # times the mean policy's information
_WORTHWHILE = 0.03  # a change in a variance, as a share of it


@dataclass(frozen=True)
class Sandwich:
    """A map of values in tariff form: v + stretches × (measures × (v − mode)) + shift."""

    mode: Values
    measures: Values  # levels by directions: how far a draw is along each, in sds
    stretches: Values  # directions by levels
    shift: Values

    def applied(self, values: Values) -> Values:
        """Levels run along the last axis."""
        along: Tensor = sum((values[x] - self.mode[x]).dot(m) for x, m in self.measures.items())
        return {x: v + along.dot(self.stretches[x]) + self.shift[x] for x, v in values.items()}


def ordinary_ratio(problem: Problem, information: Array, ratio: float, of_rows: float) -> float:
    """c₀. `information` is each row's, `ratio` is c, and `of_rows` is c for independent rows."""
    rows, policy = _whole_policies(problem)
    of_row, of_policy = information[rows], np.bincount(policy, information[rows])
    if (
        ratio <= 1
        or (of_pairs := of_policy @ of_policy - of_row @ of_row) <= 1e-9 * of_row @ of_row
    ):
        return ratio
    a = np.clip(of_rows - (ratio - of_rows) * (of_row @ of_row) / of_pairs, 1, ratio)
    ordinary = of_policy[of_policy <= _ORDINARY * of_policy.mean()]
    return float(a + (ratio - a) * _mean_size(ordinary) / _mean_size(of_policy))


def sandwich_of(fit: Estimate, ratio: float, of_rows: float) -> Sandwich | None:
    """Of a reference fit, whose widening is c₀. It is None if it would change nothing.

    It is found for the intercept, the fixed terms and the smooth curves. Random terms follow by
    their regression on those, and a monotone curve stays as it is, so that it stays monotone.
    """
    problem, system = fit.problem, fit.system
    if not problem.pairs or fit.widening == 1:
        return None
    names = [INTERCEPT, *(x.name for x in problem.mean.terms if not x.effect.is_shrunk)]
    roots = fit.mode.information.from_standard(np.eye(system.size, system.dense_size))
    by_term = system.values(roots)
    left, sizes, axes = linalg.svd(np.vstack([by_term[x] for x in names]), full_matrices=False)
    rank = int((sizes > 1e-10 * sizes[0]).sum())
    roots = roots @ axes[:rank].T  # each column is one sd along an independent direction
    change, axes = linalg.eigh(_excess(fit, system.level_values(roots), ratio, of_rows))
    if not (kept := np.abs(change) > _WORTHWHILE).any():
        return None
    change, axes = np.maximum(change[kept], -0.99), axes[:, kept]
    roots, measures = roots @ axes, left[:, :rank] / sizes[:rank] @ axes
    added = np.zeros(len(problem.cells))  # to the variance of each cell's η
    for block in blocks_of(len(change), len(added)):
        added += system.eta(roots[:, block]) ** 2 @ change[block]
    shift = fit.mode.information.solve(system.score(fit.mode.weight * -added / 2))
    stretches = roots * (np.sqrt(1 + change) - 1)
    for part in (part for part in system.parts if part.block.positive):
        stretches[system.spans[part.name]] = shift[system.spans[part.name]] = 0
    ends = np.cumsum([len(by_term[x]) for x in names])
    return Sandwich(
        fit.values,
        dict(zip(names, np.split(measures, ends[:-1]), strict=True)),
        {name: by_level.T for name, by_level in system.values(stretches).items()},
        system.values(shift),
    )


def _excess(fit: Estimate, roots: Array, ratio: float, of_rows: float) -> Array:
    """The bracket of the sandwich over c₀², along directions that are given by level.

    a is taken as no less than the rows show singly, or than c₀, as it is otherwise the small
    difference of two large sums.
    """
    problem, cells, c0 = fit.problem, fit.problem.cells, fit.widening
    information = (fit.mode.weight / cells.w)[cells.of_row] * problem.rows.w  # W / c₀
    rows, policy = _whole_policies(problem)
    of_row, a = information[rows], min(max(of_rows, 1), c0)
    tau = (ratio - a) / _mean_size(np.bincount(policy, of_row))
    x = fit.system.matrix.take(cells.of_row[rows]).sparse
    g = indicator(policy, policy.max() + 1, of_row).T @ x
    middle = (a - c0) * x.T @ sparse.diags_array(of_row) @ x + tau * g.T @ g
    return roots.T @ (middle @ roots) * information.sum() / of_row.sum() / c0


def _whole_policies(problem: Problem) -> tuple[Array, Array]:
    """The rows of the policies that are kept whole, and a number for each one's policy."""
    portfolio, record = problem.portfolio, problem.rows.record
    assert portfolio.policy is not None
    is_whole = portfolio.sampled[record] | (portfolio.measures["claims"][record] > 0).all()
    rows = np.flatnonzero(is_whole)
    return rows, np.unique(portfolio.policy[record[rows]], return_inverse=True)[1]


def _mean_size(information: Array) -> float:
    """W̄."""
    return float(information @ information / information.sum())
