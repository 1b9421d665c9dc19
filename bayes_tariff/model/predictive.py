"""The predictive distribution of an amount (claims or cost).

Each row has a law in each draw, held as rows by draws. The moments of those laws give how far
chance may take the amount of some rows from what is expected of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff.families.base import Family
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.problem import Rows
from bayes_tariff.model.terms import Term
from bayes_tariff.numerics.arrays import BLOCK_SIZE, Array, Tensor, blocks_of
from bayes_tariff.numerics.cores import each
from bayes_tariff.portfolio.portfolio import Columns, take
from bayes_tariff.portfolio.records import policy_weight
from bayes_tariff.spec.key_ratios import KeyRatio

_MOMENT_DRAWS = 20  # a row's variance differs little between draws
_NEARLY_ONE = 1 - 1e-9


@dataclass(frozen=True)
class Single:
    """One model. Weights and amounts are columns, or whole matrices."""

    family: Family
    eta: Array
    phi: Tensor
    shape: Tensor
    widening: float = 1.0

    @classmethod
    def of(cls, draws: Draws, columns: Columns, policy_weight: Array) -> "Single":
        rows = len(policy_weight)
        shape = draws.family.shape_at(draws.shape, policy_weight[:, None])
        return cls(
            draws.family, draws.eta(columns, rows), draws.phi(columns, rows), shape, draws.widening
        )

    def moments(self, w: Tensor) -> tuple[Array, Array]:
        """The variance is the one that the data show, so it is widened."""
        mu = self.family.link.mean(self.eta)
        return w * mu, w * (self.widening * self.phi) * self.family.variance(mu, self.shape)

    def draw(self, rng: np.random.Generator, w: Array) -> Array:
        ratio = self.family.draw(
            rng, self.family.link.mean(self.eta), np.where(w > 0, w, 1), self.phi, self.shape
        )
        return np.rint(w * ratio) if self.family.discrete else w * ratio

    def log_density(self, amount: Array, w: Array) -> Array:
        density = self.family.log_density(amount / w, w, self.eta, self.phi, self.shape)
        if not self.family.discrete:
            paid = amount[:, 0] > 0
            density[paid] -= np.log(w[paid])
        return density

    def log_likelihood(self, amount: Array, w: Array) -> Array:
        """As it was fitted: the widening divides the density's departure from its centre."""
        density = self.log_density(amount, w)
        if self.widening == 1:
            return density
        centre = replace(self, eta=self.eta.mean(axis=1, keepdims=True)).log_density(amount, w)
        return centre + (density - centre) / self.widening

    def take(self, rows: Array) -> "Single":
        phi, shape = (x[rows] if np.ndim(x) == 2 else x for x in (self.phi, self.shape))
        return replace(self, eta=self.eta[rows], phi=phi, shape=shape)


@dataclass(frozen=True)
class Compound:
    """A number of claims, each with a size. For Poisson and gamma this is a Tweedie law."""

    counts: Single
    sizes: Single

    def moments(self, w: Tensor) -> tuple[Array, Array]:
        (claims, claims_variance), (size, size_variance) = (
            self.counts.moments(w),
            self.sizes.moments(1.0),
        )
        return claims * size, claims * size_variance + claims_variance * size**2

    def draw(self, rng: np.random.Generator, w: Array) -> Array:
        return self.sizes.draw(rng, self.counts.draw(rng, w))

    def joint_log_density(self, claims: Array, cost: Array, w: Array) -> Array:
        density, paid = self.counts.log_density(claims, w), np.flatnonzero(claims)
        if len(paid):
            density[paid] += self.sizes.take(paid).log_density(cost[paid], claims[paid])
        return density

    def log_density(self, claims: Array, cost: Array, w: Array) -> Array:
        """Of the cost alone: the sum over every number of claims, outwards from the one seen."""
        total = self.joint_log_density(claims, cost, w)
        for step in (1, -1):
            rows, n = np.flatnonzero(claims), claims + step
            while len(rows := rows[n[rows, 0] >= 1]):
                part = Compound(self.counts.take(rows), self.sizes.take(rows))
                term = part.joint_log_density(n[rows], cost[rows], w[rows])
                total[rows] = np.logaddexp(total[rows], term)
                rows, n = rows[(term > total[rows] - 25).any(axis=1)], n + step
        return total


def predictive(parts: Sequence[Draws], columns: Columns, policy_weight: Array) -> Single | Compound:
    singles = [Single.of(part, columns, policy_weight) for part in parts]
    return singles[0] if len(singles) == 1 else Compound(*singles)


def summed(
    of_block: Callable[[slice, np.random.Generator], Array],
    rows: int,
    draws: int,
    rng: np.random.Generator,
    stage: str,
) -> Array:
    """Over blocks of rows, each with random numbers of its own."""
    blocks = list(blocks_of(rows, draws, 2 * BLOCK_SIZE))
    tasks = zip(blocks, rng.spawn(len(blocks)), strict=True)
    return np.sum(each(lambda task: of_block(*task), tasks, stage), axis=0)


def terms_in(parts: Sequence[Draws]) -> list[Term]:
    return [term for part in parts for term in part.terms + part.dispersion_terms]


def row_moments(parts: Sequence[Draws], columns: Columns, rows: Rows) -> Array:
    """The mean and the process variance of each row's amount, over a few draws."""
    kept = [part.take(slice(None, None, max(len(part) // _MOMENT_DRAWS, 1))) for part in parts]
    weight = policy_weight(rows.w, rows.count)

    def of_block(block: slice) -> Array:
        law = predictive(kept, take(columns, block), weight[block])
        return np.array([x.mean(axis=1) for x in law.moments(rows.w[block, None])])

    return np.hstack(each(of_block, list(blocks_of(len(rows), len(kept[0])))))


def amount_interval(mean: Array, variance: Array, level: float, is_count: bool) -> Array:
    """The two ends of a gamma law with this mean and variance, which are never below 0.

    A count is negative binomial, with Poisson as its limit. A binomial's variance is below its
    mean, so it keeps the gamma, rounded.
    """
    from scipy import stats  # slow to import, and scoring does not need it

    tails = np.array([[1 - level], [1 + level]]) / 2
    ends = stats.gamma.ppf(tails, mean**2 / variance, scale=variance / mean)
    if not is_count:
        return ends
    p = np.minimum(mean / variance, _NEARLY_ONE)
    counts = stats.nbinom.ppf(tails, mean * p / (1 - p), p)
    return np.where(variance >= _NEARLY_ONE * mean, counts, np.rint(ends))


def may_have_no_claim(mean: Array, process_variance: Array, level: float) -> Array:
    """Whether the interval of a cost reaches 0.

    A compound Poisson sum expects at least mean² / variance claims, so that the probability of
    none is at most exp(−mean² / variance).
    """
    return np.exp(-(mean**2) / process_variance) >= (1 - level) / 2


def chance_band(expected: Array, process_variance: Array, level: float, ratio: KeyRatio) -> Array:
    """Where each actual amount should fall if the expected one is right. Empty if that is 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = amount_interval(expected, process_variance, level, ratio.is_count)
        if not ratio.is_count and ratio.weight != "claims":
            ends[0] *= ~may_have_no_claim(expected, process_variance, level)
    return ends
