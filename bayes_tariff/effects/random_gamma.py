"""Random effects u that are gamma with mean 1 and variance λ (Lee and Nelder 1996).

The value v = log u has the log-density (v − eᵛ) / λ, so its deviance is 2 (eᵛ − 1 − v).
"""

import numpy as np

from bayes_tariff.effects.base import Block, Declared, Law, Levels, Priors
from bayes_tariff.effects.random_normal import RandomNormal
from bayes_tariff.numerics.arrays import Array

LOG_GAMMA = Law(lambda v: 2 * (np.expm1(v) - v), lambda v: -np.expm1(v), np.exp)


class RandomGamma(RandomNormal):
    name = "gamma"
    description = "gamma with mean 1; its sd is half-normal with scale {group_sd:g}"

    def blocks(self, levels: Levels, priors: Priors) -> list[Block]:
        return [Block(f"u({levels.name})", levels.size, law=LOG_GAMMA)]

    def declare(self, levels: Levels, blocks: list[Block], priors: Priors) -> Declared:
        import pymc as pm

        sd = pm.HalfNormal(levels.sd_name, priors.group_sd)
        u = pm.Gamma(blocks[0].name, alpha=1 / sd**2, beta=1 / sd**2, dims=levels.dims)
        return Declared(pm.math.log(u), [sd])

    def new_level(self, rng: np.random.Generator, sd: Array) -> tuple[Array, Array]:
        u = np.maximum(rng.gamma(1 / sd**2, sd**2), np.finfo(float).tiny)
        return np.log(u), np.zeros_like(sd)
