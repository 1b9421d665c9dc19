"""Sums over the pairs of rows that belong to one policy.

    Σ_{i≠j} aᵢ bⱼ  =  Σ_policies (Σ a)(Σ b) − Σ_rows a b

A large portfolio keeps singly only its rows with claims, and a random share f of whole policies.
So a pair with claims on both rows counts once, and any other pair of the sample counts 1 / f times,
which makes the sum unbiased (Horvitz and Thompson 1952).
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_tariff.numerics.arrays import Array, group_rows
from bayes_tariff.portfolio.portfolio import Portfolio


@dataclass(frozen=True)
class Pairs:
    rows: Array  # those that have a partner
    policy: Array  # of each of those
    has_claims: Array
    is_sampled: Array
    share: float  # f

    @classmethod
    def of(cls, portfolio: Portfolio, record: Array) -> "Pairs | None":
        """Of rows that have these records. None if no two are known to share a policy."""
        if portfolio.policy is None or not portfolio.sampled.any():
            return None
        policy = portfolio.policy[record]
        rows = np.flatnonzero((policy >= 0) & (np.bincount(policy + 1)[policy + 1] > 1))
        has_claims = portfolio.measures["claims"][record[rows]] > 0
        share = portfolio.sampled.sum() / portfolio.count.sum()
        pairs = cls(rows, policy[rows], has_claims, portfolio.sampled[record[rows]], float(share))
        return pairs if len(rows) else None

    def within(self, level: Array) -> "Pairs":
        """Only those whose rows are in one level. `level` is that of each row."""
        return replace(self, policy=group_rows([self.policy, level[self.rows]], len(self.rows))[0])

    def by_row(self, a: Array, b: Array | None = None) -> Array:
        """Each row's aᵢ Σⱼ bⱼ over its partners. By default b is a."""
        products, a, b = np.zeros(len(a)), a[self.rows], (a if b is None else b)[self.rows]

        def among(kept: Array) -> Array:
            return kept * a * (np.bincount(self.policy, kept * b)[self.policy] - b)

        of_sample = among(self.is_sampled) - among(self.is_sampled & self.has_claims)
        products[self.rows] = among(self.has_claims) + of_sample / self.share
        return products

    def total(self, a: Array, b: Array | None = None) -> float:
        return float(self.by_row(a, b).sum())
