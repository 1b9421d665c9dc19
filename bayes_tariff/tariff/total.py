"""The predictive distribution of the portfolio's total: another period with the same policies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_tariff.design.draws import Draws
from bayes_tariff.design.predictive import predictive, summed, terms_in
from bayes_tariff.design.tail import LOADING, SCALE, SHAPE, SHARE
from bayes_tariff.design.terms import patterns
from bayes_tariff.families import pareto
from bayes_tariff.families.base import NUMPY
from bayes_tariff.numerics.arrays import Array, blocks_of
from bayes_tariff.portfolio.portfolio import take
from bayes_tariff.portfolio.records import policy_weight
from bayes_tariff.tariff.experience import Experience

if TYPE_CHECKING:
    from bayes_tariff.evaluation.tail import TailFit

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
    if tail:
        total = _with_large_losses(total, tail, claims_are_given, rng)
        expected = experience.total.mean() * tail.sample.parameters[LOADING].mean()
    else:
        total = total.times(portfolio.observed_loading)
        expected = total.mean.mean()
    actual = experience.rows.w @ experience.rows.y * portfolio.observed_loading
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
    found = {
        "actual": total.actual,
        "mean": total.expected,
        "sd": np.sqrt(process + parameter),
        "process_sd": np.sqrt(process),
        "parameter_sd": np.sqrt(parameter),
    }
    found |= {f"{100 * q:g}%": np.quantile(total.replicas, q) for q in QUANTILES}
    return pd.DataFrame({"statistic": list(found), "value": list(found.values())})


def _of_models(parts: Sequence[Draws], experience: Experience, rng: np.random.Generator) -> Total:
    """With too many cells to simulate each, or more variance than the family can draw, a draw's
    total is gamma. It has that draw's exact mean, and the process variance of the nearest of a
    hundred draws, which differ little in it.
    """
    portfolio, rows, mean = experience.portfolio, experience.rows, experience.total
    columns, each = take(portfolio.columns, rows.record), policy_weight(rows.w, rows.count)
    apart = [each] if parts[0].family.shape_is_per_policy else []
    place, first = patterns(terms_in(parts), columns, len(rows), *apart)
    columns, each, w = take(columns, first), each[first], np.bincount(place, rows.w)[:, None]
    size = len(parts[0])
    few = len(first) * size <= _BUDGET
    exact = few and all(part.widening == 1 for part in parts)
    step = 1 if few else max(size // _VARIANCE_DRAWS, 1)
    kept = [part.take(slice(None, None, step)) for part in parts]

    def of_block(block: slice, own: np.random.Generator) -> Array:
        law = predictive(kept, take(columns, block), each[block])
        variance = law.moments(w[block])[1].sum(axis=0)
        return np.array([variance, law.draw(own, w[block]).sum(axis=0) if exact else 0 * variance])

    variance, total = summed(of_block, len(first), len(kept[0]), rng, "the portfolio's total")
    variance = variance[np.arange(size) // step]
    if exact:
        return Total(mean, variance, total[None])
    return Total(mean, variance, rng.gamma(mean**2 / variance, variance / mean, (_REPLICAS, size)))


def _with_large_losses(
    capped: Total, fit: "TailFit", claims_are_given: bool, rng: np.random.Generator
) -> Total:
    """Add a Poisson number N of excesses Y, with the mean λ that makes the loading right.

    Each of those claims also puts the whole cap into the capped total. So that total's departure
    from its mean is taken apart, into a multiple of N − λ and an independent rest. Then

        process variance = that of the capped total + λ E Y² + 2 λ cap E Y.

    A model of severity alone takes the n claims as given. N is then binomial, and a large claim
    stands in for a mean one. So "cap" above is less that mean, and the variance less (λ E Y)² / n.

    With no limit, E Y² is infinite in any draw whose shape is ½ or more. So in the variance, and
    only there, such a claim stops at the size that is passed once in a thousand periods.
    """
    tail, draws = fit.classical.tail, fit.sample.parameters
    shape, scale, size = draws[SHAPE], draws[SCALE], len(capped.mean)
    expected = tail.claims * draws[SHARE] * capped.mean / tail.capped_cost  # λ
    rare = pareto.passed_with(np.minimum(1 / (_RETURN_PERIOD * expected), 0.5), shape, scale)
    first, second = np.zeros((2, size))
    for room, weight in zip(*tail.rooms, strict=True):
        room = rare if np.isinf(room) else room
        first += weight * pareto.limited_mean(NUMPY, room, shape, scale)
        second += weight * pareto.limited_square(room, shape, scale)
    times = int(np.clip(_BUDGET / expected.sum(), 1, _REPLICAS))
    if claims_are_given:
        claims = round(tail.sizes.number.sum())
        share, gain = np.minimum(expected / claims, 0.999), tail.cap - capped.mean / claims
        counts = rng.binomial(claims, share, (times, size))
    else:
        share, gain, counts = np.zeros(size), tail.cap, rng.poisson(expected, (times, size))
    variance = capped.process_variance + expected * (second + 2 * gain * first - share * first**2)

    slope = gain / (1 - share)  # of the capped total on N
    rest = np.sqrt(np.maximum(1 - slope * expected * gain / capped.process_variance, 0))
    departures = np.resize(capped.replicas, counts.shape) - capped.mean
    replicas = np.maximum(capped.mean + rest * departures + slope * (counts - expected), 0).ravel()
    for block in blocks_of(counts.size, int(expected.mean())):
        own = np.arange(counts.size)[block]
        replica = np.repeat(own, counts.ravel()[block])
        draw, uniform = replica % size, 1 - rng.random(len(replica))
        excess = pareto.passed_with(uniform, shape[draw], scale[draw])
        paid = np.minimum(excess, rng.choice(tail.rooms[0], len(replica), p=tail.rooms[1]))
        replicas[block] += np.bincount(replica - own[0], paid, len(own))
    return Total(capped.mean * draws[LOADING], variance, replicas.reshape(times, size))
