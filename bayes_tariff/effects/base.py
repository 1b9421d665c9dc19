"""What the rest of the package needs to know of a kind of term.

A term gives each of its levels a value on the link scale. That value is a sum of blocks, and a
block is a basis times coefficients that are alike and independent, given their scale. IRLS and
the sampler know only blocks, so they serve every effect. PyMC is imported inside `declare`,
because checking and scoring must run without it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bayes_tariff.numerics.arrays import Array, Tensor


@dataclass(frozen=True)
class Law:
    """A coefficient with variance λ has the log-density −deviance / 2λ, plus a constant."""

    deviance: Callable[[Array], Array]
    score: Callable[[Array], Array]  # −deviance′ / 2
    curvature: Callable[[Array], Array]  # deviance″ / 2


NORMAL = Law(np.square, np.negative, np.ones_like)


@dataclass(frozen=True, eq=False)
class Block:
    name: str  # of the PyMC variable that holds the coefficients
    size: int
    basis: Array | None = None  # levels by coefficients; None is the identity
    sd: float | None = None  # None when it is learned
    law: Law = NORMAL
    free: Array | None = None  # the unpenalised columns that a classical fit uses in its place
    positive: bool = False  # coefficients held above 0, which IRLS cannot do

    def values(self, coefficients: Tensor) -> Tensor:
        return coefficients if self.basis is None else coefficients.dot(self.basis.T)


class Scales(Protocol):
    """The settings of the prior that effects read."""

    @property
    def effect_sd(self) -> float: ...
    @property
    def group_sd(self) -> float: ...
    @property
    def centre_sd(self) -> float: ...


@dataclass(frozen=True, eq=False)
class Levels:
    """The levels of one term."""

    name: str
    shape: tuple[int, ...]  # levels of each factor; () for a numeric term
    dims: tuple[str, ...]
    base: tuple[int, ...]
    pinned: tuple[int, ...] = ()  # levels whose relativity is fixed by hand
    positions: Array | None = None  # of an ordered variable
    neighbours: Array | None = None  # pairs of regions
    second_positions: Array | None = None  # of the second variable of a surface
    unit: float = 1.0  # the root mean square of the number in a random slope

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def sd_name(self) -> str:
        return f"sd({self.name})"

    def contrasts(self) -> Array:
        """A column for each level but the base."""
        return np.delete(np.eye(self.size), self.base[0], axis=1)


@dataclass(frozen=True)
class Declared:
    """A term in the PyMC model: the value of each level, and the scale of each block."""

    values: Tensor
    scales: list[Tensor]


class Effect:
    name: str
    in_formula = False  # written as name(x)
    ordered = False
    regional = False
    sign = 0  # 1 if its values never fall, and -1 if they never rise
    pooled = False  # relative to the population: no base level, and new levels are welcome
    is_law = False  # one of the choices of `random_effects`, for (1 | x)
    on_grid = False  # it has a level for every pair of its variables' levels, seen or not
    most_values = 200  # of an ordered variable that has no bands; with more, it gets knots
    description = ""  # of the prior, for the report; may use the fields of `Scales`

    @property
    def is_plain(self) -> bool:
        """Whether it is fixed or a single curve, and so not shrunk as a whole towards 0."""
        return not (self.pooled or self.on_grid)

    def blocks(self, levels: Levels, priors: Scales) -> list[Block]:
        raise NotImplementedError

    def declare(self, levels: Levels, blocks: list[Block], priors: Scales) -> Declared:
        """Add the term's variables to the PyMC model in context."""
        raise NotImplementedError

    def hyperparameters(self, levels: Levels, variances: list[float]) -> dict[str, float]:
        """The term's own scalar variables, given the variance of each of its blocks."""
        return {levels.sd_name: float(np.sqrt(variances[-1]))}

    def new_level(self, rng: np.random.Generator, sd: Array) -> tuple[Array, Array]:
        """For a pooled effect: a new level's value in each draw, and log E exp(value)."""
        return rng.normal(0, sd), sd**2 / 2

    def credibility(
        self,
        information: Array,
        values: Array,
        parameters: Mapping[str, Array],
        levels: Levels,
        priors: Scales,
    ) -> Array:
        """How much of each level's estimate comes from its own data. `values` is levels by draws.

        By default that is its leverage: its own information over its posterior precision.
        """
        share = information / information.sum()
        return np.minimum(information * (values - share @ values).var(axis=1), 1)


def split_sd(sd: Tensor, share_name: str) -> list[Tensor]:
    """The scales of two blocks, whose variances are sd² × share and sd² × (1 − share)."""
    import pymc as pm

    share = pm.Uniform(share_name, 0.0, 1.0)
    return [sd * pm.math.sqrt(share), sd * pm.math.sqrt(1 - share)]


def buhlmann(information: Array, sd: Array | float) -> Array:
    """Bühlmann's factor for each level, averaged over draws of the spread between levels."""
    signal = np.multiply.outer(information, np.atleast_1d(sd) ** 2)
    return (signal / (1 + signal)).mean(axis=-1)
