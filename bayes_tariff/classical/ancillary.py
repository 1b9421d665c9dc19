"""The parameters beside the mean: φ with its formula, and the family's shape.

They form one vector: log φ at the centre, the formula's coefficients, and the logit of the shape
between its bounds. Those are also the coordinates in which the PyMC model holds them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_tariff.classical.system import System, parts_of
from bayes_tariff.design.predictor import BASE, Values
from bayes_tariff.design.problem import Problem
from bayes_tariff.families.base import NUMPY, RowMeans
from bayes_tariff.numerics.arrays import Array, Tensor

Objective = Callable[[Array, float], Array]  # from each group's log φ and the shape's logit

AT_BOUND = 30.0
_NEAR_BOUND = 6.0
_H = 1e-3


@dataclass(frozen=True)
class Optimum:
    x: Array
    information: Array
    converged: bool


class Ancillary:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.family, cells = problem, problem.family, problem.cells
        self.design = np.zeros((cells.groups, 0))
        self.system = None
        if self.family.has_dispersion:
            self.design = np.ones((1, 1))
        if problem.dispersion.terms:
            parts = parts_of(problem.dispersion, 1.0)
            self.system = System(problem.dispersion, parts, cells.group_columns, cells.groups)
            self.design = np.column_stack([self.system.eta(e) for e in np.eye(self.system.size)])
        self.phis = self.design.shape[1]
        self.size = self.phis + problem.learns_shape
        self.additive = problem.settings.dispersion_link == "identity"

    def start(self) -> Array:
        x = np.zeros(self.size)
        if self.phis:
            x[0] = self.problem.dispersion_centre(self.shape(x))
        return x

    def shape(self, x: Array) -> float | None:
        return self._shape(x[-1] if self.problem.learns_shape else 0.0)

    def at_bound(self, x: Array) -> bool:
        return self.problem.learns_shape and abs(x[-1]) == AT_BOUND

    def log_phi(self, x: Array) -> Array:
        """For each group of cells."""
        if not (self.additive and self.phis):
            return self.design @ x[: self.phis]
        with np.errstate(invalid="ignore", divide="ignore"):
            return x[0] + np.log1p(self.design[:, 1:] @ x[1 : self.phis])

    def values(self, x: Array) -> Values:
        """The dispersion formula in tariff form: factors of φ, or amounts that add to it."""
        if self.system is None:
            return {BASE: np.exp(x[:1])} if self.phis else {}
        values = self.system.values(np.concatenate([[0.0], x[1 : self.phis]]))
        return dispersion_values(NUMPY.exp, x[0], values, self.additive)

    def likelihood(self, eta: Array, edf: float = 0.0) -> Objective:
        """The log-likelihood of each group, given η. `edf` restores what fitting η took from φ."""
        family, rows, cells = self.family, self.problem.rows, self.problem.cells
        paid = np.flatnonzero(rows.y) if family.has_zeros else np.arange(len(rows))
        y, w, cell = rows.y[paid], rows.w[paid], cells.of_row[paid]
        kernels: dict[float, Array] = {}

        def objective(log_phi: Array, logit: float) -> Array:
            shape = self._shape(logit)
            if logit not in kernels:
                kernel = family.kernel(
                    NUMPY,
                    cells.y,
                    cells.w,
                    RowMeans(eta),
                    family.shape_at(shape, cells.policy_weight),
                )
                kernels[logit] = _sums(cells.group, kernel, cells.groups)
            rest = family.normaliser(
                NUMPY, y, w, log_phi[cells.group[cell]], family.shape_at(shape, w)
            )
            total = kernels[logit] * np.exp(-log_phi) + _sums(cells.group[cell], rest, cells.groups)
            return total + edf / 2 / cells.groups * log_phi

        return objective

    def maximise(
        self, objective: Objective, x: Array, prior: Array | None = None, steps: int = 100
    ) -> Optimum:
        """Newton's method. `prior` is the precision of a normal prior about the start."""
        precision = np.zeros(self.size) if prior is None else prior
        converged = False
        for _ in range(steps):
            centre = self.start()
            if self.phis:
                centre[0] = self.problem.dispersion_centre(self.shape(x))

            def value(x: Array, centre: Array = centre) -> float:
                with np.errstate(all="ignore"):
                    return (
                        objective(self.log_phi(x), x[-1]).sum() - precision @ (x - centre) ** 2 / 2
                    )

            gradient, hessian = self._derivatives(objective, x)
            sizes, axes = np.linalg.eigh(np.diag(precision) - hessian)
            sizes = np.abs(sizes)
            information = (axes * sizes) @ axes.T
            gradient -= precision * (x - centre)
            step = np.linalg.pinv(information, 1e-11, hermitian=True) @ gradient
            if converged := step @ gradient < 1e-12 or np.abs(step).max() < 1e-9:
                x = x + step * (np.abs(step).max() < 1e-3)
                break
            step /= max(1.0, np.abs(step).max() / 2)
            before = value(x)
            while not value(x + step) >= before and np.abs(step).max() > 1e-6:
                step /= 2
            x = x + step
            if self.problem.learns_shape and prior is None and abs(x[-1]) > _NEAR_BOUND:
                x[-1] = np.sign(x[-1]) * AT_BOUND
            if self.phis and not np.abs(self.log_phi(x) - centre[0]).max() < 25:
                return Optimum(x - step, information, False)  # a group's φ is running to 0
        return Optimum(x, information, bool(converged))

    def _shape(self, logit: float) -> float | None:
        if self.family.shape is None or not self.problem.learns_shape:
            return self.problem.settings.power
        return self.family.shape.value(logit)

    def _derivatives(self, objective: Objective, x: Array) -> tuple[Array, Array]:
        """By differences. Groups are independent, so one shift of all their φ serves for each."""
        log_phi, logit, k = self.log_phi(x), x[-1], self.phis
        gradient, hessian = np.zeros(self.size), np.zeros((self.size, self.size))
        middle = objective(log_phi, logit)

        def along(phi: int, shape: int) -> tuple[Array, Array]:
            a, b, c, d = (
                objective(log_phi + i * phi * _H, logit + i * shape * _H) for i in (-2, -1, 1, 2)
            )
            return (8 * (c - b) - (d - a)) / (12 * _H), (a + d - 2 * middle) / (4 * _H**2)

        jacobian = self.design.copy()
        if k:
            if self.additive:
                jacobian[:, 1:] /= np.exp(log_phi - x[0])[:, None]
            slope, bend = along(1, 0)
            gradient[:k], hessian[:k, :k] = (
                slope @ jacobian,
                jacobian.T @ (bend[:, None] * jacobian),
            )
        if self.size > k and not self.at_bound(x):
            shape_slope, shape_bend = along(0, 1)
            gradient[k], hessian[k, k] = shape_slope.sum(), shape_bend.sum()
            if k:
                hessian[k, :k] = hessian[:k, k] = (
                    (along(1, 1)[1] - bend - shape_bend) / 2 @ jacobian
                )
        return gradient, hessian


def quasi_likelihood(spread: Array, freedom: Array) -> Objective:
    """Extended quasi-likelihood (Nelder and Pregibon 1987), from each group's deviance."""
    return lambda log_phi, _: -(spread * np.exp(-log_phi) + freedom * log_phi) / 2


def dispersion_values(
    exp: Callable[[Tensor], Tensor], log_centre: Tensor, values: Values, additive: bool
) -> Values:
    if additive:
        return {name: exp(log_centre) * (v + float(name == BASE)) for name, v in values.items()}
    return {name: exp(v + log_centre if name == BASE else v) for name, v in values.items()}


def _sums(group: Array, values: Array, groups: int) -> Array:
    # Pairwise summation keeps the digits that differences need.
    return values.sum(keepdims=True) if groups == 1 else np.bincount(group, values, groups)
