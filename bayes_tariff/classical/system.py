"""The design matrix X on cells, and the products of it that the normal equations need.

X is never formed. It is L B, where L marks each cell's levels, and B holds each block's basis,
from coefficients to levels. So XᵀWX = Bᵀ (LᵀWL) B, and LᵀWL is the weight at each pair of levels:
one pass over the cells, whatever the number of coefficients (Wood, Li, Shaddick and Augustin 2017).
"""

from dataclasses import dataclass

import numpy as np

from bayes_tariff.classical.information import Information
from bayes_tariff.effects.base import Block
from bayes_tariff.model.predictor import INTERCEPT, INTERCEPT_VARIABLE, Design, Predictor, Values
from bayes_tariff.model.problem import Problem
from bayes_tariff.numerics.arrays import Array, spans_of
from bayes_tariff.numerics.levels import LevelMatrix

_MANY_LEVELS = 200
_SMALL_DESIGN = 50_000  # entries; below this X is formed, as sparse products are mostly overhead


@dataclass(frozen=True)
class Part:
    """One block of one term, as the equations hold it: under its prior, or unpenalised."""

    term: str
    block: Block
    basis: Array | None
    penalised: bool
    centre: float = 0.0  # of its prior

    @property
    def name(self) -> str:
        return self.block.name

    @property
    def size(self) -> int:
        return self.block.size if self.basis is None else self.basis.shape[1]

    @property
    def learned(self) -> bool:
        """Whether its variance is estimated."""
        return self.penalised and self.block.sd is None

    def values(self, coefficients: Array) -> Array:
        return coefficients if self.basis is None else self.basis @ coefficients


def classical_parts(predictor: Predictor) -> list[Part]:
    """The weak priors are flat: such a block has a free coefficient for each level but the base."""
    return [
        Part(term, block, block.basis, True)
        if block.free is None
        else Part(term, block, block.free, False)
        for term, block in _blocks(predictor, None)
    ]


def bayesian_parts(predictor: Predictor, centre: float, sd: float) -> list[Part]:
    """Every block is under its prior, in the PyMC model's own basis. So is the intercept."""
    return [
        Part(term, block, block.basis, True, centre * (term == INTERCEPT))
        for term, block in _blocks(predictor, sd)
    ]


def reference_parts(problem: Problem) -> list[Part]:
    """Of the mean, under the priors of the PyMC model."""
    sd = problem.settings.priors.base_rate_sd
    return bayesian_parts(problem.mean, problem.intercept_centre, sd)


def may_be_absorbed(block: Block) -> bool:
    """Whether it is a random term with many levels, whose information is a diagonal."""
    return block.basis is None and block.sd is None and block.size > _MANY_LEVELS


def _blocks(predictor: Predictor, intercept_sd: float | None) -> list[tuple[str, Block]]:
    one = np.ones((1, 1))
    intercept = INTERCEPT, Block(INTERCEPT_VARIABLE, 1, one, intercept_sd, free=one)
    return [intercept, *((x, block) for x, blocks in predictor.blocks.items() for block in blocks)]


