"""The predictive distribution of the portfolio's total: another period with the same policies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_tariff.families import pareto
from bayes_tariff.families.base import NUMPY
from bayes_tariff.fitting.experience import Experience
from bayes_tariff.model.balance import actual_total
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.predictive import predictive, summed, terms_in
from bayes_tariff.model.tail import LOADING, SCALE, SHAPE, SHARE, Excesses
from bayes_tariff.model.terms import patterns
from bayes_tariff.numerics.arrays import Array, blocks_of
from bayes_tariff.portfolio.portfolio import Portfolio, take
from bayes_tariff.portfolio.records import policy_weight
from bayes_tariff.spec.models import EXCESS

if TYPE_CHECKING:
    from bayes_tariff.fitting.tail import TailFit

QUANTILES = (0.005, 0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975, 0.995)
_BUDGET = 40_000_000  # random numbers
_VARIANCE_DRAWS, _REPLICAS = 100, 10
_RETURN_PERIOD = 1000


@dataclass(frozen=True)
class Total:
    """In each draw. Process variance is that left once all the parameters are known."""

    mean: Array
    process_variance: Array
    replicas: Array  # a few by draws
    actual: float = 0.0
    expected: float = 0.0  # over all the draws

    def times(self, k: float) -> "Total":
        mean, variance = k * self.mean, k**2 * self.process_variance
        return Total(mean, variance, k * self.replicas, k * self.actual, k * self.expected)


def simulated_total(
    parts: Sequence[Draws],
    experience: Experience,
    tail: "TailFit | None",
    claims_are_given: bool,
    rng: np.random.Generator,
) -> Total:
    total, portfolio = _of_models(parts, experience, rng), experience.portfolio
    if portfolio.layer == EXCESS:
        total = _of_excess(total, portfolio, tail, rng)
        expected = total.mean.mean()
    elif tail:
        total = _with_large_losses(total, tail, claims_are_given, rng)
        expected = experience.total.mean() * tail.sample.parameters[LOADING].mean()
    else:
        total = total.times(portfolio.observed_loading)
        expected = total.mean.mean()
    actual = actual_total(portfolio, experience.key_ratio)
    return replace(total, actual=actual, expected=expected).times(portfolio.recovery_loading)


def sum_of(totals: Sequence[Total]) -> Total:
    """Of independent perils, draw by draw."""
    shape = max(total.replicas.shape for total in totals)
    return Total(
        np.sum([total.mean for total in totals], axis=0),
        np.sum([total.process_variance for total in totals], axis=0),
        np.sum([np.resize(total.replicas, shape) for total in totals], axis=0),
        sum(total.actual for total in totals),
        sum(total.expected for total in totals),
    )


def total_table(total: Total) -> pd.DataFrame:
    process, parameter = total.process_variance.mean(), total.mean.var()
    statistics = {
        "actual": total.actual,
        "mean": total.expected,
        "sd": np.sqrt(process + parameter),
        "process_sd": np.sqrt(process),
        "parameter_sd": np.sqrt(parameter),
    }
    statistics |= {f"{100 * q:g}%": np.quantile(total.replicas, q) for q in QUANTILES}
    return pd.DataFrame({"statistic": list(statistics), "value": list(statistics.values())})


def _of_models(parts: Sequence[Draws], experience: Experience, rng: np.random.Generator) -> Total:
    """With too many cells to simulate each, or more variance than the family can draw, a draw's
    total is gamma. It has that draw's exact mean, and the process variance of the nearest of a
    hundred draws, which differ little in it.
    """
    portfolio, rows, mean = experience.portfolio, experience.rows, experience.total
    columns, w_policy = take(portfolio.columns, rows.record), policy_weight(rows.w, rows.count)
    apart = [w_policy] if parts[0].family.shape_is_per_policy else []
    place, first = patterns(terms_in(parts), columns, len(rows), *apart)
    columns, w_policy = take(columns, first), w_policy[first]
    w, size = np.bincount(place, rows.w)[:, None], len(parts[0])
    has_few_cells = len(first) * size <= _BUDGET
    exact = has_few_cells and all(part.widening == 1 for part in parts)
    step = 1 if has_few_cells else max(size // _VARIANCE_DRAWS, 1)
    kept = [part.take(slice(None, None, step)) for part in parts]

    def of_block(block: slice, block_rng: np.random.Generator) -> Array:
        law = predictive(kept, take(columns, block), w_policy[block])
        variance = law.moments(w[block])[1].sum(axis=0)
        return np.array(
            [variance, law.draw(block_rng, w[block]).sum(axis=0) if exact else 0 * variance]
        )

    variance, total = summed(of_block, len(first), len(kept[0]), rng, "the portfolio's total")
    variance = variance[np.arange(size) // step]
    if exact:
        return Total(mean, variance, total[None])
    return Total(mean, variance, rng.gamma(mean**2 / variance, variance / mean, (_REPLICAS, size)))


def _with_large_losses(
    capped: Total, fit: "TailFit", claims_are_given: bool, rng: np.random.Generator
) -> Total:
    """Add N excesses Y to the capped total C. N has the mean λ that makes the loading right.

    N is Poisson, and each of its claims also puts a = cap into C. But a model of severity alone
    takes the n claims as given. N is then binomial with q = λ / n, and a large claim replaces
    a mean one, so a = cap − E C / n. With q = 0 for the Poisson, Cov(C, N) = λ a, and

        process variance = Var C + λ (E Y² + 2 a E Y − q (E Y)²).

    A replica of C is made to go with its N by the regression on it, whose slope is a / (1 − q):

        C = E C + slope × (N − λ) + √(1 − slope × λ a / Var C) × (an independent C − E C).
    """
    tail, draws, size = fit.classical.tail, fit.sample.parameters, len(capped.mean)
    expected = tail.claims * draws[SHARE] * capped.mean / tail.capped_cost  # λ
    times = int(np.clip(_BUDGET / expected.sum(), 1, _REPLICAS))
    if claims_are_given:
        claims = round(tail.sizes.number.sum())
        q, a = np.minimum(expected / claims, 0.999), tail.cap - capped.mean / claims
        counts = rng.binomial(claims, q, (times, size))
    else:
        q, a = np.zeros(size), tail.cap
        counts = rng.poisson(expected, (times, size))
    first, second = _moments_of_excess(fit, expected)
    variance = capped.process_variance + expected * (second + 2 * a * first - q * first**2)

    slope = a / (1 - q)
    rest = np.sqrt(np.maximum(1 - slope * expected * a / capped.process_variance, 0))
    departures = np.resize(capped.replicas, counts.shape) - capped.mean
    replicas = np.maximum(capped.mean + rest * departures + slope * (counts - expected), 0)
    replicas += _excesses(fit, counts, int(expected.mean()), rng)
    return Total(capped.mean * draws[LOADING], variance, replicas)


def _of_excess(
    fitted: Total, portfolio: Portfolio, fit: "TailFit | None", rng: np.random.Generator
) -> Total:
    """A Poisson number of excesses: from the tail, or else from the large claims themselves."""
    assert portfolio.cap and portfolio.sizes
    y = Excesses.over(portfolio.cap, portfolio.sizes).y
    expected = fitted.mean / y.mean()
    times = int(np.clip(_BUDGET / expected.sum(), 1, _REPLICAS))
    counts = rng.poisson(expected, (times, len(expected)))
    if fit:
        first, second = _moments_of_excess(fit, expected)
        replicas = _excesses(fit, counts, int(expected.mean()), rng)
    else:
        first, second = np.array([y.mean()]), np.array([np.mean(y**2)])
        replicas = np.reshape([rng.choice(y, n).sum() for n in counts.ravel()], counts.shape)
    return Total(expected * first, expected * second, replicas)


def _moments_of_excess(fit: "TailFit", expected: Array) -> tuple[Array, Array]:
    """E Y and E Y² in each draw, where `expected` is the number of excesses in a period.

    With no limit, E Y² is infinite in any draw whose shape is ½ or more. So in the variance, and
    only there, such a claim stops at the size that is passed once in a thousand periods.
    """
    shape, scale = fit.sample.parameters[SHAPE], fit.sample.parameters[SCALE]
    rare = pareto.inverse_survival(np.minimum(1 / (_RETURN_PERIOD * expected), 0.5), shape, scale)
    first, second = np.zeros((2, len(expected)))
    for room, weight in zip(*fit.classical.tail.rooms, strict=True):
        room = rare if np.isinf(room) else room
        first += weight * pareto.limited_mean(NUMPY, room, shape, scale)
        second += weight * pareto.limited_square(room, shape, scale)
    return first, second


def _excesses(fit: "TailFit", counts: Array, typical: int, rng: np.random.Generator) -> Array:
    """The sum of so many excesses, each within its limit. `counts` are replicas by draws."""
    shape, scale = fit.sample.parameters[SHAPE], fit.sample.parameters[SCALE]
    (rooms, probabilities), sums = fit.classical.tail.rooms, np.zeros(counts.size)
    for block in blocks_of(counts.size, typical):
        replicas = np.arange(counts.size)[block]
        replica = np.repeat(replicas, counts.ravel()[block])  # of each claim
        draw, uniform = replica % len(shape), 1 - rng.random(len(replica))
        excess = pareto.inverse_survival(uniform, shape[draw], scale[draw])
        paid = np.minimum(excess, rng.choice(rooms, len(replica), p=probabilities))
        sums[block] = np.bincount(replica - replicas[0], paid, len(replicas))
    return sums.reshape(counts.shape)
