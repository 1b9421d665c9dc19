"""The likelihood of all the policies, as one observed variable over the cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_tariff.bayes.ops import PYTENSOR
from bayes_tariff.design.predictor import Values
from bayes_tariff.design.problem import Problem
from bayes_tariff.design.terms import patterns
from bayes_tariff.numerics.arrays import Array, Tensor
from bayes_tariff.portfolio.portfolio import take


@dataclass(frozen=True)
class Widening:
    """Scale the kernel's departure from its value at `eta`. That widens β and v, and leaves φ."""

    ratio: float
    eta: Array


class Split:
    """Each cell's η as an outer part, from the largest factor, plus an inner part from the rest.

    Then exp(η) needs one exp for each outer and each inner pattern, not one for each cell.
    """

    def __init__(self, problem: Problem) -> None:
        self.cells = cells = problem.cells
        plain = [term for term in problem.mean.terms if not term.numerics]
        self.outer_terms = sorted(plain, key=lambda term: term.size)[-1:]
        inner_terms = [term for term in problem.mean.terms if term not in self.outer_terms]
        self.outer, self.outer_first = patterns(
            self.outer_terms, cells.columns, len(cells), cells.group
        )
        self.inner, self.inner_first = patterns(inner_terms, cells.columns, len(cells))


@dataclass(frozen=True)
class CellMeans:
    split: Split
    inner: Tensor
    outer: Tensor

    @cached_property
    def eta(self) -> Tensor:
        return _at(self.inner, self.split.inner) + _at(self.outer, self.split.outer)

    def sum(self, values: Tensor) -> Tensor:
        return _sums(values, self.split.cells.group)

    def sum_power(self, weights: Tensor, power: Tensor) -> Tensor:
        split = self.split
        totals = _sums(_at(pt.exp(power * self.inner), split.inner) * weights, split.outer)
        return _sums(totals * pt.exp(power * self.outer), split.cells.group[split.outer_first])


def observe(
    problem: Problem, values: Values, log_phi: Tensor, shape: Tensor, widening: Widening | None
) -> Tensor:
    """Add the observed variable. `log_phi` has one entry for each group of cells."""
    family, cells, rows = problem.family, problem.cells, problem.rows
    split = Split(problem)
    outer_values = {term.name: values[term.name] for term in split.outer_terms}
    inner_values = {name: value for name, value in values.items() if name not in outer_values}
    inner, outer = (
        problem.mean.eta(part, take(cells.columns, first), len(first))
        for part, first in ((inner_values, split.inner_first), (outer_values, split.outer_first))
    )
    paid = np.flatnonzero(rows.y) if family.has_zeros else np.arange(len(rows))

    def logp(
        y: Tensor, w: Tensor, inner: Tensor, outer: Tensor, log_phi: Tensor, shape: Tensor
    ) -> Tensor:
        at_cells = family.shape_at(shape, cells.policy_weight)
        kernel = family.kernel(PYTENSOR, y, w, CellMeans(split, inner, outer), at_cells)
        if widening:
            anchor = family.kernel(PYTENSOR, y, w, _Anchor(split, widening.eta), at_cells)
            kernel = widening.ratio * kernel + (1 - widening.ratio) * anchor
        y_paid, w_paid = pt.constant(rows.y[paid]), pt.constant(rows.w[paid])
        at_rows = _at(log_phi, cells.group[cells.of_row[paid]]), family.shape_at(shape, w_paid)
        return (kernel * pt.exp(-log_phi)).sum() + family.normaliser(
            PYTENSOR, y_paid, w_paid, *at_rows
        ).sum()

    def random(
        w: Array,
        inner: Array,
        outer: Array,
        log_phi: Array,
        shape: Array,
        rng: np.random.Generator,
        size: Any,
    ) -> Array:
        mu = family.link.mean(inner[..., split.inner] + outer[..., split.outer])
        return family.draw(
            rng,
            mu,
            w,
            np.exp(log_phi)[..., cells.group],
            family.shape_at(shape, cells.policy_weight),
        )

    return pm.CustomDist(
        problem.name,
        *(pt.cast(pt.as_tensor(x), "float64") for x in (cells.w, inner, outer, log_phi, shape)),
        logp=logp,
        random=random,
        signature="(c),(i),(o),(g),()->(c)",
        class_name="Cells",
        observed=cells.y,
        dims="cell",
    )


@dataclass(frozen=True)
class _Anchor:
    """Cells at a given η."""

    split: Split
    eta: Array

    def sum(self, values: Tensor) -> Tensor:
        return _sums(values, self.split.cells.group)

    def sum_power(self, weights: Tensor, power: Tensor) -> Tensor:
        return self.sum(weights * pt.exp(power * pt.constant(self.eta)))


def _sums(values: Tensor, group: Array) -> Tensor:
    if not group.any():
        return values.sum(keepdims=True)
    return pt.inc_subtensor(_at(pt.zeros(int(group.max()) + 1), group), values)


def _at(values: Tensor, index: Array) -> Tensor:
    return values[pt.constant(index)]  # PyTensor would inspect a plain array entry by entry
