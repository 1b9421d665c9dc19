"""What the rest of the package needs to know of a distribution.

A key ratio y with weight w has the log-density

    kernel(y, w, η) / φ + normaliser(y, w, φ),      kernel = w (y θ − κ(θ)).

The kernel is linear in w and w·y, so it can be summed over tariff cells. The normaliser holds no
η and stays with the rows. Each is written once, and serves both NumPy and PyMC.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from bayes_tariff.numerics import blockwise
from bayes_tariff.numerics.arrays import Array, Tensor

Function = Callable[..., Tensor]
LOWEST_ETA = -200.0  # a mean of 1e-87, whose cube is still above 0


@dataclass(frozen=True)
class Maths:
    """The functions that a formula may call, from NumPy or from PyTensor."""

    exp: Function
    log: Function
    softplus: Function
    gammaln: Function
    log_wright: Function


def _log_wright(log_z: Array, alpha: Array) -> Array:
    from bayes_tariff.numerics.special import log_wright  # Numba is slow to import

    return log_wright(log_z, alpha)[0]


NUMPY = Maths(blockwise.exp, blockwise.log, blockwise.softplus, special.gammaln, _log_wright)


class Means(Protocol):
    """The linear predictor as a kernel sees it. Sums run over whatever shares a φ."""

    @property
    def eta(self) -> Tensor: ...

    def sum(self, values: Tensor) -> Tensor:
        """Σ values."""

    def sum_eta(self, weights: Tensor) -> Tensor:
        """Σ weights · η."""

    def sum_power(self, weights: Tensor, power: Tensor) -> Tensor:
        """Σ weights · exp(power · η)."""


@dataclass(frozen=True)
class RowMeans:
    """Rows that are each on their own, so that nothing is summed."""

    eta: Tensor
    maths: Maths = NUMPY

    def sum(self, values: Tensor) -> Tensor:
        return values

    def sum_eta(self, weights: Tensor) -> Tensor:
        return weights * self.eta

    def sum_power(self, weights: Tensor, power: Tensor) -> Tensor:
        is_one = isinstance(power, float) and power == 1  # saves a pass over rows by draws
        return weights * self.maths.exp(self.eta if is_one else power * self.eta)


@dataclass(frozen=True)
class Link:
    of_mean: Function
    mean: Function
    slope: Function  # dμ/dη, as a function of μ
    largest_mean: float
    multiplies: bool  # the mean is the product of the rates

    def fitted_mean(self, eta: Array) -> Array:
        """As a classical fit takes it. It never underflows to 0, by which residuals divide."""
        return self.mean(np.maximum(eta, LOWEST_ETA))


LINKS = {
    "log": Link(np.log, blockwise.exp, lambda mu: mu, np.inf, multiplies=True),
    "logit": Link(special.logit, special.expit, lambda mu: mu * (1 - mu), 1.0, multiplies=False),
}


@dataclass(frozen=True)
class Shape:
    """A family's parameter beyond μ and φ. Its prior is uniform between the bounds."""

    name: str
    lower: float
    upper: float
    logarithmic: bool = False  # if so, it is the logarithm that is uniform
    setting: str | None = None  # the key of a model's table that may hold it fixed

    @property
    def bounds(self) -> tuple[float, float]:
        bounds = self.lower, self.upper
        return (np.log(self.lower), np.log(self.upper)) if self.logarithmic else bounds

    def value(self, logit: Tensor) -> Tensor:
        """The parameter, from the logit of its place between the bounds."""
        low, high = self.bounds
        between = low + (high - low) / (1 + np.exp(-logit))
        return (np.exp(between) if self.logarithmic else between).item()

    @property
    def variable(self) -> str:
        """The name of the uniform variable in the PyMC model."""
        return f"log_{self.name}" if self.logarithmic else self.name


class Family:
    """A distribution for a key ratio. Subclasses set the attributes and the formulas."""

    name: str
    key_ratios: tuple[str, ...]
    link_name = "log"
    power: float  # the p of V(μ) = μᵖ, or the nearest to it. φ is in units of y^(2 − p)
    shape: Shape | None = None
    has_dispersion = True
    has_density = True  # False for a quasi-likelihood, whose φ is then Pearson's
    has_zeros = False  # a point mass at 0, where the normaliser vanishes
    discrete = False
    has_marginal_totals = False  # its score equations say that each level's totals agree
    kernel_is_powers = True  # it sees η only through `sum_eta` and `sum_power`
    shape_is_per_policy = False  # if so, only policies of equal weight can share a cell

    def kernel(self, m: Maths, y: Tensor, w: Tensor, means: Means, shape: Tensor) -> Tensor:
        raise NotImplementedError

    def normaliser(self, m: Maths, y: Tensor, w: Tensor, log_phi: Tensor, shape: Tensor) -> Tensor:
        raise NotImplementedError

    def variance(self, mu: Array, shape: Tensor) -> Array:
        """V(μ), so that the variance of y is φ V(μ) / w."""
        return mu ** self.variance_power(shape)

    def deviance(self, y: Array, mu: Array, shape: Tensor) -> Array:
        """The unit deviance."""
        raise NotImplementedError

    def draw(
        self, rng: np.random.Generator, mu: Array, w: Array, phi: Tensor, shape: Tensor
    ) -> Array:
        """Random key ratios."""
        raise NotImplementedError

    def variance_power(self, shape: Tensor) -> Tensor:
        return self.power

    @property
    def link(self) -> Link:
        return LINKS[self.link_name]

    @property
    def learns_dispersion(self) -> bool:
        """Whether φ is a variable of the PyMC model, and so may have a formula."""
        return self.has_dispersion and self.has_density

    def shape_at(self, shape: Tensor, policy_weight: Tensor) -> Tensor:
        """The `shape` that the formulas take, for policies of the given weight."""
        return shape / policy_weight if self.shape_is_per_policy else shape

    def log_density(self, y: Array, w: Array, eta: Array, phi: Tensor, shape: Tensor) -> Array:
        """Of the key ratio; for a discrete family, the log-probability. Rows run down axis 0."""
        total = self.kernel(NUMPY, y, w, RowMeans(eta), shape)
        if self.has_dispersion:
            total = total / phi
        rows = np.ravel(y) != 0 if self.has_zeros else np.ones(len(y), bool)

        def of_rows(x: Tensor) -> Tensor:
            return x[rows] if np.ndim(x) == total.ndim and len(x) == len(rows) else x

        if rows.any():
            total[rows] += self.normaliser(
                NUMPY, y[rows], of_rows(w), np.log(of_rows(phi)), of_rows(shape)
            )
        return total
