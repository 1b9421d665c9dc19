"""Do the data vary more than their family allows, and by how much must intervals widen?

A row has the score u and the information W of `classical.irls`. If the family is right, then
E u² = W (1 − h), where h is the row's leverage. So

    ratio = Σ u² / Σ W (1 − h)

is about 1. Otherwise it is the sandwich variance of the mean level over the variance that the
likelihood claims for it (White 1982), and the *widening* divides the likelihood by it.

This is Pearson's statistic with each row weighted by its information, which is the row's say in
the estimates. Unweighted, it would be set by the few claims on a day or two of exposure. It is
pooled over all levels, since a thin level's own claims have seldom shown their tail yet.

A policy's rows share its lasting level of risk. So where it has several, their scores are added up
before they are squared (Liang and Zeger 1986). That adds Σ uᵢuⱼ over its pairs of rows. The
widening is then that of `classical.lasting_risk`, which may be less than the ratio.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff.classical.estimate import Estimate, reference, refined
from bayes_tariff.classical.lasting_risk import ordinary_ratio
from bayes_tariff.model.problem import Problem
from bayes_tariff.numerics.arrays import Array

_MATTERS = 1.1  # intervals are then 5% too narrow
_LOOSE_SD = 1.0
_LEAST_LEFT = 0.25  # of the rows' freedom, where a term takes up most of the policies'
_NUDGE = 1e-3  # in η


@dataclass(frozen=True)
class Overdispersion:
    ratio: float
    sd: float  # of the ratio, if the family is right
    of_rows: float = 1.0  # the ratio, if the rows were independent
    widening: float = 1.0  # what it asks for
    largest_row: int = 0
    largest_share: float = 0.0  # that row's, of Σ u²

    @property
    def excessive(self) -> bool:
        return self.ratio > max(_MATTERS, 1 + 2 * self.sd)


def widened_reference(problem: Problem) -> tuple[Estimate, Overdispersion]:
    """The reference fit, widened as the spec's `widen` and the data ask.

    Under the plain likelihood, thin and random levels chase their large claims, and so hide them.
    Widening shrinks those levels, which raises the ratio. So the two are iterated together.

    Data that contradict a tight prior are not overdispersed, and must not count for less because
    of it. So the ratio comes from a fit in which such priors are loosened.
    """
    plain, widen = reference(problem), problem.settings.widen
    tight = [x.name for x in plain.system.parts if (x.block.sd or np.inf) < _LOOSE_SD]
    loose = reference(problem, dict.fromkeys(tight, _LOOSE_SD**2)) if tight else plain
    overdispersion = overdispersion_of(loose)
    if not (overdispersion.excessive if widen is None else widen and overdispersion.ratio > 1):
        return plain, overdispersion
    fit = refined(loose, lambda fit: max(overdispersion_of(fit).widening, 1.0))
    overdispersion = overdispersion_of(fit)
    if not problem.pairs:  # the two differ only by the tolerance of the rounds
        overdispersion = replace(overdispersion, ratio=fit.widening, of_rows=fit.widening)
    return refined(plain, lambda _: fit.widening) if tight else fit, overdispersion


def overdispersion_of(fit: Estimate) -> Overdispersion:
    if fit.residual_freedom < 1:
        return Overdispersion(1.0, np.inf)
    family, rows, cells = fit.problem.family, fit.problem.rows, fit.problem.cells
    mu, shape = fit.at_rows()
    slope, variance = family.link.slope(mu), family.variance(mu, shape)
    phi, policies = fit.phi[cells.of_row], effective_policies(fit.problem)
    information = rows.w * slope**2 / (phi * variance)
    eta_variance = fit.eta_variances[cells.of_row]
    leverage = (fit.mode.weight / cells.w)[cells.of_row] * rows.w / policies * eta_variance
    below, above = (family.variance(mu + k * _NUDGE * slope, shape) for k in (-1, 1))
    convexity = (below - 2 * variance + above) / (_NUDGE**2 * variance)  # μ′² V″ / V

    # A concave V, as the binomial's, is too low at the fitted mean, by 1 + convexity × var η / 2.
    residual_share = (1 - leverage) / np.clip(1 + convexity * eta_variance / 2, 1 - leverage, 1)
    squares, expected = (
        information * fit.pearson_squares() / phi / policies,
        information @ residual_share,
    )
    # A squared Pearson residual has the variance 2 + (φ/w)(V″ + V′²/V). Fitting the mean takes
    # out the last term, which is the part that goes with the residual itself.
    variance_of_squares = (information * residual_share) @ (2 * information / policies + convexity)
    ratio = of_rows = widening = squares.sum() / expected
    if pairs := fit.problem.pairs:
        score = rows.w * (rows.y - mu) * slope / (phi * variance)
        # Fitting makes two rows' scores go against each other, by about WᵢWⱼ var η.
        by_fitting = pairs.total(information * np.sqrt(eta_variance / fit.widening))
        left = max(expected - by_fitting, _LEAST_LEFT * expected)
        ratio = max((squares.sum() + pairs.total(score)) / left, of_rows)
        widening = ordinary_ratio(fit.problem, information, ratio, of_rows)
        variance_of_squares += 2 * pairs.total(information)
    return Overdispersion(
        float(ratio),
        float(np.sqrt(max(variance_of_squares, 0)) / expected),
        float(of_rows),
        float(widening),
        int(squares.argmax()),
        float(squares.max() / (squares.sum() or 1)),
    )


def effective_policies(problem: Problem) -> Array:
    """(Σw)² / Σw² over each row's policies. Σw² of merged ones is judged from the sample."""
    rows = problem.rows
    w = rows.w[problem.portfolio.sampled[rows.record] & (rows.y == 0)]
    alike = problem.family.shape_is_per_policy or not len(w)
    return np.maximum(rows.count * (1 if alike else w.mean() ** 2 / np.mean(w**2)), 1)
