"""The distribution of each row's amount (claims or cost) in each draw: rows by draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff.design.draws import Draws
from bayes_tariff.design.terms import Term
from bayes_tariff.families import Family
from bayes_tariff.numerics.arrays import BLOCK_SIZE, Array, Tensor, blocks_of
from bayes_tariff.numerics.cores import each
from bayes_tariff.portfolio.portfolio import Columns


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
