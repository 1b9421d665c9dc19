"""An information matrix whose last block is diagonal.

The levels of one random term share no cell, so the information among them is a diagonal, D. Where
they are many, they are *absorbed*, as in Henderson's (1975) mixed model equations. That leaves only
the other coefficients, whose information is *dense*, to be factorised:

    A = | dense    cross |        reduced = dense − cross D⁻¹ crossᵀ = R Rᵀ.
        | crossᵀ   D     |

Then A⁻¹ = C Cᵀ with

    C = | R⁻ᵀ        0    |       B = cross D⁻¹.
        | −Bᵀ R⁻ᵀ    D^−½ |
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayes_tariff.numerics.arrays import Array


@dataclass(frozen=True)
class Information:
    dense: Array
    cross: Array
    absorbed: Array  # the diagonal of D

    @classmethod
    def whole(cls, matrix: Array) -> "Information":
        """With nothing absorbed."""
        return cls(matrix, np.zeros((len(matrix), 0)), np.zeros(0))

    def plus(self, diagonal: Array) -> "Information":
        size = len(self.dense)
        return Information(
            self.dense + np.diag(diagonal[:size]), self.cross, self.absorbed + diagonal[size:]
        )

    def of(self, keep: Array) -> "Information":
        """The rows and columns of the dense block that `keep` marks, and all the absorbed."""
        return Information(self.dense[np.ix_(keep, keep)], self.cross[keep], self.absorbed)

    @cached_property
    def regression(self) -> Array:
        """B: the absorbed estimates fall by Bᵀ times any rise in the others."""
        return self.cross / self.absorbed

    @cached_property
    def reduced(self) -> Array:
        """The information on the dense coefficients once the others are absorbed."""
        return self.dense - self.regression @ self.cross.T

    @cached_property
    def root(self) -> Array:
        """R, which is lower triangular."""
        return linalg.cholesky(self.reduced, lower=True, check_finite=False)

    @cached_property
    def covariance(self) -> Array:
        """The dense coefficients' block of A⁻¹."""
        if not len(self.dense):
            return self.dense
        lower, _ = linalg.lapack.dpotri(self.root, lower=True)  # a third of the work of solving
        return lower + np.tril(lower, -1).T

    def variances(self) -> Array:
        """The diagonal of A⁻¹."""
        through_dense = (self.regression * (self.covariance @ self.regression)).sum(axis=0)
        return np.concatenate([np.diag(self.covariance), 1 / self.absorbed + through_dense])

    def log_determinant(self) -> float:
        return float(2 * np.log(np.diag(self.root)).sum() + np.log(self.absorbed).sum())

    def times(self, x: Array) -> Array:
        """A x."""
        dense, absorbed = x[: len(self.dense)], x[len(self.dense) :]
        return np.concatenate(
            [
                self.dense @ dense + self.cross @ absorbed,
                dense @ self.cross + self.absorbed * absorbed,
            ]
        )

    def solve(self, score: Array) -> Array:
        """A⁻¹ score."""
        if not len(self.absorbed):
            return linalg.cho_solve((self.root, True), score, check_finite=False)
        return self.from_standard(self.standard_score(score))

    def from_standard(self, z: Array) -> Array:
        """C z: a change in the coefficients, from one in standard errors. `z` may be a matrix."""
        dense, absorbed = z[: len(self.dense)], z[len(self.dense) :]
        dense = linalg.solve_triangular(self.root, dense, lower=True, trans="T", check_finite=False)
        return np.concatenate(
            [dense, (absorbed.T / np.sqrt(self.absorbed)).T - self.regression.T @ dense]
        )

    def standard_score(self, score: Array) -> Array:
        """Cᵀ score: the gradient in z, from that in the coefficients. It may be a matrix."""
        dense, absorbed = score[: len(self.dense)], score[len(self.dense) :]
        dense = linalg.solve_triangular(
            self.root, dense - self.regression @ absorbed, lower=True, check_finite=False
        )
        return np.concatenate([dense, (absorbed.T / np.sqrt(self.absorbed)).T])
