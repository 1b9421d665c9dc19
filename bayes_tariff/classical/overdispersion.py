"""Do the data vary more than their family allows, and by how much must intervals widen?

A row has the score u and the information W of `classical.irls`. If the family is right, then
E u² = W (1 − h), where h is the row's leverage. So

    ratio = Σ u² / Σ W (1 − h)

is about 1. Otherwise it is the sandwich variance of the mean level over the variance that the
likelihood claims for it (White 1982), and the *widening* divides the likelihood by it.

This is Pearson's statistic with each row weighted by its information, which is the row's say in
the estimates. Unweighted, it would be set by the few claims on a day or two of exposure. It is
pooled over all levels, since a thin level's own claims have seldom shown their tail yet.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff.classical.estimate import Estimate, reference, refined
from bayes_tariff.design.problem import Problem
from bayes_tariff.numerics.arrays import Array

_MATTERS = 1.1  # intervals are then 5% too narrow


@dataclass(frozen=True)
class Overdispersion:
    ratio: float
    sd: float  # of the ratio, if the family is right
    largest_row: int = 0
    largest_share: float = 0.0  # that row's, of Σ u²

    @property
    def excessive(self) -> bool:
        return self.ratio > max(_MATTERS, 1 + 2 * self.sd)


def widened_reference(problem: Problem) -> tuple[Estimate, Overdispersion]:
    """The reference fit, widened as the spec's `widen` and the data ask.

    Under the plain likelihood, thin and random levels chase their large claims, and so hide them.
    Widening shrinks those levels, which shows more spread. So the two are iterated together.
    """
    plain, widen = reference(problem), problem.settings.widen
    found = overdispersion_of(plain)
    if not (found.excessive if widen is None else widen and found.ratio > 1):
        return plain, found
    fit = refined(plain, lambda fit: max(overdispersion_of(fit).ratio, 1.0))
    return fit, replace(overdispersion_of(fit), ratio=fit.widening)


def overdispersion_of(fit: Estimate) -> Overdispersion:
    if fit.residual_freedom < 1:
        return Overdispersion(1.0, np.inf)
    family, rows, cells = fit.problem.family, fit.problem.rows, fit.problem.cells
    mu, shape = fit.at_rows()
    phi, policies = fit.phi[cells.of_row], effective_policies(fit.problem)
    information = rows.w * family.link.slope(mu) ** 2 / (phi * family.variance(mu, shape))
    leverage = (fit.mode.weight * fit.eta_variances / cells.w)[cells.of_row] * rows.w / policies
    expected = information @ (1 - leverage)
    squares = information * fit.pearson_squares() / phi / policies

    # A squared Pearson residual has the variance 2 + (φ/w)(V″ + V′²/V). Fitting the mean takes
    # out the last term, which is the part that goes with the residual itself.
    h = 1e-3 * family.link.slope(mu)
    low, middle, high = (family.variance(mu + k * h, shape) for k in (-1, 0, 1))
    of_square = 2 + phi * policies / rows.w * (low - 2 * middle + high) / h**2
    variance = (information**2 / policies * (1 - leverage)) @ of_square
    return Overdispersion(
        float(squares.sum() / expected),
        float(np.sqrt(max(variance, 0)) / expected),
        int(squares.argmax()),
        float(squares.max() / (squares.sum() or 1)),
    )


def effective_policies(problem: Problem) -> Array:
    """(Σw)² / Σw² over each row's policies. Σw² of merged ones is judged from the sample."""
    rows = problem.rows
    w = rows.w[problem.portfolio.sampled[rows.record] & (rows.y == 0)]
    alike = problem.family.shape_is_per_policy or not len(w)
    return np.maximum(rows.count * (1 if alike else w.mean() ** 2 / np.mean(w**2)), 1)
