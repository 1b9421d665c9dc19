"""What the effects over an ordered variable share: a missing level stands outside the order."""

from dataclasses import replace

import numpy as np

from bayes_tariff.effects.base import Block, Declared, Effect, Levels, Scales
from bayes_tariff.numerics.arrays import Array


class Ordered(Effect):
    """A subclass describes the levels that have a position. A missing level has none, and comes
    last. It gets one more coefficient, under the prior of a fixed effect.
    """

    ordered = True

    def curve_blocks(self, levels: Levels, priors: Scales) -> list[Block]:
        raise NotImplementedError

    def declare_curve(self, levels: Levels, blocks: list[Block], priors: Scales) -> Declared:
        raise NotImplementedError

    def curve_hyperparameters(self, levels: Levels, variances: list[float]) -> dict[str, float]:
        raise NotImplementedError

    def blocks(self, levels: Levels, priors: Scales) -> list[Block]:
        if not _has_missing(levels):
            return self.curve_blocks(levels, priors)
        assert levels.positions is not None
        size = levels.size - 1
        placed = replace(
            levels, shape=(size,), base=(levels.base[0] % size,), positions=levels.positions[:-1]
        )
        blocks = [
            replace(block, basis=_with_zero_row(block.basis), free=_with_zero_row(block.free))
            for block in self.curve_blocks(placed, priors)
        ]
        own = np.eye(levels.size, 1, -size)
        return [*blocks, Block(f"missing({levels.name})", 1, own, priors.effect_sd, free=own)]

    def declare(self, levels: Levels, blocks: list[Block], priors: Scales) -> Declared:
        import pymc as pm

        if not _has_missing(levels):
            return self.declare_curve(levels, blocks, priors)
        *of_curve, own = blocks
        curve = self.declare_curve(levels, of_curve, priors) if of_curve else Declared(0, [])
        missing = own.values(pm.Normal(own.name, 0.0, own.sd, shape=1))
        return Declared(curve.values + missing, [*curve.scales, own.sd])

    def hyperparameters(self, levels: Levels, variances: list[float]) -> dict[str, float]:
        return self.curve_hyperparameters(
            levels, variances[:-1] if _has_missing(levels) else variances
        )


def _has_missing(levels: Levels) -> bool:
    return levels.positions is not None and bool(np.isnan(levels.positions[-1]))


def _with_zero_row(basis: Array | None) -> Array | None:
    return None if basis is None else np.pad(basis, [(0, 1), (0, 0)])
