"""The Tweedie distribution, for users' own PyMC models."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from bayes_tariff.bayes.ops import PYTENSOR
from bayes_tariff.families import tweedie
from bayes_tariff.families.base import RowMeans
from bayes_tariff.numerics.arrays import Array, Tensor

_FAMILY = tweedie.Tweedie()


class Tweedie:
    """The compound Poisson-gamma distribution, with mean `mu` and variance `phi * mu**p`.

    Calling it adds a variable to the PyMC model in whose context it stands, and returns that
    variable. It has a mass at zero, so use it for observed data.

    Args:
        name: The variable's name in the model.
        mu: The mean, above 0.
        phi: The dispersion, above 0. For a cost per unit of exposure w, pass `phi / w`.
        p: The power, between 1 and 2.
        **kwargs: The other arguments of any PyMC distribution, such as `observed`.

    >>> import pymc as pm, bayes_tariff as bt
    >>> with pm.Model():
    ...     mu = pm.LogNormal("mu")
    ...     cost = bt.Tweedie("cost", mu=mu, phi=2.0, p=1.5, observed=[0.0, 0.0, 3.2])
    """

    def __new__(cls, name: str, mu: Tensor, phi: Tensor, p: Tensor, **kwargs: Any) -> Tensor:
        return pm.CustomDist(name, *_doubles(mu, phi, p), **_METHODS, **kwargs)

    @classmethod
    def dist(cls, mu: Tensor, phi: Tensor, p: Tensor, **kwargs: Any) -> Tensor:
        """The distribution outside a model.

        Args:
            mu: The mean, above 0.
            phi: The dispersion, above 0.
            p: The power, between 1 and 2.
            **kwargs: The other arguments of a PyMC distribution's `dist`, such as `shape`.

        Returns:
            An unnamed random variable, for `pm.logp` and `pm.draw`.
        """
        return pm.CustomDist.dist(*_doubles(mu, phi, p), **_METHODS, **kwargs)


def _doubles(*values: Tensor) -> list[Tensor]:
    return [pt.cast(pt.as_tensor(value), "float64") for value in values]


def _logp(y: Tensor, mu: Tensor, phi: Tensor, p: Tensor) -> Tensor:
    (y,) = _doubles(y)
    kernel = _FAMILY.kernel(PYTENSOR, y, 1.0, RowMeans(pt.log(mu), PYTENSOR), p) / phi
    rest = _FAMILY.normaliser(PYTENSOR, pt.switch(y > 0, y, mu), 1.0, pt.log(phi), p)
    density = pt.switch(y < 0, -np.inf, kernel + pt.switch(y > 0, rest, 0.0))
    return check_parameters(
        density, mu > 0, phi > 0, p > 1, p < 2, msg="mu > 0, phi > 0, 1 < p < 2"
    )


def _random(mu: Array, phi: Array, p: Array, rng: np.random.Generator, size: Any) -> Array:
    shape = np.broadcast_shapes(mu.shape, phi.shape, p.shape) if size is None else tuple(size)
    return np.asarray(_FAMILY.draw(rng, np.broadcast_to(mu, shape), np.ones(shape), phi, p))


_METHODS = {"logp": _logp, "random": _random, "class_name": "Tweedie"}