class System:
    """The coefficients β run part by part. The largest random term, if large, is absorbed."""

    def __init__(self, predictor: Predictor, parts: list[Part], design: Design) -> None:
        self.predictor, self.design, self.matrix = predictor, design, design.matrix
        large = [part for part in parts if part.penalised and may_be_absorbed(part.block)]
        self.absorbed = max(large, key=lambda part: part.size, default=None)
        self._dense_parts = [part for part in parts if part is not self.absorbed]
        self.parts = self._dense_parts + ([self.absorbed] if self.absorbed else [])
        self.spans = spans_of({part.name: part.size for part in self.parts})
        self.size = sum(part.size for part in self.parts)
        self.dense_size = sum(part.size for part in self._dense_parts)
        # The leading terms are those up to the last that has a dense part.
        self._leading = 1 + max(list(design.spans).index(part.term) for part in self._dense_parts)
        small = self.absorbed is None and len(self.matrix) * self.matrix.size < _SMALL_DESIGN
        self._small = self._to_dense(self.matrix.sparse.toarray().T) if small else None  # Xᵀ

    @property
    def _squared(self) -> LevelMatrix:
        """For the absorbed part's own information. A factor's entries are 1, their own squares."""
        numeric = {term.name for term in self.predictor.terms if term.numerics}
        is_numeric = self.absorbed is not None and self.absorbed.term in numeric
        return self.matrix.squared if is_numeric else self.matrix

    @classmethod
    def of(cls, problem: Problem, parts: list[Part]) -> "System":
        return cls(problem.mean, parts, problem.design)

    def level_values(self, beta: Array) -> Array:
        """B β. `beta` may have a second axis."""
        values = np.zeros((self.matrix.size, *beta.shape[1:]))
        for part in self.parts:
            values[self.design.spans[part.term]] += part.values(beta[self.spans[part.name]])
        return values

    def values(self, beta: Array) -> Values:
        """In tariff form, without offsets."""
        values, spans = self.level_values(beta), self.design.spans
        names = [INTERCEPT, *(term.name for term in self.predictor.terms)]
        return self.predictor.rebased({name: values[spans[name]] for name in names})

    def eta(self, beta: Array) -> Array:
        """X β, without the offset."""
        if self._small is not None:
            return self._small.T @ beta
        return self.matrix @ self.level_values(beta)

    def score(self, residual: Array) -> Array:
        """Xᵀ residual."""
        if self._small is not None:
            return self._small @ residual
        return self.to_coefficients(self.matrix.totals(residual))

    def information(self, weight: Array) -> Information:
        """Xᵀ diag(weight) X."""
        if self._small is not None:
            return Information.whole((self._small * weight) @ self._small.T)
        by_level = self._to_dense(self.matrix.cross_totals(weight, self._leading))
        dense = self._to_dense(by_level.T)
        if self.absorbed is None:
            return Information.whole(dense)
        levels = self.design.spans[self.absorbed.term]
        return Information(dense, by_level[:, levels], self._squared.totals(weight)[levels])

    def eta_variances(self, information: Information) -> Array:
        """The diagonal of X A⁻¹ Xᵀ. Times a cell's weight, it is the cell's leverage."""
        lead, dense = self.matrix.starts[self._leading], information.covariance
        table = np.zeros((lead, self.matrix.size))  # the covariance of the levels' values
        table[:, :lead] = self._from_dense(self._from_dense(dense).T)
        if self.absorbed is None:
            return self.matrix.quadratic(table, self._leading)
        levels = self.design.spans[self.absorbed.term]
        with_absorbed = self._from_dense(-dense @ information.regression)
        table[:, levels] += with_absorbed
        if levels.start < lead:  # the absorbed term has a dense part as well
            table[levels, :lead] += with_absorbed.T
        absorbed_variances = np.zeros(self.matrix.size)
        absorbed_variances[levels] = information.variances()[self.dense_size :]
        return self.matrix.quadratic(table, self._leading) + self._squared @ absorbed_variances

    def to_coefficients(self, by_level: Array) -> Array:
        """Bᵀ times an array by level."""
        absorbed = [by_level[self.design.spans[self.absorbed.term]]] if self.absorbed else []
        return np.concatenate([self._to_dense(by_level), *absorbed])

    def _to_dense(self, by_level: Array) -> Array:
        blocks = (
            (part.basis, by_level[self.design.spans[part.term]]) for part in self._dense_parts
        )
        return np.concatenate([x if basis is None else basis.T @ x for basis, x in blocks])

    def _from_dense(self, by_coefficient: Array) -> Array:
        values = np.zeros((self.matrix.starts[self._leading], by_coefficient.shape[1]))
        for part in self._dense_parts:
            of_part = by_coefficient[self.spans[part.name]]
            values[self.design.spans[part.term]] += part.values(of_part)
        return values
