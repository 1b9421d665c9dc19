"""(0 + x | a): each level of a adds v x to η, where v is normal about 0 (Laird and Ware 1982).

As in R, x is not centred, so the levels' lines meet at its origin. The coefficients are v times the
*typical size* of x, its root mean square. So the prior does not depend on how x is measured, while
`sd` is for one of the user's own units.
"""

from collections.abc import Sequence

import numpy as np

from bayes_tariff.effects.base import Block, Declared, Levels, Priors
from bayes_tariff.effects.random_normal import RandomNormal
from bayes_tariff.numerics.arrays import Array


class RandomSlope(RandomNormal):
    name = "slope"
    is_random_intercept = False
    is_random_slope = True
    symmetric = False
    description = (
        "normal about 0; its sd, for a number of typical size, is half-normal with scale "
        "{group_sd:g}"
    )

    def spelled(self, variables: Sequence[str]) -> str:
        number, *factors = variables
        return f"(0 + {number} | {':'.join(factors)})"

    def declare(self, levels: Levels, blocks: list[Block], priors: Priors) -> Declared:
        import pymc as pm

        size = levels.typical_size
        sd = pm.HalfNormal(levels.sd_name, priors.group_sd / size) * size
        return Declared(pm.Normal(blocks[0].name, 0.0, sd, dims=levels.dims), [sd])

    def hyperparameters(self, levels: Levels, variances: list[float]) -> dict[str, float]:
        return {levels.sd_name: float(np.sqrt(variances[0])) / levels.typical_size}

    def new_level(self, rng: np.random.Generator, sd: Array) -> tuple[Array, Array]:
        """E exp(v x) is no power of x, so the table gives a new level the common slope."""
        return rng.normal(0, sd), np.zeros_like(sd)
