"""The parameters beside the mean: φ with its formula, and the family's shape.

They form one vector x: log φ at the centre, the formula's coefficients γ, and the logit of the
shape between its bounds. Those are also the coordinates in which the PyMC model holds them. Cells
that share a φ form a *dispersion class*. With Z the formula's design on the classes,

    log φ = x₀ + Z γ,      or under the identity link,      log φ = x₀ + log(1 + Z γ).

Given η, the objective is a sum over the classes, f(x) = Σ f_c(log φ_c, logit).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_tariff.classical.system import System, bayesian_parts
from bayes_tariff.families.base import NUMPY, Maths, RowMeans
from bayes_tariff.model.dispersion import LOG_DISPERSION, dispersion_values
from bayes_tariff.model.predictor import INTERCEPT, Values
from bayes_tariff.model.problem import Problem
from bayes_tariff.numerics.arrays import Array, Tensor, spans_of

# Exact derivatives of a family's formulas, by the complex step (Squire and Trapp 1998).
#
# For a tiny h, f(x + ih) = f(x) + ih f′(x) to the last digit. No two values are subtracted, so
# unlike a finite difference it loses nothing to rounding.


STEP = 1e-30j


def derivative(value: Tensor) -> Tensor:
    """f′(x), from f(x + STEP)."""
    return np.imag(value) / STEP.imag


def _extended(function: Callable[..., Tensor], slope: Callable[..., Tensor]) -> Tensor:
    def extended(x: Tensor) -> Tensor:
        if not np.iscomplexobj(x):
            return function(x)
        return function(x.real) + 1j * (slope(x.real) * x.imag)

    return extended


def _log_wright(log_z: Tensor, alpha: Tensor) -> Tensor:
    from bayes_tariff.numerics.special import log_wright  # Numba is slow to import

    value, by_z, by_alpha = log_wright(np.real(log_z), np.real(alpha))
    return value + 1j * (by_z * np.imag(log_z) + by_alpha * np.imag(alpha))


COMPLEX = Maths(
    np.exp,
    _extended(np.log, np.reciprocal),
    _extended(NUMPY.softplus, special.expit),
    _extended(special.gammaln, special.digamma),
    _log_wright,
)


# The parameters beside the mean: φ with its formula, and the family's shape.


# f_c for each class, from each class's log φ and the shape's logit. Either may be complex.
Objective = Callable[[Array, Tensor], Array]

_NUDGE = 1e-6  # between the two exact gradients whose difference gives a second derivative


@dataclass(frozen=True)
class Derivatives:
    """An objective's value, gradient, and minus its second derivatives."""

    value: float
    gradient: Array
    information: Array


