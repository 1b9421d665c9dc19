"""The design on cells, and the normal equations that go with it.

Coefficients form a dense *head* and, where there is a large random term, a *tail* whose own
information is diagonal. Eliminating the tail keeps thousands of levels cheap, and only a tiny
matrix of cells by levels is ever dense.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from bayes_tariff.design.predictor import BASE, Predictor, Values
from bayes_tariff.effects.base import Block
from bayes_tariff.numerics.arrays import Array, blocks_of, indicator
from bayes_tariff.portfolio.portfolio import Columns

MANY_LEVELS = 200
_SMALL_DESIGN = 50_000  # entries; below this, sparse products are mostly overhead


@dataclass(frozen=True)
class Part:
    """One block of one term, as the equations hold it."""

    term: str
    block: Block
    basis: Array | None
    penalised: bool

    @property
    def size(self) -> int:
        return self.block.size if self.basis is None else self.basis.shape[1]

    @property
    def learned(self) -> bool:
        return self.penalised and self.block.sd is None

    @property
    def large(self) -> bool:
        return self.basis is None and self.size > MANY_LEVELS


def parts_of(predictor: Predictor, base_sd: float | None) -> list[Part]:
    """With `base_sd`, every block is under its prior. Without, the weak priors are flat."""
    one = np.ones((1, 1))
    blocks = [(BASE, Block("intercept", 1, one, base_sd, free=one))]
    blocks += [(name, block) for name, found in predictor.blocks.items() for block in found]
    parts = [
        Part(name, block, block.basis, True)
        if base_sd is not None or block.free is None
        else Part(name, block, block.free, False)
        for name, block in blocks
    ]
    # The sampler conditions each part on those before it, and explains this order.
    return sorted(
        parts,
        key=lambda p: (
            p.large,
            p.large * p.size,
            not p.learned,
            not (p.learned and p.block.positive),
        ),
    )


class System:
    def __init__(
        self, predictor: Predictor, parts: list[Part], columns: Columns, cells: int
    ) -> None:
        self.predictor, self.parts = predictor, parts
        self.offset = predictor.offset(columns, cells)
        terms = {term.name: term for term in predictor.terms}
        matrices = [
            indicator(
                term.codes(columns, cells),
                term.size,
                predictor.centred_multiplier(term, columns, cells),
            )
            if (term := terms.get(part.term))
            else indicator(np.zeros(cells, int), 1)
            for part in parts
        ]
        self.spans = _spans([part.size for part in parts])
        self.size = self.spans[-1].stop
        self._heads = len(parts) - parts[-1].large
        self._level_spans = _spans([matrix.shape[1] for matrix in matrices[: self._heads]])
        self._head = sparse.hstack(matrices[: self._heads], format="csr")
        self._head_by_level = self._head.T.tocsr()
        self._tail = matrices[-1] if parts[-1].large else None
        self.head_size = self.spans[self._heads - 1].stop
        small = self._tail is None and cells * self._head.shape[1] < _SMALL_DESIGN
        self._small = self._to_coefficients(self._head_by_level.toarray()) if small else None

    def eta(self, theta: Array) -> Array:
        """Without the offset."""
        values = [
            _times(part.basis, theta[span])
            for part, span in zip(self.parts, self.spans, strict=True)
        ]
        eta = self._head @ np.concatenate(values[: self._heads])
        return eta if self._tail is None else eta + self._tail @ values[-1]

    def score(self, residual: Array) -> Array:
        """Xᵀ residual."""
        head = self._to_coefficients(self._head_by_level @ residual)
        return head if self._tail is None else np.concatenate([head, residual @ self._tail])

    def information(self, weight: Array, penalty: Array | None = None) -> "Information":
        """Xᵀ diag(weight) X + diag(penalty)."""
        penalty = np.zeros(self.size) if penalty is None else penalty
        if self._small is not None:
            head = (self._small * weight) @ self._small.T + np.diag(penalty)
            return Information(head, np.zeros((len(head), 0)), np.zeros(0))
        weighted = self._head_by_level.copy()
        weighted.data *= weight[weighted.indices]
        head = self._to_coefficients(self._to_coefficients((weighted @ self._head).toarray()).T)
        head[np.diag_indices_from(head)] += penalty[: self.head_size]
        if self._tail is None:
            return Information(head, np.zeros((len(head), 0)), np.zeros(0))
        cross = self._to_coefficients((weighted @ self._tail).toarray())
        return Information(head, cross, weight @ self._tail + penalty[self.head_size :])

    def leverages(self, weight: Array, information: "Information") -> Array:
        """The diagonal of the hat matrix, for each cell."""
        result = np.zeros(len(weight))
        for rows in blocks_of(len(weight), self._head.shape[1]):
            x = self._to_coefficients(self._head[rows].toarray().T)
            if self._tail is not None:
                level = self._tail.indices[rows]
                x -= information.cross[:, level] / information.tail[level]
                result[rows] = 1 / information.tail[level]
            result[rows] += (x * (information.covariance @ x)).sum(axis=0)
        return weight * result

    def values(self, theta: Array) -> Values:
        """In tariff form, without offsets. `theta` may have a second axis."""
        sizes = {BASE: 1} | {term.name: term.size for term in self.predictor.terms}
        values = {name: np.zeros((size, *theta.shape[1:])) for name, size in sizes.items()}
        for part, span in zip(self.parts, self.spans, strict=True):
            values[part.term] += _times(part.basis, theta[span])
        return self.predictor.rebased(values)

    def _to_coefficients(self, by_level: Array) -> Array:
        pairs = zip(self.parts, self._level_spans, strict=False)
        return np.concatenate(
            [by_level[s] if p.basis is None else p.basis.T @ by_level[s] for p, s in pairs]
        )


@dataclass(frozen=True)
class Information:
    """The symmetric matrix [[head, cross], [crossᵀ, diag(tail)]]."""

    head: Array
    cross: Array
    tail: Array

    @cached_property
    def reduced(self) -> Array:
        """The information on the head once the tail is eliminated."""
        return self.head - (self.cross / self.tail) @ self.cross.T

    @cached_property
    def root(self) -> Array:
        return linalg.cholesky(self.reduced, lower=True, check_finite=False)

    @cached_property
    def covariance(self) -> Array:
        """Of the head."""
        return linalg.cho_solve((self.root, True), np.eye(len(self.head)), check_finite=False)

    def variances(self) -> Array:
        lean = self.cross / self.tail
        tail = 1 / self.tail + (lean * (self.covariance @ lean)).sum(axis=0)
        return np.concatenate([np.diag(self.covariance), tail])

    def solve(self, score: Array) -> Array:
        if not len(self.tail):
            return linalg.cho_solve((self.root, True), score, check_finite=False)
        return self.colour(self.whiten(score))

    def whiten(self, score: Array) -> Array:
        """Cᵀ score, where C Cᵀ is the inverse."""
        head, tail = np.split(score, [len(self.head)])
        head = linalg.solve_triangular(
            self.root, head - self.cross @ (tail / self.tail), lower=True, check_finite=False
        )
        return np.concatenate([head, tail / np.sqrt(self.tail)])

    def colour(self, z: Array) -> Array:
        """C z."""
        head, tail = np.split(z, [len(self.head)])
        head = linalg.solve_triangular(self.root, head, lower=True, trans="T", check_finite=False)
        return np.concatenate([head, tail / np.sqrt(self.tail) - head @ self.cross / self.tail])

    def of(self, keep: Array) -> "Information":
        """The rows and columns of the head that `keep` marks, and all the tail."""
        return Information(self.head[np.ix_(keep, keep)], self.cross[keep], self.tail)


def _times(basis: Array | None, coefficients: Array) -> Array:
    return coefficients if basis is None else basis @ coefficients


def _spans(sizes: list[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
