"""The likelihood of all the policies, as one observed variable over the cells.

    ℓ = Σ_classes (Σ_cells kernel(y, w, η)) / φ + Σ_rows normaliser(y, w, φ)

The kernel's departure from its value at the reference fit is divided by the *widening* of
`classical.overdispersion`. That widens the posterior of η, and leaves φ where it was.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_tariff.bayes.ops import PYTENSOR
from bayes_tariff.classical.estimate import Estimate
from bayes_tariff.model.problem import Problem
from bayes_tariff.numerics.arrays import Array, Tensor


@dataclass(frozen=True)
class CellMeans:
    """The sums that a kernel asks for, by dispersion class."""

    dispersion_class: Tensor
    classes: int
    eta: Tensor

    def sum(self, values: Tensor) -> Tensor:
        return self._totals(np.ones(self.dispersion_class.type.shape), values)

    def sum_eta(self, weights: Tensor) -> Tensor:
        return self._totals(weights, self.eta)

    def sum_power(self, weights: Tensor, power: Tensor) -> Tensor:
        return self._totals(weights, pt.exp(power * self.eta))

    def _totals(self, weights: Tensor, values: Tensor) -> Tensor:
        if self.classes == 1:
            return pt.dot(weights, values)[None]
        totals = pt.zeros(self.classes)[self.dispersion_class]
        return pt.inc_subtensor(totals, weights * values)


def normaliser(problem: Problem, log_phi: Tensor, shape: Tensor) -> Tensor:
    """Summed over the rows. `log_phi` has one entry for each dispersion class."""
    cells, rows, family = problem.cells, problem.rows.take(problem.paid), problem.family
    y, w = pt.constant(rows.y), pt.constant(rows.w)
    # PyTensor would inspect a plain array of indices entry by entry.
    at_rows = log_phi[pt.constant(cells.dispersion_class[cells.of_row[problem.paid]])]
    return family.normaliser(PYTENSOR, y, w, at_rows, family.shape_at(shape, w)).sum()


def observe(
    reference: Estimate, eta: Tensor, log_phi: Tensor, shape: Tensor, normaliser: Tensor
) -> Tensor:
    """Add the observed variable to the model in context.

    PyMC keeps `logp` and `random` until the process ends. So the cells reach them as parameters:
    an array that they closed over would never be freed.
    """
    problem, widening = reference.problem, reference.widening
    family, cells, classes = problem.family, problem.cells, problem.cells.classes

    def logp(
        y: Tensor,
        w: Tensor,
        eta: Tensor,
        log_phi: Tensor,
        shape: Tensor,
        dispersion_class: Tensor,
        held_eta: Tensor,
        normaliser: Tensor,
    ) -> Tensor:
        def kernel_at(eta: Tensor) -> Tensor:
            return family.kernel(PYTENSOR, y, w, CellMeans(dispersion_class, classes, eta), shape)

        kernel = kernel_at(eta)
        if widening != 1:
            held = kernel_at(held_eta)
            kernel = held + (kernel - held) / widening
        return (kernel * pt.exp(-log_phi)).sum() + normaliser

    def random(
        w: Array,
        eta: Array,
        log_phi: Array,
        shape: Array,
        dispersion_class: Array,
        *_: Array,
        rng: np.random.Generator,
        size: Any,
    ) -> Array:
        phi = np.exp(log_phi)[..., dispersion_class.ravel()]
        return family.draw(rng, family.link.mean(eta), w, phi, shape)

    shape = pt.cast(pt.as_tensor(family.shape_at(shape, cells.policy_weight)), "float64")
    return pm.CustomDist(
        problem.name,
        *(pt.cast(pt.as_tensor(x), "float64") for x in (cells.w, eta, log_phi)),
        shape,
        pt.constant(cells.dispersion_class),
        pt.constant(reference.mode.eta),
        normaliser,
        logp=logp,
        random=random,
        signature=f"(c),(c),(g),({'c' * shape.ndim}),(c),(c),()->(c)",
        class_name="Cells",
        observed=cells.y,
        dims="cell",
    )