class Ancillary:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.family, cells = problem, problem.family, problem.cells
        self.additive = problem.additive_dispersion
        self.design = np.ones((cells.classes, int(self.family.has_dispersion)))  # a 1, and then Z
        sizes = {LOG_DISPERSION: 1} if self.family.has_dispersion else {}
        self.system = None
        if problem.dispersion.terms:
            design = problem.dispersion.design(cells.class_columns, cells.classes)
            parts = bayesian_parts(problem.dispersion, 0.0, 1.0)
            self.system = System(problem.dispersion, parts, design)
            self.design = self.system.eta(np.eye(self.system.size))
            sizes |= {part.name: part.size for part in self.system.parts[1:]}
        if self.family.shape and problem.learns_shape:
            sizes[self.family.shape.variable] = 1
        self.spans = spans_of(sizes)  # by the name of the PyMC variable
        self.phi_size = self.design.shape[1]  # the entries of x that describe φ
        self.size = self.phi_size + problem.learns_shape

    def centre(self, logit: float = 0.0) -> Array:
        """Where the prior puts x, given the shape."""
        x = np.zeros(self.size)
        if self.phi_size:
            x[0] = self.problem.dispersion_centre(self._shape(logit))
        return x

    def prior_precision(self) -> Array:
        """Of a normal that approximates the prior of x."""
        priors = self.problem.settings.priors
        precision = np.full(self.size, 1 / priors.effect_sd**2)
        precision[: min(self.phi_size, 1)] = 1 / priors.dispersion_sd**2
        precision[self.phi_size :] = 3 / np.pi**2  # the logit of a uniform has the variance π²/3
        return precision

    def logit(self, x: Array) -> float:
        return float(x[-1]) if self.problem.learns_shape else 0.0

    def shape(self, x: Array) -> float | None:
        return self._shape(self.logit(x))

    def log_phi(self, x: Array) -> Array:
        """For each class. It is 0 in a family that has no φ."""
        if not (self.additive and self.phi_size):
            return self.design @ x[: self.phi_size]
        with np.errstate(invalid="ignore", divide="ignore"):
            return x[0] + np.log1p(self.design[:, 1:] @ x[1 : self.phi_size])

    def jacobian(self, x: Array) -> Array:
        """∂ log φ / ∂x: classes by the entries that describe φ."""
        jacobian = self.design.copy()
        if self.additive and self.phi_size:
            jacobian[:, 1:] /= np.exp(self.log_phi(x) - x[0])[:, None]
        return jacobian

    def values(self, x: Array) -> Values:
        """The dispersion formula in tariff form: factors of φ, or amounts that add to it."""
        if self.system is None:
            return {INTERCEPT: np.exp(x[:1])} if self.phi_size else {}
        values = self.system.values(np.concatenate([[0.0], x[1 : self.phi_size]]))
        return dispersion_values(np.exp, x[0], values, self.additive)

    def likelihood(self, eta: Array) -> Objective:
        """f_c = Σ kernel / φ_c + Σ normaliser, given η."""
        family, cells = self.family, self.problem.cells
        rows = self.problem.rows.take(self.problem.paid)
        row_class = cells.dispersion_class[cells.of_row[self.problem.paid]]
        kernels: dict[complex, Array] = {}

        def objective(log_phi: Array, logit: Tensor) -> Array:
            shape = self._shape(logit)
            if logit not in kernels:
                at_cells = family.shape_at(shape, cells.policy_weight)
                kernel = family.kernel(COMPLEX, cells.y, cells.w, RowMeans(eta, COMPLEX), at_cells)
                kernels[logit] = _sums(cells.dispersion_class, kernel, cells.classes)
            at_rows = log_phi if cells.classes == 1 else log_phi[row_class]
            rest = family.normaliser(
                COMPLEX, rows.y, rows.w, at_rows, family.shape_at(shape, rows.w)
            )
            return kernels[logit] * np.exp(-log_phi) + _sums(row_class, rest, cells.classes)

        return objective

    def allowing_for(self, freedom: float, likelihood: Objective) -> Objective:
        """Integrating the coefficients out would add ½ log φ for each degree of freedom that they
        take. This puts that in, shared equally among the classes.
        """
        share = freedom / 2 / self.problem.cells.classes
        return lambda log_phi, logit: likelihood(log_phi, logit) + share * log_phi

    def adjusted_likelihood(self, eta: Array, eta_variances: Array, widening: float) -> Objective:
        """The likelihood less ½ log |XᵀWX + P|: Lee and Nelder's (1996) adjusted profile.

        That allows for the freedom that the random effects take. With the variance of each cell's
        η held, the log-determinant moves by Σ var(η) W, where W = w μ′² / (φ V(μ)).
        """
        family, cells, likelihood = self.family, self.problem.cells, self.likelihood(eta)
        mu = family.link.fitted_mean(eta)
        numerator = eta_variances * cells.w * family.link.slope(mu) ** 2 / widening
        sums: dict[complex, Array] = {}

        def objective(log_phi: Array, logit: Tensor) -> Array:
            if logit not in sums:
                shape = family.shape_at(self._shape(logit), cells.policy_weight)
                ratios = numerator / family.variance(mu, shape)
                sums[logit] = _sums(cells.dispersion_class, ratios, cells.classes)
            return likelihood(log_phi, logit) - sums[logit] * np.exp(-log_phi) / 2

        return objective

    def derivatives(self, objective: Objective, x: Array, with_shape: bool) -> Derivatives:
        """In the entries that describe φ, and in the logit too if asked.

        With J the Jacobian, the gradient in those entries is Jᵀ f′, and the information
        −Jᵀ diag(f″) J. Each f_c depends on its own φ alone, so one step in all of them gives each
        derivative. Under the identity link that information leaves out f′ ∂²log φ, whose mean is 0.
        """
        log_phi, logit, k = self.log_phi(x), self.logit(x), self.phi_size
        gradient, information = np.zeros(k + with_shape), np.zeros((k + with_shape,) * 2)
        if k:
            jacobian, stepped = self.jacobian(x), objective(log_phi + STEP, logit)
            slope = derivative(stepped)
            curvature = (derivative(objective(log_phi + _NUDGE + STEP, logit)) - slope) / _NUDGE
            gradient[:k] = slope @ jacobian
            information[:k, :k] = -jacobian.T @ (curvature[:, None] * jacobian)
        if with_shape:
            stepped = objective(log_phi, logit + STEP)
            slope = derivative(stepped)
            curvature = (derivative(objective(log_phi, logit + _NUDGE + STEP)) - slope) / _NUDGE
            gradient[k], information[k, k] = slope.sum(), -curvature.sum()
            if k:
                mixed = (derivative(objective(log_phi + _NUDGE, logit + STEP)) - slope) / _NUDGE
                information[k, :k] = information[:k, k] = -mixed @ jacobian
        elif not k:
            stepped = objective(log_phi, logit)
        return Derivatives(float(stepped.real.sum()), gradient, information)

    def _shape(self, logit: Tensor) -> Tensor:
        if self.family.shape is None or not self.problem.learns_shape:
            return self.problem.given_shape
        return self.family.shape.value(logit)


def quasi_likelihood(deviance: Array, freedom: Array) -> Objective:
    """Extended quasi-likelihood (Nelder and Pregibon 1987). Its maximum is deviance / freedom."""
    return lambda log_phi, _: -(deviance * np.exp(-log_phi) + freedom * log_phi) / 2


def _sums(of_class: Array, values: Array, classes: int) -> Array:
    if classes == 1:
        return values.sum(keepdims=True)
    real, imaginary = (np.bincount(of_class, x, classes) for x in (values.real, values.imag))
    return real + 1j * imaginary
