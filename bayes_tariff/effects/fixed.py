"""Ordinary GLM terms: factors, numeric slopes and their interactions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayes_tariff.effects.base import Block, Declared, Effect, Levels, Priors, buhlmann
from bayes_tariff.numerics.arrays import Array, Tensor


class Fixed(Effect):
    """Level effects sum to zero under the prior, so the base level changes no premium."""

    name = "fixed"
    description = "normal with sd {effect_sd:g} about the mean level, or per sd of a number"
    function = ""
    is_fixed = True
    has_weak_prior = True
    may_be_searched = True

    def spelled(self, variables: Sequence[str]) -> str:
        return ":".join(variables)

    def anchored(self) -> Effect:
        return Anchored()

    def sd(self, priors: Priors) -> float:
        return priors.effect_sd

    def blocks(self, levels: Levels, priors: Priors) -> list[Block]:
        if levels.pinned and not levels.shape:
            return []
        shape, effect_of_level = _effects_of_levels(levels)
        basis: Array = np.ones((1, 1))
        for size in shape:
            basis = np.kron(basis, _zero_sum_basis(size))
        basis = basis[effect_of_level] * np.reshape(levels.stretch, (-1, 1))
        if not basis.size:
            return []
        free = np.ones(levels.shape, bool)
        for axis, base in enumerate(levels.base):
            np.moveaxis(free, axis, 0)[base] = False
        free.flat[list(levels.pinned)] = False
        columns = np.eye(levels.size)[:, free.ravel()]
        return [
            Block(f"effect({levels.name})", basis.shape[1], basis, self.sd(priors), free=columns)
        ]

    def declare(self, levels: Levels, blocks: list[Block], priors: Priors) -> Declared:
        import pymc as pm

        name, sd = blocks[0].name, blocks[0].sd
        if not levels.shape:
            return Declared(_stretched(pm.Normal(name, 0.0, sd)[None], levels), [sd])
        shape, effect_of_level = _effects_of_levels(levels)
        dims = None if levels.pinned else levels.dims
        effect = pm.ZeroSumNormal(name, sd, n_zerosum_axes=len(shape), shape=shape, dims=dims)
        return Declared(
            _stretched(effect[effect_of_level] if levels.pinned else effect.ravel(), levels), [sd]
        )

    def credibility(
        self,
        information: Array,
        values: Array,
        parameters: Mapping[str, Array],
        levels: Levels,
        priors: Priors,
    ) -> Array:
        return buhlmann(information * levels.stretch**2, self.sd(priors))


class Anchored(Fixed):
    """Its prior is centred on an earlier tariff, with a stated strength.

    The earlier relativities are the term's offset, and the effects are departures from it.
    """

    name = "anchored"
    description = "normal with sd {centre_sd:g} about the earlier tariff"
    has_weak_prior = False

    def sd(self, priors: Priors) -> float:
        return priors.centre_sd

    def blocks(self, levels: Levels, priors: Priors) -> list[Block]:
        # This prior is meant to count, so the classical fit keeps it as a penalty.
        return [replace(block, free=None) for block in super().blocks(levels, priors)]


def _stretched(effects: Tensor, levels: Levels) -> Tensor:
    return effects * levels.stretch if np.ndim(levels.stretch) else effects


def _effects_of_levels(levels: Levels) -> tuple[tuple[int, ...], Array]:
    """The shape of the term's effects, and which each level has.

    A level fixed by hand moves with the base level, so the two share an effect.
    """
    leader = np.arange(levels.size)
    if not levels.pinned:
        return levels.shape, leader
    leader[list(levels.pinned)] = levels.base[0]
    leaders, effect_of_level = np.unique(leader, return_inverse=True)
    return (len(leaders),), effect_of_level


def _zero_sum_basis(size: int) -> Array:
    """Orthonormal columns that sum to zero: the reflection that ZeroSumNormal samples in."""
    top = np.eye(size - 1) - 1 / (np.sqrt(size) + size)
    return np.vstack([top, np.full(size - 1, -1 / np.sqrt(size))])
