"""What the rest of the package needs to know of a kind of term.

A term gives each of its levels a value on the link scale. That value is a sum of blocks, and a
block is a basis times coefficients that are alike and independent, given their sd:

    values = Σ_blocks basis × coefficients.

IRLS and the sampler know only blocks, so they serve every effect. PyMC is imported inside
`declare`, because checking and scoring must run without it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bayes_tariff.numerics.arrays import Array, Tensor

FULL_CREDIBILITY = 0.9  # a level with less is said to lean on the prior


@dataclass(frozen=True)
class Law:
    """A coefficient with variance λ has the log-density −deviance / 2λ, plus a constant."""

    deviance: Callable[[Array], Array]
    score: Callable[[Array], Array]  # −deviance′ / 2
    information: Callable[[Array], Array]  # deviance″ / 2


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


class Priors(Protocol):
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
    beyond: Array | None = None  # how far each of its levels lies beyond the data, with a sign
    neighbours: Array | None = None  # pairs of regions
    second_positions: Array | None = None  # of the second variable of a surface
    typical_size: float = 1.0  # the root mean square of the number in a random slope
    stretch: Array | float = 1.0  # of a fixed term's prior, for each level that contradicts it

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
    """A term in the PyMC model: the value of each level, and the prior sd of each block."""

    values: Tensor
    sds: list[Tensor]


class Effect:
    """A kind of term. Other packages know of it only what is declared here."""

    name: str
    description = ""  # of the prior, for the report; may use the fields of `Priors`

    # Its place in a formula.
    arguments: tuple[str, ...] = ("x",)  # of its function, as an error would show them
    is_fixed = False  # a plain term, which alone may be in an interaction or be fixed by hand
    is_offset = False
    is_random_intercept = False  # (1 | a), and so one of the choices of `random_effects`
    is_random_slope = False  # its first variable is a number, and the rest are factors
    symmetric = True  # all its variables play the same part, so their order does not matter
    departs_from: "Effect | None" = None  # the curve that it implies for each variable of `along`

    # Its levels.
    ordered = False  # it has one variable, whose levels have `positions`
    regional = False  # it has one variable, whose levels have `neighbours`
    on_grid = False  # it has a level for every pair of its variables' levels, seen or not
    most_values = 200  # of an ordered variable that has no bands; with more, it gets knots

    # Its values.
    pooled = False  # relative to the population: no base level, and new levels are welcome
    sign = 0  # 1 if they never fall, and -1 if they never rise
    has_weak_prior = False  # each sd that it is given is only meant to be wide
    share_name = "share"  # of the variance that is the first block's, if two have a learned sd
    may_be_searched = False  # else it says what the user knows, and `suggest` leaves it alone

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(self.name)

    @property
    def function(self) -> str:
        """Its function in a formula, which several may share. Empty if it is written otherwise."""
        return self.name

    @property
    def keywords(self) -> list[str]:
        """Of each argument. Empty for one that has none."""
        return [argument.rpartition(" = ")[0] for argument in self.arguments]

    @property
    def is_shrunk(self) -> bool:
        """Whether its prior draws it as a whole towards 0, unlike a fixed term or a lone curve."""
        return self.pooled or self.on_grid

    def spelled(self, variables: Sequence[str]) -> str:
        """A term of these variables, as a formula has it."""
        pairs = zip(self.keywords, variables, strict=True)
        return f"{self.function}({', '.join(f'{key} = {x}' if key else x for key, x in pairs)})"

    def along(self, variables: tuple[str, ...]) -> tuple[str, ...]:
        """Those of a term's variables along which it is a curve."""
        return variables if self.ordered else ()

    def anchored(self) -> "Effect":
        """What it becomes when its prior is centred on an earlier tariff."""
        return self

    def blocks(self, levels: Levels, priors: Priors) -> list[Block]:
        raise NotImplementedError

    def declare(self, levels: Levels, blocks: list[Block], priors: Priors) -> Declared:
        """Add the term's variables to the PyMC model in context. Each block is normal about 0."""
        import pymc as pm

        learned = iter(self._learned_sds(levels, blocks, priors))
        sds = [block.sd or next(learned) for block in blocks]
        values = []
        for block, sd in zip(blocks, sds, strict=True):
            is_by_level = block.basis is None and len(levels.dims) == 1
            size = {"dims": levels.dims} if is_by_level else {"shape": block.size}
            values.append(block.values(pm.Normal(block.name, 0.0, sd, **size)))
        return Declared(sum(values), sds)

    def _learned_sds(self, levels: Levels, blocks: list[Block], priors: Priors) -> list[Tensor]:
        """The term's sd is half-normal. Two blocks have sd² × share and sd² × (1 − share)."""
        import pymc as pm

        count = sum(block.sd is None for block in blocks)
        if count > 2:
            raise NotImplementedError("More than two learned sds need their own `declare`.")
        if count == 0:
            return []
        sd = pm.HalfNormal(levels.sd_name, priors.group_sd)
        if count == 1:
            return [sd]
        share = pm.Uniform(f"{self.share_name}({levels.name})", 0.0, 1.0)
        return [sd * pm.math.sqrt(share), sd * pm.math.sqrt(1 - share)]

    def hyperparameters(self, levels: Levels, variances: list[float]) -> dict[str, float]:
        """Each scalar variable of `declare`, from the variances of the blocks with a learned sd."""
        by_name = {levels.sd_name: float(np.sqrt(sum(variances)))}
        if len(variances) == 2:
            by_name[f"{self.share_name}({levels.name})"] = variances[0] / sum(variances)
        return by_name

    def new_level(self, rng: np.random.Generator, sd: Array) -> tuple[Array, Array]:
        """For a pooled effect: a new level's value in each draw, and log E exp(value)."""
        return rng.normal(0, sd), sd**2 / 2

    def credibility(
        self,
        information: Array,
        values: Array,
        parameters: Mapping[str, Array],
        levels: Levels,
        priors: Priors,
    ) -> Array:
        """How much of each level's estimate comes from its own data. `values` is levels by draws.

        By default that is its leverage: its own information over its posterior precision.
        """
        share = information / information.sum()
        return np.minimum(information * (values - share @ values).var(axis=1), 1)


def buhlmann(information: Array, sd: Array | float) -> Array:
    """Each level's Z = Iσ² / (1 + Iσ²) (Bühlmann 1967), averaged over any draws of σ."""
    ratio = np.multiply.outer(information, np.atleast_1d(sd) ** 2)
    return (ratio / (1 + ratio)).mean(axis=-1)
