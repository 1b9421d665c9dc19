"""An information matrix whose last block is diagonal.

The levels of one random term share no cell, so the information among them is diagonal. Where they
are many, they form the *tail*, and all other coefficients the *head*:

    A = | head    cross      |        reduced = head − cross diag(tail)⁻¹ crossᵀ = R Rᵀ.
        | crossᵀ  diag(tail) |

Eliminating the tail, as in Henderson's (1975) mixed model equations, leaves only the head to be
factorised. Then A⁻¹ = C Cᵀ with

    C = | R⁻ᵀ        0            |    B = cross diag(tail)⁻¹.
        | −Bᵀ R⁻ᵀ    diag(tail)^−½ |,
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayes_tariff.numerics.arrays import Array


@dataclass(frozen=True)
class Information:
    head: Array
    cross: Array
    tail: Array

    @classmethod
    def dense(cls, matrix: Array) -> "Information":
        """With no tail."""
        return cls(matrix, np.zeros((len(matrix), 0)), np.zeros(0))

    def plus(self, diagonal: Array) -> "Information":
        size = len(self.head)
        return Information(
            self.head + np.diag(diagonal[:size]), self.cross, self.tail + diagonal[size:]
        )

    def of(self, keep: Array) -> "Information":
        """The rows and columns of the head that `keep` marks, and all the tail."""
        return Information(self.head[np.ix_(keep, keep)], self.cross[keep], self.tail)

    @cached_property
    def regression(self) -> Array:
        """B: the tail's estimates fall by Bᵀ times any rise in the head's."""
        return self.cross / self.tail

    @cached_property
    def reduced(self) -> Array:
        """The information on the head once the tail is eliminated."""
        return self.head - self.regression @ self.cross.T

    @cached_property
    def root(self) -> Array:
        """R, which is lower triangular."""
        return linalg.cholesky(self.reduced, lower=True, check_finite=False)

    @cached_property
    def covariance(self) -> Array:
        """The head's block of A⁻¹."""
        if not len(self.head):
            return self.head
        lower, _ = linalg.lapack.dpotri(self.root, lower=True)  # a third of the work of solving
        return lower + np.tril(lower, -1).T

    def variances(self) -> Array:
        """The diagonal of A⁻¹."""
        through_head = (self.regression * (self.covariance @ self.regression)).sum(axis=0)
        return np.concatenate([np.diag(self.covariance), 1 / self.tail + through_head])

    def log_determinant(self) -> float:
        return float(2 * np.log(np.diag(self.root)).sum() + np.log(self.tail).sum())

    def times(self, x: Array) -> Array:
        """A x."""
        head, tail = x[: len(self.head)], x[len(self.head) :]
        return np.concatenate(
            [self.head @ head + self.cross @ tail, head @ self.cross + self.tail * tail]
        )

    def solve(self, score: Array) -> Array:
        """A⁻¹ score."""
        if not len(self.tail):
            return linalg.cho_solve((self.root, True), score, check_finite=False)
        return self.from_standard(self.standard_score(score))

    def from_standard(self, z: Array) -> Array:
        """C z: a change in the coefficients, from one in standard errors. `z` may be a matrix."""
        head, tail = z[: len(self.head)], z[len(self.head) :]
        head = linalg.solve_triangular(self.root, head, lower=True, trans="T", check_finite=False)
        return np.concatenate([head, (tail.T / np.sqrt(self.tail)).T - self.regression.T @ head])

    def standard_score(self, score: Array) -> Array:
        """Cᵀ score: the gradient in z, from that in the coefficients. It may be a matrix."""
        head, tail = score[: len(self.head)], score[len(self.head) :]
        head = linalg.solve_triangular(
            self.root, head - self.regression @ tail, lower=True, check_finite=False
        )
        return np.concatenate([head, (tail.T / np.sqrt(self.tail)).T])
