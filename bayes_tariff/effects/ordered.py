"""What the effects over an ordered variable share: a missing level stands outside the order."""

from dataclasses import replace

import numpy as np

from bayes_tariff.effects.base import Block, Declared, Effect, Levels, Priors


class Ordered(Effect):
    """A subclass describes the levels that have a position. A missing level has none, and comes
    last. It gets one more coefficient, under the prior of a fixed effect.
    """

    ordered = True

    def curve_blocks(self, levels: Levels, priors: Priors) -> list[Block]:
        raise NotImplementedError

    def declare_curve(self, levels: Levels, blocks: list[Block], priors: Priors) -> Declared:
        return super().declare(levels, blocks, priors)

    def blocks(self, levels: Levels, priors: Priors) -> list[Block]:
        if not _has_missing(levels):
            return self.curve_blocks(levels, priors)
        assert levels.positions is not None
        size = levels.size - 1
        placed = replace(
            levels, shape=(size,), base=(levels.base[0] % size,), positions=levels.positions[:-1]
        )
        blocks = [_with_zero_row(block) for block in self.curve_blocks(placed, priors)]
        last_level = np.eye(levels.size, 1, -size)
        return [
            *blocks,
            Block(f"missing({levels.name})", 1, last_level, priors.effect_sd, free=last_level),
        ]

    def declare(self, levels: Levels, blocks: list[Block], priors: Priors) -> Declared:
        import pymc as pm

        if not _has_missing(levels):
            return self.declare_curve(levels, blocks, priors)
        *of_curve, of_missing = blocks
        curve = self.declare_curve(levels, of_curve, priors) if of_curve else Declared(0, [])
        missing = of_missing.values(pm.Normal(of_missing.name, 0.0, of_missing.sd, shape=1))
        return Declared(curve.values + missing, [*curve.sds, of_missing.sd])


def _has_missing(levels: Levels) -> bool:
    return levels.positions is not None and bool(np.isnan(levels.positions[-1]))


def _with_zero_row(block: Block) -> Block:
    """So that it gives the missing level nothing."""
    basis = np.eye(block.size) if block.basis is None else block.basis
    free = None if block.free is None else np.pad(block.free, [(0, 1), (0, 0)])
    return replace(block, basis=np.pad(basis, [(0, 1), (0, 0)]), free=free)
