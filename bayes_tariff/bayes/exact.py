"""The family's kernel summed over all the cells, for many draws at a time."""

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.families.base import NUMPY, RowMeans
from bayes_tariff.model.draws import Draws
from bayes_tariff.model.terms import level_matrix
from bayes_tariff.numerics.arrays import Array, Tensor, blocks_of, indicator
from bayes_tariff.numerics.rate_totals import RateTotals


class Kernel:
    def __init__(self, reference: Estimate) -> None:
        self.reference, self.cells = reference, reference.problem.cells
        self.matrix = level_matrix(
            reference.problem.mean.terms, self.cells.columns, len(self.cells)
        )
        self.totals = RateTotals(self.matrix)
        self.classes = self.cells.dispersion_class.astype(np.uint32)[:, None]

    def __call__(self, draws: Draws) -> Array:
        """Σ kernel / φ for each draw, widened as in `bayes.likelihood`."""
        widening, total = self.reference.widening, self._by_class(draws)
        if widening != 1:
            some = draws if self.reference.problem.learns_shape else draws.take(slice(1))
            values = {
                x: np.repeat(v[:, None], len(some), 1) for x, v in self.reference.values.items()
            }
            held = self._by_class(replace(some, values=values))
            total = total / widening + held * (1 - 1 / widening)
        return (total / draws.phi(self.cells.class_columns, self.cells.classes)).sum(axis=0)

    def _by_class(self, draws: Draws) -> Array:
        cells, family = self.cells, draws.family
        if family.kernel_is_powers:
            means: Any = _DrawMeans(self, draws.stacked)
            return family.kernel(NUMPY, cells.y, cells.w, means, draws.shape)
        total = np.zeros((cells.classes, len(draws)))
        for rows in blocks_of(len(cells), len(draws)):
            y, w, policy = (x[rows, None] for x in (cells.y, cells.w, cells.policy_weight))
            row_means = RowMeans(self.matrix.take(rows) @ draws.stacked)
            kernel = family.kernel(NUMPY, y, w, row_means, family.shape_at(draws.shape, policy))
            total += indicator(cells.dispersion_class[rows], cells.classes).T @ kernel
        return total


@dataclass(frozen=True)
class _DrawMeans:
    """The sums that a kernel asks for, as dispersion classes by draws. No η is ever formed."""

    kernel: Kernel
    table: Array  # levels by draws

    def sum_eta(self, weights: Array) -> Array:
        cells, matrix = self.kernel.cells, self.kernel.matrix
        if cells.classes == 1:
            return matrix.totals(weights)[None] @ self.table
        by_class = indicator(cells.dispersion_class, cells.classes, weights).T @ matrix.sparse
        return by_class @ self.table

    def sum_power(self, weights: Array, power: Tensor) -> Array:
        kernel = self.kernel
        return kernel.totals(self.table, weights, kernel.classes, kernel.cells.classes, power)

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"A kernel that uses means.{name} needs kernel_is_powers = False.")
